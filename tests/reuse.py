"""Hundreds of quick tests set up the same few surveys, so their two costliest parts are kept.

Each is found again only from all that it was made of. The other tiers run without this.
"""

import hashlib
import threading
import weakref
from collections import deque

import numpy as np

from bayesrsd.harmonics.radial import RadialModes

BYTES = 2e8
"""Of radial integrals, in each process."""


class RecentWindows(weakref.WeakValueDictionary):
    """Live likelihoods of one volume share a window. Here the latest small ones outlive them."""

    def __init__(self):
        super().__init__()
        self._recent = deque(maxlen=24)

    def __setitem__(self, key, window):
        super().__setitem__(key, window)
        if window.basis.size < 400:
            self._recent.append(window)


def remembered(transfer):
    """`RadialModes.transfer`, which gives a copy of a recent result if every factor is the same."""
    recent, lock = {}, threading.Lock()

    def method(self, waves, sigma, kernels, multipoles=None):
        r, g, slope = self.smoothed(sigma)
        big = self.basis.multipoles(self.big_l) if multipoles is None else multipoles
        factors = [r, g, slope, big, waves.k, waves.measure]
        for each in kernels:
            factors += [each.velocity, each.profile(r), each.scale(waves.k) if each.scale else 1]
        key = tuple((np.shape(x), hashlib.sha256(np.ravel(x).tobytes()).digest()) for x in factors)
        if (found := recent.get(key)) is None:
            found = transfer(self, waves, sigma, kernels, multipoles)
        with lock:
            recent.pop(key, None)
            recent[key] = found
            while sum(x.nbytes for x in recent.values()) > BYTES:
                del recent[next(iter(recent))]
        return found.copy()

    return method


def install(patch):
    patch.setattr("bayesrsd.harmonics.window._in_use", RecentWindows())
    patch.setattr(RadialModes, "transfer", remembered(RadialModes.transfer))
