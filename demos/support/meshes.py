"""Meshes from arrays, and the two coarse meshes that the paper's experiments refine."""

import json
from collections.abc import Callable, Sequence
from itertools import permutations
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from numpy.typing import NDArray
from scipy.spatial import ConvexHull

DATA = Path(__file__).parents[1] / "data"

Simplices = tuple[NDArray[np.floating], NDArray[np.integer]]


def distribute(make: Callable[[], Simplices], comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """Call `make` for points and cells on rank 0, and spread them over the ranks. Collective."""
    failure = None
    points, cells = np.empty((0, 2)), np.empty((0, 3), np.int64)
    if comm.rank == 0:
        try:
            all_points, all_cells = make()
            used, renumbered = np.unique(all_cells, return_inverse=True)
            points, cells = all_points[used], renumbered.reshape(all_cells.shape)
        except Exception as error:
            failure = str(error)
    failure, gdim, corners, dtype = comm.bcast(
        (failure, points.shape[1], cells.shape[1], points.dtype)
    )
    if failure is not None:
        raise ValueError(failure)
    element = basix.ufl.element(
        "Lagrange", {3: "triangle", 4: "tetrahedron"}[corners], 1, shape=(gdim,), dtype=dtype
    )
    x, cells = points.reshape(-1, gdim).astype(dtype), cells.reshape(-1, corners).astype(np.int64)
    return mesh.create_mesh(comm, cells=cells, x=x, e=ufl.Mesh(element))


def cube_grid(counts: Sequence[int], keep: Callable[[Any], Any] | None = None) -> Simplices:
    """The unit cube in boxes of six tetrahedra, or those boxes whose centres `keep` selects."""
    index = np.indices(np.add(counts, 1)).reshape(3, -1).T
    corner = np.flatnonzero((index < counts).all(axis=1))
    if keep is not None:
        corner = corner[keep(((index[corner] + 0.5) / counts).T)]
    strides = (counts[1] + 1) * (counts[2] + 1), counts[2] + 1, 1
    paths = [np.cumsum([0, *order]) for order in permutations(strides)]
    return index / counts, (corner[:, None, None] + paths).reshape(-1, 4)


def shell(radii: Any, num_directions: int, d: int) -> Simplices:
    """Circles or spheres with these radii, each with as many nodes, and simplices between them."""
    index = np.arange(num_directions)
    angles = 2 * np.pi * index * (1 / num_directions if d == 2 else (5**0.5 - 1) / 2)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    if d == 3:  # Fibonacci's spiral covers the sphere evenly.
        heights = (2 * index + 1) / num_directions - 1
        directions = np.column_stack([np.sqrt(1 - heights**2)[:, None] * directions, heights])
    # With their corners in order, adjacent prisms are split alike along their common side.
    facets = np.sort(ConvexHull(directions).simplices, axis=1)
    layer = [np.hstack([facets[:, : k + 1], facets[:, k:] + num_directions]) for k in range(d)]
    cells = np.concatenate(layer) + num_directions * np.arange(len(radii) - 1)[:, None, None]
    return np.multiply.outer(radii, directions).reshape(-1, d), cells.reshape(-1, d + 1)


def refined(msh: mesh.Mesh, times: int = 1) -> mesh.Mesh:
    """Split every cell into four, so many times. Collective."""
    for _ in range(times):
        msh.topology.create_entities(1)
        msh = mesh.refine(msh)[0]
    return msh


def stored(name: str) -> Simplices:
    """The points and cells of a mesh in the data folder."""
    arrays = json.loads((DATA / f"{name}.json").read_text())
    return np.array(arrays["points"]), np.array(arrays["cells"])


def lshape(refinements: int, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """(−1, 1)² without [−1, 0]², from 58 nodes. Collective."""
    return refined(distribute(lambda: stored("lshape_58"), comm), refinements)


def disc_with_corner(refinements: int, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """The unit disc joined with (0, 1)², as the polygon of a mesh with 91 nodes. Collective."""
    return refined(distribute(lambda: stored("disc_corner_91"), comm), refinements)


def annulus(radii: Any, num_angles: int, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """A polar grid with circles of these radii. Collective."""
    r, angles = np.meshgrid(radii, np.arange(num_angles) * 2 * np.pi / num_angles, indexing="ij")
    i = np.arange(r.size).reshape(r.shape)
    j = np.roll(i, -1, axis=1)
    cells = np.concatenate([np.dstack([i[:-1], i[1:], j[1:]]), np.dstack([i[:-1], j[1:], j[:-1]])])
    points = np.column_stack([(r * np.cos(angles)).ravel(), (r * np.sin(angles)).ravel()])
    return distribute(lambda: (points, cells.reshape(-1, 3)), comm)
