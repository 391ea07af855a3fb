"""Figures, colours and labels that the plots share."""

import contextlib
import gc
import inspect
import itertools
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.output.tables import tex_text

# The Okabe–Ito palette, which survives colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, ORANGE = COLOURS[:2]
GREY = "#666666"
BACKING = {"boxstyle": "round,pad=0.1", "fc": "white", "ec": "none", "alpha": 0.85}
SIZE = (6.4, 4.4)
OF_A_BAND = re.compile(r"(f|delta2)_\d+")
_TICKS = "majorTicks", "minorTicks"


class _Panel(Axes):
    """Axes that make no ticks until they are needed, which halves the time that a grid takes."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._new = True
        super().__init__(*args, **kwargs)
        self._new = False
        for axis, ticks in itertools.product((self.xaxis, self.yaxis), _TICKS):
            vars(axis).pop(ticks, None)  # Matplotlib makes them afresh on first use.

    def grid(self, *args: Any, **kwargs: Any) -> None:
        """This is the first step of new axes that would make them."""
        if self._new:
            for spine in self.spines.values():
                spine.get_position()  # It settles on first use, which a tick would have been.
            for axis, ticks in itertools.product((self.xaxis, self.yaxis), _TICKS):
                setattr(axis, ticks, [])
        super().grid(*args, **kwargs)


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
        places = None if fig.get_layout_engine() else layout
        fig.subplots(rows, columns, subplot_kw={"axes_class": _Panel}, gridspec_kw=places)
    if len(fig.axes) != rows * columns:
        raise InputError(
            f"This plot needs {rows} × {columns} axes, and the figure has {len(fig.axes)}. "
            "Pass an empty figure, or one with that grid."
        )
    return np.array(fig.axes).reshape(rows, columns)


def stacked(
    fig: Figure, xlabel: str, ylabels: Sequence[str], columns: int, size: tuple[float, float]
) -> list[Axes]:
    """A panel for each of the ``ylabels``, row by row, over one x axis in each column."""
    count = len(ylabels)
    every = list(panels(fig, -(-count // columns), columns, size, gaps=(0.95, 0.14)).flat)
    for ax in every[count:]:
        ax.set_axis_off()
    for i, (ax, ylabel) in enumerate(zip(every, ylabels, strict=False)):
        last = i >= count - columns
        ax.set(ylabel=ylabel, xlabel=xlabel if last else "")
        ax.tick_params(labelbottom=last)
    fig.align_ylabels()
    return every[:count]


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Searches for garbage among a new figure's many objects would take a quarter of the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@_uncollected()
def save(path: Path, draw: Callable[..., object], pdf: bool = False) -> None:
    """Give ``draw`` a new ``fig`` or ``ax``, whichever it takes, and save it. No window opens."""
    whole_figure = "fig" in inspect.signature(draw).parameters
    # Laying out many panels automatically takes longer than drawing them.
    layout: Any = "none" if whole_figure else "constrained"
    figure = Figure(figsize=SIZE, layout=layout)
    agg = FigureCanvasAgg(figure)
    draw(**{"fig": figure} if whole_figure else {"ax": figure.add_subplot()})
    figure.set_dpi(min(150, 3000 / figure.get_figwidth()))
    agg.print_png(path, pil_kwargs={"compress_level": 2})  # savefig would draw it twice.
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


def caption(name: str) -> str:
    """A name for a legend: with its mathematics typeset if that is valid, or else `wrapped`."""
    if name.count("$") > 1 and not name.startswith("_"):
        with contextlib.suppress(ValueError):
            MathTextParser("path").parse(name)
            return name
    return wrapped(name)


def wrapped(name: str, width: int = 20) -> str:
    """A name of any length as `plain` text, in a few short lines."""
    return "\n".join(map(plain, textwrap.wrap(name, width, max_lines=3, placeholder="…")))
