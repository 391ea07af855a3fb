"""The part of a survey that an analysis uses."""

import hashlib

import healpy as hp
import numpy as np

from bayesrsd._types import Array
from bayesrsd.errors import InputError
from bayesrsd.quadrature import gauss_legendre
from bayesrsd.survey.bias import Bias, LuminosityBias
from bayesrsd.survey.options import Geometry
from bayesrsd.survey.redshifts import SPEED_OF_LIGHT, change_frame, to_distance
from bayesrsd.survey.selection import Counts, Selection
from bayesrsd.survey.sky import lon_lat, unit_vectors
from bayesrsd.survey.survey import Survey

_FEWEST_GALAXIES = 20


class Sample:
    """The galaxies that an analysis uses, with the selection function fitted to them.

    ``power`` is the P in (Mpc/h)³ by which counts are weighted.
    """

    def __init__(self, survey: Survey, geometry: Geometry, power: float) -> None:
        self.survey, self.geometry = survey, geometry
        catalogue, g = survey.catalogue, geometry
        self._cz = change_frame(catalogue.cz, catalogue.directions, catalogue.frame, g.frame)
        self._r = to_distance(self._cz, g.distance, g.omega_m)
        self._visible = survey.mask.at(catalogue.directions) > 0
        in_range = (self._r > g.r_min) & (self._r < g.r_max)
        self.used = in_range & self._visible
        self.directions, self.distances = catalogue.directions[self.used], self._r[self.used]
        self.rows = catalogue.counts | {
            "out_of_range": int((~in_range).sum()),
            "masked": int((in_range & ~self._visible).sum()),
            "used": int(self.used.sum()),
        }
        if self.rows["used"] < _FEWEST_GALAXIES:
            raise InputError(
                f"{catalogue.name}: {self.rows['used'] or 'no'} galaxies are left "
                f"({describe_rows(self.rows)}), and the median distance is "
                f"{np.median(self._r):.3g} Mpc/h. Check the redshift's units, r_max and the mask."
            )
        self.power = power
        self.selection = self._fit(survey.selection)
        self.bias = self._bias(g.bias)

    @property
    def reach(self) -> float:
        """The greatest distance at which any galaxy is looked at."""
        span, g = getattr(self.survey.selection, "span", None), self.geometry
        shells = 2 * g.bias.shell if isinstance(g.bias, LuminosityBias) else 0
        return max(g.r_max + shells, span[1] if span else 0)

    @property
    def adapts(self) -> bool:
        """Whether n̄(r) or b(r), and so the covariance, is taken from the galaxies."""
        return self.survey.selection.adapts or isinstance(self.geometry.bias, LuminosityBias)

    def histogram(self, bins: int = 40) -> tuple[Array, Array, Array]:
        """Edges in distance, and the galaxies seen and expected between them."""
        edges = np.linspace(self.geometry.r_min, self.geometry.r_max, bins + 1)
        r, volumes = self._volumes(edges)
        expected = (volumes * self.selection(r)).reshape(bins, -1).sum(axis=1)
        return edges, np.histogram(self.distances, edges)[0], expected

    def patches(self, nside: int) -> tuple[Array, Array]:
        """The mask's mean over each coarse HEALPix pixel, and the pixel of each galaxy."""
        probes = np.transpose(hp.pix2vec(64, np.arange(12 * 64**2), nest=True))
        sky = self.survey.mask.at(probes).reshape(12 * nside**2, -1).mean(axis=1)
        return sky, hp.vec2pix(nside, *self.directions.T, nest=True)

    def _bias(self, relation: Bias | LuminosityBias | None) -> Bias:
        """b(r), derived from the magnitudes if ``relation`` is in terms of luminosity."""
        if not isinstance(relation, Bias | LuminosityBias | None):
            raise InputError(f"bias is a br.Bias(r, b) or a br.LuminosityBias; got {relation!r}.")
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
        rows = np.rint(cells).astype("<i8")
        return hashlib.sha256(rows[np.lexsort(rows.T)].tobytes()).hexdigest()[:16]

    def pictures(self) -> dict[str, Array]:
        """What the plots of the survey show: N(r), the mask on a grid, and some of the galaxies."""
        edges, seen, expected = self.histogram()
        lon, lat = np.meshgrid(np.arange(0.25, 360, 0.5), np.arange(-89.75, 90, 0.5))
        mask = self.survey.mask.at(unit_vectors(lon.ravel(), lat.ravel())).reshape(lon.shape)
        shown = self.directions[:: 1 + len(self.directions) // 50_000]
        return {
            "counts_edges": edges,
            "counts_seen": seen,
            "counts_expected": expected,
            "sky_mask": np.ceil(255 * mask).astype(np.uint8),
            "sky_galaxies": np.array(lon_lat(shown), dtype=np.float32),
        }

    def _fit(self, selection: Selection) -> Selection:
        g = self.geometry
        span = getattr(selection, "span", None) if selection.adapts else None
        low, high = span or (g.r_min, g.r_max)
        if span and not g.r_max <= high <= self._r.max():
            raise InputError(
                f"The selection's span must end between r_max = {g.r_max:g} and the catalogue's "
                f"depth, {self._r.max():.0f} Mpc/h; got {high:g}."
            )
        distances = self._r[self._visible & (self._r > low) & (self._r < high)]
        r, volumes = self._volumes(np.linspace(low, high, 41))
        fitted = selection.fitted(Counts(distances, r, volumes, self.power))
        inner, outer = fitted(g.r_min + np.array([1e-4, 1e-3]) * g.r_max)
        if inner >= 1e3 * outer:
            raise InputError(
                "The selection function diverges at the observer, as r⁻³ or faster. Set r_min to "
                "leave out the nearest galaxies, or give another selection function."
            )
        return fitted

    def _volumes(self, edges: Array) -> tuple[Array, Array]:
        r, weights = gauss_legendre(edges, 6)
        return r, 4 * np.pi * self.survey.mask.f_sky * r**2 * weights


def describe_rows(rows: dict[str, int]) -> str:
    """The account of a catalogue's rows, in words."""
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in rows.items())
