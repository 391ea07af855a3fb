"""The shot noise of weighted galaxies and of their randoms."""

import healpy as hp
import numpy as np

from bayesrsd.core.types import Array
from bayesrsd.sky.coordinates import rotation
from bayesrsd.survey.binning import BinnedPoints, MeanWeight
from bayesrsd.survey.region import Sample


def mean_weight(sample: Sample) -> MeanWeight:
    """The galaxies' own Σw² / Σw."""
    census = BinnedPoints(sample.geometry, 128)
    census.add(sample.points)
    return census.mean_weight()


def share_of_randoms(sample: Sample) -> float:
    """Their shot noise, over the galaxies'."""
    squares = sample.census.totals[2] if sample.census else 0
    return float(sample.alpha**2 * squares / (sample.weights @ sample.weights))


def shot_noise(sample: Sample, r: Array, counts: Array) -> tuple[Array, Array]:
    """Eq. (22): the noise as a map that stands for M, and a factor on the ``counts`` at ``r``.

    Their product is scaled to the sums that were actually found.
    """
    mask, share = sample.mask, share_of_randoms(sample)
    if not sample.weighted and not sample.census:
        return mask.values, np.ones_like(r)
    seen = np.flatnonzero(mask.values)
    centres = (rotation(mask.coordinates, "galactic") @ hp.pix2vec(mask.nside, seen)).T
    galaxies = mean_weight(sample)
    across, along = galaxies.at(centres), galaxies.along(r)
    if sample.census:
        randoms = sample.census.mean_weight()
        across, along = (
            across + sample.alpha * randoms.at(centres),
            along + share * randoms.along(r),
        )
    level = (1 + share) * sample.unit
    sky = np.zeros(len(mask.values))
    sky[seen] = mask.values[seen] * across / np.average(across, weights=mask.values[seen])
    return sky, along * level / np.average(along, weights=counts)
