"""A survey: its galaxies, and where galaxies could have been seen."""

import copy
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from bayesrsd.catalogue.galaxies import Catalogue
from bayesrsd.catalogue.options import as_list
from bayesrsd.catalogue.randoms import Randoms, read_once
from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.inputs import Editable
from bayesrsd.io.files import file_name
from bayesrsd.sky.mask import Mask
from bayesrsd.sky.template import Template
from bayesrsd.survey.selection import SELECTIONS, Selection, TabulatedSelection


class Survey(Editable):
    """A catalogue, and where it could have had galaxies: a mask and a selection, or randoms.

    Parameters
    ----------
    catalogue
        A `Catalogue`, or a file or table to read one from with ``options``. None makes a planned
        survey, for a `forecast`. Its n̄ is then the selection, which may stand beside randoms, or
        else the randoms' ``density``.
    mask
        A `Mask`, or a HEALPix file that states its frame. None is the whole sky. Beside randoms,
        it only removes the galaxies and randoms where it is zero.
    selection
        A `Selection`; ``"fit"`` or ``"pscz"``; or a file or pair of arrays holding r and n̄.
    randoms
        `Randoms`, or their files or table, in place of a mask and a selection.
    templates
        Maps of possible systematics, to make the data blind to: each a `Template`, or a HEALPix
        file that states its frame.
    name
        What to call it among several regions.
    **options
        Passed to `Catalogue`: ``lon``, ``lat``, ``cz``, ``coordinates``, ``frame`` and so on.
        Without a catalogue, they go to `Randoms`.
    """

    def __init__(
        self,
        catalogue: Any,
        mask: Any = None,
        selection: Any = None,
        *,
        randoms: Any = None,
        templates: Sequence[Any] = (),
        name: str | None = None,
        **options: Any,
    ) -> None:
        if options and isinstance(catalogue, Catalogue):
            raise InputError(f"This catalogue is already read; give {', '.join(options)} to it.")
        # A Catalogue can be made of arrays alone, so None with those is no plan.
        planned = catalogue is None and all(
            np.ndim(options.get(key, 0)) == 0 for key in ("cz", "z")
        )
        if (selection is None) == (randoms is None) and not (planned and randoms is not None):
            raise InputError("A survey needs a selection function or else randoms; not both.")
        if planned and options and (randoms is None or isinstance(randoms, Randoms)):
            raise InputError(f"There is no catalogue or file of randoms for {', '.join(options)}.")
        self.catalogue: Catalogue = (
            cast(Any, None) if planned else _as(Catalogue, catalogue, **options)
        )
        self.mask: Mask = _as(Mask, mask)
        if isinstance(selection, str) and selection.isidentifier():
            selection = SELECTIONS[choose("selection", selection, ("pscz", "fit"))]()
        if not isinstance(selection, Selection | None):
            selection = TabulatedSelection(selection)
        self.selection: Selection | None = selection
        self.randoms: Randoms | None = None
        if randoms is not None:
            self.randoms = _as(Randoms, randoms, **options if planned else {}).beside(
                self.catalogue
            )
            own, theirs = (
                as_list(getattr(x, "source", None) or []) for x in (self.catalogue, self.randoms)
            )
            if both := sorted(map(file_name, set(own) & set(theirs))):
                raise InputError(
                    f"The randoms include the galaxies: {both[0]} is the catalogue's own file. "
                    "Name only files of randoms, or narrow the pattern."
                )
        several = isinstance(templates, list | tuple)
        self.templates = tuple(_as(Template, x) for x in (templates if several else [templates]))
        self.name = name
        require_density(self)

    def __repr__(self) -> str:
        return f"Survey({self.catalogue!r}, {self.mask!r}, {self.randoms or self.selection!r})"


def _as(kind: Any, given: Any, **options: Any) -> Any:
    return given if isinstance(given, kind) else kind(given, **options)


def require_density(survey: Survey) -> None:
    """n̄ must come from just one place."""
    selection, given = survey.selection, survey.randoms and survey.randoms.given.density
    if given and (survey.catalogue is not None or selection):
        raise InputError("The randoms' `density` is for a survey with no other n̄. Remove it.")
    if survey.catalogue is None and not given and (selection is None or selection.adapts):
        raise InputError(
            "The survey has no catalogue to take n̄ from. Add one; or, for a forecast, give a "
            "selection function with its normalisation, or the randoms' `density`."
        )


def replaced(survey: Survey, **parts: Any) -> Survey:
    """The same survey, but for these parts."""
    other = copy.copy(survey)
    vars(other).update(parts)
    return other


def snapshot(survey: Survey, share: bool = False) -> Survey:
    """A copy with every input read, and its arrays read-only: copied, unless it may ``share``."""
    catalogue, mask, selection = map(copy.copy, (survey.catalogue, survey.mask, survey.selection))
    for part in (vars(x) for x in (catalogue, mask) if x is not None):
        for name, value in part.items():
            if isinstance(value, np.ndarray) and value.flags.writeable:
                part[name] = value if share else value.copy()
                part[name].flags.writeable = False
    randoms = survey.randoms and read_once(survey.randoms)
    parts = {"catalogue": catalogue, "mask": mask, "selection": selection, "randoms": randoms}
    return replaced(survey, **parts, templates=tuple(map(copy.copy, survey.templates)))
