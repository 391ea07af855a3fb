"""What a job will take, judged before anything is built."""

import time
from collections.abc import Sequence

import numpy as np

from bayesrsd.core import resources
from bayesrsd.core.errors import InputError
from bayesrsd.core.parallel import serial_blas
from bayesrsd.harmonics.basis import Volume
from bayesrsd.harmonics.window import BASES

_BASELINE = 0.55e9  # bytes: the libraries, the mask and the plots


def count_modes(volumes: Sequence[Volume]) -> list[int]:
    """About how many modes each region has."""
    return [BASES[volume.modes].count(volume) for volume in volumes]


def batch(terms: int) -> int:
    """Reading the matrices costs as much as factorising, so this many draws share a pass."""
    return min(max(terms // 5, 1), 8)


def memory(volumes: Sequence[Volume], terms: int, distances: int = 0) -> float:
    """Peak bytes, for this many double-precision matrices in each region and two threads."""
    # In packed triangles: the terms, the noise, and the threads' work space.
    triangles, modes = terms + 1 + 2 * (batch(terms) + 1), count_modes(volumes)
    matrices = sum(4.0 * n**2 * triangles + 1.5e5 * n for n in modes)
    if distances:  # Their own and their cross terms at each σ_u, their noise, and work space.
        matrices += terms * distances * (5.0 * distances + 19 * sum(modes)) + 12.0 * distances**2
        matrices += 16.0 * (batch(terms) + 1) * (distances + sum(modes)) ** 2
    return _BASELINE + matrices + sum(map(_transfer_bytes, volumes))


def fits(volumes: Sequence[Volume], terms: int, distances: int = 0) -> bool:
    return memory(volumes, terms, distances) <= resources.memory()


def _transfer_bytes(v: Volume) -> float:
    """Some six arrays of Eq. (10), which outgrow the matrices in a deep and narrow field."""
    big_l = min(1.5 * v.k_max * v.r_max, 1e50) + v.ell_margin
    big_l = min(big_l, 200 + v.open_share * big_l**2 / 5)  # See `Footprint.multipoles`.
    return 6 * 8 * big_l * (v.k_max * v.depth / 2 + 25) * (2 * v.k_limit * v.r_max + 100)


def seconds(volumes: Sequence[Volume], terms: int, evaluations: float, distances: int) -> float:
    """A rough time for the build and the exact evaluations, from this machine's speed."""
    matrix = np.ones((400, 400))
    with serial_blas():
        start = time.perf_counter()
        matrix @ matrix
        speed = 2 * 400**3 / (time.perf_counter() - start)
    passes = 1 + 0.3 * (terms + evaluations) / resources.cores()
    blocks = [sum(count_modes(volumes)) + distances] if distances else count_modes(volumes)
    return 8 + terms / 3 + passes * sum(float(n) ** 3 for n in blocks) / speed


def in_words(duration: float) -> str:
    """Seconds, to one figure and in a unit that suits."""
    size, unit = (1, "s") if duration < 95 else (60, "min") if duration < 5700 else (3600, "h")
    return f"{float(f'{duration / size:.1g}'):g} {unit}"


def require(volumes: Sequence[Volume], terms: int, distances: int = 0) -> None:
    """Refuse a job that cannot fit in memory, and name the k_max that would."""
    limit, needed = resources.memory(), memory(volumes, terms, distances)
    if needed <= limit:
        return
    if distances and (not volumes or fits(volumes, terms)):
        most = max((n for n in range(100, distances, 100) if fits(volumes, terms, n)), default=0)
        raise InputError(
            f"With {distances:,} distances, this needs {needed / 1e9:,.1f} GB of memory; the limit "
            f"here is {limit / 1e9:.1f} GB. {most:,} would fit: cut those with the largest errors."
        )
    first, advice = volumes[0], "No k_max would fit: ask for more memory."
    for x in np.geomspace(min(first.k_max * first.r_max, 1000), 3, 1000):
        k_max = float(f"{x / first.r_max:.3g}")
        if fits([volume.at(k_max) for volume in volumes], terms, distances):
            advice = f"k_max = {k_max:g} would fit."
            break
    raise InputError(
        f"k_max = {first.k_max:g} and r_max = {first.r_max:g} give about "
        f"{sum(count_modes(volumes)):,} modes, whose {terms} matrices need {needed / 1e9:,.1f} "
        f"GB of memory; the limit here is {limit / 1e9:.1f} GB. {advice}"
    )
