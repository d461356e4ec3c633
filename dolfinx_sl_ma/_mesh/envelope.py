"""The convex envelope of heights at some sites, as seen from a point within the domain.

It is the least mean of heights whose sites have that point as their mean, and the simplex method
finds it: the site that lies furthest below a simplex's plane takes the place of one of its corners.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import EPS, Floats, Indices
from .._base.jit import helper, kernel
from .legendre import Queries, raise_maxima, sees
from .marching import TILT, Vector, coordinates, minus, position
from .sight import Sight
from .site_tree import MAX_DEPTH, SiteTree

# The first simplex has corners that are no sites, and lie so many times the heights' range above.
_HIGH = 1e6
_MAX_PIVOTS = 200
# A smaller barycentric coordinate is rounding error.
_NEGLIGIBLE = 1e-11


class _Simplex(NamedTuple):
    """The corners' positions, their heights, and their sites or -1. `cell` lists them."""

    points: Floats
    heights: Floats
    sites: Indices
    cell: Indices


@helper
def _set_plane(simplex: _Simplex, x: Vector, slopes: Floats) -> float:
    """Put the slope of the simplex's plane in the first row of `slopes`. Return x·slope − plane.

    That is raised by its rounding error, or a corner could seem to lie below its own plane.
    """
    level, size, axes = 0.0, 0.0, ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    for axis in range(slopes.shape[1]):
        weights, rates = coordinates(simplex.points, simplex.cell, 0, x, axes[axis])
        slopes[0, axis] = 0.0
        for k in range(len(simplex.heights)):
            slopes[0, axis] += rates[k] * simplex.heights[k]
            size += abs(rates[k] * simplex.heights[k]) * (1 + abs(x[axis]))
            level -= weights[k] * simplex.heights[k] * (axis == 0)
        level += slopes[0, axis] * x[axis]
    return level + 16 * EPS * size


@helper
def _pivot(simplex: _Simplex, x: Vector, tree: SiteTree, site: int) -> None:
    """Make a site a corner, in place of the one without which the simplex still holds x."""
    arm = minus(position(tree.sites, site), x)
    weights, rates = coordinates(simplex.points, simplex.cell, 0, x, arm)
    leaving, least = 0, np.inf
    for k in range(len(simplex.heights)):
        at_site = weights[k] + rates[k]
        if at_site > _NEGLIGIBLE and weights[k] < least * at_site:
            leaving, least = k, weights[k] / at_site
    simplex.heights[leaving], simplex.sites[leaving] = tree.heights[site], site
    for axis in range(simplex.points.shape[1]):
        simplex.points[leaving, axis] = tree.sites[site, axis]


@helper
def _first_below(tree: SiteTree, sight: Sight, query: Queries, sites: Indices) -> int:
    """The first of some sites that is in sight and below the query's plane, or -1."""
    for site in sites:
        value = -tree.heights[site]
        for axis in range(tree.sites.shape[1]):
            value += tree.sites[site, axis] * query.slopes[0, axis]
        if value > query.maxima[0] and sees(sight, query.eyes, 0, site):
            return int(site)
    return -1


@kernel
def lowest_simplices(
    tree: SiteTree, sight: Sight, points: Floats, tolerance: float
) -> tuple[Indices, Floats]:
    """For each point, the sites and weights that give the envelope to within the tolerance.

    The sites have a size of about 1. The weights are NaN if those in sight do not surround a point.
    Each point first tries the sites of the one before.
    """
    d = points.shape[1]
    corners, weights = np.zeros((len(points), d + 1), np.int64), np.zeros((len(points), d + 1))
    cell = np.arange(d + 1).astype(np.int32).reshape(1, d + 1)
    simplex = _Simplex(np.empty((d + 1, d)), np.empty(d + 1), np.empty(d + 1, np.int64), cell)
    query = Queries(np.arange(2), np.empty((1, d)), np.empty(1), np.full((1, d + 1), np.inf))
    found, stack, leaf = np.empty(1, np.int64), np.empty(MAX_DEPTH, np.int64), len(tree.boxes) // 2
    high = tree.heights.max() + _HIGH * (tree.heights.max() - tree.heights.min() + tolerance)
    for i in range(len(points)):
        x = position(points, i)
        # On a line through two sites, as on any grid, the pivots could go round in circles.
        beside = x[0] + 1e-3 * TILT[0], x[1] + 1e-3 * TILT[1], x[2] + 1e-3 * TILT[2] * (d == 3)
        for k in range(d + 1):
            simplex.heights[k], simplex.sites[k] = high, -1
            for axis in range(d):
                query.eyes[0, axis] = x[axis]
                simplex.points[k, axis] = x[axis] + (k == axis) - (k == d)
        for _ in range(_MAX_PIVOTS):
            query.maxima[0] = _set_plane(simplex, x, query.slopes) + tolerance
            found[0] = _first_below(tree, sight, query, corners[max(i - 1, 0)])
            if found[0] < 0:
                leaf = raise_maxima(tree, sight, query, 0, found, stack, leaf)
            if found[0] < 0:
                break
            _pivot(simplex, beside, tree, found[0])
        at_point = coordinates(simplex.points, cell, 0, x, x)[0]
        for k in range(d + 1):
            if at_point[k] > _NEGLIGIBLE:
                corners[i, k] = max(simplex.sites[k], 0)
                weights[i, k] = at_point[k] if simplex.sites[k] >= 0 else np.nan
    return corners, weights
