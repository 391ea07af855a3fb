"""Figures, colours and labels that the plots share."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from bayesrsd.output.tables import tex_label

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
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure


def save(path: Path, draw: Callable[[Any], object], whole_figure: bool = False) -> None:
    """Draw on new axes, or on a whole new figure, and write a PNG. No window is involved."""
    # Laying out many panels automatically takes longer than drawing them.
    figure = Figure(figsize=SIZE, layout="none" if whole_figure else "constrained")
    FigureCanvasAgg(figure)
    draw(figure if whole_figure else figure.add_subplot())
    figure.savefig(path, dpi=min(150, 3000 / figure.get_figwidth()))


def label(name: str, entry: Mapping[str, Any]) -> str:
    """A parameter's symbol; a name that the user chose stays text."""
    return f"${tex_label(name, entry)}$" if entry["label"] else plain(name)


def plain(text: str) -> str:
    """Text that Matplotlib will neither read as mathematics nor hide from a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")
