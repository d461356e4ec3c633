"""Draw a gathered function or mesh on Matplotlib's axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.arrays import Floats, Mask
from .._base.extras import import_extra
from .sampling import Sampled

_ARROWS_PER_SIDE = 20


def triangulation(points: Floats, triangles: Any, hidden: Mask | None = None) -> Any:
    """Matplotlib's `Triangulation`."""
    return import_extra("matplotlib.tri", "A plot").Triangulation(*points.T, triangles, hidden)


def _draw_arrows(ax: Any, points: Floats, vectors: Floats) -> None:
    """Draw the vector at the point nearest to the middle of each box of a grid."""
    places = (points - points.min(axis=0)) * _ARROWS_PER_SIDE / np.ptp(points, axis=0).max()
    order = np.argsort(np.linalg.norm(places % 1 - 0.5, axis=1))
    boxes = np.minimum(places[order].astype(int), _ARROWS_PER_SIDE - 1)
    chosen = order[np.unique(boxes, axis=0, return_index=True)[1]]
    if longest := np.linalg.norm(vectors[chosen], axis=1).max():
        scale = longest * _ARROWS_PER_SIDE / np.ptp(points, axis=0).max()
        arrows = {"scale": scale, "scale_units": "xy", "angles": "xy", "pivot": "middle"}
        ax.quiver(*points[chosen].T, *vectors[chosen].T, color="white", **arrows)


def draw(ax: Any, field: Sampled, title: str, levels: Any, style: Mapping[str, Any]) -> None:
    """Draw a function on triangles in the plane. Those with NaN or infinity stay blank."""
    points, triangles, rows = field
    values = rows[:, 0] if rows.shape[1] == 1 else np.linalg.norm(rows, axis=1)
    if not (is_finite := np.isfinite(values)).any():
        raise ValueError(f"{title} has no finite value to draw.")
    values = np.where(is_finite, values, values[is_finite][0])
    grid = triangulation(points, triangles, ~is_finite[triangles].all(axis=1))
    ax.set_title(title if rows.shape[1] == 1 else f"|{title}|")
    if ax.name == "3d":
        defaults = {"cmap": "viridis", "linewidth": 0, "antialiased": False}
        ax.plot_trisurf(grid, values, **{**defaults, **style})
        return
    # In a PDF, many shaded triangles would make a huge file.
    colours = ax.tripcolor(grid, values, **{"shading": "gouraud", "rasterized": True, **style})
    # As an inset the bar stays beside the plot, however narrow its aspect ratio makes it.
    ax.figure.colorbar(colours, cax=ax.inset_axes([1.04, 0.1, 0.04, 0.8]))
    if rows.shape[1] == 2:
        _draw_arrows(ax, points[is_finite], rows[is_finite])
    elif np.ptp(values[triangles], axis=1).max() > 1e-9 * np.abs(values).max():
        # Levels without round values keep clear of the plateaus that data often has.
        low, high = colours.get_clim()
        heights = levels if np.ndim(levels) else np.linspace(low, high, 2 * levels + 1)[1::2]
        if not len(heights):
            return
        ax.tricontour(grid, values, heights, colors="k", linewidths=0.25, linestyles="-")


def draw_edges(ax: Any, edges: Floats, style: Mapping[str, Any]) -> None:
    """Draw segments of shape (n, 2, 2), the thinner the more there are."""
    line = np.pad(edges, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    style = import_extra("matplotlib.cbook", "A plot").normalize_kwargs(
        dict(style), import_extra("matplotlib.lines", "A plot").Line2D
    )
    width = np.clip(25 / len(edges) ** 0.5, 0.1, 0.8)
    ax.plot(*line.T, **{"color": "k", "linewidth": width, "snap": False, **style})
