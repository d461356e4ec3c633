"""The mean of det, weighted by each node's hat function φ: ∫ det·φ / ∫ φ.

The values at the nodes overrate a peak's flanks as they underrate its top. Mending one of the two
errors alone would lose mass, so all cells are integrated if any is.
"""

from collections.abc import Callable

import numpy as np

from .._base.arrays import Floats, Indices, Mask
from .._base.parallel import anywhere, shared_errors, warn_everywhere
from .._mesh.nodes import Nodes
from .._mesh.overlaps import overlaps
from .peaks import ROUGH, CellValues, Roughness
from .quadrature import children, gauss_rule, subdivision

# From owned cells and barycentric coordinates, by cell, point and corner, to det. Not collective.
CellSampler = Callable[[Indices, Floats], Floats]

# A simplex is split while that changes its integral by this fraction of the cell's.
_TOLERANCE = 2e-3
_MAX_SPLITS, _MAX_SIMPLICES, _CELLS_PER_BATCH = 30, 2**17, 2**8
# The shells around a pole have a finite sum if each third of the splits adds less than this
# fraction of what the one before has added.
_SUMMABLE = 0.8
# A limit at a node is taken this fraction of the way into a cell.
_BESIDE = 1e-6


def _adaptively(
    sample: CellSampler, cells: Indices, d: int, least: float, first_splits: int
) -> tuple[Floats, Mask]:
    """The mean over each cell of det times each barycentric coordinate, or NaN if there is none.

    The mask marks the cells in which that is because of a pole without a finite integral.
    """
    (rule, weights), split = gauss_rule(d), children(d)

    def integrals(owners: Indices, corners: Floats, depth: int) -> Floats:
        hats = rule @ corners
        masses = np.maximum(sample(cells[owners], hats), 0) * weights / 2.0 ** (d * depth)
        return np.asarray(np.einsum("sq,sqi->si", masses, hats))

    corners = subdivision(d, first_splits)
    owners = np.repeat(np.arange(len(cells)), len(corners))
    corners = np.tile(corners, (len(cells), 1, 1))
    parts = integrals(owners, corners, first_splits)
    means, thirds = (
        parts.reshape(len(cells), -1, d + 1).sum(axis=1),
        np.zeros((3, len(cells), d + 1)),
    )
    for depth in range(first_splits + 1, _MAX_SPLITS + 1):
        if not 0 < len(owners) <= _MAX_SIMPLICES:
            owners = owners[:0]
            break
        corners = (split @ corners[:, None]).reshape(-1, d + 1, d + 1)
        finer = integrals(np.repeat(owners, len(split)), corners, depth)
        sums = finer.reshape(len(owners), -1, d + 1).sum(axis=1)
        np.add.at(means, owners, sums - parts)
        bounds = _TOLERANCE * np.maximum(means.sum(axis=1), least)[owners]
        again = np.abs(sums - parts).sum(axis=1) > bounds
        np.add.at(thirds[3 * (depth - 1) // _MAX_SPLITS], owners[~again], sums[~again])
        again = np.repeat(again, len(split))
        owners, corners, parts = np.repeat(owners, len(split))[again], corners[again], finer[again]

    # What is left lies around a strong pole. Its shells form a geometric series.
    poles, is_infinite = np.unique(owners), np.zeros(len(cells), bool)
    ratios = (thirds[2, poles].sum(axis=1) / thirds[1, poles].sum(axis=1))[:, None]
    means[poles] = thirds[:, poles].sum(axis=0) + thirds[2, poles] * ratios / (1 - ratios)
    is_infinite[poles] = ~(ratios[:, 0] < _SUMMABLE)
    means[is_infinite | ~np.isfinite(means).all(axis=1)] = np.nan
    return means, is_infinite


def _at_nodes(nodes: Nodes, det: Floats, means: Floats) -> Floats:
    """Add up the cells' `means`. Where those are NaN, the nodes' `det` stands in. Collective."""
    known = np.flatnonzero(~np.isnan(means[:, 0]))
    sizes, places = nodes.cell_sizes[known, None], nodes.dofs[known].ravel()
    masses, covered = (
        nodes.combined(np.bincount(places, parts.ravel(), len(nodes.x)))[: nodes.num_owned]
        for parts in (sizes * means[known], np.repeat(sizes / means.shape[1], means.shape[1]))
    )
    rest = 1 - covered / nodes.lumped_mass
    return np.asarray(masses / nodes.lumped_mass + np.where(rest > 1e-9, det, 0) * rest)


def integrated(
    nodes: Nodes, det: Floats, values: CellValues, cells: Roughness, sample: CellSampler
) -> Floats:
    """The hat means at the owned nodes, of a function that has the values `det` there. Collective.

    In the cells that are both rough and singular, those values stand for the function.
    """
    d, least = nodes.dimension, nodes.mean(np.where(np.isfinite(det), det, 0))
    # This rule has the degree 2.
    means = (values.corners + (d + 1) * values.inside[:, :1]) / ((d + 1) * (d + 2))
    means[cells.rough & cells.singular] = np.nan
    first_splits = max(int(np.log2(len(values.hats))) // d, 1 if d == 2 else 0)
    is_done, is_infinite = cells.singular.copy(), np.zeros(len(means), bool)
    # A thin feature runs on through cells in which no value has shown it. So it is followed.
    found = cells.rough & ~cells.singular
    while anywhere(nodes.comm, found.any()):
        beside = nodes.cells_at(nodes.mean_over_cells(found) > 0)
        pending, before = np.flatnonzero(beside & ~is_done), means.sum(axis=1)
        with shared_errors(nodes.comm):
            for start in range(0, len(pending), _CELLS_PER_BATCH):
                some = pending[start : start + _CELLS_PER_BATCH]
                means[some], is_infinite[some] = _adaptively(sample, some, d, least, first_splits)
        is_done |= beside
        found = np.abs(means.sum(axis=1) - before) > ROUGH * np.maximum(before, least)
    warning = nodes.describe(
        nodes.dofs[is_infinite, 0],
        "The right-hand side has a pole near {where} at which det D²u seems to have no finite "
        "integral, so there is no solution. Its values at the nodes are used. Weaken the pole.",
    )
    warn_everywhere(nodes.comm, [warning] if warning else [])
    is_alone = _is_at_node_alone(nodes, det, np.flatnonzero(cells.rough), sample)
    return np.where(is_alone, det, _at_nodes(nodes, det, means))


def _is_at_node_alone(nodes: Nodes, det: Floats, cells: Indices, sample: CellSampler) -> Mask:
    """Whether det at each owned node is far above its limits, all from these cells. Collective.

    Such a value has no integral. But it is how one writes a point mass for a scheme that samples.
    """
    corners, limits = nodes.dimension + 1, np.zeros(len(nodes.x))
    limits[np.delete(nodes.dofs, cells, axis=0)] = np.inf
    beside = np.tile((1 - _BESIDE) * np.eye(corners) + _BESIDE / corners, (len(cells), 1, 1))
    with shared_errors(nodes.comm):
        np.maximum.at(limits, nodes.dofs[cells], sample(cells, beside))
    return np.isfinite(det) & (det > 2 * nodes.max_over_ranks(limits)[: nodes.num_owned])


def of_pixels(nodes: Nodes, pixels: Floats, box: Floats) -> Floats:
    """The hat means of a picture, with row 0 on top. No pixel is missed. Collective."""
    padded, parts = np.pad(pixels[::-1].T, 1), children(2)
    places = 1 + (nodes.x[:, :2] - box[0]) / (box[1] - box[0]) * pixels.shape[::-1]
    means = sum(
        np.outer(overlaps(part @ places[nodes.dofs], padded.shape) @ padded.ravel(), part.mean(0))
        for part in parts
    )
    return _at_nodes(nodes, np.zeros(nodes.num_owned), np.asarray(means) / len(parts))
