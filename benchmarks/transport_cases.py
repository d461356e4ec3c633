"""The transport problems on which we meet the peers, and how an answer to them is judged."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.cbook import get_sample_data
from scipy.spatial import KDTree
from scipy.stats import qmc, truncnorm

from dolfinx_sl_ma import Picture, PointMasses
from support import gmsh_meshes, transports

_SQUARE = np.array([(0.0, 0.0), (1.0, 1.0)])


class Density(NamedTuple):
    """A callable, and the lowest and highest corner of a box outside which it counts as 0."""

    at: Callable[[Any], Any]
    box: Any


class Answer(NamedTuple):
    """Points x of the source and their images y, both of shape (n, 2), and W₂.

    `chosen` is the one of the two that the method was given: its nodes, or its point masses.
    """

    x: Any
    y: Any
    chosen: Any
    distance: float


def _square(side: int) -> mesh.Mesh:
    return mesh.create_unit_square(MPI.COMM_SELF, side, side)


class Case(NamedTuple):
    """Two measures, what is known of the solution, and our mesh by the cells across it.

    `exact` is the map at points of shape (2, n), or for `PointMasses` an array of the centroids.
    """

    source: Density
    target: Density | PointMasses
    exact: Any = None
    distance: float | None = None
    make_mesh: Callable[[int], mesh.Mesh] = _square


def _uniform(x: Any) -> Any:
    return np.ones(x.shape[1])


def gaussians() -> Case:
    """Smooth and positive, between two boxes."""
    known = transports.gaussians(2)
    source, target, corners = (known.data[key] for key in ("source", "target", "target_domain"))
    box = np.array([corners.min(axis=0), corners.max(axis=0)])
    distance = transports.gaussians_distance(2)
    return Case(Density(source, _SQUARE), Density(target, box), known.map, distance)


def step() -> Case:
    """From a uniform square to one that is 20 times as dense on the left."""
    edge = 2**0.5 - 1  # On no method's grid.
    left = 20 * edge / (19 * edge + 1)
    return Case(
        Density(_uniform, _SQUARE),
        Density(lambda y: np.where(y[0] < edge, 20.0, 1.0), _SQUARE),
        lambda x: np.array([np.interp(x[0], [0, left, 1], [0, edge, 1]), x[1]]),
        (left - edge) / 3**0.5,
    )


def annulus() -> Case:
    """From the unit disc to the annulus ½ < r < 1. The map tears at the centre."""

    def ring(inner: float) -> Density:
        return Density(
            lambda x: 1.0 * (inner <= (r := np.hypot(*x[:2]))) * (r <= 1), 2 * _SQUARE - 1
        )

    def stretched(r: Any) -> Any:
        return np.sqrt(0.25 + 0.75 * r**2)

    radii = (np.arange(10**6) + 0.5) / 10**6
    return Case(
        ring(0),
        ring(0.5),
        lambda x: x * stretched(np.hypot(*x)) / np.hypot(*x),
        float(np.average((stretched(radii) - radii) ** 2, weights=radii) ** 0.5),
        lambda side: gmsh_meshes.disc(2 / side, MPI.COMM_SELF),
    )


def photograph() -> Case:
    """From a uniform square to the upper 512² pixels of a photograph. No solution is known."""
    grey = Picture.open(get_sample_data("grace_hopper.jpg", asfileobj=False)).values
    return Case(Density(_uniform, _SQUARE), Density(Picture(grey[:512]), _SQUARE))


def points(side: int) -> Case:
    """From a Gaussian to side² points on an uneven grid, whose unequal masses are a product.

    The regions are then rectangles, between quantiles of the Gaussian's two factors.
    """
    rng, means, deviations = np.random.default_rng(0), (0.4, 0.55), (0.3, 0.35)
    factors, squares = [], 0.0
    for mean, deviation in zip(means, deviations, strict=True):
        y = (np.arange(side) + rng.uniform(0.2, 0.8, side)) / side
        masses = rng.uniform(1, 2, side)
        masses /= masses.sum()
        whole = truncnorm(-mean / deviation, (1 - mean) / deviation, mean, deviation)
        cuts = (whole.ppf(np.r_[0, masses.cumsum()[:-1], 1]) - mean) / deviation
        centroids, variances = truncnorm.stats(cuts[:-1], cuts[1:], mean, deviation)
        squares += masses @ (variances + (centroids - y) ** 2)
        factors.append((y, masses, centroids))
    y, masses, centroids = (
        np.reshape(np.meshgrid(*pair), (2, -1)).T for pair in zip(*factors, strict=True)
    )

    def source(x: Any) -> Any:
        return np.exp(-(((x[:2].T - means) / deviations) ** 2).sum(axis=1) / 2)

    target = PointMasses(y, masses.prod(axis=1))
    return Case(Density(source, _SQUARE), target, centroids, squares**0.5)


def map_at(answer: Answer, x: Any) -> Any:
    """An answer's map at any points of shape (n, 2): the nearest pair, and the slope there.

    The slope is fitted to the pair's eight neighbours. Unlike a triangulation, that also serves
    between the outermost pairs and the boundary.
    """
    nearest = KDTree(answer.x).query(x)[1]
    used, index = np.unique(nearest, return_inverse=True)
    neighbours = KDTree(answer.chosen).query(answer.chosen[used], k=9)[1]
    dx, dy = (z[neighbours] - z[used, None] for z in (answer.x, answer.y))
    slopes = np.linalg.pinv(dx) @ dy
    return answer.y[nearest] + np.einsum("ni,nij->nj", x - answer.x[nearest], slopes[index])


def samples(source: Density) -> tuple[Any, Any]:
    """The points at which all maps are judged, and the source there."""
    x = qmc.scale(qmc.Halton(2, scramble=False).random(2**15 + 1)[2:], *source.box)
    weights = source.at(x.T)
    return x[weights > 0], weights[weights > 0]


def mean_error(answer: Answer, case: Case) -> float:
    """The mean distance from the exact map, or from the exact centroids, weighted with the mass.

    A map is not judged at the method's own points, where a few of them may happen to be exact.
    """
    if isinstance(case.target, PointMasses):
        errors, weights = answer.x - case.exact, case.target.masses
    else:
        x, weights = samples(case.source)
        errors = map_at(answer, x) - case.exact(x.T).T
    return float(np.average(np.linalg.norm(errors, axis=1), weights=weights))
