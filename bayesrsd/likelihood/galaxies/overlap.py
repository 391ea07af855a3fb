"""How the data of two analyses of the same galaxies vary together."""

import numpy as np

from bayesrsd.core.parameters import Values
from bayesrsd.core.types import Array, Profile
from bayesrsd.cosmology.spectra import Spectrum
from bayesrsd.likelihood.galaxies.modes import Modes
from bayesrsd.likelihood.galaxies.observable import GalaxyModes
from bayesrsd.likelihood.galaxies.responses import response_weights
from bayesrsd.sky.pixels import power_of_two, resample, ring_map


def covariances(
    part: GalaxyModes, whole: GalaxyModes, spectrum: Spectrum, one: Values, shared: Profile
) -> tuple[Array, Array]:
    """Eqs. (12) and (13) for a ``part``'s data: with themselves, and with those of the ``whole``.

    The part lies within the whole. ``shared`` is the correlation of their shot noise at each
    distance: 1 if they have the same galaxies there.
    """
    transfer, modes = whole.clustering(spectrum, one).transfer, part.modes
    big_l, weights = whole.modes.radial.big_l, response_weights(transfer.responses, one)[0]
    nodes, sigma_v = whole.modes.basis.multipoles(big_l), one["sigma_v"].item()
    kernels = [response.kernel(part.expected) for response in transfer.responses]
    sigma = modes.settings.smearing(sigma_v)
    own = np.tensordot(weights, modes.radial.transfer(transfer.waves, sigma, kernels, nodes), 1)
    power = spectrum.power(transfer.k, one)[0].reshape(transfer.waves.k.shape)[:, None]
    # An L between two of the nodes is shared between them.
    shares = np.array([np.interp(np.arange(big_l + 1), nodes, x) for x in np.eye(len(nodes))])
    window = modes.basis.window(big_l, whole=True)

    def covariance(other: Modes, response: Array, correlation: Profile) -> Array:
        radial = modes.radial.coefficients @ (own * power @ response.transpose(0, 2, 1))
        radial = radial @ other.radial.coefficients.T
        theirs = window if other is modes else other.basis.window(big_l, whole=True)
        matrix = one["shot_noise"].item() * _noise(modes, other, correlation)
        for row in modes.basis.degrees:
            products = [a[row.angular] @ b.T for a, b in zip(window, theirs, strict=True)]
            couplings = np.tensordot(shares, products, 1)
            for column in other.basis.degrees:
                pair = radial[:, row.radial, column.radial], couplings[:, :, column.angular]
                block = matrix[row.modes, column.modes]
                block += np.tensordot(*pair, (0, 0)).transpose(0, 2, 1, 3).reshape(block.shape)
        return modes.projection.vectors(other.projection.vectors(matrix).T).T

    across = covariance(whole.modes, transfer.response(weights, sigma_v), shared)
    return covariance(modes, own, np.ones_like), across


def _noise(part: Modes, other: Modes, correlation: Profile) -> Array:
    """Each has its own account of the noise, so that in common is their geometric mean."""
    sigma = part.settings.smearing(part.settings.data_sigma_v)
    (s, counts), (wider, more) = part.radial.counts(sigma), other.radial.counts(sigma)
    sky, factor = part.expected.shot_noise(s, counts)
    their_sky, theirs = other.expected.shot_noise(wider, more)
    order = np.argsort(wider)
    theirs = np.interp(s, wider[order], theirs[order])
    ratio = other.expected.selection(s) / part.expected.selection(s)
    common = counts * np.sqrt(factor * theirs * ratio) * correlation(s)
    left, right = (x.radial.components(s) @ x.radial.coefficients.T for x in (part, other))

    if not np.array_equal(sky, their_sky):
        nside = min(power_of_two((max(len(sky), len(their_sky)) / 12) ** 0.5), 1024)
        sky = np.sqrt(np.prod([ring_map(nside, *resample(x, nside)) for x in (sky, their_sky)], 0))
    a, b = part.basis, other.basis
    angular = b.overlap(sky, a)[np.ix_(a.angular_index, b.angular_index)]
    return angular * (left.T * common @ right)[np.ix_(a.radial_index, b.radial_index)]
