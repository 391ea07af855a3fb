"""`reconstruct`: density and velocity anywhere, with their errors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from bayesrsd.api.posterior import Posterior
from bayesrsd.core.errors import InputError, logger
from bayesrsd.core.inputs import differences
from bayesrsd.core.parameters import Values, columns
from bayesrsd.core.types import Array, PathArg
from bayesrsd.cosmology.amplitudes import as_given
from bayesrsd.cosmology.spectra import Spectrum
from bayesrsd.fields.products import cube
from bayesrsd.fields.table import with_velocities
from bayesrsd.fields.wiener import Wiener, evenly
from bayesrsd.harmonics.flow import Quantity
from bayesrsd.inference.power import envelope
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.likelihood import Likelihood, analysis_of
from bayesrsd.output.folder import claim
from bayesrsd.output.plots.fields import write_maps
from bayesrsd.sky.coordinates import canonical, rotation, unit_vectors
from bayesrsd.survey.summary import describe

_DRAWS = 240
_MOST_CORRELATED = 10_000


@dataclass(frozen=True, eq=False)
class FieldValues:
    """A field at some points. Each array is shaped as they were; a vector has a last axis of 3.

    Attributes
    ----------
    mean, sd
        Over the density fields and the parameters that the data allow.
    r
        The distances, in Mpc/h; those that were solved for, if redshifts were given.
    inside
        Which points lie within the survey. Away from it the answer returns to the prior.
    covariance
        Of a vector's three components; otherwise None.
    """

    mean: Array
    sd: Array
    r: Array
    inside: Array
    covariance: Array | None = None


class Fields:
    """What `reconstruct` returns.

    Points are ``lon`` and ``lat`` in degrees, in any of a `Catalogue`'s ``coordinates``, with a
    distance ``r`` in Mpc/h or else a redshift ``cz`` in km/s **in the CMB's frame**. They
    broadcast. A ``smoothing`` is the radius of a Gaussian, in Mpc/h. Velocities are in km/s against
    the CMB, and their errors leave out small-scale motions.
    """

    def __init__(self, analysis: Analysis, values: Values) -> None:
        self._analysis, self._wiener = analysis, Wiener(analysis, values)
        self.parameters = {name: float(column.mean()) for name, column in values.items()}

    def __repr__(self) -> str:
        name, value = next(iter(self.parameters.items()))
        return f"<Fields of {self._analysis.name}, about {name} = {value:.2f}>"

    def density(
        self,
        lon: ArrayLike,
        lat: ArrayLike,
        r: ArrayLike | None = None,
        *,
        cz: ArrayLike | None = None,
        smoothing: float = 10.0,
        coordinates: str = "galactic",
    ) -> FieldValues:
        """The overdensity in real space of the galaxies that ``delta_01`` describes.

        With distances alone, it is that of matter times the growth rate f.
        """
        return self._scalar("density", smoothing, *self._points(lon, lat, r, cz, coordinates))

    def velocity(
        self,
        lon: ArrayLike,
        lat: ArrayLike,
        r: ArrayLike | None = None,
        *,
        cz: ArrayLike | None = None,
        smoothing: float = 0.0,
        coordinates: str = "galactic",
    ) -> FieldValues:
        """The radial peculiar velocity, which is positive away from us."""
        return self._scalar("radial", smoothing, *self._points(lon, lat, r, cz, coordinates))

    def velocity_vector(
        self,
        lon: ArrayLike,
        lat: ArrayLike,
        r: ArrayLike | None = None,
        *,
        cz: ArrayLike | None = None,
        smoothing: float = 0.0,
        coordinates: str = "galactic",
    ) -> FieldValues:
        """The whole velocity, along the Cartesian axes of ``coordinates``."""
        points = self._points(lon, lat, r, cz, coordinates)
        return self._vector(_quantity("potential", smoothing), *points, coordinates)

    def bulk_flow(self, radius: float, *, coordinates: str = "galactic") -> FieldValues:
        """The mean velocity within this distance of us, along the axes of ``coordinates``."""
        if not 0 < radius < 1e4:
            raise InputError(f"A bulk flow's radius must be positive, in Mpc/h; got {radius}.")
        here = np.zeros(3), np.zeros(()), np.array(radius < self._analysis.settings.r_max)
        return self._vector(Quantity("potential", sphere=float(radius)), *here, coordinates)

    def velocity_covariance(
        self,
        lon: ArrayLike,
        lat: ArrayLike,
        r: ArrayLike | None = None,
        *,
        cz: ArrayLike | None = None,
        smoothing: float = 0.0,
        coordinates: str = "galactic",
    ) -> Array:
        """The covariance of the errors in `velocity` at n points, in (km/s)²: shape (n, n)."""
        directions, distances, _ = self._points(lon, lat, r, cz, coordinates)
        if not 0 < distances.size <= _MOST_CORRELATED:
            raise InputError(f"Give 1 to {_MOST_CORRELATED:,} points; got {distances.size:,}.")
        return self._wiener.covariance(
            _quantity("radial", smoothing), directions, distances.ravel()
        )

    def corrected_redshift(
        self, lon: ArrayLike, lat: ArrayLike, cz: ArrayLike, *, coordinates: str = "galactic"
    ) -> FieldValues:
        """The cosmological cz, in km/s, that is left once the flow is taken out."""
        found = self.velocity(lon, lat, cz=cz, coordinates=coordinates)
        corrected, stretch = self._analysis.settings.without_flow(_plain(cz, "km/s"), found.mean)
        return FieldValues(corrected, found.sd * stretch, found.r, found.inside)

    def add_velocities(self, source: Any, **options: Any) -> Table:
        """A file or table, with each row's velocity, its error and the corrected redshift added.

        It is read as a `Catalogue` is, with the survey's own columns unless you name others.
        """
        return with_velocities(self.velocity, self._analysis, source, options)

    def cube(
        self, cells: int = 128, *, smoothing: float = 10.0, coordinates: str = "supergalactic"
    ) -> Any:
        """The fields in a box around the survey, as a FITS ``HDUList`` with world coordinates."""
        if cells not in range(2, 513):
            raise InputError(f"A cube has 2 to 512 cells a side; got {cells}.")
        density = _quantity("density", smoothing)
        return cube(self._wiener, int(cells), density, canonical(coordinates))

    def save(
        self,
        path: PathArg,
        *,
        at: Table | None = None,
        cells: int = 128,
        smoothing: float = 10.0,
        overwrite: bool = False,
        pdf: bool = False,
    ) -> None:
        """Write the cube, the maps and a report, with ``at`` a table from `add_velocities`."""
        with claim(path, overwrite) as destination, destination.writing() as folder:
            logger.info("Filling the cube, which takes a minute or several")
            self.cube(cells, smoothing=smoothing).writeto(folder / "fields.fits")
            if at is not None:
                at.write(folder / "velocities.ecsv")
            logger.info("Drawing the maps")
            notes = [f"The table: {x}" for x in (at.meta["warnings"] if at else ())]
            write_maps(folder, self._wiener, smoothing, self.parameters.get("beta"), notes, pdf)

    def _scalar(
        self, kind: str, smoothing: float, directions: Array, r: Array, inside: Array
    ) -> FieldValues:
        mean, sd = self._wiener.moments([_quantity(kind, smoothing)], directions, r.ravel())[0]
        return FieldValues(mean.reshape(r.shape), sd.reshape(r.shape), r, inside)

    def _vector(
        self, potential: Quantity, directions: Array, r: Array, inside: Array, coordinates: str
    ) -> FieldValues:
        axes = rotation("galactic", coordinates)
        mean, covariance = self._wiener.vectors(potential, directions * r.reshape(-1, 1), axes)
        covariance = covariance.reshape(*r.shape, 3, 3)
        sd = np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))
        return FieldValues(mean.reshape(sd.shape), sd, r, inside, covariance)

    def _points(
        self, lon: Any, lat: Any, r: Any, cz: Any, coordinates: str
    ) -> tuple[Array, Array, Array]:
        """Galactic unit vectors in a list; and, shaped as given, distances and which are inside."""
        if (r is None) == (cz is None):
            raise InputError("Give the points' distances `r` or else their redshifts `cz`.")
        given = (lon, "deg"), (lat, "deg"), (r, "Mpc") if cz is None else (cz, "km/s")
        try:
            lon, lat, depth = np.broadcast_arrays(*(_plain(*each) for each in given))
        except (TypeError, ValueError) as error:
            raise InputError(f"The points must be numbers of one shape: {error}") from None
        good = np.isfinite(lon + depth) & (abs(lat) <= 90) & (depth >= (0 if cz is None else -2000))
        if not good.all():
            i = int(good.argmin())
            raise InputError(
                f"Point {i} is at ({lon.flat[i]:g}°, {lat.flat[i]:g}°, {depth.flat[i]:g}). Each "
                "needs finite numbers, a latitude within ±90°, and no negative distance."
            )
        if cz is not None and depth.size and 0 < abs(depth).max() < 10:
            raise InputError("These values of `cz` look like redshifts z. Give them in km/s.")
        turn = rotation(coordinates, "galactic")
        directions = unit_vectors(lon.ravel(), lat.ravel()) @ turn.T
        r = depth.ravel() if cz is None else self._wiener.distances(directions, depth.ravel())
        inside = self._wiener.inside(directions, r)
        if not inside.all():
            message = (
                "%s of %s points lie outside the survey, where the field returns to its prior."
            )
            logger.warning(message, f"{(~inside).sum():,}", f"{len(r):,}")
        return directions, r.reshape(lon.shape), inside.reshape(lon.shape)


def reconstruct(likelihood: Likelihood, parameters: Posterior | Mapping[str, float]) -> Fields:
    """The density and velocity fields that a survey implies, by the Wiener filter of Eq. (27).

    Parameters
    ----------
    likelihood
        The survey, any distances, and the model.
    parameters
        A posterior from that likelihood, to average over; or else a value for each parameter.
    """
    analysis = analysis_of(likelihood)
    if analysis.settings.covariance == "discrete":
        raise InputError(
            'Fields need waves from beyond the sphere. Remove covariance = "discrete".'
        )
    if isinstance(parameters, Posterior):
        return Fields(analysis, _draws(analysis, parameters))
    if not isinstance(parameters, Mapping):
        raise InputError("Give a posterior, or a dict of values. `br.load` restores a saved run.")
    return Fields(analysis, columns(analysis.model.point(parameters)))


def _draws(analysis: Analysis, posterior: Posterior) -> Values:
    """Draws at even quantiles of β, which sets the size of every velocity."""
    result, model = posterior.result, analysis.model
    ours: dict[str, Any] = {
        "spectrum": model.spectrum.describe(),
        "z_pivot": model.settings.z_pivot,
    }
    theirs = result.fingerprint | {key: getattr(result, key) for key in ours}
    for record, each in (ours, describe(analysis.regions)), (theirs, posterior.summary):
        regions = each.get("regions") or [each]
        record["bias"] = sorted((x["bias"] for x in regions if "bias" in x), key=lambda x: x["b"])
    if result.priors.get("f_nl"):
        for key in ("f_nl_p", "f_nl_gamma"):
            ours[key], theirs[key] = vars(model.settings)[key], posterior.config["analysis"][key]
    differing = differences(analysis.fingerprint() | ours, theirs)
    if differing or not _same_power(model.spectrum, posterior):
        raise InputError(
            "This posterior is of other data or another model, in "
            f"{', '.join(differing) or 'the values of its spectrum'}. Give the likelihood that it "
            "came from, or sample this one."
        )
    if not posterior.converged:
        logger.warning("This posterior has NOT CONVERGED, so the fields' errors may be wrong.")
    beta = (posterior.derived | posterior.draws).get("beta", next(iter(posterior.draws.values())))
    chosen = np.argsort(beta, kind="stable")[evenly(len(beta), _DRAWS)]
    fixed = {name: x for name, x in result.priors.items() if name not in posterior.draws}
    fixed |= {"sigma_v": result.sigma_v.value} if result.sigma_v else {}
    points = [{name: x[i] for name, x in posterior.draws.items()} | fixed for i in chosen]
    points = [model.point(point) for point in points]
    return {name: np.array([[point[name]] for point in points]) for name in model.parameters}


def _same_power(spectrum: Spectrum, posterior: Posterior) -> bool:
    """Whether it gives the run's own Δ²(k). A table or a function is known only by its values."""
    if type(as_given(spectrum)).for_ranges is not Spectrum.for_ranges:
        return True  # The run used a quick imitation of it.
    arrays, defaults = posterior.arrays, {n: p.default for n, p in spectrum.parameters.items()}
    every: Any = defaults | posterior.derived | posterior.result.priors | posterior.draws
    values = {n: np.broadcast_to(every[n], len(arrays["log_prior"]))[:, None] for n in defaults}
    found = envelope(spectrum, arrays["power_k"], values)
    return np.allclose(found, arrays["power_quantiles"], rtol=1e-4, atol=0)


def _plain(values: Any, unit: str) -> Array:
    """Floats in this unit, from a Quantity or a table's column too, with NaN where masked."""
    plain = np.ma.filled(np.ma.asarray(getattr(values, "value", values), float), np.nan)
    own = getattr(values, "unit", None)
    # A column's unit may be a mere label, such as Mpc/h, which astropy cannot convert.
    convert = hasattr(values, "to_value") or (own is not None and own.is_equivalent(unit))
    return own.to(unit, plain) if convert and own is not None else plain


def _quantity(kind: Any, smoothing: float) -> Quantity:
    if not 0 <= smoothing < 1e3:
        raise InputError(f"smoothing is a radius in Mpc/h, and not negative; got {smoothing}.")
    return Quantity(kind, float(smoothing))
