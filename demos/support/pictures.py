"""PNG pictures and ParaView files. All functions are collective; rank 0 draws."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from dolfinx_sl_ma import Picture

from . import paper
from .console import say

# By m and refinement.
Errors = Mapping[tuple[int, int], float]
# By the number of a tetrahedron's corners below a plane: the edges at the corners of the triangles
# in which the plane cuts it.
_CUT_EDGES = {
    1: [(0, 1), (0, 2), (0, 3)],
    2: [(0, 2), (0, 3), (1, 3), (0, 2), (1, 3), (1, 2)],
    3: [(0, 3), (1, 3), (2, 3)],
}


class Gathered(NamedTuple):
    """A whole P1 function on rank 0."""

    triangles: Triangulation
    values: Any


def _whole(u: fem.Function) -> tuple[Any, Any, Any] | None:
    """The nodes, cells and values on rank 0."""
    V, msh = u.function_space, u.function_space.mesh
    index_map, cells = (
        V.dofmap.index_map,
        V.dofmap.list[: msh.topology.index_map(msh.topology.dim).size_local],
    )
    cells = index_map.local_to_global(cells.ravel()).reshape(cells.shape)
    owned = slice(index_map.size_local)
    parts = msh.comm.gather((V.tabulate_dof_coordinates()[owned], cells, u.x.array[owned]))
    return parts and tuple(np.concatenate(arrays) for arrays in zip(*parts, strict=True))


def gather(u: fem.Function) -> Gathered | None:
    """Bring u, on triangles, to rank 0. The other ranks get None."""
    if (whole := _whole(u)) is None:
        return None
    x, cells, values = whole
    # A mesh in an upright plane is drawn by its two widest coordinates.
    axes = np.sort(np.argsort(np.ptp(x, axis=0))[1:])
    return Gathered(Triangulation(*x[:, axes].T, cells), values)


def gather_map(transport_map: fem.Function) -> Gathered | None:
    """The same for a map in the plane. Its values have the shape (2, n)."""
    first, second = (gather(transport_map.sub(axis).collapse()) for axis in (0, 1))
    return first and Gathered(first.triangles, np.array([first.values, second.values]))


def _slice(x: Any, cells: Any, values: Any, axis: int, level: float) -> Gathered:
    """The cut through tetrahedra at which a coordinate has this level."""
    height = x[:, axis] - level
    cells = np.take_along_axis(cells, np.argsort(height[cells], axis=1), axis=1)
    below = np.count_nonzero(height[cells] < 0, axis=1)
    edges = np.concatenate(
        [cells[below == count][:, ends].reshape(-1, 3, 2) for count, ends in _CUT_EDGES.items()]
    )
    distinct, triangles = np.unique(edges.reshape(-1, 2), axis=0, return_inverse=True)
    (low, high), data = distinct.T, np.column_stack([np.delete(x, axis, axis=1), values])
    share = (height[low] / (height[low] - height[high]))[:, None]
    p, q, cut = ((1 - share) * data[low] + share * data[high]).T
    # Contours would leave a triangle blank if all its values were the highest level.
    return Gathered(Triangulation(p, q, triangles.reshape(-1, 3)), cut - 1e-9 * np.ptp(cut))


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


def draw_on_mesh(axes: Any, u: Gathered, edges: bool = True) -> None:
    """Colours under the cells' edges."""
    axes.tripcolor(*u, shading="gouraud", cmap="Oranges")
    if edges:
        axes.triplot(u.triangles, color="k", linewidth=0.3)
    axes.set_aspect("equal")
    axes.set_axis_off()


def draw_picture(axes: Any, picture: Picture, title: str, top: float, cmap: str = "gray") -> None:
    """Draw a density on pixels, with the last colour of `cmap` from the value `top` upwards."""
    axes.imshow(picture.values, extent=picture.box.T.ravel(), cmap=cmap, vmin=0, vmax=top)
    axes.set(title=title, xticks=[], yticks=[])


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


def _slices(u: fem.Function, gap: fem.Function, estimate: fem.Function | None) -> Figure | None:
    """Three slices across the longest axis, and one of the estimate."""
    whole, gaps, estimates = (None if f is None else _whole(f) for f in (u, gap, estimate))
    if whole is None:
        return None
    x, cells, _ = whole
    axis = int(np.argmax(np.ptp(x, axis=0)))
    levels = np.quantile(x[cells, axis].mean(axis=1), [0.2, 0.5, 0.8], method="nearest")
    figure, grid = new_figure(3 if estimate is None else 4, size=4.4)
    for place, level in zip(grid, levels, strict=False):
        cut, cut_gap = (_slice(*arrays, axis, level) for arrays in (whole, gaps))
        draw_contours(
            figure.add_subplot(place), cut, f"$u$ at $x_{axis + 1}$ = {level:.3g}", cut_gap
        )
    if estimates is not None:
        draw_field(
            figure.add_subplot(grid[3]),
            _slice(*estimates, axis, levels[1]),
            "estimated error in the middle",
        )
    return figure


def _surfaces(
    name: str,
    u: fem.Function,
    gap: fem.Function,
    errors: Errors | None,
    azimuth: float,
    estimate: fem.Function | None,
) -> Figure | None:
    whole, gaps, estimates = (None if f is None else gather(f) for f in (u, gap, estimate))
    if whole is None:
        return None
    figure, grid = new_figure(2 if errors is None and estimate is None else 3)
    draw_surface(figure, grid[0], whole, azimuth)
    draw_contours(figure.add_subplot(grid[1]), whole, f"$u$, {len(whole.values):,} dofs", gaps)
    if errors is not None:
        draw_errors(figure.add_subplot(grid[2]), name, errors)
    elif estimates is not None:
        draw_field(figure.add_subplot(grid[2]), estimates, "estimated error")
    return figure


def save(
    stem: Path,
    u: fem.Function,
    gap: fem.Function,
    errors: Errors | None = None,
    azimuth: float = -125,
    estimate: fem.Function | None = None,
) -> None:
    """Write `stem`.pvd, and `stem`.png with the contours or slices, the gap and any errors.

    Those are the `errors` of a refinement study, or an `estimate` on the mesh.
    """
    save_for_paraview(Path(f"{stem}.pvd"), [u, gap] + ([] if estimate is None else [estimate]))
    solid = u.function_space.mesh.topology.dim == 3
    figure = (
        _slices(u, gap, estimate)
        if solid
        else _surfaces(stem.name, u, gap, errors, azimuth, estimate)
    )
    if figure is not None:
        figure.savefig(f"{stem}.png", dpi=100)
    MPI.COMM_WORLD.barrier()
    say(f"Wrote {stem}.png and {stem}.pvd")
