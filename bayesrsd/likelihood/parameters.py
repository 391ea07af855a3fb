"""The parameters of a likelihood, which are known before any file is read."""

from collections.abc import Mapping
from dataclasses import dataclass

from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import Parameter
from bayesrsd.likelihood.galaxies.responses import responses_beside

HEADLINE = ("beta", "delta_01")
"""The pair of parameters that contours show and that the consistency tests compare."""

LOCAL = "local_amplitude"


def local_amplitudes(taken: Mapping[str, Parameter], regions: int) -> dict[str, Parameter]:
    """Eq. (25)'s factor for each region."""
    stem, label = LOCAL + "_" * (LOCAL in taken), r"A_\mathrm{local%s}"
    if regions == 1:
        return {stem: Parameter(label % "", 0, default=1.0)}
    numbers = range(1, regions + 1)
    return {f"{stem}_{i}": Parameter(label % f",{i}", 0, default=1.0, group=stem) for i in numbers}


def model_parameters(
    spectrum: Mapping[str, Parameter], sigma_v: float, regions: int = 1, **others: Parameter
) -> dict[str, Parameter]:
    """Every parameter, given those of the spectrum and of any observables beside the galaxies."""
    own = {n: p for r in responses_beside(spectrum) for n, p in r.parameters.items()} | {
        "sigma_v": Parameter(r"\sigma_v", 0, 10_000, default=sigma_v),
        "shot_noise": Parameter(r"A_\mathrm{shot}", 0.001, default=1.0),
    }
    own |= local_amplitudes(spectrum, regions) | others
    if taken := spectrum.keys() & own:
        raise InputError(f"The likelihood has its own {min(taken)!r}; rename the spectrum's.")
    return {name: p for name, p in own.items() if p.default is None} | dict(spectrum) | own


@dataclass(frozen=True)
class LocalAmplitude:
    """A region's prior: the sd of ln ``local_amplitude``, and the σ_b and b that it came from."""

    width: float
    sigma_b: float
    bias: float
