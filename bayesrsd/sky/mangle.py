"""mangle polygon files, and the completeness that they describe.

A polygon is an intersection of caps. A cap with axis a and size cm holds the directions r with
1 − a·r < cm, or for a negative cm those with 1 − a·r ≥ |cm| (Hamilton & Tegmark 2004).
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import healpy as hp
import numpy as np
from astropy.table import Table

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.io.columns import find_column, numeric_column
from bayesrsd.io.files import reading
from bayesrsd.sky.completeness import Completeness

MAX_POLYGONS = 2_000_000
MAX_CAPS = 1000
"""The most caps in one polygon."""

MAX_LAYERS = 20
"""The most times that overlapping polygons may cover the sky."""

_COUNT = re.compile(r"^[ \t]*(\d{1,18})[ \t]+polygons[ \t]*$", re.MULTILINE | re.IGNORECASE)
_POLYGON = re.compile(r"polygon\s+-?\d+\s*\(([^)]{0,300})\)", re.IGNORECASE)
_FIELD = re.compile(r"([^\s,]+)\s+(cap|weight|pixel|str)", re.IGNORECASE)
_KEYWORDS = ("pixelization", "snapped", "balkanized", "real", "unit")

# A shift of 0.0002 arcsec takes points off the edges that polygons share, where rounding
# could leave them in neither.
_NUDGE = np.array([0.53e-9, 0.31e-9, 0.79e-9])
_BATCH = 2**18


@dataclass(frozen=True)
class Polygons:
    """The polygons of a file, in its order."""

    caps: Array
    """(x, y, z, cm) of every cap, one polygon after another."""
    sizes: Array
    """The number of caps in each polygon."""
    weights: Array
    areas: Array
    """In steradians, as the file states them; NaN where it does not."""


def is_polygons(text: str) -> bool:
    """Whether a text opens as mangle's "polygon" format does."""
    return bool(_POLYGON.search(text, 0, 1_000_000) or _COUNT.search(text, 0, 1_000_000))


def from_table(table: Table, name: str, column: int | str | None) -> Polygons:
    """The polygons in a FITS table, as SDSS writes them. ``column`` is that of the weights."""
    if isinstance(column, int):
        raise InputError(f"{name} holds mangle polygons. Give `column` as a name, or remove it.")
    count, labels = len(table), {label.upper() for label in table.colnames}

    def numbers(label: str, default: float) -> Array:
        return numeric_column(table, label) if label in labels else np.full(count, default)

    weights = numeric_column(table, column) if column else numbers("WEIGHT", 1)
    with reading(name, "mangle polygons"):
        cm = np.asarray(table[find_column(table, "CMCAPS")], float).reshape(count, -1, 1)
        axes = np.asarray(table[find_column(table, "XCAPS")], float).reshape(*cm.shape[:2], 3)
        places = np.arange(cm.shape[1])
        used = places < numbers("NCAPS", len(places))[:, None]
        if "USE_CAPS" in labels:  # One bit a cap, for as many as it has bits.
            bits = np.asarray(table[find_column(table, "USE_CAPS")]).reshape(count, 1)
            used &= (bits.astype(np.int64) >> places & 1 > 0) | (places >= 8 * bits.itemsize)
    caps = np.concatenate([axes, cm], axis=2)[used]
    if not (np.isfinite(caps).all() and np.allclose(np.linalg.norm(caps[:, :3], axis=1), 1, 1e-3)):
        raise InputError(f"{name}: XCAPS and CMCAPS must be unit vectors and 1 − cos θ. Mend them.")
    return Polygons(caps, used.sum(axis=1), weights, numbers("STR", math.nan))


def parse_polygons(text: str, name: str) -> Polygons:
    """The polygons in a file of mangle's "polygon" format, in any of its dialects."""
    count = _COUNT.search(text[:1_000_000])
    if max(int(count[1]) if count else 0, text.count("polygon ") - 100) > MAX_POLYGONS:
        raise InputError(
            f"{name} has over {MAX_POLYGONS:,} polygons, the limit. Give a HEALPix map of it."
        )
    caps: list[list[float]] = []
    headers: list[tuple[int, float, float]] = []
    due, lines = 0, text.split("\n")
    for number, raw in enumerate(lines, start=1):
        line = raw.partition("#")[0].strip()
        if not line:
            continue
        if number == len(lines) and due and len(line.split()) < 4:
            break  # It stops within a cap.
        if due:
            caps.append(_parse_cap(line, f"{name}, line {number}"))
            due -= 1
        elif match := _POLYGON.match(line):
            headers.append(_parse_header(match[1], f"{name}, line {number}"))
            due = headers[-1][0]
        elif number == len(lines) and "polygon".startswith(line[:7]):
            due = 1  # It stops within a heading.
        elif (headers and not line.lower().startswith(_KEYWORDS)) or len(_numbers(line)) == 4:
            raise InputError(
                f"{name}, line {number}: expected a line like 'polygon 0 ( 3 caps, 1 weight ):', "
                f"not {line[:60]!r}. The file is damaged, or not in mangle's polygon format, "
                "which `poly2poly -op` writes."
            )
    if not (headers or due):
        raise InputError(
            f"{name} has no line like 'polygon 0 ( 3 caps, 1 weight ):'. For mangle's other "
            "formats, convert it with `poly2poly -op`."
        )
    if due or (count and int(count[1]) > len(headers)):
        promised = f" of {int(count[1]):,}" if count else ""
        raise InputError(
            f"{name} is truncated: it stops at polygon {len(headers):,}{promised}. Download or "
            "copy it again."
        )
    if count and int(count[1]) < len(headers):
        raise InputError(
            f"{name} announces {count[1]} polygons but holds {len(headers):,}. Correct the count."
        )
    sizes, weights, areas = np.array(headers).T
    return Polygons(np.array(caps).reshape(-1, 4), sizes.astype(int), weights, areas)


def rasterise(
    polygons: Polygons, nside: int, rotation: Array, name: str
) -> tuple[Completeness, list[str]]:
    """The polygons' weights on the sky, and any warnings.

    The weight is 0 outside every polygon, and where two overlap the later one counts, as in
    mangle. ``nside`` is a power of 2, and ``rotation``, of shape (3, 3), turns the polygons'
    coordinates into Galactic. The warnings are of overlaps, and of pixels that do not add up to
    the area that the file states.
    """
    axes = polygons.caps[:, :3] @ rotation.T
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    cm = polygons.caps[:, 3]
    # The outside of a cap is the cap about the opposite axis.
    radii = 2 * np.arcsin(np.sqrt(np.minimum(np.abs(cm) / 2, 1)))
    axes, radii = np.where(cm[:, None] < 0, -axes, axes), np.where(cm < 0, np.pi - radii, radii)

    # The last polygon to cover each pixel, at each NSIDE; and pixels with those that may cut them.
    owners = {2**i: np.full(12 * 4**i, -1, dtype=np.int32) for i in range(nside.bit_length())}
    cuts = [np.empty((3, 0), dtype=np.int32)]
    starts, hits, load = np.cumsum(polygons.sizes) - polygons.sizes, 0, 0
    for size in np.unique(polygons.sizes):
        members = np.flatnonzero(polygons.sizes == size)
        caps = starts[members, None] + np.arange(size)
        for level, which, pixels, edges in _cover(axes[caps], radii[caps], nside):
            whole = ~edges.any(axis=1)
            np.maximum.at(owners[level], pixels[whole], members[which[whole]].astype(np.int32))
            hits += int(whole.sum()) * (nside // level) ** 2
            if level == nside:
                lone = np.where(edges.sum(axis=1) == 1, (caps[which] * edges).sum(axis=1), -1)
                cuts.append(np.array([pixels, members[which], lone], dtype=np.int32)[:, ~whole])
                load += cuts[-1].shape[1]
            if hits + load > MAX_LAYERS * 12 * nside**2:
                raise InputError(
                    f"The polygons of {name} cover the sky over {MAX_LAYERS} times. Remove the "
                    "overlaps with mangle's `balkanize`."
                )
    owner = reduce(lambda coarse, fine: np.maximum(coarse.repeat(4), fine), owners.values())
    cut = np.concatenate(cuts, axis=1)
    pixels, which, lone = cut[:, np.argsort(cut[0])]
    counts = np.bincount(pixels, minlength=len(owner))
    lookup = _Lookup(
        nside=nside,
        owner=owner,
        offsets=np.append(0, np.cumsum(counts)).astype(np.int32),
        cutting=which.copy(),
        starts=starts,
        sizes=polygons.sizes,
        axes=axes,
        least=np.where(radii < np.pi, np.cos(radii), -2.0),
        weights=np.append(polygons.weights, 0).astype(np.float32),
    )
    # Two polygons fill a pixel if each has one edge there, and those are two sides of one circle.
    a, b = lone[:-1], lone[1:]
    pairs = np.flatnonzero((pixels[:-1] == pixels[1:]) & (a >= 0) & (b >= 0))
    a, b = a[pairs], b[pairs]
    gaps = np.abs(axes[a] + axes[b]).sum(axis=1) + np.abs(radii[a] + radii[b] - np.pi)
    seams, floor = pairs[gaps < 1e-12], owner.copy()
    np.maximum.at(floor, pixels[seams], np.minimum(which[seams], which[seams + 1]))
    varies = np.zeros(len(owner), dtype=bool)
    varies[pixels[lookup.weights[which] != lookup.weights[floor[pixels]]]] = True
    values, mixed = (hp.reorder(x, n2r=True) for x in (lookup.weights[floor], varies))
    completeness = Completeness(values, "galactic", mixed, (lookup.at,))
    completeness = completeness.averaged(mixed, among=int(np.count_nonzero(counts)))

    centred = lookup.holds(which, np.transpose(hp.pix2vec(nside, pixels, nest=True)))
    covered = owner >= 0
    covered[pixels[centred]] = True
    hits += int(centred.sum())
    stated, found = polygons.areas.sum(), hits * hp.nside2pixarea(nside)
    warnings = []
    if hits > 1.001 * covered.sum() and np.ptp(polygons.weights) > 0:
        warnings.append(f"{name}: polygons overlap, and there the later one's weight is used.")
    if abs(found - stated) > 0.02 * stated > 0:
        warnings.append(
            f"{name}: the polygons state an area of {stated:.4g} sr, but cover {found:.4g} sr at "
            f"NSIDE {nside}. They are damaged or too fine for those pixels; a finer HEALPix map "
            "can be given instead."
        )
    return completeness, warnings


@dataclass(frozen=True)
class _Lookup:
    """The weight at any point, from the few polygons that reach its NESTED pixel."""

    nside: int
    owner: Array
    """The last polygon to cover the whole of each pixel, or −1."""
    offsets: Array
    cutting: Array
    """The polygons whose edges may cut pixel p, from ``offsets[p]`` to ``offsets[p + 1]``."""
    starts: Array
    sizes: Array
    """The first cap of each polygon, and how many it has."""
    axes: Array
    least: Array
    """A cap holds the directions r with axis · r above this."""
    weights: Array
    """Of each polygon, and then 0 for none."""

    def at(self, directions: Array) -> Array:
        pixels = hp.vec2pix(self.nside, *directions.T, nest=True)
        owner, first, stop = self.owner[pixels], self.offsets[pixels], self.offsets[pixels + 1]
        left = np.flatnonzero(first < stop)
        while len(left):
            which = self.cutting[first[left]]
            held = self.holds(which, directions.take(left, 0))
            owner[left] = np.maximum(owner[left], np.where(held, which, -1))
            first[left] += 1
            left = left[first[left] < stop[left]]
        return self.weights[owner]

    def holds(self, which: Array, directions: Array) -> Array:
        """Whether each of these polygons holds its own one of the directions."""
        directions, sizes = directions + _NUDGE, self.sizes[which]
        # A star's cap is so small that the least error in length would change its size.
        directions /= np.sqrt(np.einsum("nj,nj->n", directions, directions))[:, None]
        held, left, done = np.ones(len(which), dtype=bool), np.flatnonzero(sizes), 0
        while len(left):
            caps = self.starts[which[left]] + done
            cosines = np.einsum("nj,nj->n", self.axes.take(caps, 0), directions.take(left, 0))
            held[left] = inside = cosines > self.least[caps]
            done += 1
            left = left[inside & (sizes[left] > done)]
        return held


def _cover(axes: Array, radii: Array, nside: int) -> Iterator[tuple[int, Array, Array, Array]]:
    """Batches of an NSIDE, polygons, NESTED pixels they may touch, and the caps that may cut.

    ``axes`` has shape (polygons, caps, 3), and ``radii`` (polygons, caps). The search goes down
    the tree of pixels, and leaves a branch once it lies clear of any one cap, or inside them all.
    """
    count, size = radii.shape
    reach = np.where(radii < np.pi, radii, np.inf)
    batch = max(_BATCH // max(size, 1), 64)
    stack = [(1, np.repeat(np.arange(count), 12), np.tile(np.arange(12), count))]
    while stack:
        level, which, pixels = stack.pop()
        if len(pixels) > batch:
            stack.append((level, which[batch:], pixels[batch:]))
            which, pixels = which[:batch], pixels[:batch]
        cosines = np.einsum("ncj,jn->nc", axes[which], hp.pix2vec(level, pixels, nest=True))
        outside = np.arccos(np.clip(cosines, -1, 1)) - reach[which]
        margin = 1.05 * hp.max_pixrad(level)
        near = (outside < margin).all(axis=1)
        which, pixels, edges = which[near], pixels[near], outside[near] >= -margin
        yield level, which, pixels, edges
        if level < nside and not (whole := ~edges.any(axis=1)).all():
            children = (4 * pixels[~whole, None] + np.arange(4)).ravel()
            stack.append((2 * level, np.repeat(which[~whole], 4), children))


def _numbers(line: str) -> list[float]:
    try:
        return [float(word) for word in line.lower().replace("d", "e").split()]
    except ValueError:
        return []


def _parse_cap(line: str, where: str) -> list[float]:
    cap = _numbers(line)
    if len(cap) != 4 or not (abs(math.hypot(*cap[:3]) - 1) < 1e-3 and math.isfinite(cap[3])):
        raise InputError(
            f"{where}: {line[:90]!r} is not a cap, which is a unit vector and 1 − cos θ. The "
            "file is damaged there; download or write it again."
        )
    return cap


def _parse_header(fields: str, where: str) -> tuple[int, float, float]:
    """The number of caps, the weight and the area."""
    found = {key.lower(): _numbers(value) for value, key in _FIELD.findall(fields)}
    if "cap" not in found or not all(found.values()) or len(found) != fields.count(",") + 1:
        raise InputError(f"{where}: ({fields}) should read like (3 caps, 1 weight). Correct it.")
    size, weight = found["cap"][0], found.get("weight", [1.0])[0]
    if not (0 <= size <= MAX_CAPS and size.is_integer() and abs(weight) < 1e30):
        raise InputError(
            f"{where}: a polygon needs 0 to {MAX_CAPS} caps and a finite weight, not ({fields}). "
            "Correct it."
        )
    area = found.get("str", [math.nan])[0]
    return int(size), weight, area if 0 <= area < 13 else math.nan
