"""What a job will take, judged before anything is built."""

import math
import time
from dataclasses import replace

import numpy as np

from bayesrsd.errors import InputError
from bayesrsd.likelihood.settings import Settings
from bayesrsd.runtime import resources
from bayesrsd.runtime.parallel import serial_blas

_BASELINE = 0.55e9  # bytes: the libraries, the mask and the plots


def count_modes(settings: Settings) -> int:
    """Weyl's law for the number of Neumann modes; good to 2% above a thousand."""
    x = min(settings.k_max * settings.r_max, 1e50)
    return math.ceil(2 * x**3 / (9 * math.pi) + x**2 / 4)


def memory(settings: Settings, terms: int) -> float:
    """Peak bytes, for an expansion of this many matrices and two threads."""
    n = count_modes(settings)
    # In packed triangles: the terms, the whitening, and the threads' work space.
    triangles = terms + 2 + 2 * (min(max(terms // 4, 1), 8) + 2)
    return _BASELINE + 4.0 * n**2 * triangles + 1.5e5 * n


def seconds(settings: Settings, terms: int, evaluations: int) -> float:
    """A rough time for the build and the exact evaluations, from this machine's speed."""
    matrix = np.ones((400, 400))
    with serial_blas():
        start = time.perf_counter()
        matrix @ matrix
        speed = 2 * 400**3 / (time.perf_counter() - start)
    operations = count_modes(settings) ** 3 * (
        3 + (1.5 * terms + 0.5 * evaluations) / resources.cores()
    )
    return 8 + terms / 3 + operations / speed


def in_words(duration: float) -> str:
    """Seconds, to one figure and in a unit that suits."""
    size, unit = (1, "s") if duration < 95 else (60, "min") if duration < 5700 else (3600, "h")
    return f"{float(f'{duration / size:.1g}'):g} {unit}"


def require(settings: Settings, terms: int) -> None:
    """Refuse a job that cannot fit in memory, and name the k_max that would."""
    limit, needed = resources.memory(), memory(settings, terms)
    if needed <= limit:
        return
    advice = "No k_max would fit: ask for more memory."
    for x in np.arange(min(settings.k_max * settings.r_max, 1000), 3, -0.1):
        k_max = float(f"{x / settings.r_max:.3g}")
        if memory(replace(settings, k_max=k_max), terms) <= limit:
            advice = f"k_max = {k_max:g} would fit."
            break
    raise InputError(
        f"k_max = {settings.k_max:g} and r_max = {settings.r_max:g} give about "
        f"{count_modes(settings):,} modes, whose {terms} matrices need {needed / 1e9:,.1f} GB of "
        f"memory; the limit here is {limit / 1e9:.1f} GB. {advice}"
    )
