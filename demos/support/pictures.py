"""Pictures and ParaView files of the paper's experiments. Those of functions are collective."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io
from matplotlib.figure import Figure

from dolfinx_sl_ma import plot

from . import paper
from .console import say
from .measures import maximum, minimum

# By m and refinement.
Errors = Mapping[tuple[int, int], float]


def limit_from_inside(u: fem.Function, gap: fem.Function) -> fem.Function:
    """The function u − gap."""
    limit = fem.Function(u.function_space, name="u − gap")
    limit.x.array[:] = u.x.array - gap.x.array
    return limit


def _gathered(u: fem.Function, rows: Any) -> Any:
    """The rows of all ranks of u's mesh, on each of them."""
    return np.concatenate(u.function_space.mesh.comm.allgather(rows))


def _nodes_with_gap(u: fem.Function, gap: fem.Function) -> Any:
    """x, y, u and the gap, at the nodes where the gap is large enough to be seen."""
    shown = gap.x.array > 0.02 * (maximum(u, u.x.array) - minimum(u))
    x, y, _ = u.function_space.tabulate_dof_coordinates().T
    return _gathered(u, np.column_stack([x, y, u.x.array, gap.x.array])[shown]).T


def draw_graph(figure: Figure, place: Any, u: fem.Function, azimuth: float) -> None:
    """Draw u as a surface."""
    plot.function(u, figure.add_subplot(place, projection="3d", elev=24, azim=azimuth))


def draw_graph_with_gap(
    figure: Figure, place: Any, limit: fem.Function, gap: fem.Function, azimuth: float
) -> None:
    """Draw the limit from inside as a surface, and the gap as lines from it up to g."""
    axes = figure.add_subplot(place, projection="3d", elev=24, azim=azimuth, computed_zorder=False)
    plot.function(limit, axes)
    axes.set_title("u − gap, and in red the gap up to g")
    for x, y, low, height in _nodes_with_gap(limit, gap).T:
        axes.plot([x, x], [y, y], [low, low + height], color="red", linewidth=2.5)


def draw_with_gap(axes: Any, u: fem.Function, gap: fem.Function, title: str) -> None:
    """Draw the level lines of u, and the boundary nodes at which it does not attain g."""
    plot.function(u, axes)
    axes.set_title(title)
    x, y, _, values = _nodes_with_gap(u, gap)
    if len(values):
        dots = axes.scatter(x, y, c=values, s=14, cmap="autumn_r", vmin=0, zorder=3)
        below = axes.inset_axes([0.1, -0.22, 0.8, 0.04])
        axes.figure.colorbar(dots, cax=below, orientation="horizontal", label="boundary gap")


def section(u: fem.Function) -> tuple[Any, Any]:
    """Ascending x and the values of u, at the points where the mesh's edges meet y = 0."""
    x, y, _ = u.function_space.tabulate_dof_coordinates().T
    cells = u.function_space.dofmap.list
    tails = cells.ravel()
    heads = np.roll(cells, 1, axis=1).ravel()
    meets = (y[tails] * y[heads] <= 0) & (y[tails] != y[heads])
    tails, heads = tails[meets], heads[meets]
    share = (y[tails] / (y[tails] - y[heads]))[:, None]
    graph = np.column_stack([x, u.x.array])
    points = _gathered(u, (1 - share) * graph[tails] + share * graph[heads])
    return tuple(points[np.argsort(points[:, 0])].T)


def draw_errors(axes: Any, experiment: str, errors: Errors, default: Sequence[float] = ()) -> None:
    """Draw the errors of the paper's scheme, the paper's own dotted, and the default's in black."""
    for i, m in enumerate(paper.MULTIPLIERS):
        for source, style, label in (
            (errors, "o-", f"m = {m}"),
            (paper.errors(experiment), ":", None),
        ):
            levels = sorted(level for multiplier, level in source if multiplier == m)
            values = [source[m, level] for level in levels]
            axes.semilogy(levels, values, style, color=f"C{i}", markersize=4, label=label)
    if default:
        axes.semilogy(default, "ks-", markersize=4, label="default scheme")
    axes.set(
        xlabel="refinements", ylabel="relative max error", title=f"{experiment} (dotted: paper)"
    )
    axes.legend(fontsize="small")


def new_figure(
    columns: int, rows: int = 1, size: float = 4.8, height: float = 0.92
) -> tuple[Figure, Any]:
    """A figure, and its grid of places."""
    figure = Figure(figsize=(size * columns, height * size * rows), layout="constrained")
    return figure, figure.add_gridspec(rows, columns)


def save_for_paraview(path: Path, functions: Sequence[fem.Function]) -> None:
    """Write functions of one mesh to a .pvd file."""
    with io.VTKFile(functions[0].function_space.mesh.comm, path, "w") as file:
        file.write_function(list(functions))


def save(stem: Path, figure: Figure, functions: Sequence[fem.Function]) -> None:
    """Write the figure to `stem`.png, and the functions to `stem`.pvd."""
    save_for_paraview(Path(f"{stem}.pvd"), functions)
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(f"{stem}.png", dpi=100)
    MPI.COMM_WORLD.barrier()
    say(f"Wrote {stem}.png and {stem}.pvd")
