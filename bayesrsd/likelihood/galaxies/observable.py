"""The galaxies' modes as the covariance sees them: their answer to each wave of the density."""

import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import healpy as hp
import numpy as np

from bayesrsd.core.errors import RunError
from bayesrsd.core.parallel import thread_map
from bayesrsd.core.parameters import Parameter, Values, count
from bayesrsd.core.sharing import SentOnce, built_once
from bayesrsd.core.types import Array, Points
from bayesrsd.cosmology.spectra import CDM, FIDUCIAL, Spectrum
from bayesrsd.harmonics.basis import Volume
from bayesrsd.harmonics.radial import continuous_waves, discrete_waves
from bayesrsd.likelihood.covariance.observable import (
    Amplitudes,
    Interpolation,
    Noise,
    Observable,
    Sensitivity,
    Signal,
)
from bayesrsd.likelihood.galaxies import dispersion
from bayesrsd.likelihood.galaxies.modes import Modes
from bayesrsd.likelihood.galaxies.responses import (
    Response,
    active_responses,
    response_weights,
    responses_beside,
)
from bayesrsd.likelihood.settings import Settings, local_amplitudes
from bayesrsd.survey.expected import Expected

_pairs = cache(np.triu_indices)


class Transfer:
    """Eqs. (10) and (12) for these responses, and for any P given at the nodes ``k``."""

    def __init__(
        self, modes: Modes, k_min: float, breaks: Sequence[float], responses: Sequence[Response]
    ) -> None:
        self.modes, self.responses = modes, responses
        self.waves = (
            discrete_waves(modes.basis)
            if modes.radial.discrete
            else continuous_waves(modes.basis.volume, k_min, breaks)
        )
        self.k = self.waves.k.ravel()
        self.kernels = [response.kernel(modes.expected) for response in responses]
        pairs = zip(modes.whitening, modes.basis.degrees, strict=True)
        self._whitening = [w @ modes.radial.coefficients[d.radial] for w, d in pairs]

    def response(self, weights: Array, sigma_v: float) -> Array:
        """Σ_i w_i R_i, as [L, p, q]."""
        key = self.k.tobytes(), *self.responses, sigma_v
        if (latest := self.modes.latest_transfer) is None or latest[0] != key:
            sigma = self.modes.settings.smearing(sigma_v)
            latest = key, self.modes.radial.transfer(self.waves, sigma, self.kernels)
            self.modes.latest_transfer = latest
        return np.tensordot(weights, latest[1], 1)

    def radial(self, power: Array, left: Array, right: Array) -> Array:
        """Σ_q P ``left`` ``right``, and the same the other way round if they differ: [L, p, p′]."""
        kernel = left * power.reshape(self.waves.k.shape)[:, None, :] @ right.transpose(0, 2, 1)
        return kernel if left is right else kernel + kernel.transpose(0, 2, 1)

    def matrix(self, radial: Array, out: Array | None = None) -> Array:
        """The packed matrix, in the space of the data, that a radial part gives."""
        m, precision = self.modes, float if out is None else out.dtype
        return m.projection.matrix(m.window.signal(radial, m.radial.coefficients, precision), out)

    def uncoupled(self, radial: Array) -> list[Array]:
        """The same within each degree alone, and averaged over its angular functions."""
        mixed = np.tensordot(self.modes.window.mixing, radial, 1)
        return [w @ each @ w.T for each, w in zip(mixed, self._whitening, strict=True)]

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """That of each radial function."""
        m, typical = self.modes, np.array([each.typical for each in self.responses])
        response = self.response(typical, m.settings.data_sigma_v)
        summed = "l,laq->aq" if len(self.waves.k) == 1 else "l,laq->alq"
        parts = zip(m.window.mixing, self._whitening, strict=True)
        windows = [np.einsum(summed, mixing, (w @ response) ** 2) for mixing, w in parts]
        return Sensitivity(np.concatenate(windows).reshape(-1, len(self.k)), m.basis.multiplicity)


class GalaxyModes(Observable, SentOnce):
    """Region ``number`` of so many ``regions``, which are independent. It is built on first use."""

    damping = "sigma_v"
    _rebuilt = ("modes", "_transfers")
    _probe: Array | None = None

    def __init__(self, expected: Expected, settings: Settings, number: int, regions: int) -> None:
        self.expected, self._settings, self._place = expected, settings, (number, regions)
        s = settings
        self.volume = Volume(expected.mask.values, s.r_min, s.r_max, s.k_max, str(s.modes))

    @built_once
    def modes(self) -> Modes:
        """A worker builds its own, which must suit the data that it is sent."""
        modes = Modes(self.expected, self.volume, self._settings)
        probe = _probe(modes)
        if self._probe is None:
            self._probe = probe
        elif probe.shape != self._probe.shape or not np.allclose(probe, self._probe, atol=1e-4):
            raise RunError(
                "A worker built other modes from the same survey. Give every worker the same "
                "versions of bayesrsd and its libraries."
            )
        return modes

    @property
    def noise(self) -> Noise:
        projection, counts = self.modes.projection, self.modes.basis.multiplicity
        amplitude, whitened = operator.itemgetter("shot_noise"), np.ones((1, len(counts)))
        return Noise([projection.noise], amplitude, whitened, counts, projection.log_det)

    @built_once
    def _transfers(self) -> Callable[..., Transfer]:
        return lru_cache(maxsize=8)(partial(Transfer, self.modes))

    def transfer(self, spectrum: Spectrum, responses: Sequence[Response]) -> Transfer:
        """The latest few are kept, since many spectra share their nodes in k."""
        return self._transfers(spectrum.k_min, tuple(spectrum.breaks), tuple(responses))

    def signal(self, other: Observable, spectrum: Spectrum, draws: Values) -> "Clustering | None":
        return self.clustering(spectrum, draws) if other is self else None

    def clustering(self, spectrum: Spectrum, draws: Values) -> "Clustering":
        """Its signal with itself."""
        (number, regions), taken = self._place, spectrum.parameters
        transfer = self.transfer(spectrum, active_responses(taken, draws))
        return Clustering(transfer, taken, list(local_amplitudes(taken, regions))[number], draws)

    def interpolations(self, signals: Sequence[Any], draws: Array) -> list[Interpolation]:
        """They are the same for every spectrum."""
        strength = [x.sensitivity.strength(CDM()(x.k, **FIDUCIAL)[None])[0] for x in signals]
        regions = [signal.transfer.modes for signal in signals]
        return dispersion.interpolations(regions, np.concatenate(strength), draws)


class Clustering(Signal):
    """Eq. (12), with a term for each pair of responses, times the ``local`` amplitude squared.

    Responses whose weight is the same in all the ``draws`` count as one.
    """

    def __init__(
        self, transfer: Transfer, taken: Mapping[str, Parameter], local: str, draws: Values
    ) -> None:
        self.transfer, self.k, self._local = transfer, transfer.k, local
        weights = response_weights(transfer.responses, draws)
        varies = np.ptp(weights, axis=0) > 0
        self.mixtures = np.vstack([np.where(varies, 0, weights[0]), np.eye(len(varies))[varies]])
        varying = list(itertools.compress(transfer.responses, varies))
        self.linear = partial(_linear, varying, local)
        """The weight of each of the ``mixtures`` of responses."""
        self.amplitudes = partial(_products, self.linear)
        self._held = [each for each in responses_beside(taken) if each not in varying]
        self._held_at = response_weights(self._held, draws)[0]

    @property
    def sensitivity(self) -> Sensitivity:
        return self.transfer.sensitivity

    def covers(self, values: Values) -> Array:
        return (response_weights(self._held, values) == self._held_at).all(axis=1)

    def fill(self, out: Array, spectra: Array, dampings: Mapping[str, float]) -> list[list[Array]]:
        transfer = self.transfer
        responses = [transfer.response(mixture, dampings["sigma_v"]) for mixture in self.mixtures]
        terms = itertools.product(spectra, itertools.combinations_with_replacement(responses, 2))

        def build(term: Any) -> list[Array]:
            index, (power, pair) = term
            radial = transfer.radial(power, *pair)
            transfer.matrix(radial, out=out[index])
            return transfer.uncoupled(radial)

        return thread_map(build, enumerate(terms), 2.5 * transfer.modes.projection.noise.nbytes)

    def exact(self, power: Array, one: Values) -> Array:
        return self.transfer.matrix(self.radial(power, one))

    def transposed(self, matrix: Array, one: Values) -> Array:
        m, sigma_v = self.transfer.modes, one["sigma_v"].item()
        radial = m.window.transposed(m.projection.both_transposed(matrix), m.radial.coefficients)
        response = self.transfer.response(self.weights(one), sigma_v)
        waves = (radial @ response * response).sum(axis=1)
        return waves.ravel() if m.radial.discrete else waves.sum(axis=0)

    def radial(self, power: Array, one: Values) -> Array:
        """The radial part of the whole sum at one point."""
        response = self.transfer.response(self.weights(one), one["sigma_v"].item())
        return self.transfer.radial(power, response, response)

    def weights(self, one: Values) -> Array:
        """Of each response at one point, with the local amplitude."""
        return response_weights(self.transfer.responses, one)[0] * one[self._local].item()


def _linear(varying: Sequence[Response], local: str, values: Values) -> Array:
    weights = np.ones((count(values), 1 + len(varying)))
    weights[:, 1:] = response_weights(varying, values)
    return weights * values[local]


def _products(linear: Amplitudes, values: Values) -> Array:
    first, second = _pairs((weights := linear(values)).shape[1])
    return weights[:, first] * weights[:, second]


def _probe(modes: Modes) -> Array:
    """The data vector of a few fixed points in the footprint."""
    mask, v = modes.expected.mask, modes.basis.volume
    seen = np.flatnonzero(mask.values)
    pixels = seen[np.linspace(0, len(seen) - 1, 30).astype(int)]
    directions = np.transpose(hp.pix2vec(mask.nside, pixels)) @ modes.to_mask
    r = np.linspace(v.r_min, v.r_max, 32)[1:-1]
    return modes.data(modes.transform(Points(directions, r, np.ones(30))))
