"""Cut a boundary at its corners, edges, junctions and tags, into pieces on which nodes may slide.

A piece is a curve of segments, or in 3D also a surface of triangles.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices, Mask
from .._base.jit import kernel
from .._mesh.marching import position
from .._mesh.nearest import on_triangle
from .._mesh.topology import cells_around_nodes, components

# Where a boundary turns by more than this, it has a corner or an edge.
_SHARP = math.radians(20)
# A slighter bend is a corner too, like the foot of a ramp, if both its sides are flat and have so
# many inner nodes.
_FLAT_NODES = 7


class Pieces(NamedTuple):
    """A boundary's pieces, as plain arrays.

    Attributes:
        simplices: The three nodes of each triangle. A segment repeats its second one.
        of_simplices: The piece of each.
        offsets: Where each node's simplices start in `star`.
        star: The simplices around each node, one node after the other.
        of_nodes: The piece within which each node may move, or -1 for a corner.
        is_bent: Whether that piece bends at the node.
        cuts: A number for each face at which the boundary is cut.
    """

    simplices: Indices
    of_simplices: Indices
    offsets: Indices
    star: Indices
    of_nodes: Indices
    is_bent: Mask
    cuts: Indices


def _faces(simplices: Indices) -> tuple[Indices, Indices, Indices, Indices]:
    """The simplices' faces, the first and the last simplex at each, and how many there are."""
    corners = simplices.shape[1]
    faces = np.sort(simplices[:, list(combinations(range(corners), corners - 1))], axis=2)
    faces = faces.reshape(-1, corners - 1)
    order = np.lexsort(faces.T)
    starts = np.flatnonzero(np.diff(faces[order], axis=0, prepend=-1).any(axis=1))
    counts = np.diff(starts, append=len(faces))
    first, last = order[starts], order[starts + counts - 1]
    return faces[first], first // corners, last // corners, counts


def _turns(x: Floats, faces: Indices, first: Indices, second: Indices) -> tuple[Floats, Floats]:
    """The angle by which two simplices turn at each face, and the lesser of their heights on it."""
    directions, heights = [], []
    for simplices in (first, second):
        apex = x[simplices.sum(axis=1) - faces.sum(axis=1)] - x[faces[:, 0]]
        for side in (x[faces[:, 1:]] - x[faces[:, :1]]).transpose(1, 0, 2):
            apex = apex - side * ((apex * side).sum(axis=1) / (side * side).sum(axis=1))[:, None]
        heights.append(np.linalg.norm(apex, axis=1))
        directions.append(apex / heights[-1][:, None])
    chords = np.linalg.norm(directions[0] + directions[1], axis=1)
    return 2 * np.arcsin(np.minimum(chords / 2, 1)), np.minimum(*heights)


def _inner_nodes(simplices: Indices, parts: Indices, rims: Indices) -> Indices:
    """For each simplex, how many nodes of its part are not among the nodes `rims`."""
    part_of_node = np.full(simplices.max(initial=0) + 1, -1)
    part_of_node[simplices] = parts[:, None]
    part_of_node[rims] = -1
    return np.bincount(part_of_node[part_of_node >= 0], minlength=len(simplices))[parts]


def cut_into_pieces(
    x: Floats,
    facets: Indices,
    labels: Indices,
    allowed: Floats,
    rounding: float,
    kept: tuple[Pieces, Mask] | None = None,
) -> Pieces:
    """Cut facets, each with a row of labels, whose nodes lie at x to within `rounding`.

    The moved facets will be `allowed` to be so far from each node. `kept` may give earlier
    pieces, and mark the nodes at which their cuts stay as they are.
    """
    of_nodes, is_bent = np.full(len(x), -1), np.zeros(len(x), bool)
    simplices, padded, numbers, cuts, count = facets, [], [], [], 0
    # The faces at which simplices are cut apart are the simplices of the next dimension down.
    for dimension in range(x.shape[1] - 1, 0, -1):
        faces, one, other, valence = _faces(simplices)
        angles, heights = _turns(x, faces, simplices[one], simplices[other])
        is_cut = (valence != 2) | (labels[one] != labels[other]).any(axis=1) | (angles > _SHARP)
        # While nodes slide past a bend, their facet misses it by up to angle · height / 4.
        is_cut |= angles * heights / 4 > allowed[faces].min(axis=1)
        bends = angles * heights > 4 * rounding
        flat = ~is_cut & ~bends
        sizes = _inner_nodes(
            simplices, components(one[flat], other[flat], len(simplices)), faces[~flat]
        )
        is_cut |= bends & (np.minimum(sizes[one], sizes[other]) >= _FLAT_NODES)
        names = faces[:, 0].astype(np.int64) * len(x) + faces[:, -1]
        if kept is not None:
            is_cut = np.where(kept[1][faces].any(axis=1), np.isin(names, kept[0].cuts), is_cut) | (
                valence != 2
            )
        cuts.append(names[is_cut])
        pieces = count + components(one[~is_cut], other[~is_cut], len(simplices))
        of_nodes[simplices], is_bent[simplices] = pieces[:, None], False
        is_bent[faces[bends & ~is_cut]] = True
        # Two surfaces may also touch in a single node.
        touching = simplices[of_nodes[simplices] != pieces[:, None]]
        of_nodes[touching] = of_nodes[faces[is_cut]] = -1
        padded.append(simplices[:, [0, 1, dimension]])
        numbers.append(pieces)
        count += len(simplices)
        simplices, labels = faces[is_cut], np.empty((is_cut.sum(), 0), np.int64)
    everything = np.ascontiguousarray(np.vstack(padded), np.int32)
    stars = cells_around_nodes(everything, len(x))
    of_simplices = np.concatenate(numbers).astype(np.int64)
    return Pieces(
        everything, of_simplices, *stars, of_nodes, is_bent & (of_nodes >= 0), np.concatenate(cuts)
    )


@kernel
def nearest_on_pieces(
    pieces: Pieces, x: Floats, nodes: Indices, targets: Floats, starts: Indices
) -> tuple[Indices, Floats]:
    """For each of the `nodes`, the point of its piece that is nearest to its target.

    The pieces lie at x. Each search goes downhill from the node in `starts`, so it never jumps
    across a gap. Returns the nodes of each point's simplex, and their weights.
    """
    corners, weights = np.empty((len(nodes), 3), np.int64), np.empty((len(nodes), 3))
    for i in range(len(nodes)):
        target, least, last = position(targets, i), np.inf, np.inf
        corners[i], weights[i] = starts[i], 1 / 3
        while least < last or least == np.inf:
            last = least
            for node in (corners[i, 0], corners[i, 1], corners[i, 2]):
                for simplex in pieces.star[pieces.offsets[node] : pieces.offsets[node + 1]]:
                    if pieces.of_simplices[simplex] != pieces.of_nodes[nodes[i]]:
                        continue
                    a, b, c = pieces.simplices[simplex]
                    square, s, t = on_triangle(
                        position(x, a), position(x, b), position(x, c), target
                    )
                    if square < least:
                        least = square
                        corners[i, 0], corners[i, 1], corners[i, 2] = a, b, c
                        weights[i, 0], weights[i, 1], weights[i, 2] = 1 - s - t, s, t
            if least == np.inf:  # The target is not finite.
                break
    return corners, weights
