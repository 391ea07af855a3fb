"""What every result is: a typed summary, which prints as a table and saves with a report."""

import base64
import html
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import jinja2

from bayesrsd._version import __version__
from bayesrsd.core.types import Array, PathArg
from bayesrsd.inference.results import Inference, from_dict
from bayesrsd.output.folder import Folder, add, claim
from bayesrsd.output.plots import canvas
from bayesrsd.output.tables import Listing

T = TypeVar("T")
Illustration = tuple[str, Callable[..., object], str]  # a PNG's name, its plot and its caption
_CITATIONS = {
    "method": "The method: Tadros et al. 1999, MNRAS 305, 527; "
    "Heavens & Taylor 1995, MNRAS 275, 483.",
    "emcee": "emcee: Foreman-Mackey et al. 2013, PASP 125, 306.",
    "dynesty": "dynesty: Speagle 2020, MNRAS 493, 3132; Koposov et al., Zenodo, "
    "doi:10.5281/zenodo.3348367; nested sampling: Skilling 2006, Bayesian Analysis 1, 833.",
    "camb": "CAMB: Lewis, Challinor & Lasenby 2000, ApJ 538, 473.",
    "corner": "corner: Foreman-Mackey 2016, JOSS 1, 24.",
    "healpy": "HEALPix and healpy: Górski et al. 2005, ApJ 622, 759; "
    "Zonca et al. 2019, JOSS 4, 1298.",
}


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
        with claim(path, overwrite) as destination:
            write(self, destination, pdf)

    def save_pdf(self, path: PathArg, *, overwrite: bool = False) -> list[Path]:
        """Add every plot as a PDF to a folder, such as the result's own, and return the files."""
        with tempfile.TemporaryDirectory() as scratch:
            self._write(Path(scratch), Path(path).name, pdf=True)
            return add(Path(path), sorted(Path(scratch).glob("*.pdf")), overwrite)

    @abstractmethod
    def _listing(self) -> Listing: ...

    @abstractmethod
    def _write(self, folder: Path, name: str, pdf: bool) -> None: ...


def write(result: Result[Any], destination: Folder, pdf: bool = False) -> None:
    """Save a result to a destination that has been claimed, if it has a path."""
    if destination.path is not None:
        with destination.writing() as scratch:
            result._write(scratch, destination.path.name, pdf)


@dataclass(eq=False, repr=False)
class Record(Result[Inference]):
    """All that a run found. It holds no likelihood and no code, so it can always be stored."""

    _type = Inference

    summary: dict[str, Any]
    draws: dict[str, Array]
    derived: dict[str, Array]
    arrays: dict[str, Array]
    config: dict[str, Any]


@dataclass(frozen=True)
class Section:
    """A heading over text, a table and figures."""

    title: str
    text: Sequence[str] = ()
    table: Listing | None = None
    figures: Sequence[Illustration] = ()


def write_report(
    folder: Path,
    title: str,
    warnings: Sequence[str],
    sections: Sequence[Section],
    pdf: bool = False,
    used: Sequence[str] = (),
) -> None:
    """Write the figures, and report.html, which embeds them. ``used`` names what else to cite."""
    for section in sections:
        for name, draw, _ in section.figures:
            canvas.save(folder / name, draw, pdf)
    cited = {"method", "healpy", *used}
    citations = [text for key, text in _CITATIONS.items() if key in cited]
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    page = environment.get_template("report.html").render(
        title=title,
        warnings=warnings,
        sections=[*sections, Section("What to cite", citations)],
        version=__version__,
        embed=lambda name: base64.b64encode((folder / name).read_bytes()).decode(),
    )
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
