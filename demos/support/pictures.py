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
from .measures import maximum, minimum, num_dofs

# By m and refinement.
Errors = Mapping[tuple[int, int], float]


def draw_graph(figure: Figure, place: Any, u: fem.Function, azimuth: float) -> None:
    """Draw u as a surface."""
    plot.function(u, figure.add_subplot(place, projection="3d", elev=24, azim=azimuth))


def draw_with_gap(axes: Any, u: fem.Function, gap: fem.Function, title: str) -> None:
    """Draw the level lines of u, and the boundary nodes at which it does not attain g."""
    plot.function(u, axes)
    axes.set_title(title)
    shown = gap.x.array > 0.02 * (maximum(u, u.x.array) - minimum(u))
    rows = np.column_stack([gap.function_space.tabulate_dof_coordinates(), gap.x.array])[shown]
    if (parts := gap.function_space.mesh.comm.gather(rows)) and sum(map(len, parts)):
        x, y, _, values = np.concatenate(parts).T
        dots = axes.scatter(x, y, c=values, s=14, cmap="autumn_r", vmin=0, zorder=3)
        below = axes.inset_axes([0.1, -0.22, 0.8, 0.04])
        axes.figure.colorbar(dots, cax=below, orientation="horizontal", label="boundary gap")


def draw_errors(axes: Any, experiment: str, errors: Errors) -> None:
    """Draw the errors, given by m and refinement, and the paper's as dotted lines."""
    for i, m in enumerate(paper.MULTIPLIERS):
        for source, style, label in (
            (errors, "o-", f"m = {m}"),
            (paper.errors(experiment), ":", None),
        ):
            levels = sorted(level for multiplier, level in source if multiplier == m)
            values = [source[m, level] for level in levels]
            axes.semilogy(levels, values, style, color=f"C{i}", markersize=4, label=label)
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


def save(
    stem: Path,
    u: fem.Function,
    gap: fem.Function,
    errors: Errors | None = None,
    azimuth: float = -125,
) -> None:
    """Write `stem`.pvd, and `stem`.png with u, the gap and the errors of a refinement study."""
    save_for_paraview(Path(f"{stem}.pvd"), [u, gap])
    figure, grid = new_figure(2 if errors is None else 3)
    draw_graph(figure, grid[0], u, azimuth)
    draw_with_gap(figure.add_subplot(grid[1]), u, gap, f"u, {num_dofs(u):,} dofs")
    if errors is not None:
        draw_errors(figure.add_subplot(grid[2]), stem.name, errors)
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(f"{stem}.png", dpi=100)
    MPI.COMM_WORLD.barrier()
    say(f"Wrote {stem}.png and {stem}.pvd")
