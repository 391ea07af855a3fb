"""What goes wrong, and how it is put to the user."""

import difflib
import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

logger = logging.getLogger("bayesrsd")


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the mend."""


class RunError(RuntimeError):
    """Work that could not finish for a reason outside the input, such as a dead worker."""


@dataclass(frozen=True)
class Finding:
    """Something amiss in a survey: an error if ``certain``, otherwise a warning."""

    message: str
    certain: bool = False
    topic: Literal["sky", "counts", "distances", None] = None
    """Whether it is about the galaxies' places on the sky, their counts, or measured distances."""


def suggest(name: str, options: Iterable[str]) -> str:
    """A sentence that offers the options nearest to a misspelt name, or else lists them."""
    known = {str(option).casefold(): str(option) for option in options}
    close = difflib.get_close_matches(str(name).casefold(), known, n=3, cutoff=0.6)
    if close:
        return "Did you mean " + " or ".join(repr(known[match]) for match in close) + "?"
    names = list(known.values())
    return "Choose from: " + ", ".join(names[:40]) + (", …" if len(names) > 40 else ".")


def choose(what: str, name: object, options: Iterable[str]) -> str:
    """Return ``name`` if it is one of the options, and raise `InputError` if not."""
    options = list(options)
    if not isinstance(name, str) or name not in options:
        raise InputError(f"Unknown {what} {name!r}. {suggest(str(name), options)}")
    return name
