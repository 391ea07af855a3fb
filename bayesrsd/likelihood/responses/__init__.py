"""The ways in which galaxies answer to the density field: the terms of Eq. (12)."""

from collections.abc import Mapping

from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import LOCAL, Parameter
from bayesrsd.likelihood.responses import base, kaiser, primordial, trend

RESPONSES: list[base.Response] = [
    kaiser.Density(),
    kaiser.Velocity(),
    trend.Trend(),
    primordial.Primordial(),
]


def responses_beside(taken: Mapping[str, Parameter]) -> list[base.Response]:
    """All but the optional ones whose parameter's name a user's spectrum has ``taken``."""
    return [r for r in RESPONSES if r.required or not taken.keys() & r.parameters]


def local_amplitudes(taken: Mapping[str, Parameter], regions: int) -> dict[str, Parameter]:
    """Eq. (25)'s factor for each region."""
    stem, label = LOCAL + "_" * (LOCAL in taken), r"A_\mathrm{local%s}"
    if regions == 1:
        return {stem: Parameter(label % "", 0, default=1.0)}
    numbers = range(1, regions + 1)
    return {f"{stem}_{i}": Parameter(label % f",{i}", 0, default=1.0, group=stem) for i in numbers}


def model_parameters(
    spectrum: Mapping[str, Parameter], sigma_v: float, regions: int = 1
) -> dict[str, Parameter]:
    """Every parameter of the likelihood, given those of its spectrum."""
    own = {n: p for r in responses_beside(spectrum) for n, p in r.parameters.items()} | {
        "sigma_v": Parameter(r"\sigma_v", 0, 10_000, default=sigma_v),
        "shot_noise": Parameter(r"A_\mathrm{shot}", 0.001, default=1.0),
    }
    own |= local_amplitudes(spectrum, regions)
    if taken := spectrum.keys() & own:
        raise InputError(f"The likelihood has its own {min(taken)!r}; rename the spectrum's.")
    return {name: p for name, p in own.items() if p.default is None} | dict(spectrum) | own
