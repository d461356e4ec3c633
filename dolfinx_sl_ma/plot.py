"""Pictures of functions, meshes, transport maps and convergence, with Matplotlib.

All four functions are collective. Rank 0 draws, on the axes that it passes or else in a new figure
of pyplot, and gets those axes back. The other ranks get `None`, and their `ax` is ignored.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import dolfinx
import numpy as np

from ._base.arrays import Floats
from ._base.extras import import_extra
from ._base.parallel import shared_errors
from ._data.nodal import is_number
from ._data.point_masses import PointMasses
from ._plotting import fields, maps
from ._plotting.sampling import cross_section, gathered, gathered_edges, sampled
from ._problems.adaptive import AdaptiveResult
from ._problems.transport import TransportProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "function", "mesh", "transport"]


def function(
    u: dolfinx.fem.Function,
    ax: Axes | None = None,
    *,
    levels: int | Sequence[float] = 16,
    section: tuple[str, float] | None = None,
    **style: Any,
) -> Axes | None:
    """Draw a function in colours, with level lines and a colour bar. Collective.

    Of a vector or a matrix the norm is drawn, and a vector in the plane also gets arrows.

    Args:
        u: A function of any degree, continuous or not.
        ax: Where to draw. On axes with `projection="3d"` the graph is drawn.
        levels: The number of level lines, or their values.
        section: For tetrahedra, the plane to show, such as `("z", 0.5)`.
        style: Arguments for Matplotlib's `tripcolor` or `plot_trisurf`, such as `cmap` and `vmax`.
    """
    _check_type("function", u, dolfinx.fem.Function)
    msh, element = u.function_space.mesh, u.function_space.ufl_element()
    with shared_errors(msh.comm):
        if element.is_mixed or element.is_quadrature:
            raise ValueError(
                "A function on a mixed or a quadrature element cannot be drawn. Pass a component, "
                "u.sub(0), or project it first."
            )
        plane = _checked_section(section, msh)
    part = sampled(u)
    if plane is not None:
        part = cross_section(msh.comm, part, *plane)
    whole = gathered(msh.comm, part)
    with shared_errors(msh.comm):
        if whole is None:
            return None
        if section is not None and not len(whole.simplices):
            raise ValueError(f"The plane {section[0]} = {section[1]:g} does not meet the mesh.")
        title = u.name if section is None else f"{u.name} at {section[0]} = {section[1]:.3g}"
        ax, shown = _axes(ax), _shown_axes(whole.points)
        fields.draw(ax, whole._replace(points=whole.points[:, shown]), title, levels, style)
        return _labelled(ax, shown)


def mesh(msh: dolfinx.mesh.Mesh, ax: Axes | None = None, **style: Any) -> Axes | None:
    """Draw the edges of a mesh of triangles or quadrilaterals. Collective.

    Args:
        msh: The mesh, as it lies now.
        ax: Where to draw, for instance over a function.
        style: Arguments for Matplotlib's `plot`, such as `color` and `linewidth`.
    """
    _check_type("mesh", msh, dolfinx.mesh.Mesh)
    _check_planar(msh, "plot.mesh")
    edges = gathered_edges(msh)
    with shared_errors(msh.comm):
        if edges is None:
            return None
        ax, shown = _axes(ax), _shown_axes(edges.reshape(-1, 3))
        fields.draw_edges(ax, edges[:, :, shown], style)
        return _labelled(ax, shown)


def transport(problem: TransportProblem, ax: Axes | None = None) -> Axes | None:
    """Draw where the last solve sends the mass. Collective.

    For a density that is the mass as it arrives, under the image of a square grid on the source.
    For `PointMasses` it is the source, divided into the regions that go to each point.
    """
    _check_type("transport", problem, TransportProblem)
    msh, target = problem.u.function_space.mesh, problem._target
    _check_planar(msh, "plot.transport")
    whole = gathered(msh.comm, sampled(problem.transport_map()))
    # A pixel should hold a few nodes' mass, or the mesh would show.
    side = int(np.clip(problem.u.function_space.dofmap.index_map.size_global**0.5, 16, 400))
    arrived = None if isinstance(target, PointMasses) else problem.pushforward((side, side))
    with shared_errors(msh.comm):
        if whole is None:
            return None
        ax, whole = _axes(ax), whole._replace(points=whole.points[:, :2])
        if arrived is not None:
            maps.draw_image_of_grid(ax, whole, arrived)
        elif isinstance(target, PointMasses):
            maps.draw_regions(ax, whole, target)
        return _labelled(ax, [0, 1])


def convergence(result: AdaptiveResult, ax: Axes | None = None) -> Axes | None:
    """Draw the estimated error of each mesh of `solve_adaptively` against its nodes. Collective."""
    _check_type("convergence", result, AdaptiveResult)
    comm = result.u.function_space.mesh.comm
    with shared_errors(comm):
        if comm.rank > 0:
            return None
        ax, (nodes, estimates, _) = _axes(ax), np.transpose(result.history)
        ax.plot(nodes, estimates, "o-", label="estimate")
        ax.axhline(result.tolerance, color="grey", linestyle="--", label="tolerance")
        ax.set(xscale="log", yscale="log", xlabel="nodes", ylabel="largest error")
        ax.tick_params(axis="x", which="minor", labelbottom=nodes.max() < 3 * nodes.min())
        ax.legend()
        return ax


def _check_type(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        wanted = "result of solve_adaptively" if kind is AdaptiveResult else kind.__name__
        raise TypeError(f"plot.{name} draws a {wanted}, not a {type(value).__name__}.")


def _check_planar(msh: dolfinx.mesh.Mesh, name: str) -> None:
    if msh.topology.dim != 2:
        raise ValueError(
            f"{name} draws in 2D, but the mesh's cells are of the type {msh.topology.cell_name()}. "
            'For tetrahedra use plot.function(u, section=("z", 0.5)), or else ParaView.'
        )


def _checked_section(section: Any, msh: dolfinx.mesh.Mesh) -> tuple[int, float] | None:
    """The number of the coordinate, and its level."""
    if section is None:
        _check_planar(msh, "Without a section, plot.function")
        return None
    if msh.topology.cell_name() != "tetrahedron":
        raise ValueError("Only tetrahedra have a section. Leave it out.")
    is_pair = isinstance(section, tuple | list) and len(section) == 2
    if not (is_pair and section[0] in ("x", "y", "z") and is_number(section[1])):
        raise ValueError(f'section is {section!r}. Give a coordinate and its level: ("z", 0.5).')
    return "xyz".index(section[0]), float(section[1])


def _axes(ax: Any) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        return import_extra("matplotlib.pyplot", "A plot").subplots(layout="constrained")[1]
    if not isinstance(ax, import_extra("matplotlib.axes", "A plot").Axes):
        raise TypeError(f"ax must be one of Matplotlib's Axes or None, not {type(ax).__name__}.")
    return ax


def _shown_axes(points: Floats) -> list[int]:
    """The two coordinates in which the points spread most. The mesh's plane may be upright."""
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if spreads[-1] > 1e-3 * spreads[0]:
        raise ValueError("The mesh does not lie in a plane. Look at it in ParaView.")
    return np.delete(np.arange(3), 2 - np.argmin(np.ptp(points, axis=0)[::-1])).tolist()


def _labelled(ax: Axes, shown: list[int]) -> Axes:
    ax.set(xlabel="xyz"[shown[0]], ylabel="xyz"[shown[1]])
    ax.locator_params(nbins=5)
    if ax.name != "3d":
        ax.set_aspect("equal")
        ax.use_sticky_edges = False  # The boundary is often where most happens.
        ax.margins(0.03)
    return ax
