"""Convex polytopes, as the hulls of points that are distributed over the ranks."""

import math

from mpi4py import MPI

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from .._base.arrays import EPS, Floats, Indices, Mask
from .geometry import measures
from .linear_maxima import exceeds, maxima, oriented_boxes

# A hull is flat if it is thinner than this fraction of its length.
_FLAT = 1e-9
_PROJECTIONS = 3  # How often a point outside is projected onto the plane of a facet.


def _hull_vertices(points: Floats) -> Floats:
    """The vertices of the points' convex hull, or all points if the hull is flat."""
    try:
        return points[ConvexHull(points - points[:1]).vertices]
    except (QhullError, ValueError):
        return points


class Polytope:
    """The convex hull of all ranks' points. Construction is collective, and refuses a flat hull.

    Attributes:
        centre: The centre of mass. All other points, also in methods, are relative to it.
        normals: The outer unit normals of the facets.
        levels: The distances of the facets' planes from the centre.
        ridges: The pairs of adjacent facets.
        covariance: The covariance matrix of the uniform distribution on the polytope.
    """

    def __init__(self, comm: MPI.Comm, points: Floats) -> None:
        d = points.shape[1]
        points = np.unique(np.concatenate(comm.allgather(_hull_vertices(points))), axis=0)
        if len(points) <= d:
            raise ValueError(f"it needs at least {d + 1} points")
        middle = points.mean(axis=0)
        sizes = np.linalg.svd(points - middle, compute_uv=False)
        noise = 4 * np.finfo(float).eps * np.abs(points).max() * math.sqrt(len(points))
        if sizes[-1] <= _FLAT * sizes[0] + noise:
            raise ValueError(f"its points do not span {d} dimensions")
        hull = ConvexHull((points - middle) / sizes[0])

        # The cones from the middle over the facets fill the hull.
        cones = np.pad(points[hull.simplices] - middle, ((0, 0), (0, 1), (0, 0)))
        volumes, sums = measures(cones), cones.sum(axis=1)
        self.volume = float(volumes.sum())
        shift = volumes @ sums / ((d + 1) * self.volume)
        squares = np.einsum("c,cki,ckj->ij", volumes, cones, cones) + (volumes * sums.T) @ sums
        second_moment = squares / ((d + 1) * (d + 2) * self.volume)
        self.covariance: Floats = second_moment - np.outer(shift, shift)
        self.centre: Floats = middle + shift
        self.vertices: Floats = points[hull.vertices] - self.centre
        # Qhull cuts the facets into simplices. Merge those that have the same normal.
        rounded = hull.equations[:, :d].round(10)
        _, distinct, facet = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
        self.normals: Floats = np.ascontiguousarray(hull.equations[distinct, :d])
        self._vertex_tree = oriented_boxes(self.vertices)
        self.levels = self.support(self.normals)
        pairs = np.column_stack([np.repeat(facet, d), facet.ravel()[hull.neighbors].ravel()])
        self.ridges: Indices = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)
        # Levels in units of the size are comparable to normals. A power of 2 causes no rounding.
        self._size = 2.0 ** math.ceil(math.log2(self.levels.max()))
        self._plane_tree = oriented_boxes(
            np.column_stack([-self.levels / self._size, self.normals])
        )
        self._polar_tree = oriented_boxes(self.normals / self.levels[:, None])

    def support(self, directions: Floats) -> Floats:
        """The support function: the maximum of e·y over the polytope, for each direction e."""
        return maxima(self._vertex_tree, directions)[0]

    def contains(self, points: Floats) -> Mask:
        """Whether each point lies in the polytope or, up to rounding, on its boundary."""
        rounding = 16 * EPS * (np.abs(self.centre).max() + np.abs(self.vertices).max())
        outside = exceeds(self._plane_tree, self._homogeneous(points, 0.0), rounding)
        return ~outside & np.isfinite(points).all(axis=1)

    def _homogeneous(self, points: Floats, margin: float) -> Floats:
        """Coordinates whose product with a plane of the tree is the distance beyond that plane."""
        return np.column_stack([np.full(len(points), (1 - margin) * self._size), points])

    def excess(self, points: Floats, margin: float = 0.0) -> tuple[Floats, Floats]:
        """Each point's largest signed distance beyond a facet's plane, and that facet's normal.

        The polytope is first shrunk by the fraction `margin`.
        """
        excess, facets = maxima(self._plane_tree, self._homogeneous(points, margin))
        return excess, self.normals[facets]

    def clipped(self, points: Floats, margin: float = 0.0) -> Floats:
        """Move outside points to the nearby boundary of the polytope, shrunk by `margin`."""
        points, outside = points.copy(), np.arange(len(points))
        for _ in range(_PROJECTIONS):
            excess, facets = maxima(self._plane_tree, self._homogeneous(points[outside], margin), 0)
            outside, beyond = outside[excess > 0], excess > 0
            points[outside] -= excess[beyond, None] * self.normals[facets[beyond]]
        # In a sharp corner projections converge slowly, so finish by scaling towards the centre.
        gauge = maxima(self._polar_tree, points[outside] / (1 - margin), floor=1)[0]
        points[outside] /= gauge[:, None]
        return points
