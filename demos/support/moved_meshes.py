"""Measure a moved mesh against its first geometry, without the package's help."""

from itertools import combinations
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh
from scipy.spatial import KDTree

from .monitors import Field

# The triangles at a quadrilateral's corners.
_CORNER_TRIANGLES = [[0, 1, 2], [1, 3, 0], [3, 2, 1], [2, 0, 3]]


def _nearest(simplices: Any, points: Any) -> Any:
    """The distance from each point to its vertex, segment or triangle."""
    sides, offsets = simplices[:, 1:] - simplices[:, :1], points - simplices[:, 0]
    if not sides.shape[1]:
        return np.linalg.norm(offsets, axis=1)
    weights = np.linalg.solve(sides @ sides.mT, sides @ offsets[..., None])
    inside = (weights.min(axis=(1, 2)) >= 0) & (weights.sum(axis=(1, 2)) <= 1)
    faces = combinations(range(simplices.shape[1]), sides.shape[1])
    to_rim = np.min([_nearest(simplices[:, face], points) for face in faces], axis=0)
    return np.where(inside, np.linalg.norm(offsets - (weights * sides).sum(axis=1), axis=1), to_rim)


def _distances(points: Any, facets: Any) -> Any:
    """The distance from each point to the facets. All but the 200 largest may be too large."""
    tree, distances, some = KDTree(facets.mean(axis=1)), np.empty(len(points)), slice(None)
    # The nearest facet may be a long one, whose centre is far away.
    for count in (min(32, len(facets)), len(facets)):
        near = tree.query(points[some], np.arange(count) + 1)[1]
        pairs = _nearest(facets[near.ravel()], points[some].repeat(count, axis=0))
        distances[some] = pairs.reshape(-1, count).min(axis=1)
        some = np.argsort(distances)[-200:]
    return distances


class FirstMesh:
    """A mesh as it lies now, to compare it with later. All methods are collective."""

    def __init__(self, msh: mesh.Mesh) -> None:
        self._mesh, self._d, geometry = msh, msh.topology.dim, msh.geometry
        cells = geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap
        self._cells = cells[: msh.topology.index_map(self._d).size_local]
        self.x = geometry.x.copy()

    def corners(self, x: Any = None) -> Any:
        """Those of the owned cells, by cell, corner and axis. Not collective."""
        return (self._mesh.geometry.x if x is None else x)[self._cells, : self._d].astype(float)

    def _jacobians(self) -> Any:
        """Those of the map from the first mesh, in each simplex or at each corner of a cell."""
        now, then = self.corners(), self.corners(self.x)
        if now.shape[1] > self._d + 1:
            now, then = (x[:, _CORNER_TRIANGLES].reshape(-1, 3, 2) for x in (now, then))
        return np.linalg.solve(then[:, 1:] - then[:, :1], now[:, 1:] - now[:, :1])

    def flipped(self) -> int:
        """The number of simplices that are flipped, flat or not finite."""
        return int(self._mesh.comm.allreduce(np.sum(~(np.linalg.det(self._jacobians()) > 0))))

    def stretch(self) -> float:
        """The largest ratio of the singular values of the map from the first mesh."""
        values = np.linalg.svd(self._jacobians(), compute_uv=False)
        return float(
            self._mesh.comm.allreduce(np.max(values[:, 0] / values[:, -1], initial=1), MPI.MAX)
        )

    def integrals(self, f: Field, x: Any = None) -> Any:
        """That of f over each owned cell, by a rule of degree 40, or 12 in 3D. Not collective."""
        cell, corners = self._mesh.basix_cell(), self.corners(x)
        points, weights = basix.make_quadrature(cell, 40 if self._d == 2 else 12)
        basis = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(1, points)[..., 0]
        values = f((basis[0] @ corners).reshape(-1, self._d).T).reshape(-1, len(weights))
        # A simplex has one Jacobian.
        slopes = basis[1:, :1] if corners.shape[1] == self._d + 1 else basis[1:]
        return (
            values * np.abs(np.linalg.det(np.einsum("iqa,caj->cqij", slopes, corners)))
        ) @ weights

    def volumes(self, x: Any = None) -> Any:
        """Those of the owned cells. Not collective."""
        return self.integrals(lambda x: np.ones(x.shape[1]), x)

    def spread(self, monitor: Field, cells: Any = ...) -> float:
        """Deviation over mean, of the monitor's integral over a cell per first volume."""
        ratios = (self.integrals(monitor) / self.volumes(self.x))[cells]
        ratios = np.concatenate(self._mesh.comm.allgather(ratios))
        return float(ratios.std() / ratios.mean())

    def drift(self) -> float:
        """The Hausdorff distance between the first boundary and the present one, in first edges.

        It is sampled at the corners of the facets and at the midpoints of their edges, and divided
        by the mean edge of the first facet.
        """
        msh, d, topology = self._mesh, self._d, self._mesh.topology
        topology.create_connectivity(d - 1, d)
        topology.create_entity_permutations()
        nodes = mesh.entities_to_geometry(msh, d - 1, mesh.exterior_facet_indices(topology))
        then, now = (np.vstack(msh.comm.allgather(x[nodes, :d])) for x in (self.x, msh.geometry.x))
        edges = np.linalg.norm(then - np.roll(then, 1, axis=1), axis=2).mean(axis=1)
        worst = 0.0
        for one, other in ((then, now), (now, then)):
            points = np.hstack([one, (one + np.roll(one, 1, axis=1)) / 2])
            gaps = _distances(points.reshape(-1, d).astype(float), other.astype(float))
            worst = max(worst, np.max(gaps.reshape(len(one), -1) / edges[:, None]))
        return float(worst)
