"""The part of a survey that an analysis uses."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping

import healpy as hp
import numpy as np

from bayesrsd.catalogue.randoms import Chunk
from bayesrsd.core.errors import InputError
from bayesrsd.core.quadrature import gauss_legendre
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import SPEED_OF_LIGHT, to_distance
from bayesrsd.sky.mask import Mask
from bayesrsd.survey.bias import Bias, LuminosityBias
from bayesrsd.survey.binning import BinnedPoints, Points
from bayesrsd.survey.evolution import Evolution
from bayesrsd.survey.light_cone import LightCone
from bayesrsd.survey.selection import Counts, Selection
from bayesrsd.survey.survey import Survey

_FEWEST_GALAXIES = 20

STRAYS = 0.002
"""The share of the galaxies that may lie clear of the randoms without comment."""


class Sample:
    """The galaxies that an analysis uses, with the ``mask`` and ``selection`` that suit them.

    ``power`` is the P in (Mpc/h)³ by which counts are weighted, and ``ell`` the highest multipole.
    """

    def __init__(self, survey: Survey, geometry: LightCone, power: float, ell: float = 30) -> None:
        self.survey, self.geometry, self.power = survey, geometry, power
        catalogue, g = survey.catalogue, geometry
        self.name = survey.name or catalogue.name
        # Randoms are cut at fixed redshifts in their own frame, and only there is the cut round.
        self.frame = catalogue.frame if survey.randoms else g.frame or "local_group"
        self._cz = g.seen_from(catalogue.cz, catalogue.directions, catalogue.frame, self.frame)
        self._r = to_distance(self._cz, g.distance, g.omega_m)
        self._visible = survey.mask.at(catalogue.directions) > 0
        in_range = (self._r > g.r_min) & (self._r < g.r_max)
        self.mask, self.sub_regions = survey.mask, list[Array]()
        self.random_rows, self.warnings, self.strays = Counter[str](), list[str](), 0.0
        self.census = self._count_randoms(ell, in_range) if survey.randoms else None

        self.used = used = in_range & self._visible
        self.points = Points(catalogue.directions[used], self._r[used], catalogue.weights[used])
        self.directions, self.distances, self.weights = self.points
        self.rows = catalogue.counts | {
            "out_of_range": int((~in_range).sum()),
            "masked": int((in_range & ~self._visible).sum()),
            "used": int(used.sum()),
        }
        if np.count_nonzero(self.weights) < _FEWEST_GALAXIES:
            raise InputError(
                f"{catalogue.name}: {np.count_nonzero(self.weights) or 'no'} galaxies are left "
                f"({describe_rows(self.rows)}), and the median distance is "
                f"{np.median(self._r):.3g} Mpc/h. Check the redshift's units, r_max, the weights "
                f"and the {'randoms' if survey.randoms else 'mask'}."
            )
        self.weighted = bool((self.weights != 1).any())
        self.unit = float(self.weights @ self.weights / self.weights.sum())
        """Σw² / Σw: what one galaxy counts for, as far as shot noise goes."""
        self.alpha = self.weights.sum() / self.census.totals[1] if self.census else 0.0
        """The galaxies' total weight over the randoms'."""
        given = survey.selection
        if self.census:
            given = self.census.density(4 * np.pi * self.mask.f_sky, self.mask.name)
        assert given
        self.selection = self._fit(given)
        self.bias = self._bias(g.bias)

    @property
    def evolution(self) -> Evolution:
        return Evolution(self.geometry, self.bias)

    def randoms(self) -> Iterator[tuple[Points, Array | None, Chunk]]:
        """The randoms in use, some at a time, with their sub-regions and the chunk they are of."""
        g, survey = self.geometry, self.survey
        for chunk in survey.randoms.chunks() if survey.randoms else ():
            cz = g.seen_from(chunk.cz, chunk.directions, chunk.frame, self.frame)
            r = to_distance(cz, g.distance, g.omega_m)
            used = (r > g.r_min) & (r < g.r_max) & (survey.mask.at(chunk.directions) > 0)
            labels = None if chunk.labels is None else chunk.labels[used]
            yield Points(chunk.directions[used], r[used], chunk.weights[used]), labels, chunk

    @property
    def reach(self) -> float:
        """The greatest distance at which any galaxy is looked at."""
        span, g = getattr(self.survey.selection, "span", None), self.geometry
        shells = 2 * g.bias.shell if isinstance(g.bias, LuminosityBias) else 0
        return max(g.r_max + shells, span[1] if span else 0)

    @property
    def adapts(self) -> bool:
        """Whether n̄(r), b(r) or the noise, and so the covariance, is taken from the galaxies."""
        given, relation = self.survey.selection, isinstance(self.geometry.bias, LuminosityBias)
        return given is None or given.adapts or relation or self.weighted

    def histogram(self, bins: int = 40) -> tuple[Array, Array, Array]:
        """Edges in distance, and the weight of the galaxies seen and expected between them."""
        edges = np.linspace(self.geometry.r_min, self.geometry.r_max, bins + 1)
        r, volumes = self._volumes(edges)
        expected = (volumes * self.selection(r)).reshape(bins, -1).sum(axis=1)
        weights = self.weights if self.weighted else None
        return edges, np.histogram(self.distances, edges, weights=weights)[0], expected

    def effective_volume(self) -> tuple[Array, Array]:
        """Nodes in distance, and the volume of each times (n̄ / (1 + n̄P))²."""
        r, volumes = self._volumes(np.linspace(self.geometry.r_min, self.geometry.r_max, 41))
        density = self.selection(r)
        return r, volumes * (density / (1 + density * self.power)) ** 2

    def patches(self, nside: int) -> tuple[Array, Array]:
        """The mask's mean over each coarse HEALPix pixel, and the pixel of each galaxy."""
        fine = 64 if self.mask.f_sky > 0.1 else 256
        probes = np.transpose(hp.pix2vec(fine, np.arange(12 * fine**2), nest=True))
        sky = self.mask.at(probes).reshape(12 * nside**2, -1).mean(axis=1)
        return sky, hp.vec2pix(nside, *self.directions.T, nest=True)

    def _bias(self, relation: Bias | LuminosityBias | None) -> Bias:
        """b(r), derived from the magnitudes if ``relation`` is in terms of luminosity."""
        if not isinstance(relation, LuminosityBias):
            return relation or Bias()
        catalogue = self.survey.catalogue
        if catalogue.magnitude is None:
            raise InputError("A bias–luminosity relation needs the catalogue's `magnitude` column.")
        # Galaxies from just beyond r_max scatter in, so b(r) is wanted there too.
        near = self._visible & (self._r > 0) & (self._r < self.geometry.r_max + 2 * relation.shell)
        magnitudes = catalogue.column(catalogue.magnitude)[near]
        if not np.isfinite(magnitudes).all():
            raise InputError(
                f"{catalogue.name}: {(~np.isfinite(magnitudes)).sum()} galaxies have no "
                f"{catalogue.magnitude}. Fill them in, or leave them out with a cut on it."
            )
        return relation.average(magnitudes, self._r[near], self._cz[near] / SPEED_OF_LIGHT)

    def digest(self) -> str:
        """A checksum of the galaxies used, whatever their order, blind to rounding error."""
        # The irrational scales keep catalogues' round numbers off the boundaries between cells.
        cells = np.column_stack([np.pi * 1e4 * self.directions, np.e * 100 * self.distances])
        if self.weighted:
            cells = np.column_stack([cells, np.e * 1e4 * self.weights])
        rows = np.rint(cells).astype("<i8")
        return hashlib.sha256(rows[np.lexsort(rows.T)].tobytes()).hexdigest()[:16]

    def _count_randoms(self, ell: float, in_range: Array) -> BinnedPoints:
        """Take the mask from the randoms, and hide the galaxies that lie well clear of them."""
        assert self.survey.randoms
        name, coarsest = self.survey.randoms.name, 2 ** int(np.log2(np.clip(1.5 * ell, 32, 1024)))
        census = BinnedPoints(self.geometry, min(max(4 * coarsest, 256), 1024))
        for points, labels, chunk in self.randoms():
            census.add(points, labels)
            self.random_rows.update(chunk.counts | Counter(used=len(points.weights)))
            self.warnings += [text for text in chunk.warnings if text not in self.warnings]
        if np.count_nonzero(census.shells[1]) < _FEWEST_GALAXIES:
            raise InputError(
                f"{name}: hardly any randoms are left ({describe_rows(self.random_rows)}). Check "
                "their columns and weights, and the range of distance."
            )
        values, self.sub_regions = census.completeness(coarsest)
        self.mask = Mask(np.sign(values), coordinates="galactic")
        self.mask.values, self.mask.name = values, name

        nside = self.mask.nside  # Sparse randoms leave pixels empty by chance.
        while nside > 1 and census.totals[0] < 8 * census.occupied(nside).sum():
            nside //= 2
        occupied, directions = census.occupied(nside), self.survey.catalogue.directions
        pixels = hp.vec2pix(nside, *directions.T, nest=True)
        near, lone = occupied[pixels], np.flatnonzero(~occupied[pixels])
        near[lone] = occupied[hp.get_all_neighbours(nside, pixels[lone], nest=True)].any(axis=0)
        candidates = self._visible & in_range
        self.strays = float((candidates & ~near).sum() / max(candidates.sum(), 1))
        # Galaxies just beside the randoms are at the edge by chance, unless they go on beyond it.
        self._visible &= near if self.strays < STRAYS else occupied[pixels]
        return census.coarsened(min(self.mask.nside, 128))

    def _fit(self, selection: Selection) -> Selection:
        g = self.geometry
        span = getattr(selection, "span", None) if selection.adapts else None
        low, high = span or (g.r_min, g.r_max)
        if span and not g.r_max <= high <= self._r.max():
            raise InputError(
                f"The selection's span must end between r_max = {g.r_max:g} and the catalogue's "
                f"depth, {self._r.max():.0f} Mpc/h; got {high:g}."
            )
        inside = self._visible & (self._r > low) & (self._r < high)
        weights = self.survey.catalogue.weights[inside]
        r, volumes = self._volumes(np.linspace(low, high, 41))
        counts = Counts(self._r[inside], r, volumes, self.power, weights, g.distance_at)
        fitted = selection.fitted(counts)
        inner, outer = fitted(g.r_min + np.array([1e-4, 1e-3]) * g.r_max)
        if inner >= 1e3 * outer:
            raise InputError(
                "The selection function diverges at the observer, as r⁻³ or faster. Set r_min to "
                "leave out the nearest galaxies, or give another selection function."
            )
        return fitted

    def _volumes(self, edges: Array) -> tuple[Array, Array]:
        r, weights = gauss_legendre(edges, 6)
        return r, 4 * np.pi * self.mask.f_sky * r**2 * weights


def describe_rows(rows: Mapping[str, int]) -> str:
    """The account of a catalogue's rows, in words."""
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in rows.items())
