"""A survey, and the sample of it that an analysis uses."""

import hashlib
from dataclasses import dataclass
from typing import Any

import healpy as hp
import numpy as np

from bayesrsd._types import Array
from bayesrsd.errors import Finding, InputError, choose
from bayesrsd.quadrature import gauss_legendre
from bayesrsd.survey.bias import Bias, LuminosityBias
from bayesrsd.survey.catalogue import Catalogue
from bayesrsd.survey.mask import Mask
from bayesrsd.survey.redshifts import SPEED_OF_LIGHT, RestFrame, change_frame, to_distance
from bayesrsd.survey.sanity import inspect_sky
from bayesrsd.survey.selection import PSCZ, Counts, FittedSelection, Selection, TabulatedSelection
from bayesrsd.survey.sky import lon_lat, unit_vectors

_NAMED_SELECTIONS = {"pscz": PSCZ, "fit": FittedSelection()}
_FEWEST_GALAXIES = 20


class Survey:
    """A catalogue, the sky it covers and its selection function.

    Parameters
    ----------
    catalogue
        A `Catalogue`, or a file or table to read one from with ``options``.
    mask
        A `Mask`, or a HEALPix file that states its frame. None is the whole sky.
    selection
        A `Selection`; ``"fit"`` or ``"pscz"``; or a file or pair of arrays holding r and n̄.
    **options
        Passed to `Catalogue`: ``lon``, ``lat``, ``cz``, ``coordinates``, ``frame`` and so on.
    """

    def __init__(self, catalogue: Any, mask: Any, selection: Any, **options: Any) -> None:
        if options and isinstance(catalogue, Catalogue):
            raise InputError(f"This catalogue is already read; give {', '.join(options)} to it.")
        self.catalogue: Catalogue = (
            catalogue if isinstance(catalogue, Catalogue) else Catalogue(catalogue, **options)
        )
        self.mask: Mask = mask if isinstance(mask, Mask) else Mask(mask)
        if isinstance(selection, str) and selection.isidentifier():
            selection = _NAMED_SELECTIONS[choose("selection", selection, _NAMED_SELECTIONS)]
        self.selection: Selection = (
            selection if isinstance(selection, Selection) else TabulatedSelection(selection)
        )

    def __repr__(self) -> str:
        return f"Survey({self.catalogue!r}, {self.mask!r}, {self.selection!r})"


@dataclass(frozen=True, kw_only=True)
class Geometry:
    """Where galaxies are placed, and which of them are used."""

    r_max: float
    r_min: float = 0.0
    frame: RestFrame = "local_group"
    distance: str = "comoving"
    omega_m: float = 0.3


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
        self._power = power
        self.selection = self._fit(survey.selection)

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

    def bias(self, relation: Bias | LuminosityBias | None) -> Bias:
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

    def inspect(self) -> list[Finding]:
        """Signs that the catalogue, the mask and the selection function do not belong together."""
        catalogue, mask = self.survey.catalogue, self.survey.mask
        noted = [Finding(message) for message in (*catalogue.warnings, *mask.warnings)]
        return noted + inspect_sky(catalogue, mask) + self._inspect_counts()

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
        fitted = selection.fitted(Counts(distances, r, volumes, self._power))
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

    def _inspect_counts(self) -> list[Finding]:
        """Compare the counts with the selection function in three shells."""
        edges, seen, expected = self.histogram(3)
        volumes = 4 / 3 * np.pi * self.survey.mask.f_sky * np.diff(edges**3)
        # Shot noise and clustering, with P taken as three times the weights' to be safe.
        noise = np.sqrt(1 / np.maximum(expected, 1) + 3 * self._power / volumes)
        departure = np.abs(np.log((seen + 1) / (expected + 1)))
        worst = int(np.argmax(departure - 4 * noise))
        excess = departure[worst] - 4 * noise[worst]
        if excess < 0.1:
            return []
        message = (
            f"The selection function is far from the counts: it expects {expected[worst]:.0f} "
            f"galaxies between {edges[worst]:.0f} and {edges[worst + 1]:.0f} Mpc/h, and there are "
            f"{seen[worst]}. Check its units (Mpc/h), the flux limit and r_max, or use a fitted "
            'selection (kind = "fit").'
        )
        return [Finding(message, certain=bool(excess > np.log(2.5)))]


def describe_rows(rows: dict[str, int]) -> str:
    """The account of a catalogue's rows, in words."""
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in rows.items())
