"""Spectra that the covariance cannot represent are refused, and reasonable ones are not."""

import itertools
import math

import numpy as np
import pytest

import bayesrsd as br
from bayesrsd.harmonics.basis import Volume
from bayesrsd.inference.priors import JointPrior
from bayesrsd.likelihood.integrability import require_integrable
from bayesrsd.likelihood.settings import model_parameters
from tests.helpers import small_likelihood
from tests.likelihood.dense import cdm

VOLUMES = [
    Volume(np.ones(12), 0, *limits) for limits in [(60, 0.3), (120, 0.1), (200, 0.13), (1500, 0.02)]
]
K = np.geomspace(1e-4, 10, 800)


def require_everywhere(spectrum, **values):
    values = {"beta": [0]} | values
    corners = np.array(list(itertools.product(*values.values())), dtype=float)
    for volume in VOLUMES:
        require_integrable(
            spectrum, volume, {name: corners[:, [i]] for i, name in enumerate(values)}
        )


def step(k):
    return cdm(k, 0.42) * np.where(k < 0.047, 1, 3)


def sharp(k, k_turn, slope):
    def shape(k):
        return np.minimum(k / k_turn, (k / k_turn) ** slope)

    return 3500 * shape(k) / shape(0.1)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda k: 1 / k, "does not converge"),
        (lambda k: k**-1.5, "does not converge"),
        (lambda k: k**-40, "does not converge|must be finite"),
        (lambda k: cdm(k, 0.4) - 2000, "not negative"),
        (lambda k: np.sqrt(k - 0.01), "= nan"),
        (lambda k: math.exp(-k), "one P for each k"),
        (lambda k: 1 if k < 0.1 else 0, "one P for each k"),
        (lambda k: np.ones(3), "one P for each k"),
        (lambda k: (k, cdm(k, 0.4)), "one P for each k"),
        (lambda k: None, "= nan"),
        (lambda k: cdm(k, 0.4) / cdm(k, 0.4).sum(), "depends on the other k"),
        (lambda k: k, "still climbs"),
        (step, "Name its `breaks`"),
    ],
)
def test_an_unusable_function_is_refused(function, message):
    with pytest.raises(br.InputError, match=message):
        require_integrable(br.Function(function), VOLUMES[2], {"beta": np.zeros((1, 1))})


def test_the_refusal_names_the_parameters_at_fault():
    with pytest.raises(br.InputError, match="at slope = -2"):
        require_everywhere(br.Function(lambda k, slope: k**slope), slope=[0, -2])


def test_the_mends_that_are_offered_work():
    require_everywhere(br.Function(step, breaks=[0.047]))
    require_everywhere(br.Function(lambda k: k**-1.5, k_min=0.001))


def test_a_cut_off_beyond_the_grid_is_refused():
    with pytest.raises(br.InputError, match="k_min"):
        require_everywhere(br.Function(lambda k: 1 / k, k_min=10))


@pytest.mark.parametrize("slope", [0, -2.5])
@pytest.mark.parametrize("factor", [0, 0.9, 3])
def test_a_jump_is_refused_wherever_it_falls(slope, factor):
    """On a steep spectrum it is a tiny share of ∫ P dk, and can still move ln L by 1."""
    spectrum = br.Function(lambda k, at: k**slope * np.where(k < at, 1, factor), k_min=0.001)
    for at in np.linspace(0.005, 0.2, 40):
        with pytest.raises(br.InputError, match="P jumps near"):
            require_integrable(spectrum, VOLUMES[2], {"at": np.full((1, 1), at)})


def test_a_narrow_spike_is_refused():
    spike = br.Function(lambda k: cdm(k, 0.4) * (1 + 30 * np.exp(-(((k - 0.05) / 5e-4) ** 2))))
    with pytest.raises(br.InputError, match="depend on the grid"):
        require_integrable(spike, VOLUMES[2], {})


def test_a_likelihood_vets_its_spectrum():
    with pytest.raises(br.InputError, match="bulk flow"):
        small_likelihood(lambda k: k**-2)(beta=0.5)


@pytest.mark.parametrize(
    "spectrum",
    [br.CDM(), br.PowerLaw(), br.BrokenPowerLaw(), br.Bands()],
    ids=lambda spectrum: spectrum.kind,
)
def test_every_default_prior_passes(spectrum):
    for volume in VOLUMES:
        settled = spectrum.for_survey(volume.r_max, volume.k_max)
        prior = JointPrior(
            model_parameters(settled.parameters, 420), br.Priors.default(settled.kind)
        )
        require_integrable(settled, volume, prior.values(prior.span()))


@pytest.mark.parametrize(
    ("spectrum", "values"),
    [
        (br.CDM(), {"gamma": [0.01, 0.05, 0.2, 1], "n_s": [0, 0.5, 1, 1.5]}),
        (br.PowerLaw(), {"slope": [-4, -1, 0.5]}),
        (br.PowerLaw(1e-5), {"slope": [-4, -1, 0.5]}),
        (br.BrokenPowerLaw(), {"k_turn": [1e-3, 0.01, 0.05], "slope": [-6, 0], "n_s": [0, 1, 4]}),
    ],
    ids=["cdm", "power law", "low cut-off", "broken power law"],
)
def test_wide_ranges_pass(spectrum, values):
    require_everywhere(spectrum, delta_01=[0, 1], **values)


def test_baryon_wiggles_pass():
    wiggles = 1 + 0.1 * np.sin(105 * K) * np.exp(-((K / 0.25) ** 2))
    require_everywhere(br.Tabulated((K, cdm(K, 1) * wiggles), units="h/Mpc"), delta_01=[1])


def test_a_coarse_table_and_a_linear_interpolation_pass():
    require_everywhere(br.Tabulated((K[::60], cdm(K[::60], 1)), units="h/Mpc"), delta_01=[1])
    require_everywhere(br.Function(lambda k: np.interp(k, K[::10], cdm(K[::10], 1))))


def test_a_sharply_broken_power_law_passes():
    require_everywhere(
        br.Function(sharp), k_turn=np.geomspace(0.005, 0.1, 40), slope=[-3, -1.5, -0.5]
    )


@pytest.mark.slow
def test_a_kink_that_passes_costs_little():
    """Against the same spectrum with the quadrature broken at the kink; one σ is 0.5."""
    likelihood = small_likelihood(sharp)
    for k_turn in (0.021, 0.037, 0.047, 0.072):
        point = {"beta": 0.5, "k_turn": k_turn, "slope": -3}
        named = likelihood.with_spectrum(br.Function(sharp, breaks=[k_turn]))
        assert likelihood(**point) == pytest.approx(named(**point), abs=0.05)


def test_real_tables_pass(external):
    mixed = br.Tabulated(external / "data/mocks/mdm_power.txt", units="h/Mpc")
    path = external / "data/2mrs/CosmicEmu_spectrum_Planck18.dat"
    for table in (mixed, br.Tabulated(path, units="1/Mpc", h=0.6736)):
        require_everywhere(table, delta_01=[1])
