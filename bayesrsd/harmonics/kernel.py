"""One way in which the density field reaches the galaxies."""

from dataclasses import dataclass

from bayesrsd.core.types import Profile


@dataclass(frozen=True)
class Kernel:
    """The ingredients of Eq. (10).

    The density field, times ``scale(k)`` if there is one, and then times ``profile(r)``, is either
    the galaxies' overdensity or, for a ``velocity``, minus the divergence of their displacement.
    """

    profile: Profile
    velocity: bool = False
    scale: Profile | None = None
