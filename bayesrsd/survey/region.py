"""One region of a survey in an analysis: what it expects, beside what it found."""

from dataclasses import dataclass, replace

import healpy as hp
import numpy as np

from bayesrsd.catalogue.galaxies import Catalogue
from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array, Points
from bayesrsd.cosmology.background import SPEED_OF_LIGHT
from bayesrsd.survey.expected import Expected, ShotNoise, shell_volumes
from bayesrsd.survey.found import FEWEST, BinnedPoints, Found, UsedRandoms, describe_rows
from bayesrsd.survey.light_cone import Bias, LightCone, LuminosityBias
from bayesrsd.survey.selection import Counts, Selection
from bayesrsd.survey.survey import Survey, require_density


@dataclass(frozen=True, eq=False)
class Region:
    """What `observe` makes of a ``survey``."""

    survey: Survey
    expected: Expected
    found: Found
    randoms: UsedRandoms | None

    @property
    def name(self) -> str:
        return self.survey.name or (
            "planned survey" if self.planned else self.survey.catalogue.name
        )

    @property
    def planned(self) -> bool:
        """Whether it has no galaxies. Its rows are then those that it expects."""
        return self.survey.catalogue is None

    @property
    def given_density(self) -> bool:
        """Whether n̄(r) owes nothing to the galaxies."""
        return not (self.randoms or self.survey.selection is None or self.survey.selection.adapts)

    @property
    def adapts(self) -> bool:
        """Whether n̄(r), b(r) or the noise, and so the covariance, is taken from the galaxies."""
        relation = isinstance(self.expected.cone.bias, LuminosityBias)
        return not self.given_density or relation or self.found.weighted

    @property
    def reach(self) -> float:
        """The greatest distance at which any galaxy is looked at."""
        span, cone = getattr(self.survey.selection, "span", None), self.expected.cone
        shells = 2 * cone.bias.shell if isinstance(cone.bias, LuminosityBias) else 0
        return max(cone.r_max + shells, span[1] if span else 0)

    def histogram(self, bins: int = 40) -> tuple[Array, Array, Array]:
        """Edges in distance, and the weight of the galaxies found and expected between them."""
        cone, (_, distances, weights) = self.expected.cone, self.found.points
        edges = np.linspace(cone.r_min, cone.r_max, bins + 1)
        seen = np.histogram(distances, edges, weights=weights if self.found.weighted else None)[0]
        return edges, seen, self.expected.counts(edges)

    def patches(self, nside: int) -> tuple[Array, Array]:
        """The mask's mean over each coarse HEALPix pixel, and the pixel of each galaxy."""
        mask = self.expected.mask
        fine = 64 if mask.f_sky > 0.1 else 256
        probes = np.transpose(hp.pix2vec(fine, np.arange(12 * fine**2), nest=True))
        sky = mask.at(probes).reshape(12 * nside**2, -1).mean(axis=1)
        return sky, hp.vec2pix(nside, *self.found.points.directions.T, nest=True)


def observe(survey: Survey, cone: LightCone, power: float, ell: float = 30) -> Region:
    """Place a survey's galaxies, and fit to them whatever it leaves open.

    ``power`` is the P in (Mpc/h)³ by which counts are weighted, and ``ell`` the highest multipole.
    """
    catalogue, mask, selection = survey.catalogue, survey.mask, survey.selection
    if catalogue is None:
        return _planned(survey, cone, power, ell)
    # Randoms are cut at fixed redshifts in their own frame, and only there is the cut round.
    frame = catalogue.frame if survey.randoms else cone.frame or "local_group"
    r = cone.place(catalogue.cz, catalogue.directions, catalogue.frame, frame)
    visible, in_range = mask.at(catalogue.directions) > 0, cone.holds(r)
    randoms, candidates = None, visible & in_range
    if survey.randoms:
        randoms = UsedRandoms(survey.randoms, mask, cone, frame, ell)
        among = randoms.among(catalogue.directions, candidates)
        mask, selection, visible = randoms.mask, randoms.selection, visible & among

    used = in_range & visible
    rows = catalogue.counts | {
        "out_of_range": int((~in_range).sum()),
        "masked": int((in_range & ~visible).sum()),
        "used": int(used.sum()),
    }
    points = Points(catalogue.directions[used], r[used], catalogue.weights[used])
    if (count := np.count_nonzero(points.weights)) < FEWEST:
        raise InputError(
            f"{catalogue.name}: {count or 'no'} galaxies are left ({describe_rows(rows)}), and the "
            f"median distance is {np.median(r):.3g} Mpc/h. Check the redshift's units, r_max, the "
            f"weights and the {'randoms' if randoms else 'mask'}."
        )
    found = Found(points, used, rows, catalogue.directions[candidates & ~used])
    assert selection
    expected = Expected(cone, frame, mask, selection, power, templates=survey.templates)
    expected = replace(
        expected,
        selection=_fitted(expected, r, catalogue.weights, visible),
        bias=_bias(expected, catalogue, r, visible),
        noise=_shot_noise(cone, found, randoms),
        shuffled=randoms.shuffled if randoms else (),
    )
    return Region(survey, expected, found, randoms)


def _planned(survey: Survey, cone: LightCone, power: float, ell: float) -> Region:
    """Its galaxies will have no weights, and its randoms will be these."""
    require_density(survey)
    if isinstance(cone.bias, LuminosityBias):
        raise InputError("A bias–luminosity relation needs galaxies. Give bias.r and bias.b.")
    mask, selection, frame, randoms = survey.mask, survey.selection, cone.frame, None
    if survey.randoms:
        frame = next((chunk.frame for chunk in survey.randoms.chunks()), None)
        randoms = UsedRandoms(survey.randoms, mask, cone, frame or "cmb", ell)
        mask, selection = randoms.mask, selection or randoms.selection
    assert selection
    r, volumes = shell_volumes(mask, np.linspace(cone.r_min, cone.r_max, 41))
    # Unweighted, one galaxy at each node stands for all that a given density puts there.
    given = (survey.randoms and survey.randoms.given.density) or 0
    selection = selection.fitted(Counts(r, r, volumes, 0, given * volumes, cone.distance_at))
    count, noise = float(volumes @ selection(r)), ShotNoise()
    if not FEWEST <= count < 1e3 * volumes.sum():
        raise InputError(f"This survey would have {count:.2g} galaxies. Give n̄ in (h/Mpc)³.")
    if randoms:
        alpha = count / randoms.total
        share = float(alpha**2 * randoms.squares / count)
        noise = ShotNoise(randoms=randoms.mean_weight, alpha=alpha, share=share)
    parts = cone.bias or Bias(), noise, survey.templates, randoms.shuffled if randoms else ()
    expected = Expected(cone, frame or "local_group", mask, selection, power, *parts)
    none = Points(np.empty((0, 3)), np.empty(0), np.empty(0))
    found = Found(none, np.empty(0, bool), {"expected": round(count)}, none.directions)
    return Region(survey, expected, found, randoms)


def _fitted(given: Expected, r: Array, weights: Array, visible: Array) -> Selection:
    """n̄(r), from the distances and weights of the whole catalogue."""
    cone, selection = given.cone, given.selection
    span = getattr(selection, "span", None) if selection.adapts else None
    low, high = span or (cone.r_min, cone.r_max)
    if span and not cone.r_max <= high <= r.max():
        raise InputError(
            f"The selection's span must end between r_max = {cone.r_max:g} and the catalogue's "
            f"depth, {r.max():.0f} Mpc/h; got {high:g}."
        )
    inside = visible & (r > low) & (r < high)
    nodes, volumes = shell_volumes(given.mask, np.linspace(low, high, 41))
    counts = Counts(r[inside], nodes, volumes, given.power, weights[inside], cone.distance_at)
    fitted = selection.fitted(counts)
    inner, outer = fitted(cone.r_min + np.array([1e-4, 1e-3]) * cone.r_max)
    if inner >= 1e3 * outer:
        raise InputError(
            "The selection function diverges at the observer, as r⁻³ or faster. Set r_min to "
            "leave out the nearest galaxies, or give another selection function."
        )
    return fitted


def _bias(given: Expected, catalogue: Catalogue, r: Array, visible: Array) -> Bias:
    """b(r), derived from the magnitudes if it was given in terms of luminosity."""
    cone, relation = given.cone, given.cone.bias
    if not isinstance(relation, LuminosityBias):
        return relation or Bias()
    if catalogue.magnitude is None:
        raise InputError("A bias–luminosity relation needs the catalogue's `magnitude` column.")
    # Galaxies from just beyond r_max scatter in, so b(r) is wanted there too.
    near = visible & (r > 0) & (r < cone.r_max + 2 * relation.shell)
    magnitudes = catalogue.column(catalogue.magnitude)[near]
    if not np.isfinite(magnitudes).all():
        raise InputError(
            f"{catalogue.name}: {(~np.isfinite(magnitudes)).sum()} galaxies have no "
            f"{catalogue.magnitude}. Fill them in, or leave them out with a cut on it."
        )
    cz = cone.seen_from(catalogue.cz, catalogue.directions, catalogue.frame, given.frame)
    return relation.average(magnitudes, r[near], cz[near] / SPEED_OF_LIGHT)


def _shot_noise(cone: LightCone, found: Found, randoms: UsedRandoms | None) -> ShotNoise:
    weights, noise = found.points.weights, ShotNoise()
    if found.weighted:
        binned = BinnedPoints(cone, 128)
        binned.add(found.points)
        noise = ShotNoise(float(weights @ weights / weights.sum()), binned.mean_weight(128))
    if randoms is None:
        return noise
    alpha = weights.sum() / randoms.total
    share = float(alpha**2 * randoms.squares / (weights @ weights))
    return replace(noise, randoms=randoms.mean_weight, alpha=alpha, share=share)
