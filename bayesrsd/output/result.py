"""What every result is: a typed summary, which prints as a table and saves as a folder."""

import html
import tempfile
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Generic, TypeVar

from bayesrsd.core.types import Array, PathArg
from bayesrsd.inference.results import Inference, from_dict
from bayesrsd.output.folder import Folder, add, claim
from bayesrsd.output.plots import canvas
from bayesrsd.output.tables import Listing

T = TypeVar("T")


class Result(ABC, Generic[T]):
    """``summary`` is a dict of plain values, as it is stored, and ``result`` is the same, typed."""

    _type: type[T]

    def __init__(self, summary: dict[str, Any]) -> None:
        self.summary = summary

    @property
    def result(self) -> T:
        """The summary as typed records, with an attribute for each of its keys."""
        return from_dict(self._type, self.summary)

    @property
    def warnings(self) -> list[str]:
        """All that looked amiss."""
        return list(self.summary["warnings"])

    def __repr__(self) -> str:
        return "\nWarning: ".join([str(self._listing()), *self.warnings])

    def _repr_html_(self) -> str:
        warnings = "".join(f"<p><b>Warning:</b> {html.escape(w)}</p>" for w in self.warnings)
        return warnings + self._listing().html()

    def save(self, path: PathArg, *, overwrite: bool = False, pdf: bool = False) -> None:
        """Write the numbers, the plots and report.html to a folder, whole or not at all.

        With ``pdf``, each plot is written as a PDF too.
        """
        with claim(path, overwrite) as destination, canvas.with_pdf(pdf):
            write(self, destination)

    def save_pdf(self, path: PathArg, *, overwrite: bool = False) -> list[Path]:
        """Add every plot as a PDF to a folder, such as the result's own, and return the files."""
        with tempfile.TemporaryDirectory() as scratch, canvas.with_pdf():
            self._write(Path(scratch), Path(path).name)
            return add(Path(path), sorted(Path(scratch).glob("*.pdf")), overwrite)

    @abstractmethod
    def _listing(self) -> Listing: ...

    @abstractmethod
    def _write(self, folder: Path, name: str) -> None: ...


def write(result: Result[Any], destination: Folder) -> None:
    """Save a result to a destination that has been claimed, if it has a path."""
    if destination.path is not None:
        with destination.writing() as scratch:
            result._write(scratch, destination.path.name)


class Record(Result[Inference]):
    """All that a run found. It holds no likelihood and no code, so it can always be stored."""

    _type = Inference

    def __init__(
        self,
        summary: dict[str, Any],
        draws: dict[str, Array],
        derived: dict[str, Array],
        arrays: dict[str, Array],
        config: dict[str, Any],
    ) -> None:
        super().__init__(summary)
        self.draws, self.derived, self.arrays, self.config = draws, derived, arrays, config
