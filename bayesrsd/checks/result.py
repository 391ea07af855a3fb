"""What the results of `calibrate` and `check` have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bayesrsd._types import PathArg
from bayesrsd.output.folder import claim
from bayesrsd.output.tables import Table


class Result(ABC):
    """A summary of plain values, which prints as a table and saves as a folder."""

    def __init__(self, summary: dict[str, Any]) -> None:
        self.summary = summary

    def __repr__(self) -> str:
        return str(self._plain_table([f"Warning: {text}" for text in self.summary["warnings"]]))

    def _repr_html_(self) -> str:
        return self._table(self.summary["warnings"]).html()

    def save(self, path: PathArg, *, overwrite: bool = False) -> None:
        """Write the summary as JSON, the plots and report.html."""
        with claim(path, overwrite) as destination, destination.writing() as folder:
            self._write(folder)

    def _plain_table(self, warnings: Sequence[str]) -> Table:
        return self._table(warnings)

    @abstractmethod
    def _table(self, warnings: Sequence[str] = ()) -> Table: ...

    @abstractmethod
    def _write(self, folder: Path) -> None: ...
