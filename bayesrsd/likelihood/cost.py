"""What a job will take, judged before anything is built."""

import timeit
from collections.abc import Sequence

import numpy as np

from bayesrsd.core import resources
from bayesrsd.core.errors import InputError
from bayesrsd.core.parallel import serial_blas
from bayesrsd.harmonics.basis import Volume
from bayesrsd.harmonics.window import BASES, CACHE_BYTES

# The coefficients here were fitted to the benchmark's runs, on two cores of this speed.
_SPEED = 36e9  # operations a second, for each
_BASELINE, _SKY = 0.25e9, 0.05e9  # bytes: the libraries and the plots; the mask and the galaxies
SPARE = 0.2e9  # bytes, that a job must leave to be let through


def count_modes(volumes: Sequence[Volume], closely: bool = False) -> list[int]:
    """About how many modes each region has. To count them ``closely`` takes seconds."""
    return [BASES[v.modes](v).usable() if closely else BASES[v.modes].count(v) for v in volumes]


def batch(terms: int) -> int:
    """Reading the matrices costs as much as factorising, so this many draws share a pass."""
    return min(max(terms // 5, 1), 8)


def memory(
    volumes: Sequence[Volume], terms: int, distances: int = 0, modes: Sequence[int] = ()
) -> float:
    """Peak bytes, for this many double-precision matrices in each region and two threads."""
    modes, work = modes or count_modes(volumes), 2 * (batch(terms) + 1)
    # In packed triangles: the terms, the noise, and the threads' work space.
    held = sum(4.0 * n**2 * (terms + 1 + work) for n in modes) + sum(map(_integral_bytes, volumes))
    if distances:  # Their own and their cross terms at each σ_u, their noise, and work space.
        held += terms * distances * (5.0 * distances + 19 * sum(modes)) + 12.0 * distances**2
        held += 7.0 * work * (distances + sum(modes)) ** 2
    meshes = (850 * _angular(v) ** 2 for v in volumes if v.modes == "survey")
    return _BASELINE + _SKY * bool(volumes) + max([held, *meshes])


def fits(volumes: Sequence[Volume], terms: int, distances: int = 0) -> bool:
    return SPARE + memory(volumes, terms, distances) <= resources.memory()


def _angular(v: Volume) -> float:
    """About how many angular functions there are."""
    share = v.open_share / v.fill**0.5 if v.modes == "survey" else 1
    return 0.9 * share * min(v.k_max * v.r_max, 1e50) ** 2


def _multipoles(v: Volume) -> float:
    big_l = min(1.5 * v.k_max * v.r_max, 1e50) + v.ell_margin
    return min(big_l, 200 + v.open_share * big_l**2 / 5)  # See `Footprint.multipoles`.


def _transfer_size(v: Volume) -> float:
    """Of an array of Eq. (10), which outgrows the matrices in a deep and narrow field."""
    return _multipoles(v) * (v.k_max * v.depth / 2 + 25) * (2 * v.k_limit * v.r_max + 100)


def _integral_bytes(v: Volume) -> float:
    """The window, its couplings if they are kept, and a few of those arrays."""
    couplings = 4 * _multipoles(v) * _angular(v) ** 2
    window = (200 if v.modes == "survey" else 70) * _angular(v) ** 2
    return window + couplings * (couplings < CACHE_BYTES) + 20 * _transfer_size(v)


def seconds(
    volumes: Sequence[Volume],
    modes: Sequence[int],
    distances: int,
    terms: int,
    evaluations: float,
    cores: int = 0,
) -> float:
    """To find the modes, build so many matrices and evaluate ln L, at the `slowness` of 1."""
    serial = sum(1.5 + 2.6e-5 * _angular(v) ** 2 for v in volumes if v.modes == "survey")
    serial += 3e-7 * sum(map(_transfer_size, volumes))
    for v, n in zip(volumes, modes, strict=True):  # A mask that hides many needs a dense solver.
        if v.modes == "sphere" and n < 0.93 * (every := BASES[v.modes].count(v)):
            serial += 1.5e-10 * every**3
    blocks = np.array([sum(modes) + distances] if distances else modes, float)
    cubes, squares = (blocks**3).sum(), (blocks**2).sum()
    shared = terms * (4 if distances else 1) * (1e-11 * cubes + 3e-8 * squares)
    shared += evaluations * (2.5e-12 * cubes + 2e-10 * (10 + terms) * squares)
    return serial + 3.5e-11 * cubes + shared * 2 / (cores or resources.cores())


def slowness() -> float:
    """Of one of this machine's cores."""
    matrix = np.ones((400, 400))
    with serial_blas():
        return _SPEED * min(timeit.repeat(lambda: matrix @ matrix, number=1)) / (2 * 400**3)


def in_words(duration: float) -> str:
    """Seconds, to two figures and in a unit that suits."""
    size, unit = (1, "s") if duration < 95 else (60, "min") if duration < 5700 else (3600, "h")
    return f"{float(f'{max(round(duration), 1) / size:.2g}'):g} {unit}"


def require(volumes: Sequence[Volume], terms: int, distances: int = 0) -> None:
    """Refuse a job that cannot fit in memory, and name the k_max that would."""
    limit, needed = resources.memory(), SPARE + memory(volumes, terms, distances)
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
