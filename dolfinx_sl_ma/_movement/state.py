"""What a mover keeps between its moves, and what becomes of that when the user deforms the mesh."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats
from .._base.parallel import anywhere, largest, reduced
from .block_matrix import BlockPattern
from .boundary import Boundary, BoundaryNodes, Placement
from .integrals import Quadrature
from .local_mesh import LocalMesh
from .parameters import FINAL, Weights
from .regions import Regions


class Connectivity:
    """All that does not depend on where the nodes lie. Construction is collective."""

    def __init__(self, local: LocalMesh, regions: Regions) -> None:
        self.local, self.regions = local, regions
        self.boundary_nodes = BoundaryNodes(local, regions)
        self.quadrature, self.pattern = Quadrature(local), BlockPattern(local)


class Reference:
    """The first cells, by which the moved ones are measured.

    Attributes:
        positions: Those of their nodes.
        orientations: The sign of each simplex's volume.
        volumes: The volume of each simplex.
        fractions: The same over that of all its cell's simplices.
        inverses: For each simplex the inverse of `LocalMesh.sides`.
    """

    def __init__(self, local: LocalMesh, positions: Floats) -> None:
        self.positions, volumes, parts = positions, local.volumes(positions), len(local.corners)
        self.orientations, self.volumes = np.sign(volumes), np.abs(volumes)
        self.fractions = volumes / np.repeat(parts * local.per_cell(volumes), parts)
        self.inverses = np.ascontiguousarray(np.linalg.inv(local.sides(positions)))


class State(NamedTuple):
    """A mesh between two moves. It is a value: a move that fails leaves the last one as it was.

    Attributes:
        reference: The first cells.
        boundary: The shape of the domain.
        positions: The local nodes as they lie now.
        placement: Where they lie on the boundary.
        weights: Those for the last stage of the next move.
        misfit: The misfit that the last of the `FINAL` stages left.
        step: How the last move shifted the nodes, unless it began at the first mesh.
    """

    reference: Reference
    boundary: Boundary
    positions: Floats
    placement: Placement
    weights: Weights = FINAL[0]
    misfit: float = 0.0
    step: Floats | None = None


def first_state(mesh: Connectivity, positions: Floats) -> State:
    """The state of a mesh that has not been moved. Collective."""
    local, nodes = mesh.local, mesh.boundary_nodes
    local.check_positions(positions)
    x, allowed = nodes.gathered(positions), nodes.allowed_distances(positions)
    boundary = Boundary(nodes, x, allowed, local.rounding_error(positions))
    return State(Reference(local, positions), boundary, positions, boundary.place(x))


def _affine_map(local: LocalMesh, old: Floats, new: Floats) -> tuple[Floats, Floats] | None:
    """The matrix and shift for which old · matrix + shift is new, if there are any. Collective."""
    comm, x, y = local.comm, old[: local.num_owned], new[: local.num_owned]
    centre = reduced(comm, x.sum(axis=0)) / local.num_global
    basis = np.column_stack([x - centre, np.ones(len(x))])
    fit, normal = np.zeros((basis.shape[1], x.shape[1])), reduced(comm, basis.T @ basis)
    for _ in range(2):  # The second pass mends the rounding of the first.
        fit += np.linalg.solve(normal, reduced(comm, basis.T @ (y - basis @ fit)))
    matrix = fit[:-1]
    rounding = local.rounding_error(new) + np.abs(matrix).sum() * local.rounding_error(old)
    is_affine = largest(comm, np.abs(y - basis @ fit)) <= rounding
    return (matrix, fit[-1] - centre @ matrix) if is_affine else None


def present_state(mesh: Connectivity, last: State) -> State:
    """The last state, with the domain that the mesh's geometry has now. Collective.

    The reference stays, or each move would crowd the nodes anew. So does each connected part of the
    boundary that is untouched, or each move would cut off more of it. Both follow an affine map.
    """
    local, nodes, dtype = mesh.local, mesh.boundary_nodes, mesh.local.mesh.geometry.x.dtype
    now = local.ghosts.extended(local.positions()[: local.num_owned])
    changed = (now != last.positions.astype(dtype)).any(axis=1)
    if not anywhere(local.comm, changed.any()):
        return last
    local.check_positions(now)
    if last.positions is last.reference.positions or _affine_map(
        local, last.reference.positions, now
    ):
        return first_state(mesh, now)
    reference, boundary, x = last.reference, last.boundary, nodes.gathered(now)
    if affine := _affine_map(local, last.positions, now):
        reference = Reference(local, reference.positions @ affine[0] + affine[1])
        boundary, placement = boundary.mapped(*affine), last.placement
    else:
        local.check_positions(now, reference.orientations)
        is_new = nodes.connected_to(nodes.gathered(changed) > 0)
        vertices = np.where(is_new[:, None], x, boundary.x)
        allowed = np.where(is_new, nodes.allowed_distances(now), boundary.allowed)
        boundary = Boundary(nodes, vertices, allowed, local.rounding_error(now))
        placement = last.placement.restarted(is_new)
    placement = boundary.place(x, placement)
    return last._replace(reference=reference, boundary=boundary, positions=now, placement=placement)
