"""Plots of the survey itself."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesrsd._types import Array
from bayesrsd.output.plots.canvas import BLUE, ORANGE, figure_of


def counts(arrays: Mapping[str, Array], ax: Axes) -> Figure:
    """The galaxies in shells of redshift distance, against the selection function."""
    edges = arrays["counts_edges"]
    ax.stairs(arrays["counts_seen"], edges, fill=True, color=BLUE, alpha=0.4, label="galaxies")
    centres = (edges[1:] + edges[:-1]) / 2
    ax.plot(centres, arrays["counts_expected"], color=ORANGE, label="selection function")
    ax.set(xlabel=r"redshift distance [Mpc/$h$]", xlim=edges[[0, -1]])
    ax.set(ylabel=rf"galaxies per {edges[1] - edges[0]:.3g} Mpc/$h$")
    ax.legend(frameon=False)
    return figure_of(ax)


def sky(arrays: Mapping[str, Array], ax: Axes) -> Figure:
    """The galaxies over the mask, on an equal-area cylinder centred on the Galactic centre."""
    mask = arrays["sky_mask"]
    lat = np.degrees(np.arcsin(np.linspace(-1, 1, 401)[:-1] + 1 / 400))
    image = np.roll(mask, mask.shape[1] // 2, axis=1)[((lat + 90) / 180 * len(mask)).astype(int)]
    ax.imshow(image, "gray", vmin=-500, vmax=255, extent=(-180, 180, -1, 1), origin="lower")
    lon, lat = arrays["sky_galaxies"]
    size = float(np.clip(150 / np.sqrt(len(lon)), 0.5, 4))
    ax.plot((lon + 180) % 360 - 180, np.sin(np.radians(lat)), ".", color=BLUE, ms=size, mew=0)
    across, up = np.arange(-180, 181, 60), np.array([-90, -45, -20, 0, 20, 45, 90])
    ax.set_xticks(across, [f"{x % 360}°" for x in across])
    ax.set_yticks(np.sin(np.radians(up)), [f"{y}°".replace("-", "−") for y in up])
    ax.set(xlim=(180, -180), ylim=(-1, 1), aspect=120)
    ax.set(xlabel="Galactic longitude", ylabel="Galactic latitude")
    return figure_of(ax)
