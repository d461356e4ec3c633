"""Draw a gathered transport map on Matplotlib's axes. Its values are the images of its points."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._data.picture import Picture
from .._data.point_masses import PointMasses
from .fields import triangulation
from .sampling import Sampled

_GRID_LINES = 20
# The grid is left out where the density is below this fraction of the one that most mass has.
_FAINT = 0.03
_NUM_COLOURS = 12


def draw_image_of_grid(ax: Any, flow: Sampled, arrived: Picture) -> None:
    """Draw the density that arrives, and the images of the lines of a square grid."""
    points, triangles, images = flow
    density = arrived.values
    top = np.quantile(density[density > 0], 0.995)
    ax.imshow(density, extent=arrived.box.T.ravel(), cmap="gray", vmin=0, vmax=top)
    # Where the map tears, a row of triangles is stretched across the gap.
    typical = (density**2).sum() / density.sum()
    is_hidden = arrived(images[triangles].mean(axis=1).T) < _FAINT * typical
    grid = triangulation(images, triangles, is_hidden)
    spacing = np.ptp(points, axis=0).max() / _GRID_LINES
    for coordinate in points.T if not is_hidden.all() else ():
        levels = np.arange(coordinate.min() + spacing / 2, coordinate.max(), spacing)
        if len(levels):
            ax.tricontour(grid, coordinate, levels, colors="C1", linewidths=0.6, linestyles="-")
    ax.set(title="the mass as it arrives, and the image of a grid")


def draw_regions(ax: Any, flow: Sampled, target: PointMasses) -> None:
    """Colour each triangle as the point that most of it goes to, and draw the points."""
    points, triangles, images = flow
    corners = KDTree(target.points).query(images)[1][triangles]
    owners = np.where(corners[:, 1] == corners[:, 2], corners[:, 1], corners[:, 0])
    # Points that are listed in a grid's order would otherwise repeat their neighbours' colours.
    colours = np.random.default_rng(0).permutation(len(target.points)) % _NUM_COLOURS
    palette = {"cmap": "Set3", "vmin": -0.5, "vmax": _NUM_COLOURS - 0.5}
    grid = triangulation(points, triangles)
    ax.tripcolor(grid, facecolors=colours[owners], rasterized=True, **palette)
    sizes = min(40, 2000 / len(colours)) * target.masses / target.masses.mean()
    ax.scatter(*target.points.T, s=sizes, c=colours, edgecolors="k", linewidths=0.5, **palette)
    ax.set(title="the region that goes to each point")
