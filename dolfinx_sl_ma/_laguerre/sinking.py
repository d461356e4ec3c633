"""How far a node must sink until its subgradient has a given volume.

Among some neighbours, the subgradient is the polytope {p : p·armⱼ ≤ riseⱼ + depth}. An *arm* leads
from the node to a neighbour, and the *rise* is that of the function along it. Neighbour j has the
*weight* ∂volume/∂riseⱼ: the area of its facet over the length of its arm.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import EPS, Floats, Indices
from .._base.jit import helper, kernel
from . import planar_cells, solid_cells
from .solid_cells import Polyhedron

# The error of a depth, over the half width of the box that is clipped.
_ROUNDING = 32 * EPS
# A Newton step below this fraction of the polytope's size is the last. It is 0 at the solution.
_LAST_STEP = 0.02
# Rises far beyond the usual range of 1, the lowest rise and the gap are cut. Otherwise their
# rounding would drown the others.
_STEEPEST = 10.0
# The first polytope has about this size at least, over the largest rise.
_LEAST_SIZE = 1e-6
# Bisection needs about half as many trials to reach the rounding error.
_MAX_TRIALS = 100


class Arms(NamedTuple):
    """Node i has the arms `vectors[starts[i]:starts[i + 1]]`, which surround it.

    Attributes:
        radii: For each node, a bound on the coordinates of the polytope whose facets all have the
            distance 1 from the origin.
    """

    starts: Indices
    vectors: Floats
    lengths: Floats
    radii: Floats


class Polytopes(NamedTuple):
    """The subgradients of some nodes.

    Attributes:
        depths: How far each node has sunk, or −inf if it stays above its floor.
        clipped_at: The depth, a little off that, to which the other fields belong.
        by_root: The derivative of the depth by the d-th root of the volume.
        weights: Those of all arms, scaled so that each node's add up to 1.
        vertices: Node i has those from row (d − 1)·`starts[i]` on. The other rows are NaN.
    """

    depths: Floats
    clipped_at: Floats
    volumes: Floats
    by_root: Floats
    weights: Floats
    vertices: Floats


class _Scratch(NamedTuple):
    """A polygon uses the polyhedron's vertices, and `sides` for the arm beyond each edge."""

    cell: Polyhedron
    sides: Indices
    excess: Floats
    weights: Floats


@helper
def _clip(
    scratch: _Scratch, arms: Arms, i: int, rises: Floats, depth: float, half_width: float
) -> int:
    """Clip a box by the arms of node i. Return the number of vertices."""
    cell, sides, excess, _ = scratch
    d, first = arms.vectors.shape[1], arms.starts[i]
    count = solid_cells.set_box(cell) if d == 3 else planar_cells.set_box(cell.vertices, sides)
    for k in range(count):
        for axis in range(d):
            cell.vertices[k, axis] = (2 * cell.vertices[k, axis] - 1) * half_width
    for j in range(first, arms.starts[i + 1]):
        is_cut = False
        for k in range(count):
            excess[k] = -rises[j] - depth
            for axis in range(d):
                excess[k] += cell.vertices[k, axis] * arms.vectors[j, axis]
            is_cut |= excess[k] > 0
        if is_cut and d == 2:
            count = planar_cells.clip(cell.vertices, sides, count, excess, j - first)
        elif is_cut:
            count = solid_cells.clip(cell, count, excess, j - first)
    return count


@helper
def _weigh(
    scratch: _Scratch, arms: Arms, i: int, count: int, rises: Floats, depth: float
) -> tuple[float, float]:
    """Set the weights of node i's arms. Return the volume, and the sum of the weights."""
    cell, sides, _, weights = scratch
    d, first, x = arms.vectors.shape[1], arms.starts[i], cell.vertices
    volume = total = 0.0
    for j in range(arms.starts[i + 1] - first):
        weights[j] = 0.0
    for edge in range(count if d == 2 else 3 * count):
        if d == 2:
            vertex, j, head = edge, sides[edge], edge + 1 if edge + 1 < count else 0
            area = x[head, 1] - x[vertex, 1], x[vertex, 0] - x[head, 0], 0.0
        else:
            vertex, j = edge // 3, cell.across[edge // 3, edge % 3]
            area = solid_cells.take_facet(cell, vertex, edge % 3)
        if j < 0:
            for axis in range(d):
                volume += area[axis] * (x[vertex, axis] - x[0, axis]) / d
            continue
        # A long, thin polytope's areas are inexact across their arms, but its heights are not.
        weight, height = 0.0, rises[first + j] + depth
        for axis in range(d):
            weight += area[axis] * arms.vectors[first + j, axis] / arms.lengths[first + j] ** 2
            height -= x[0, axis] * arms.vectors[first + j, axis]
        if weight > 0:
            weights[j] += weight
            total += weight
            volume += weight * height / d
    return volume, total


@helper
def _store(
    scratch: _Scratch, arms: Arms, i: int, count: int, total: float, found: Polytopes
) -> None:
    d, first, stop = arms.vectors.shape[1], arms.starts[i], arms.starts[i + 1]
    for j in range(first, stop):
        found.weights[j] = scratch.weights[j - first] / total
    for k in range((d - 1) * (stop - first)):
        for axis in range(d):
            coordinate = scratch.cell.vertices[k, axis] if k < count else np.nan
            found.vertices[(d - 1) * first + k, axis] = coordinate


@helper
def _steepest(arms: Arms, i: int, rises: Floats, depth: float) -> float:
    slope = 0.0
    for j in range(arms.starts[i], arms.starts[i + 1]):
        slope = max(slope, (rises[j] + depth) / arms.lengths[j])
    return slope


@helper
def _sink(
    scratch: _Scratch,
    arms: Arms,
    i: int,
    rises: Floats,
    root: float,
    floor: float,
    found: Polytopes,
) -> None:
    """Find the depth at which the volume of node i has this d-th `root`, by Newton's method.

    The root is concave in the depth. So each step leads to a lower bound, whose weights are a
    policy for Howard's algorithm. Where the polytope is empty, the bracket is halved.
    """
    d, lowest, spread = arms.vectors.shape[1], np.inf, 0.0
    for j in range(arms.starts[i], arms.starts[i + 1]):
        lowest = min(lowest, rises[j])
        spread = max(spread, abs(rises[j]) + root * arms.lengths[j])
    below_g = abs(floor) if math.isfinite(floor) else 0.0
    limit = _STEEPEST * (1 + abs(lowest) + root + below_g)
    spread = min(spread, limit)
    # At the upper end the polytope holds a ball whose radius is the root.
    too_small, too_large = -2 * spread, 2 * spread + EPS
    # At the solution a polytope without volume is a point, which has no weights.
    start = max(_LEAST_SIZE * spread - root, 0.0)
    depth = floor if floor > too_small else start
    for trial in range(_MAX_TRIALS):
        half_width = 2 * arms.radii[i] * min(_steepest(arms, i, rises, depth), limit)
        rounding = _ROUNDING * (half_width + spread) + EPS**2
        count = _clip(scratch, arms, i, rises, depth, half_width)
        volume, total = _weigh(scratch, arms, i, count, rises, depth)
        present = volume ** (1 / d) if volume > 0 and total > 0 else 0.0
        if present > root:
            too_large = depth
        else:
            too_small = depth
        if too_large <= floor:
            found.depths[i] = -np.inf
            return
        if present > 0:
            by_root = d * volume / (present * total)
            bound = depth + (root - present) * by_root
            # A tiny polytope has inexact weights, so it must do better than by rounding.
            if bound > found.depths[i] + rounding:
                found.depths[i], found.clipped_at[i] = bound, depth
                found.volumes[i], found.by_root[i] = volume, by_root
                _store(scratch, arms, i, count, total, found)
            if abs(root - present) < _LAST_STEP * root:
                return
        if too_large - max(found.depths[i], too_small) < 2 * rounding and found.depths[i] > -np.inf:
            return
        depth = start if trial == 0 and depth < start else found.depths[i] + rounding
        if not too_small < depth < too_large:
            depth = (too_small + too_large) / 2 if found.depths[i] > -np.inf else too_large


@kernel
def _sink_all(
    scratch: _Scratch, arms: Arms, chosen: Indices, rises: Floats, aims: Floats, found: Polytopes
) -> None:
    """`aims` holds the roots, and then the floors."""
    for i in chosen:
        if math.isfinite(aims[0, i] + rises[arms.starts[i] : arms.starts[i + 1]].sum()):
            _sink(scratch, arms, i, rises, aims[0, i], aims[1, i], found)


@kernel
def _measure_all(scratch: _Scratch, arms: Arms, rises: Floats, found: Polytopes) -> None:
    for i in range(len(arms.radii)):
        count = _clip(scratch, arms, i, rises, 0.0, arms.radii[i] * _steepest(arms, i, rises, 0.0))
        found.volumes[i], total = _weigh(scratch, arms, i, count, rises, 0.0)
        _store(scratch, arms, i, count, total, found)


def _allocated(arms: Arms) -> tuple[_Scratch, Polytopes]:
    room = solid_cells.max_vertices(int(np.diff(arms.starts).max(initial=0)))
    cell = Polyhedron(np.empty((room, 3)), *np.empty((2, room, 3), np.int64))
    scratch = _Scratch(cell, np.empty(room, np.int64), np.empty(room), np.empty(room))
    count, (size, d) = len(arms.radii), arms.vectors.shape
    clipped_at, volumes, by_root = np.zeros((3, count))
    depths, vertices = np.full(count, -np.inf), np.full(((d - 1) * size, d), np.nan)
    return scratch, Polytopes(depths, clipped_at, volumes, by_root, np.zeros(size), vertices)


def sunk(
    arms: Arms,
    rises: Floats,
    roots: Floats,
    floors: Floats | None = None,
    chosen: Indices | None = None,
) -> Polytopes:
    """Sink all nodes, or the `chosen` ones, until their volumes have these d-th `roots`.

    A depth below a node's floor is not sought. Each is convex in the rises.
    """
    scratch, found = _allocated(arms)
    aims = np.array([roots, np.full(len(roots), -np.inf) if floors is None else floors])
    _sink_all(
        scratch, arms, np.arange(len(roots)) if chosen is None else chosen, rises, aims, found
    )
    return found


def measured(arms: Arms, rises: Floats) -> Polytopes:
    """The subgradients for these positive rises as they are, cut to the arms' radii."""
    scratch, found = _allocated(arms)
    _measure_all(scratch, arms, rises, found)
    return found
