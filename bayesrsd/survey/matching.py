"""Galaxies against their randoms: all that must agree between them, and all that must differ."""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import healpy as hp
import numpy as np
from astropy.table import Table
from scipy.special import chdtrc

from bayesrsd.catalogue import claims
from bayesrsd.catalogue.cuts import Cut, check_cuts
from bayesrsd.catalogue.excerpt import BLOCK, NSIDE, lots, pixels_of
from bayesrsd.catalogue.galaxies import columns_of
from bayesrsd.catalogue.options import MOCK, as_list
from bayesrsd.core.errors import Finding, InputError
from bayesrsd.core.types import Array, Points
from bayesrsd.io.columns import name_key, split_label
from bayesrsd.sky.coordinates import in_words
from bayesrsd.sky.pixels import busiest, pieces, power_of_two
from bayesrsd.survey.found import MOST_SUB_REGIONS, STRAYS
from bayesrsd.survey.patches import SkyCounts, clustering
from bayesrsd.survey.region import Region

_FEWEST_RANDOMS = 4  # to each galaxy
_COINCIDENT = 0.05  # the share of points with a twin, beyond chance, that draws a warning
_LEFT_OUT, _EXPECTED = 0.01, 30  # the share of the sky, and the galaxies, that a cut must remove
_FEW_PARTS = 4  # A shuffle within more copies some of the galaxies' structure, and rightly.
_SHUFFLED = 6.0  # standard deviations

MATCH = (
    "Check that the two files are of one sample, with the same cuts, columns and kind of weights."
)


class Matching:
    """The comparison for one region. ``ell`` is the highest degree of its own modes, or else 0."""

    def __init__(self, region: Region, ell: float) -> None:
        assert region.randoms and region.survey.randoms
        self._region, self._ell, self._randoms = region, ell, region.randoms
        self._given, self._catalogue = region.survey.randoms, region.survey.catalogue
        self._some, self._r = region.randoms.excerpt()
        self._pixels, self._galaxies = pixels_of(self._some.directions), region.found.points
        self._ratio = region.randoms.rows["used"] / region.found.rows["used"]
        self._these = f"The randoms ({self._given.name})"
        self._sky = SkyCounts(region)
        self.power = self._sky.power
        """The P by which counts in large volumes vary."""
        points = Points(self._some.directions, self._r, self._some.weights)
        (own, first), (theirs, second) = self._sky.clustering, clustering(region.expected, points)
        self._powers, self._error = (own, theirs), math.hypot(first, second)

    def findings(self) -> list[Finding]:
        """A cause comes first, and its symptoms are then left unsaid."""
        shuffling = list(self._shuffling())
        in_parts = bool(shuffling) or len(self._randoms.shuffled) > _FEW_PARTS
        wrong = [*self._swapped()] or [*self._coincident()] or [*self._clustered(in_parts)]
        if any(finding.certain for finding in wrong):
            return wrong
        # A mock fills the randoms' footprint, whatever its columns hold.
        cuts = () if MOCK in self._catalogue.meta else self._cuts()
        sky = [*cuts, *self._strays()] or self._counts()
        return [*wrong, *sky, *shuffling, *self._settings()]

    def _swapped(self) -> Iterator[Finding]:
        """They are so for certain if it is the randoms that cluster."""
        (own, theirs), error = self._powers, self._error
        certain = self._ratio < 1 and theirs - 2 * max(own, 0) > 5 * error
        if certain or (self._ratio < 0.5 and own - theirs < 3 * error):
            yield Finding(
                f"The two files look swapped: {self._catalogue.name} gives "
                f"{len(self._galaxies.weights):,} galaxies, and {self._given.name} only "
                f"{self._randoms.rows['used']:,} randoms{', which cluster' * certain}. If so, "
                "exchange them.",
                certain,
            )

    def _clustered(self, in_parts: bool) -> Iterator[Finding]:
        """Randoms that have some of the galaxies' structure, though not their very positions."""
        (own, theirs), scatter = self._powers, self._sky.scatter()
        mend = "That subtracts the signal. Draw the randoms' positions from the footprint alone."
        if scatter < 0.6:
            yield Finding(
                f"{self._these} follow the galaxies across the sky, as if they shared their "
                f"positions: the counts differ by only {scatter:.0%} of their shot noise. {mend}",
                topic="sky",
            )
        elif not in_parts and theirs > max(0.6 * own, 6 * self._error, 5e3):
            yield Finding(
                f"{self._these} cluster as galaxies do, with a power of {theirs:,.0f} (Mpc/h)³ "
                f"against the catalogue's {own:,.0f}. Check that they are not galaxies. {mend}",
                topic="sky",
            )

    def _coincident(self) -> Iterator[Finding]:
        """Randoms at the places of galaxies, or of one another."""
        theirs, own = self._pixels, pixels_of(self._galaxies.directions)
        own = own[lots(own) < self._some.share]
        if min(len(own), len(theirs)) < 100:
            return
        twins = _twins(theirs, theirs) - 1
        # Rounded positions coincide too, but leave the counts in larger pixels Poisson's.
        repeats = min(twins, self._randoms.dispersion - 1)
        rounding = max(twins - max(repeats, 0), 0)
        shared = _twins(own, theirs) - rounding
        if shared > _COINCIDENT + max(rounding, 10 / len(own)):
            yield Finding(
                f"{self._these} include the galaxies, or share their positions: "
                f"{np.isin(own, theirs).mean():.0%} of the galaxies have a random at the very same "
                "place. That subtracts the signal. Leave the galaxies out of the randoms' `path`, "
                "and draw the randoms' positions from the footprint alone.",
                certain=shared > 0.02 * self._ratio,
                topic="sky",
            )
            return
        if repeats <= _COINCIDENT:
            return
        rows = theirs + 1j * np.rint(self._some.cz * np.e)  # blind to a float32's rounding
        copies = np.unique(rows, return_counts=True)[1]
        exact, noise = copies @ copies / copies.sum() - 1, self._region.expected.noise.share
        if exact > _COINCIDENT or repeats * noise > 0.02:
            what = "position and redshift" if exact > _COINCIDENT else "position"
            yield Finding(
                f"{self._these} repeat: each {what} occurs {1 + max(exact, twins):.1f} times, on "
                "average. Their shot noise is then greater than it seems, and can pass for power. "
                "Give each random once, at a position of its own.",
                certain=exact * noise > 0.05,
                topic="sky",
            )

    def _cuts(self) -> Iterator[Finding]:
        """A cut on a shared column that one file has had, in the config or before, and not both."""
        catalogue, some, found = self._catalogue, self._some, self._region.found
        counted = self._galaxies.weights > 0
        ours, theirs = (
            {_key(name): ends for name, ends in cuts.items()}
            for cuts in (catalogue.cuts, check_cuts(self._given.given.cuts or {}))
        )
        o = catalogue.options
        angles = {name_key(x) for role in (o.lon, o.lat) for x in as_list(role or [])}
        for name, cells in columns_of(catalogue, list(some.columns)).items():
            key, cells, others = _key(name), cells[found.used][counted], some.columns[name]
            if key not in ours | theirs and (
                key in angles or claims.is_weight(name) or claims.is_fkp(name)
            ):
                continue
            out = _left_out(others, ours.get(key), cells)
            enough = max(_LEFT_OUT, _EXPECTED / len(cells))
            if out.mean() > enough and self._uneven(out) and not self._filled(out):
                yield Finding(
                    f"The galaxies have been cut on {name!r}, and the randoms ({self._given.name}) "
                    f"have not: {out.mean():.1%} of these have {_values(others[out])}, most of all "
                    f"near {self._place(some.directions[out])}. They imply about "
                    f"{len(cells) * out.mean() / (1 - out.mean()):,.0f} galaxies, and there are "
                    f"none. Give the randoms the same `cuts` on {name}.",
                    topic="sky",
                )
            out, directions = _left_out(cells, theirs.get(key), others), self._galaxies[0][counted]
            if out.mean() > enough and self._bare(directions, out):
                yield Finding(
                    f"{self._these} have been cut on {name!r}, and the galaxies have not: "
                    f"{out.sum():,} of these have {_values(cells[out])}, most of all near "
                    f"{self._place(directions[out])}, and no random has. Give the catalogue the "
                    f"same `cuts` on {name}.",
                    topic="sky",
                )

    def _uneven(self, out: Array) -> bool:
        """Whether the randoms marked lie otherwise than the rest. If not, they do no harm."""
        cells = [self._pixels // (NSIDE // nside) ** 2 for nside in (2, 16, 128)]
        shells = np.searchsorted(np.quantile(self._r, np.arange(1, 8) / 8), self._r)
        # Each galaxy's redshift, and whatever was copied with it, recurs among the randoms.
        copies = [1, 1, 1, 1 + self._ratio * self._some.share]
        for labels, factor in zip([*cells, shells], copies, strict=True):
            index = np.unique(labels, return_inverse=True)[1]
            total, marked = np.bincount(index), np.bincount(index, out)
            spread = ((marked - total * out.mean()) ** 2 / total).sum() / max(out.var(), 1e-12)
            if total.mean() * out.var() > 0.2 and chdtrc(len(total), spread / factor) < 1e-7:
                return True
        return False

    def _filled(self, out: Array) -> bool:
        """Whether the galaxies plainly do fill the sky of the randoms marked."""
        marked, kept = (self._sky.binned(self._some.directions[x]) for x in (out, ~out))
        share, seen = marked / np.maximum(marked + kept, 1), self._sky.binned(self._galaxies[0])
        return bool(seen @ share / seen.sum() - kept @ share / max(kept.sum(), 1) > 0.25)

    def _bare(self, directions: Array, out: Array) -> bool:
        """Whether the galaxies marked lie where there are fewer randoms than by the rest."""
        mask = self._region.expected.mask
        level, places = mask.at(directions), np.unique(hp.vec2pix(mask.nside, *directions[out].T))
        short = 0 if out.all() else level[~out].mean() - level[out].mean()
        return bool(short > max(0.03 * level.mean(), 6 * level.std() / np.sqrt(len(places))))

    def _strays(self) -> Iterator[Finding]:
        strays, used = self._region.found.strays, len(self._galaxies.weights)
        if (share := len(strays) / (used + len(strays))) >= STRAYS:
            yield Finding(
                f"{self._these} do not match the galaxies: {len(strays):,} of these, or "
                f"{share:.1%}, lie clear of them and are left out, most of all near "
                f"{self._place(strays)}. {MATCH}",
                certain=share > 0.2,
                topic="sky",
            )

    def _counts(self) -> list[Finding]:
        """In the sky of each file, of each value of a column, and of each patch."""
        mismatch, some = f"{self._these} do not match the galaxies:", self._some
        parts = [(some.files, lambda i: f"from {some.file_names[i]}")]
        parts += [(x, lambda value, n=n: f"with {n} = {value}") for n, x in self._labels().items()]  # type: ignore[misc]
        for labels, wording in parts:
            values, index = np.unique(labels, return_inverse=True)
            if values[1:].size and (worst := self._sky.in_parts(some.directions, index)):
                message = (
                    f"{mismatch} the ratios of randoms to galaxies differ. The sky of the randoms "
                    f"{wording(values[worst.part])}, around {self._place(worst.direction[None])}, "
                    f"holds {worst.seen:,.0f} galaxies where the rest implies "
                    f"{worst.expected:,.0f}. If its randoms were made apart, scale their weights "
                    "to the same ratio, or analyse each part as a region of its own."
                )
                return [Finding(message, topic="sky")]
        for nside in (1, 2, 4, 8, 16):
            if worst := self._sky.in_patches(nside):
                message = (
                    f"{mismatch} a patch of {60 / nside:.0f}° around "
                    f"{self._place(worst.direction[None])} holds {worst.seen:,.0f} galaxies where "
                    f"they imply {worst.expected:,.0f}, or {worst.seen / worst.expected:.2f} times "
                    f"its share. {MATCH} Parts that were joined need one ratio of randoms to "
                    "galaxies."
                )
                return [Finding(message, topic="sky")]
        return []

    def _shuffling(self) -> Iterator[Finding]:
        """Redshifts drawn within parts of the sky that `shuffled_within` does not name."""
        some, named = self._some, self._some.shuffled_within
        single = np.unique(self._pixels, return_index=True)[1]
        single = single[np.argsort(lots(self._pixels[single]))]  # A file may run along the sky.
        # The survey's own modes are already blind to n̄(r) in each separate piece of the sky.
        nside = power_of_two(max(self._ell, 20) / 3.6)
        piece = pieces(self._pixels // (NSIDE // nside) ** 2, nside) * bool(self._ell)

        def score(*labels: Array) -> float:
            part = piece[single]
            for values in labels:
                part = part * len(single) + np.unique(values[single], return_inverse=True)[1]
            order = np.lexsort([some.cz[single], part])
            return _closeness(some.directions[single[order]], part[order])

        if len(single) < 2000 or score(some.labels) < _SHUFFLED:
            return
        mend = (
            "Add a column that labels those parts, and name it in `shuffled_within`; or analyse "
            "each part as a region of its own."
        )
        columns = dict(sorted(self._labels().items(), key=lambda x: len(np.unique(x[1]))))
        pairs = itertools.combinations(list(columns)[:10], 2)
        for names in [*([x] for x in columns), *([*named, x] for x in columns if named), *pairs]:
            if score(*(columns[x] for x in names if x in columns)) < _SHUFFLED / 1.5:
                value = repr(list(names) if names[1:] else names[0]).replace("'", '"')
                mend = f"Set `shuffled_within = {value}` for the randoms."
                break
        yield Finding(
            f"{self._these} had their redshifts drawn separately within parts of the sky: those "
            "that share a redshift lie close together. That erases clustering along the line of "
            f"sight, and lowers β. {mend}",
            topic="sky",
        )

    def _settings(self) -> Iterator[Finding]:
        expected = self._region.expected
        if (share := expected.noise.share) > 1 / _FEWEST_RANDOMS:
            yield Finding(
                f"There are too few randoms: {1 / share:.1f} to each galaxy, which adds "
                f"{share:.0%} to the shot noise. Give at least ten times as many randoms as "
                "galaxies."
            )
        if (wanted := expected.cone.frame) not in (None, expected.frame):
            yield Finding(
                f"With randoms the analysis works in the catalogue's frame, {expected.frame}, and "
                f"not in {wanted}. Our own motion is modelled either way; remove the analysis's "
                "`frame`."
            )

    def _labels(self) -> dict[str, Array]:
        """The randoms' columns that have a few values, and so may mark parts of the sky."""
        columns = {name: np.asarray(cells) for name, cells in self._some.columns.items()}
        few = (name for name, x in columns.items() if len(np.unique(x[::50])) <= MOST_SUB_REGIONS)
        return {x: columns[x] for x in few if 1 < len(np.unique(columns[x])) <= MOST_SUB_REGIONS}

    def _place(self, directions: Array) -> str:
        return in_words(busiest(directions), self._catalogue.coordinates)


def _key(name: str) -> str:
    """`name_key`, which also tells the elements of a vector apart."""
    element = split_label(name)[1]
    return name_key(name) + element * element.isdecimal()


def _twins(points: Array, others: Array) -> float:
    """How many ``others`` are in each point's pixel, beyond those in each pixel beside it."""

    def count(size: int) -> float:
        ordered, own = np.sort(others // size), np.sort(points // size)
        return float(np.mean(ordered.searchsorted(own, "right") - ordered.searchsorted(own)))

    return (BLOCK * count(1) - count(BLOCK)) / (BLOCK - 1)


def _closeness(directions: Array, parts: Array) -> float:
    """By how many σ neighbours in a list are closer than those further apart in the same part."""
    lag = len(directions) // 200
    near, far = (
        np.linalg.norm(directions[:-lag] - other, axis=1)
        for other in (directions[1 : 1 - lag], directions[lag:])
    )
    gain = (far - near)[parts[:-lag] == parts[lag:]]
    return float(gain.sum() / np.sqrt(gain @ gain + 1e-30))


def _left_out(cells: Any, cut: Mapping[str, Any] | None, kept: Any) -> Array:
    """Which cells fail another file's ``cut``, or else have values that it has not ``kept``."""
    none = np.zeros(len(cells), dtype=bool)
    if cut:
        with suppress(InputError):
            return ~Cut(Table({"x": cells}), {"x": cut}).passed
        return none
    own, theirs = np.unique(cells.compressed()), np.unique(kept.compressed())
    text = "U" in (own.dtype.kind, theirs.dtype.kind)
    if not (len(own) and len(theirs)) or (text and own.dtype.kind != theirs.dtype.kind):
        return none
    if not text:  # One file may hold as float32 what the other holds as float64.
        with np.errstate(over="ignore"):
            cells, own, theirs = (x.astype(np.float32) for x in (cells, own, theirs))
    if len(own) <= 2 * MOST_SUB_REGIONS:
        known, out = np.isin(theirs, own).all(), ~np.isin(cells.data, theirs)
        values, counts = np.unique(cells.data[out], return_counts=True)
        out &= np.isin(cells.data, values[counts * len(kept) > 10 * len(cells)])
    elif text or (len(own) > len(cells) / 100 and (own == own.round()).all()):
        return none  # names, or identifiers
    else:
        inside = (kept.compressed() >= own[0]) & (kept.compressed() <= own[-1])
        known, out = inside.mean() > 0.99, (cells.data < theirs[0]) | (cells.data > theirs[-1])
    # Values that the first file never has show that the column means something else there.
    blank = np.ma.getmaskarray(cells)
    return np.where(blank, not np.ma.is_masked(kept), out) if known else none


def _values(cells: Any) -> str:
    values = np.unique(cells.compressed()).tolist()
    words = [f"{x:.6g}" if isinstance(x, float) else str(x) for x in values]
    if len(words) > 8:
        return f"values from {words[0]} to {words[-1]}"
    return f"the value {' or '.join(words)}" if words else "no value"
