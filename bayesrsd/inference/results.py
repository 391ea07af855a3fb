"""What a run finds, as typed records. Their dicts are the files summary.json and the like."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal, TypeVar

from pydantic import TypeAdapter

from bayesrsd.cosmology.amplitudes import B_SIGMA_8
from bayesrsd.likelihood.settings import LocalAmplitude

T = TypeVar("T")

FORMAT_VERSION = 1

SIGNIFICANCE = 0.01
"""A test is flagged below this p."""

_adapter: Any = cache(TypeAdapter)


def to_dict(record: Any) -> dict[str, Any]:
    """Plain values, without the optional fields that are not in use."""
    return _adapter(type(record)).dump_python(record, exclude_defaults=True, warnings=False)


def from_dict(kind: type[T], summary: dict[str, Any]) -> T:
    return _adapter(kind).validate_python(summary)


@dataclass(frozen=True, kw_only=True)
class Marginal:
    """The posterior of one quantity. ``label`` is its symbol in TeX."""

    mean: float
    sd: float
    q025: float
    q05: float
    q16: float
    median: float
    q84: float
    q95: float
    q975: float
    label: str
    share_beyond_k_max: float | None = None
    gaussian_sd: float | None = None
    """What ``sd`` would be if the local amplitudes were known."""

    @property
    def varies(self) -> bool:
        """False for what follows from fixed parameters alone, whose sd is rounding error."""
        return self.sd > 1e-10 * abs(self.mean)


@dataclass(frozen=True, kw_only=True)
class Estimate(Marginal):
    """A free parameter: its marginal posterior, and the likelihood along it through the peak."""

    conditional_sd: float | None
    conditional_interval: list[float | None]
    maximum_likelihood: float
    limit: Literal["upper", "lower", "none"] | None
    effective_samples: int
    prior_range: list[float | None]


@dataclass(frozen=True)
class Evidence:
    value: float
    error: float


@dataclass(frozen=True)
class GoodnessOfFit:
    chi_squared: float
    expected: int
    sd: float
    p_value: float

    def __str__(self) -> str:
        return f"χ² = {self.chi_squared:.0f}, where {self.expected} ± {self.sd:.0f} is expected"


@dataclass(frozen=True, kw_only=True)
class FastPath:
    """How the fast likelihood fared against the exact one."""

    action: Literal["accepted", "reweighted", "replaced", "unused"]
    draws: int | None = None
    offset: float | None = None
    scatter: float | None = None
    efficiency: float | None = None
    attempts: int | None = None
    pareto_k: float | None = None


@dataclass(frozen=True)
class Dispersion:
    """What became of a σ_v that is not among the parameters: its value, or its posterior mean.

    It is ``"held"`` at the centre of its prior where the modes cannot feel it.
    """

    treatment: Literal["marginalised", "held", "fixed"]
    value: float
    sd: float | None = None
    beta_shift: float | None = None
    """About how far β would move if a fixed σ_v were marginalised."""


@dataclass(frozen=True)
class BandPowers:
    edges: list[float]
    k_effective: list[float]
    base_delta2: list[float]
    correlation: list[list[float]]
    covariance: list[list[float]] | None = None
    """Of each band's Δ² at its effective k."""


@dataclass(frozen=True)
class Outlier:
    """A data row, counting from 1; its place, as in the table; and how far out it lies."""

    row: int
    lon: float
    lat: float
    cz: float
    sigma: float


@dataclass(frozen=True)
class DistanceTable:
    """``slope`` is its velocities as a multiple of those that the galaxies predict."""

    name: str
    rows: dict[str, int]
    hosts: int
    outliers: list[Outlier]
    slope: float | None = None
    slope_sd: float | None = None


@dataclass(frozen=True, kw_only=True)
class Inference:
    """A posterior in numbers, and the survey and model that it came from."""

    format_version: int
    n_galaxies: int
    n_modes: int
    n_distances: int | None = None
    modes: str | None = None
    z_pivot: float | None = None
    sampler: str
    seed: int
    converged: bool
    effective_samples: int
    parameters: dict[str, Estimate]
    bands: BandPowers | None = None
    derived: dict[str, Marginal]
    local_amplitude: list[LocalAmplitude] | None = None
    sigma_v: Dispersion | None = None
    log_evidence: Evidence | None
    information: float | None
    max_log_likelihood: float
    goodness_of_fit: GoodnessOfFit
    fast_path: FastPath
    likelihood_calls: int
    failed_evaluations: int
    warnings: list[str]
    exact_evaluations: int
    reused_evaluations: int
    priors: dict[str, Any]
    catalogue: str
    coordinates: str | None = None
    rows: dict[str, int] | None = None
    mask: dict[str, Any] | None = None
    selection: dict[str, Any] | None = None
    regions: list[dict[str, Any]] | None = None
    bias: dict[str, Any] | None = None
    distances: list[DistanceTable] | None = None
    apart: dict[str, dict[str, Marginal]] | None = None
    """The posteriors of the galaxies alone, and of the distances alone."""
    spectrum: dict[str, Any]
    fingerprint: dict[str, Any]
    truth: dict[str, float] | None

    @property
    def quantities(self) -> dict[str, Marginal]:
        """The free parameters, then the derived ones whose names they have not taken."""
        derived = dict(self.derived)
        if sigma_8 := derived.get("sigma_8"):  # It is the galaxies', whatever a stored run says.
            derived["sigma_8"] = replace(sigma_8, label=B_SIGMA_8.label)
        return self.parameters | {n: q for n, q in derived.items() if n not in self.parameters}

    @property
    def shown(self) -> dict[str, Marginal]:
        """The same with the galaxies' σ₈ just once, as ``b_sigma_8``."""
        shown: dict[str, Marginal] = {}
        for name, entry in self.quantities.items():
            alias = name == "sigma_8" and name not in self.parameters
            shown.setdefault("b_sigma_8" if alias else name, entry)
        return shown


@dataclass(frozen=True, kw_only=True)
class Rank:
    """One model's standing in a comparison."""

    name: str
    log_evidence: float
    log_bayes_factor: float
    error: float
    probability: float
    log_bayes_factor_error: float
    max_log_likelihood: float
    information: float


@dataclass(frozen=True)
class Ranking:
    models: list[Rank]
    verdict: str
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Recovery:
    """One parameter over an ensemble. ``mocks`` holds each one's mean, sd, truth and rank."""

    truth: float | None
    stacked: float | None
    stacked_sd: float | None
    scatter: float
    mean_sd: float
    uniformity_p: float | None
    coverage_68: float | None
    coverage_68_error: float | None
    coverage_95: float | None
    coverage_95_error: float | None
    conditional_coverage_68: float | None
    conditional_coverage_68_error: float | None
    conditional_coverage_95: float | None
    conditional_coverage_95_error: float | None
    mocks: dict[str, list[float]]
    label: str


@dataclass(frozen=True, kw_only=True)
class Ensemble:
    n_mocks: int
    parameters: dict[str, Recovery]
    contour_coverage_68: float | None = None
    contour_coverage_95: float | None = None
    fast_path_error: float
    warnings: list[str]
    seed: int
    catalogues: list[str]
    reused_tasks: int
    config: dict[str, Any]
    versions: dict[str, str]


@dataclass(frozen=True)
class Precision:
    """The errors to expect of one quantity. The conditional one is free of the priors."""

    fiducial: float
    sd: float
    conditional_sd: float | None
    label: str
    prior_range: Sequence[float | None] = (None, None)


@dataclass(frozen=True)
class Reach:
    """The errors to expect with one k_max."""

    k_max: float
    n_modes: int
    sd: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class Prospects:
    """A forecast. The matrices follow ``names``, which ends with any nuisance parameters."""

    survey: str
    n_galaxies: int
    n_modes: int
    n_distances: int
    k_max: float
    z_pivot: float | None
    parameters: dict[str, Precision]
    derived: dict[str, Precision]
    nuisance: dict[str, Precision]
    fixed: dict[str, float]
    names: list[str]
    fisher: list[list[float]]
    covariance: list[list[float]]
    by_k_max: list[Reach]
    warnings: list[str]
    config: dict[str, Any]
    versions: dict[str, str]


@dataclass(frozen=True)
class Panel:
    """Points with error bars, and the line, called ``reference``, that they should follow."""

    x: Any
    y: Any
    error: Any
    expected: Any
    xlabel: str
    ylabel: str
    reference: str


@dataclass(frozen=True)
class Verdict:
    """The outcome of one consistency test."""

    status: Literal["passed", "flagged", "not run"]
    p_value: float | None
    text: str
    panels: list[Panel]


@dataclass(frozen=True, kw_only=True)
class Verdicts:
    """``fit`` holds the whole sample's mean and sd of each parameter."""

    catalogue: str
    fit: dict[str, dict[str, float]]
    tests: dict[str, Verdict]
    warnings: list[str]
    seed: int
    config: dict[str, Any]
    versions: dict[str, str]
