"""Make boundary values convex along the flat parts of the boundary, as any convex function is."""

import numpy as np
from scipy.spatial import ConvexHull

from .._base.arrays import Floats, Indices, Mask
from .._base.parallel import shared_errors
from .._mesh.nodes import Nodes
from .._mesh.topology import components

# The most products of a node and a plane that are formed at once.
_BATCH = 2**22


def _flat_parts(x: Floats, facets: Indices, rounding: float) -> Indices:
    """A label for each facet, the same for those that are joined within a line or a plane."""
    d = facets.shape[1]
    sides = np.sort([np.delete(facets, k, axis=1) for k in range(d)], axis=2).reshape(-1, d - 1)
    order = np.lexsort(sides.T)
    shared = np.flatnonzero((sides[order[1:]] == sides[order[:-1]]).all(axis=1))
    (k, first), (j, second) = (np.divmod(order[shared + i], len(facets)) for i in (0, 1))
    origin = x[sides[order[shared], 0]]
    along = x[sides[order[shared], 1:]] - origin[:, None]
    apexes = (x[facets[first, k]] - origin)[:, None], (x[facets[second, j]] - origin)[:, None]
    edges = np.concatenate([along, *apexes], axis=1)
    lengths = np.linalg.norm(edges, axis=2)
    bound = 8 * rounding * lengths.prod(axis=1) / lengths.min(axis=1)
    # At the tip of a slit two facets lie in one plane too, but on the same side.
    one, other = (np.concatenate([along, apex], axis=1) for apex in apexes)
    is_flat = (np.abs(np.linalg.det(edges)) <= bound) & (np.linalg.det(one @ other.mT) < 0)
    return components(first[is_flat], second[is_flat], len(facets))


def _lower_hull(x: Floats, values: Floats, facets: Indices) -> Floats:
    """The convex envelope of values on flat facets. If those are not convex, the values again."""
    y = np.linalg.svd(x - x.mean(axis=0), full_matrices=False).U[:, :-1]
    heights = values - y @ (y.T @ values)
    span = np.ptp(heights)
    if y.shape[1] == 2:
        area = np.abs(np.linalg.det(y[facets[:, 1:]] - y[facets[:, :1]])).sum() / 2
        span *= area > (1 - 1e-6) * ConvexHull(y).volume
    if span == 0:
        return values
    heights = (heights - heights.min()) / span
    lid = np.append(np.zeros(y.shape[1]), 2)  # With it the hull is never flat.
    hull = ConvexHull(np.vstack([np.column_stack([y, heights]), lid]))
    is_lower = (hull.equations[:, -2] < -1e-9) & (hull.simplices < len(y)).all(axis=1)
    planes = -hull.equations[is_lower] / hull.equations[is_lower, -2:-1]
    above: Mask = np.ones(len(y), bool)
    above[hull.simplices[is_lower]] = False
    batches = np.array_split(y[above], 1 + above.sum() * len(planes) // _BATCH)
    lowest = np.concatenate([(b @ planes[:, :-2].T + planes[:, -1]).max(axis=1) for b in batches])
    convex = values.copy()
    convex[above] -= span * np.maximum(heights[above] - lowest, 0)
    return convex


def boundary_envelope(nodes: Nodes, g: Floats) -> Floats:
    """Lower `g`, at the owned nodes, to its envelope on each straight side or face. Collective.

    Every rank holds the whole boundary for that.
    """
    own, local = nodes.facets.nodes, nodes.with_ghosts(g)
    parts = nodes.comm.allgather((nodes.global_index[own], nodes.points[own], local[own]))
    numbers, x, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    numbers, first, facets = np.unique(numbers, return_index=True, return_inverse=True)
    x, values = x.reshape(-1, nodes.dimension)[first], values.ravel()[first]
    facets, convex = facets.reshape(-1, nodes.dimension), values.copy()
    with shared_errors(nodes.comm):
        labels = _flat_parts(x, facets, nodes.rounding_error(x).max())
        for part in np.split(facets[np.argsort(labels)], np.cumsum(np.bincount(labels))[:-1]):
            if len(part) > 1:
                some, renumbered = np.unique(part, return_inverse=True)
                hull = _lower_hull(x[some], values[some], renumbered.reshape(part.shape))
                convex[some] = np.minimum(convex[some], hull)
    result, owned = g.copy(), np.flatnonzero(nodes.boundary)
    result[owned] = convex[np.searchsorted(numbers, nodes.global_index[owned])]
    return result
