"""HEALPix maps at other resolutions."""

import healpy as hp
import numpy as np

from bayesrsd.core.types import Array


def power_of_two(least: float) -> int:
    return 2 ** max(0, int(np.ceil(np.log2(least))))


def resample(sky: Array, nside: int) -> tuple[Array, Array]:
    """The NESTED pixels at ``nside`` where a RING map is not zero, and its mean over each."""
    own = hp.get_nside(sky)
    if own != power_of_two(own):  # Such pixels do not nest, so finer ones sample them.
        fine = min(power_of_two(2 * own), 2048)
        sky, own = sky[hp.vec2pix(own, *hp.pix2vec(fine, np.arange(12 * fine**2)))], fine
    seen = np.flatnonzero(sky)
    pixels, values = hp.ring2nest(own, seen), sky[seen].astype(float)
    if nside >= own:
        children = (nside // own) ** 2
        return (children * pixels[:, None] + np.arange(children)).ravel(), values.repeat(children)
    children = (own // nside) ** 2
    parents = np.flatnonzero(np.bincount(pixels // children))
    return parents, np.bincount(pixels // children, values)[parents] / children


def ring_map(nside: int, pixels: Array, values: Array) -> Array:
    """The whole RING map that has these values in these NESTED pixels, and zero elsewhere."""
    sky = np.zeros(12 * nside**2)
    sky[hp.nest2ring(nside, pixels)] = values
    return sky
