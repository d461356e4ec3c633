"""PNG pictures and ParaView files. All functions are collective; rank 0 draws."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from . import paper
from .console import say


class Gathered(NamedTuple):
    """A whole P1 function on rank 0."""

    triangles: Triangulation
    values: Any


def gather(u: fem.Function) -> Gathered | None:
    """Bring u to rank 0. The other ranks get None."""
    V, comm = u.function_space, u.function_space.mesh.comm
    index_map, num_cells = V.dofmap.index_map, V.mesh.topology.index_map(2).size_local
    cells = index_map.local_to_global(V.dofmap.list[:num_cells].ravel()).reshape(-1, 3)
    owned = slice(index_map.size_local)
    parts = comm.gather((V.tabulate_dof_coordinates()[owned], cells, u.x.array[owned]))
    if parts is None:
        return None
    x, cells, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    # A mesh in an upright plane is drawn by its two widest coordinates.
    axes = np.sort(np.argsort(np.ptp(x, axis=0))[1:])
    return Gathered(Triangulation(*x[:, axes].T, cells), values)


def draw_surface(figure: Figure, place: Any, u: Gathered, azimuth: float) -> None:
    """Draw the graph of u."""
    axes = figure.add_subplot(place, projection="3d")
    axes.plot_trisurf(u.triangles, u.values, cmap="viridis", linewidth=0, antialiased=False)
    axes.view_init(elev=24, azim=azimuth)
    axes.locator_params(nbins=4)
    axes.set(xlabel="$x_1$", ylabel="$x_2$", title="$u$")


def _frame(axes: Any, colours: Any, title: str) -> None:
    axes.set(aspect="equal", title=title)
    axes.use_sticky_edges = False
    axes.margins(0.04)
    # As insets the bars stay beside the plot, however narrow its aspect ratio makes it.
    axes.figure.colorbar(colours, cax=axes.inset_axes([1.04, 0.1, 0.05, 0.8]))


def draw_field(axes: Any, field: Gathered, title: str) -> None:
    """Draw a function that is not negative."""
    colours = axes.tripcolor(field.triangles, field.values, shading="gouraud", cmap="magma", vmin=0)
    _frame(axes, colours, title)


def draw_contours(axes: Any, u: Gathered, title: str, gap: Gathered | None = None) -> None:
    """Draw the level lines of u, and the boundary nodes at which it does not attain g."""
    filled = axes.tricontourf(u.triangles, u.values, levels=20, cmap="viridis")
    axes.tricontour(
        u.triangles, u.values, levels=filled.levels, colors="k", linewidths=0.25, linestyles="-"
    )
    _frame(axes, filled, title)
    if gap is not None and (shown := gap.values > 0.02 * np.ptp(u.values)).any():
        x, y = gap.triangles.x[shown], gap.triangles.y[shown]
        dots = axes.scatter(x, y, c=gap.values[shown], s=14, cmap="autumn_r", vmin=0, zorder=3)
        below = axes.inset_axes([0.1, -0.15, 0.8, 0.04])
        axes.figure.colorbar(dots, cax=below, orientation="horizontal", label="boundary gap")


def draw_errors(axes: Any, experiment: str, errors: Mapping[tuple[int, int], float]) -> None:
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


def new_figure(columns: int, rows: int = 1, size: float = 4.8) -> tuple[Figure, Any]:
    """A figure, and its grid of places."""
    figure = Figure(figsize=(size * columns, 0.92 * size * rows), layout="constrained")
    return figure, figure.add_gridspec(rows, columns)


def save_for_paraview(path: Path, functions: Sequence[fem.Function]) -> None:
    """Write functions of one mesh to a .pvd file."""
    with io.VTKFile(functions[0].function_space.mesh.comm, path, "w") as file:
        file.write_function(list(functions))


def save(
    stem: Path,
    u: fem.Function,
    gap: fem.Function,
    errors: Mapping[tuple[int, int], float] | None = None,
    azimuth: float = -125,
    estimate: fem.Function | None = None,
) -> None:
    """Write `stem`.pvd, and `stem`.png with the surface, the contours, the gap and any errors.

    Those are the `errors` of a refinement study, or an `estimate` on the mesh.
    """
    save_for_paraview(Path(f"{stem}.pvd"), [u, gap] + ([] if estimate is None else [estimate]))
    whole, whole_gap = gather(u), gather(gap)
    whole_estimate = None if estimate is None else gather(estimate)
    if whole is not None:
        figure, grid = new_figure(2 if errors is None and estimate is None else 3)
        draw_surface(figure, grid[0], whole, azimuth)
        draw_contours(
            figure.add_subplot(grid[1]), whole, f"$u$, {len(whole.values):,} dofs", whole_gap
        )
        if errors is not None:
            draw_errors(figure.add_subplot(grid[2]), stem.name, errors)
        elif whole_estimate is not None:
            draw_field(figure.add_subplot(grid[2]), whole_estimate, "estimated error")
        figure.savefig(f"{stem}.png", dpi=100)
    MPI.COMM_WORLD.barrier()
    say(f"Wrote {stem}.png and {stem}.pvd")
