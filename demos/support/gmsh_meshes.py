"""Meshes that gmsh makes. Functions that return a Mesh are collective."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from .meshes import Simplices, distribute

Point = tuple[float, float]
# The numbers of the triangle and the tetrahedron, by dimension.
_CELL_TYPES = {2: 2, 3: 4}


def _simplices(fill_model: Callable[[Any], None], dim: int = 2) -> Simplices:
    """Start gmsh, let `fill_model` give it a mesh, and return its points and cells."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise RuntimeError(
            f"This needs gmsh, which did not load ({error}). See docs/installing.md."
        ) from None
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        fill_model(gmsh)
        cells = gmsh.model.mesh.getElementsByType(_CELL_TYPES[dim])[1].reshape(-1, dim + 1)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
    finally:
        gmsh.finalize()
    order = np.argsort(tags)
    in_order = np.unique(np.sort(cells, axis=1), axis=0)
    return coordinates.reshape(-1, 3)[order, :dim], np.searchsorted(tags[order], in_order)


def _generate(gmsh: Any, size: float | Callable[[float, float], float]) -> None:
    gmsh.model.geo.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    if callable(size):
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, default: size(x, y))
    else:
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(gmsh.model.getDimension())


def _add_loop(geo: Any, polygon: Sequence[Point]) -> int:
    points = [geo.addPoint(*corner, 0) for corner in polygon]
    sides = zip(points, points[1:] + points[:1], strict=True)
    return geo.addCurveLoop([geo.addLine(*side) for side in sides])


def _add_surface(geo: Any, polygons: Sequence[Sequence[Point]]) -> int:
    return geo.addPlaneSurface([_add_loop(geo, polygon) for polygon in polygons])


def regular_polygon(centre: Point, radius: float, sides: int, angle: float = 0.0) -> Any:
    """The corners on a circle, the first of them at this angle."""
    angles = angle + 2 * np.pi * np.arange(sides) / sides
    return centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def polygon_triangles(polygons: Sequence[Sequence[Point]], size: float) -> Simplices:
    """Mesh the first polygon, with the others as holes. Not collective."""

    def fill_model(gmsh: Any) -> None:
        _add_surface(gmsh.model.geo, polygons)
        _generate(gmsh, size)

    return _simplices(fill_model)


def triangles_with_inclusion(
    polygon: Sequence[Point], inclusion: Sequence[Point], size: float
) -> Simplices:
    """Mesh a polygon so that edges follow the outline of another inside it. Not collective."""

    def fill_model(gmsh: Any) -> None:
        geo = gmsh.model.geo
        outer, inner = _add_loop(geo, polygon), _add_loop(geo, inclusion)
        geo.addPlaneSurface([outer, inner])
        geo.addPlaneSurface([inner])
        _generate(gmsh, size)

    return _simplices(fill_model)


def prism_tetrahedra(polygons: Sequence[Sequence[Point]], size: float) -> Simplices:
    """Mesh the prism of height 1 over a polygon with holes. Not collective."""

    def fill_model(gmsh: Any) -> None:
        gmsh.model.geo.extrude([(2, _add_surface(gmsh.model.geo, polygons))], 0, 0, 1)
        # Or gmsh would take the sides of a thin notch to overlap.
        gmsh.option.setNumber("Mesh.AngleToleranceFacetOverlap", 1e-3)
        _generate(gmsh, size)

    return _simplices(fill_model, 3)


def box_with_cavity(half_side: float, radius: float, size: float) -> Simplices:
    """Mesh a cube without a ball, both about the origin. Not collective."""

    def fill_model(gmsh: Any) -> None:
        occ = gmsh.model.occ
        box = occ.addBox(*[-half_side] * 3, *[2 * half_side] * 3)
        occ.cut([(3, box)], [(3, occ.addSphere(0, 0, 0, radius))])
        occ.synchronize()
        _generate(gmsh, size)

    return _simplices(fill_model, 3)


def outlined(
    corners: Sequence[Point],
    centres: Sequence[Point | None],
    size: float | Callable[[float, float], float],
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> mesh.Mesh:
    """Mesh a domain whose side i leaves corner i along an arc around `centres[i]`, or straight."""

    def fill_model(gmsh: Any) -> None:
        geo = gmsh.model.geo
        points = [geo.addPoint(*corner, 0) for corner in corners]
        sides = [
            geo.addLine(start, end)
            if centre is None
            else geo.addCircleArc(start, geo.addPoint(*centre, 0), end)
            for start, end, centre in zip(points, points[1:] + points[:1], centres, strict=True)
        ]
        geo.addPlaneSurface([geo.addCurveLoop(sides)])
        _generate(gmsh, size)

    return distribute(lambda: _simplices(fill_model), comm)


def unit_square(
    size: float | Callable[[float, float], float], comm: MPI.Comm = MPI.COMM_WORLD
) -> mesh.Mesh:
    """An unstructured mesh of (0, 1)²."""
    return outlined([(0, 0), (1, 0), (1, 1), (0, 1)], [None] * 4, size, comm)


def disc(size: float, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """The unit disc."""
    return outlined([(1, 0), (0, 1), (-1, 0), (0, -1)], [(0, 0)] * 4, size, comm)


def heart(size: float, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """The left half of the unit disc, with the right halves of the discs of radius ½ at (0, ±½)."""
    corners = [(0, 0), (0.5, 0.5), (0, 1), (-1, 0), (0, -1), (0.5, -0.5)]
    centres = [(0, 0.5), (0, 0.5), (0, 0), (0, 0), (0, -0.5), (0, -0.5)]
    return outlined(corners, centres, size, comm)


def bent_square(c: float, size: float, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """Corners (±1, ±1) and arcs centred at distance |c|: concave if c < 0, straight if inf."""
    normals = [(0, -1), (1, 0), (0, 1), (-1, 0)]
    centres = [None if math.isinf(c) else (-c * nx, -c * ny) for nx, ny in normals]
    return outlined([(-1, -1), (1, -1), (1, 1), (-1, 1)], centres, size, comm)
