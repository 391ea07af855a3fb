"""The samplers. Each is a function from a `Job` to `Samples`."""

from collections.abc import Callable

from bayesrsd.inference.samplers.base import Job, Samples
from bayesrsd.inference.samplers.ensemble import run_emcee
from bayesrsd.inference.samplers.grid import run_grid
from bayesrsd.inference.samplers.nested import run_dynesty

SAMPLERS: dict[str, Callable[[Job], Samples]] = {
    "emcee": run_emcee,
    "dynesty": run_dynesty,
    "grid": run_grid,
}
