"""mangle polygon files, and their weights at the centres of HEALPix pixels.

A polygon is an intersection of caps. A cap with axis a and size cm holds the directions r with
1 − a·r < cm, or for a negative cm those with 1 − a·r ≥ |cm| (Hamilton & Tegmark 2004).
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import healpy as hp
import numpy as np

from bayesrsd._types import Array
from bayesrsd.errors import InputError

MAX_POLYGONS = 2_000_000
MAX_CAPS = 1000
"""The most caps in one polygon."""

MAX_LAYERS = 20
"""The most times that overlapping polygons may cover the sky."""

_COUNT = re.compile(r"^[ \t]*(\d{1,18})[ \t]+polygons[ \t]*$", re.MULTILINE | re.IGNORECASE)
_POLYGON = re.compile(r"polygon\s+-?\d+\s*\(([^)]{0,300})\)", re.IGNORECASE)
_FIELD = re.compile(r"([^\s,]+)\s+(cap|weight|pixel|str)", re.IGNORECASE)
_KEYWORDS = ("pixelization", "snapped", "balkanized", "real", "unit")

# A shift of 0.0002 arcsec takes pixel centres off the edges that polygons share, where rounding
# could leave them in neither.
_NUDGE = np.array([[0.53e-9], [0.31e-9], [0.79e-9]])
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


def parse_polygons(text: str, name: str) -> Polygons:
    """The polygons in a file of mangle's "polygon" format, in any of its dialects."""
    count = _COUNT.search(text[:1_000_000])
    if max(int(count[1]) if count else 0, text.count("polygon ") - 100) > MAX_POLYGONS:
        raise InputError(
            f"{name} has over {MAX_POLYGONS:,} polygons, the limit. Give a HEALPix map of it."
        )
    caps: list[list[float]] = []
    headers: list[tuple[int, float, float]] = []
    due = 0
    for number, raw in enumerate(text.split("\n"), start=1):
        line = raw.partition("#")[0].strip()
        if not line:
            continue
        if due:
            caps.append(_parse_cap(line, f"{name}, line {number}"))
            due -= 1
        elif match := _POLYGON.match(line):
            headers.append(_parse_header(match[1], f"{name}, line {number}"))
            due = headers[-1][0]
        elif (headers and not line.lower().startswith(_KEYWORDS)) or _is_cap(line):
            raise InputError(
                f"{name}, line {number}: expected a line like 'polygon 0 ( 3 caps, 1 weight ):', "
                f"not {line[:60]!r}. The file is truncated, damaged or not in mangle's polygon "
                "format, which `poly2poly -op` writes."
            )
    if not headers:
        raise InputError(
            f"{name} is neither a HEALPix FITS file nor a file of mangle polygons. For mangle's "
            "other formats, convert it with `poly2poly -op`."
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
) -> tuple[Array, list[str]]:
    """The weight at each pixel centre, and any warnings.

    Parameters
    ----------
    polygons
        Where two overlap, the later one counts, as in mangle.
    nside
        A power of 2.
    rotation
        From the polygons' coordinates to the map's, of shape (3, 3).
    name
        What messages call the file.

    Returns
    -------
    weights
        A RING map, NaN outside every polygon.
    warnings
        If the pixels do not add up to the area that the file states.
    """
    axes = polygons.caps[:, :3] @ rotation.T
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    cm = polygons.caps[:, 3]
    # The outside of a cap is the cap about the opposite axis.
    radii = 2 * np.arcsin(np.sqrt(np.minimum(np.abs(cm) / 2, 1)))
    axes, radii = np.where(cm[:, None] < 0, -axes, axes), np.where(cm < 0, np.pi - radii, radii)

    owner = np.full(12 * nside**2, -1, dtype=np.int64)
    starts, hits = np.cumsum(polygons.sizes) - polygons.sizes, 0
    for size in np.unique(polygons.sizes):
        members = np.flatnonzero(polygons.sizes == size)
        caps = starts[members, None] + np.arange(size)
        for which, pixels in _cover(axes[caps], radii[caps], nside):
            np.maximum.at(owner, pixels, members[which])
            hits += len(pixels)
            if hits > MAX_LAYERS * len(owner):
                raise InputError(
                    f"The polygons of {name} cover the sky over {MAX_LAYERS} times. Remove the "
                    "overlaps with mangle's `balkanize`."
                )
    weights = hp.reorder(np.append(polygons.weights, np.nan).astype(np.float32)[owner], n2r=True)

    covered = int((owner >= 0).sum())
    stated, found = polygons.areas.sum(), hits * hp.nside2pixarea(nside)
    warnings = []
    if hits > 1.001 * covered and np.ptp(polygons.weights) > 0:
        warnings.append(f"{name}: polygons overlap, and there the later one's weight is used.")
    if abs(found - stated) > 0.02 * stated > 0:
        warnings.append(
            f"{name}: the polygons state an area of {stated:.4g} sr, but cover {found:.4g} sr at "
            f"NSIDE {nside}. They are damaged or too fine for those pixels; a finer HEALPix map "
            "can be given instead."
        )
    return weights, warnings


def _cover(axes: Array, radii: Array, nside: int) -> Iterator[tuple[Array, Array]]:
    """Batches of (polygon, NESTED pixel) pairs with the pixel's centre in the polygon.

    ``axes`` has shape (polygons, caps, 3), and ``radii`` (polygons, caps). The search goes down
    the tree of pixels, and leaves a branch as soon as it lies clear of any one cap.
    """
    count, size = radii.shape
    batch = max(_BATCH // max(size, 1), 64)
    stack = [(1, np.repeat(np.arange(count), 12), np.tile(np.arange(12), count))]
    while stack:
        level, which, pixels = stack.pop()
        if len(pixels) > batch:
            stack.append((level, which[batch:], pixels[batch:]))
            which, pixels = which[:batch], pixels[:batch]
        centres = np.array(hp.pix2vec(level, pixels, nest=True)) + _NUDGE
        margin = 0.0 if level == nside else 1.05 * hp.max_pixrad(level)
        first, last = which[0], which[-1] + 1
        reach = radii[first:last] + margin
        least = np.where(reach < np.pi, np.cos(reach), -2.0)
        near = (np.einsum("ncj,jn->nc", axes[which], centres) > least[which - first]).all(axis=1)
        which, pixels = which[near], pixels[near]
        if level == nside:
            yield which, pixels
        elif len(pixels):
            children = (4 * pixels[:, None] + np.arange(4)).ravel()
            stack.append((2 * level, np.repeat(which, 4), children))


def _numbers(line: str) -> list[float]:
    try:
        return [float(word) for word in line.lower().replace("d", "e").split()]
    except ValueError:
        return []


def _is_cap(line: str) -> bool:
    return len(_numbers(line)) == 4


def _parse_cap(line: str, where: str) -> list[float]:
    cap = _numbers(line)
    if len(cap) != 4 or not (abs(math.hypot(*cap[:3]) - 1) < 1e-3 and math.isfinite(cap[3])):
        raise InputError(
            f"{where}: {line[:90]!r} is not a cap, which is a unit vector and 1 − cos θ. The "
            "file is truncated or damaged; download or write it again."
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
