"""A survey: its galaxies, and where galaxies could have been seen."""

import copy
from typing import Any

import numpy as np

from bayesrsd.errors import InputError, choose
from bayesrsd.survey.catalogue import Catalogue
from bayesrsd.survey.mask import Mask
from bayesrsd.survey.selection import SELECTIONS, Selection, TabulatedSelection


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
            selection = SELECTIONS[choose("selection", selection, ("pscz", "fit"))]()
        self.selection: Selection = (
            selection if isinstance(selection, Selection) else TabulatedSelection(selection)
        )

    def __repr__(self) -> str:
        return f"Survey({self.catalogue!r}, {self.mask!r}, {self.selection!r})"


def snapshot(survey: Survey, share: bool = False) -> Survey:
    """A copy whose arrays are read-only. Unless it is to ``share`` them, they are copied too."""
    own = copy.copy(survey)
    vars(own).update({name: copy.copy(part) for name, part in vars(survey).items()})
    for part in (own.catalogue, own.mask):
        for name, value in vars(part).items():
            if isinstance(value, np.ndarray) and value.flags.writeable:
                vars(part)[name] = value = value if share else value.copy()
                value.flags.writeable = False
    return own
