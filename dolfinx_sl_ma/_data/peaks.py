"""Integrate det where its values at the nodes would miss or overrate a peak, and find such peaks.

A det without them keeps its values at the nodes, which cost less and are as accurate. Otherwise all
cells are integrated: the nodes overrate a peak's flanks as they underrate its top, so mending one
of the two errors alone would lose mass.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices, Mask
from .._base.parallel import anywhere, reduced, shared_errors, warn_everywhere
from .._mesh.nodes import Nodes
from .quadrature import children, gauss_rule

# From owned cells and barycentric coordinates, by cell, point and corner, to det. Not collective.
CellSampler = Callable[[Indices, Floats], Floats]

# How far det at a cell's centre is off the mean at its corners, relatively: from the first value
# on, its corners and its centre do not give its integral. From the second on, the mesh does not
# resolve det.
_ROUGH, _UNRESOLVED = 0.05, 0.2
# Within so many cells of a larger value on the boundary, det is taken to grow towards that. It need
# not be integrable there, as for a hemisphere.
_BOUNDARY_RINGS = 3
# A simplex is split while that changes its integral by this fraction of the cell's.
_TOLERANCE = 2e-3
_MAX_SPLITS, _MAX_SIMPLICES, _CELLS_PER_BATCH = 30, 2**17, 2**8
# A limit at a node is taken this fraction of the way into a cell.
_BESIDE = 1e-6
# Mass gathers at a node whose density is this many times the mean over a few rings of cells.
_GATHERED, _RINGS = 2.0, 3
# So it does at the nodes within so many rings of that one, if they are dense overall.
_RINGS_AROUND = 4


class CellValues(NamedTuple):
    """The values of det at the corners and at the centre of each owned cell."""

    corners: Floats
    centres: Floats


def boundary_values_nearby(nodes: Nodes, corners: Floats) -> Floats:
    """For each owned cell the largest det at a nearby boundary node, or 0. Collective.

    `corners` holds det at the cells' corners. Values that are not finite count as infinite.
    """
    cells, values = nodes.dofs, np.zeros(len(nodes.x))
    on_boundary = nodes.with_ghosts(nodes.boundary.astype(float))[cells] > 0
    np.maximum.at(values, cells[on_boundary], np.nan_to_num(corners[on_boundary], nan=np.inf))
    for ring in range(_BOUNDARY_RINGS):
        of_cells = nodes.max_over_ranks(values)[cells.T].max(axis=0)
        if ring + 1 < _BOUNDARY_RINGS:
            near = np.flatnonzero(of_cells)
            np.maximum.at(values, cells[near], of_cells[near, None])
    return np.asarray(of_cells)


def rough_cells(nodes: Nodes, values: CellValues) -> tuple[Indices, Indices] | None:
    """The owned cells where det is nearly linear, and those where it is far from that. Collective.

    Cells in which it grows steeply towards the boundary are in neither list. The result is None if
    the mesh resolves det in all others.
    """
    (corners, centres), sizes = values, nodes.cell_sizes
    linear = corners @ np.full(corners.shape[1], 1 / corners.shape[1])
    finite = np.where(np.isfinite(centres), centres, 0)
    mass, volume = reduced(nodes.comm, [sizes @ finite, sizes.sum()])
    deviations = np.abs(centres - linear)
    scales = np.maximum(np.minimum(centres, linear), mass / volume)
    unresolved = deviations > _UNRESOLVED * scales
    if not anywhere(nodes.comm, unresolved.any()):
        return None
    inside = np.maximum(corners.max(axis=1), centres) > boundary_values_nearby(nodes, corners)
    if not anywhere(nodes.comm, (unresolved & inside).any()):
        return None
    is_linear = (deviations <= _ROUGH * scales) & np.isfinite(deviations)
    return np.flatnonzero(is_linear), np.flatnonzero(inside & (deviations > _ROUGH * scales))


def _hat_means_from_values(corners: Floats, centres: Floats) -> Floats:
    """The mean over some cells of det times each barycentric coordinate, by a rule of degree 2."""
    n = corners.shape[1]
    return np.asarray((corners + n * centres[:, None]) / (n * (n + 1)))


def _hat_means(sample: CellSampler, cells: Indices, d: int, least: float) -> tuple[Floats, Mask]:
    """The mean over each cell of det times each barycentric coordinate, or NaN if there is none.

    The mask marks the cells in which that is because the integral has not settled.
    """
    (rule, weights), split = gauss_rule(d), children(d)

    def integrals(owners: Indices, corners: Floats, depth: int) -> Floats:
        hats = rule @ corners
        masses = np.maximum(sample(cells[owners], hats), 0) * weights / 2.0 ** (d * depth)
        return np.asarray(np.einsum("sq,sqi->si", masses, hats))

    owners, corners = np.arange(len(cells)), np.tile(np.eye(d + 1), (len(cells), 1, 1))
    parts = integrals(owners, corners, 0)
    means = parts.copy()
    for depth in range(1, _MAX_SPLITS + 1):
        if not 0 < len(owners) <= _MAX_SIMPLICES:
            break
        corners = (split @ corners[:, None]).reshape(-1, d + 1, d + 1)
        finer = integrals(np.repeat(owners, len(split)), corners, depth)
        changes = finer.reshape(len(owners), -1, d + 1).sum(axis=1) - parts
        np.add.at(means, owners, changes)
        bounds = _TOLERANCE * np.maximum(means.sum(axis=1), least)[owners]
        again = np.repeat(np.abs(changes).sum(axis=1) > bounds, len(split))
        owners, corners, parts = np.repeat(owners, len(split))[again], corners[again], finer[again]
    unsettled = np.bincount(owners, minlength=len(cells)) > 0
    means[unsettled | ~np.isfinite(means).all(axis=1)] = np.nan
    return means, unsettled


def integrated(
    nodes: Nodes,
    det: Floats,
    values: CellValues,
    cells: tuple[Indices, Indices],
    sample: CellSampler,
) -> Floats:
    """∫ det·φ / ∫ φ for each owned node's hat function φ. Collective.

    Outside the `cells` from `rough_cells`, its values `det` at the owned nodes stand for it.
    """
    d, (smooth, rough) = nodes.dimension, cells
    least = nodes.mean(np.where(np.isfinite(det), det, 0))
    means, unsettled = np.empty((len(rough), d + 1)), np.zeros(len(rough), bool)
    with shared_errors(nodes.comm), np.errstate(all="ignore"):
        for start in range(0, len(rough), _CELLS_PER_BATCH):
            some = slice(start, start + _CELLS_PER_BATCH)
            means[some], unsettled[some] = _hat_means(sample, rough[some], d, least)
    warning = nodes.describe(
        nodes.dofs[rough[unsettled], 0],
        "The right-hand side has a pole near {where} at which det D²u seems to have no finite "
        "integral, so there is no solution. Its values at the nodes are used. Weaken the pole.",
    )
    warn_everywhere(nodes.comm, [warning] if warning else [])
    rough, means = rough[~np.isnan(means[:, 0])], means[~np.isnan(means[:, 0])]
    means = np.vstack([means, _hat_means_from_values(*(array[smooth] for array in values))])
    both = np.append(rough, smooth)
    sizes, places = nodes.cell_sizes[both, None], nodes.dofs[both].ravel()
    masses, covered = (
        nodes.combined(np.bincount(places, parts.ravel(), len(nodes.x)))[: nodes.num_owned]
        for parts in (sizes * means, np.broadcast_to(sizes / (d + 1), means.shape))
    )
    rest = 1 - covered / nodes.lumped_mass
    integrals = masses / nodes.lumped_mass + np.where(rest > 1e-9, det, 0) * rest
    return np.where(_is_at_node_alone(nodes, det, rough, sample), det, integrals)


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


def concentrated(nodes: Nodes, det: Floats, corners: Floats) -> Mask:
    """The owned interior nodes at which det is far above its mean, nearby and in all. Collective.

    `corners` is as for `boundary_values_nearby`.
    """
    inside = ~nodes.boundary
    dense = inside & (det > _GATHERED * nodes.mean(det))
    if not anywhere(nodes.comm, dense.any()):
        return dense
    sums = [det * inside, inside.astype(float)]
    for _ in range(_RINGS):
        sums = [
            nodes.mean_over_cells(nodes.with_ghosts(s)[nodes.dofs.T].mean(axis=0)) for s in sums
        ]
    marked = dense & (det * sums[1] > _GATHERED * sums[0])
    if anywhere(nodes.comm, marked.any()):
        marked &= det > nodes.mean_over_cells(boundary_values_nearby(nodes, corners))
        for _ in range(_RINGS_AROUND):
            near = nodes.mean_over_cells(
                nodes.with_ghosts(marked.astype(float))[nodes.dofs.T].max(axis=0)
            )
            marked |= dense & (near > 0)
    return np.asarray(marked)
