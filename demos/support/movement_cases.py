"""Meshes with monitors, on which to try the mover. The functions are collective."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from numpy.random import Generator

from . import gmsh_meshes, meshes
from .gmsh_meshes import regular_polygon
from .monitors import Field, gaussian, random_monitor


def polygon_mesh(polygons: Any, size: float) -> mesh.Mesh:
    """Triangles on the first polygon, with the others as holes."""
    return meshes.distribute(lambda: gmsh_meshes.polygon_triangles(polygons, size))


def channel(size: float = 0.04) -> mesh.Mesh:
    """The rectangle (0, 2) × (0, 1), without the disc of radius 0.2 around (0.5, 0.5)."""
    cylinder = regular_polygon((0.5, 0.5), 0.2, int(np.ceil(0.4 * np.pi / size)))
    return polygon_mesh([[(0, 0), (2, 0), (2, 1), (0, 1), (0, 0.6), (0, 0.4)], cylinder], size)


_L = [(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]
_NOTCHED = [(0, 0), (1, 0), (1, 0.49), (0.5, 0.5), (1, 0.51), (1, 1), (0, 1)]
_ANNULUS = [regular_polygon((0, 0), 1, 120), regular_polygon((0, 0), 0.4, 48)]
_HEPTAGON = [regular_polygon((0.5, 0.5), 0.55, 7, 0.2)]

NAMED: dict[str, tuple[Callable[[], mesh.Mesh], Field]] = {
    "channel, the cylinder's wake": (channel, gaussian((0.9, 0.5), (0.4, 0.12), 16)),
    "L, its corner": (lambda: polygon_mesh([_L], 0.05), gaussian((0, 0), 0.25, 20)),
    "L, one arm": (lambda: polygon_mesh([_L], 0.05), gaussian((0.5, 0.5), 0.25, 20)),
    "annulus, one side": (lambda: polygon_mesh(_ANNULUS, 0.053), gaussian((0.7, 0), 0.25, 16)),
    "notched square, the tip": (
        lambda: polygon_mesh([_NOTCHED], 0.028),
        gaussian((0.5, 0.5), 0.12, 20),
    ),
    "notched square, one side": (
        lambda: polygon_mesh([_NOTCHED], 0.028),
        gaussian((0.7, 0.7), 0.15, 20),
    ),
    "heptagon": (lambda: polygon_mesh(_HEPTAGON, 0.03), gaussian((0.6, 0.45), 0.15, 20)),
}


def _random_outline(rng: Generator, size: float) -> list[Any]:
    """A star-shaped polygon or smooth curve in the unit square, with up to two holes."""
    if rng.random() < 0.5:
        count = rng.integers(4, 13)
        angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.3, 0.3, count)) / count
        radii = rng.uniform(0.2, 0.5, count)
    else:
        angles = np.linspace(0, 2 * np.pi, int(3 / size), endpoint=False)
        waves = [
            rng.uniform(0, 0.15 / k) * np.cos(k * angles + rng.uniform(0, 7)) for k in (2, 3, 5)
        ]
        radii = 0.37 + sum(waves)
    outline = 0.5 + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    # The holes lie in a disc around the centre that no side meets.
    tails, sides = outline - 0.5, np.roll(outline, -1, axis=0) - outline
    heights = tails[:, 0] * sides[:, 1] - tails[:, 1] * sides[:, 0]
    room = np.min(heights / np.linalg.norm(sides, axis=1))
    holes = []
    for centre in regular_polygon((0.5, 0.5), room / 2, 2, rng.uniform(0, 7))[: rng.integers(3)]:
        radius = room * rng.uniform(0.15, 0.4)
        sides = rng.choice([4, max(8, int(2 * np.pi * radius / size)), 24])
        holes.append(regular_polygon(centre, radius, sides, rng.uniform(0, 7)))
    return [outline, *holes]


def _random_quadrilaterals(rng: Generator) -> mesh.Mesh:
    """A grid with a block cut out, bent into a sector of an annulus."""
    n, (low, high) = rng.integers(12, 36), np.sort(rng.uniform(-0.2, 1, (2, 2)), axis=0)
    whole = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
    cells = np.arange(whole.topology.index_map(2).size_local, dtype=np.int32)
    whole.topology.create_connectivity(2, 2)
    x = mesh.compute_midpoints(whole, 2, cells)[:, :2]
    msh = mesh.create_submesh(whole, 2, cells[~((low < x) & (x < high)).all(axis=1)])[0]
    (s, t), turn = msh.geometry.x[:, :2].T - 0.5, rng.uniform(0.01, 1.5)
    radii = 1 / turn + s
    msh.geometry.x[:, :2] = (
        0.5 + np.c_[radii * np.cos(turn * t) - 1 / turn, radii * np.sin(turn * t)]
    )
    return msh


def random_case(seed: int, d: int) -> tuple[mesh.Mesh, Field]:
    """A domain with corners, bends and holes, and a monitor of a contrast of up to 100.

    In 2D every fifth mesh is of quadrilaterals. In 3D the domain is a prism, and every other one is
    twisted.
    """
    rng = np.random.default_rng([24, d, seed])
    size = rng.uniform(0.015, 0.04) if d == 2 else rng.uniform(0.06, 0.09)
    outline, monitor = _random_outline(rng, size), random_monitor(rng, d)
    if d == 2:
        return polygon_mesh(outline, size) if seed % 5 else _random_quadrilaterals(rng), monitor
    msh = meshes.distribute(lambda: gmsh_meshes.prism_tetrahedra(outline, size))
    x, twist = msh.geometry.x, seed % 2 * rng.uniform(0, 0.3)
    turned = (x[:, 0] - 0.5 + 1j * (x[:, 1] - 0.5)) * np.exp(1j * twist * x[:, 2])
    x[:, 0], x[:, 1] = 0.5 + turned.real, 0.5 + turned.imag
    return msh, monitor
