"""Figures, colours and labels that the plots share."""

import inspect
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.output.tables import tex_text

# The Okabe–Ito palette, which survives colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, ORANGE = COLOURS[:2]
GREY = "#666666"
SIZE = (6.4, 4.4)


def shown_figure(layout: str = "none") -> Figure:
    """A new figure that pyplot knows of, so that ``plt.show()`` and notebooks display it."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=SIZE, layout=layout)


def axes(ax: Axes | None) -> Axes:
    """The user's axes, or new ones."""
    return shown_figure("constrained").add_subplot() if ax is None else ax


def figure_of(ax: Axes) -> Figure:
    """The whole figure, even for axes in a subfigure."""
    return ax.figure.figure


def panels(
    fig: Figure,
    rows: int,
    columns: int,
    size: tuple[float, float],
    gaps: tuple[float, float],
    top: float = 0.15,
) -> Array:
    """The figure's own axes as a grid; or, if it has none, new ones. Lengths are in inches."""
    if not fig.axes:
        left, bottom, right = 0.95, 0.8, 0.25
        width = left + columns * (size[0] + gaps[0]) - gaps[0] + right
        height = bottom + rows * (size[1] + gaps[1]) - gaps[1] + top
        fig.set_size_inches(width, height)
        layout = {
            "left": left / width,
            "right": 1 - right / width,
            "bottom": bottom / height,
            "top": 1 - top / height,
            "wspace": gaps[0] / size[0],
            "hspace": gaps[1] / size[1],
        }
        fig.subplots(rows, columns, gridspec_kw=None if fig.get_layout_engine() else layout)
    if len(fig.axes) != rows * columns:
        raise InputError(
            f"This plot needs {rows} × {columns} axes, and the figure has {len(fig.axes)}. "
            "Pass an empty figure, or one with that grid."
        )
    return np.array(fig.axes).reshape(rows, columns)


def save(path: Path, draw: Callable[..., object], pdf: bool = False) -> None:
    """Give ``draw`` a new ``fig`` or ``ax``, whichever it takes, and save it. No window opens."""
    whole_figure = "fig" in inspect.signature(draw).parameters
    # Laying out many panels automatically takes longer than drawing them.
    layout: Any = "none" if whole_figure else "constrained"
    figure = Figure(figsize=SIZE, layout=layout)
    FigureCanvasAgg(figure)
    draw(**{"fig": figure} if whole_figure else {"ax": figure.add_subplot()})
    figure.savefig(path, dpi=min(150, 3000 / figure.get_figwidth()))
    if pdf:
        # Journals refuse Matplotlib's default, Type 3 fonts. The dpi is for the rasterised layers.
        with matplotlib.rc_context({"pdf.fonttype": 42}):
            undated = {"CreationDate": None}
            figure.savefig(path.with_suffix(".pdf"), dpi=300, bbox_inches="tight", metadata=undated)


def label(name: str, symbol: str) -> str:
    """A parameter's symbol; a name that the user chose stays text."""
    return f"${symbol}$" if symbol else wrapped(name, 16)


def plain(text: str) -> str:
    """Text that Matplotlib will neither read as mathematics nor hide from a legend."""
    if matplotlib.rcParams["text.usetex"]:
        return tex_text(text)
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def wrapped(name: str, width: int = 20) -> str:
    """A name of any length as `plain` text, in a few short lines."""
    return "\n".join(map(plain, textwrap.wrap(name, width, max_lines=3, placeholder="…")))
