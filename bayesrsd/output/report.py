"""One self-contained HTML page, the same for every command."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

from bayesrsd._version import __version__
from bayesrsd.output.tables import Listing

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


@dataclass(frozen=True)
class Section:
    """A heading over text, a table and figures; each figure is a PNG's name and a caption."""

    title: str
    text: Sequence[str] = ()
    table: Listing | None = None
    figures: Sequence[tuple[str, str]] = ()


def write_report(
    folder: Path,
    title: str,
    warnings: Sequence[str],
    sections: Sequence[Section],
    used: Sequence[str] = (),
) -> None:
    """Write report.html, embedding figures from the folder. ``used`` names what else to cite."""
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
