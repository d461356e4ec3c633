"""Meshes that gmsh makes or reads. Functions that return a Mesh are collective."""

import codecs
import math
import re
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from .meshes import Triangles, distribute

Point = tuple[float, float]


def _triangles(fill_model: Callable[[Any], None]) -> Triangles:
    """Start gmsh, let `fill_model` give it a mesh, and return all triangles by their vertices."""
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
        cells = []
        for kind in gmsh.model.mesh.getElementTypes():
            name, dim, _, num_nodes, *_ = gmsh.model.mesh.getElementProperties(kind)
            if name.startswith("Triangle"):
                cells.append(
                    gmsh.model.mesh.getElementsByType(kind)[1].reshape(-1, num_nodes)[:, :3]
                )
            elif dim >= 2:
                raise ValueError(f"the mesh has {name} elements, but only triangles are supported")
        if not cells:
            raise ValueError(
                "the mesh has no triangles. If there are physical groups, put the surface in one"
            )
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
    finally:
        gmsh.finalize()
    order = np.argsort(tags)
    points = coordinates.reshape(-1, 3)[order]
    # MSH 2.2 repeats a triangle for each physical group that it is in.
    distinct = np.unique(np.sort(np.concatenate(cells), axis=1), axis=0)
    return points if points[:, 2].any() else points[:, :2], np.searchsorted(tags[order], distinct)


def _open(path: Path, gmsh: Any) -> None:
    """Load a .msh file, also one to which an editor has given other line ends or an encoding."""
    data = path.read_bytes()
    if not re.match(rb"\$MeshFormat\s+\S+\s+1\s", data):  # The 1 marks a binary file.
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
        data = re.sub(r"\r\n?", "\n", text).lstrip().encode()
    # gmsh would run any other file as a script.
    if not data.startswith((b"$MeshFormat", b"$Comments")):
        raise ValueError("it does not begin with $MeshFormat. Export it as MSH 2.2 or 4.1")
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "mesh.msh")).write_bytes(data)
        gmsh.open(str(copy))


def read(path: Path, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """The triangles of a .msh file, whatever its version and physical groups."""
    return distribute(lambda: _triangles(lambda gmsh: _open(path, gmsh)), comm)


def _generate(gmsh: Any, size: float | Callable[[float, float], float]) -> None:
    gmsh.model.geo.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    if callable(size):
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, default: size(x, y))
    else:
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(2)


def polygon_triangles(polygons: Sequence[Sequence[Point]], size: float) -> Triangles:
    """Mesh the first polygon, with the others as holes. Not collective."""

    def fill_model(gmsh: Any) -> None:
        geo, loops = gmsh.model.geo, []
        for polygon in polygons:
            points = [geo.addPoint(*corner, 0) for corner in polygon]
            sides = zip(points, points[1:] + points[:1], strict=True)
            loops.append(geo.addCurveLoop([geo.addLine(*side) for side in sides]))
        geo.addPlaneSurface(loops)
        _generate(gmsh, size)

    return _triangles(fill_model)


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

    return distribute(lambda: _triangles(fill_model), comm)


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
