"""What a mover keeps between its moves."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats
from .block_matrix import BlockPattern
from .boundary import Boundary, Placement
from .boundary_nodes import BoundaryNodes
from .integrals import Quadrature
from .local_mesh import LocalMesh
from .parameters import FINAL, Weights
from .regions import Regions


class Parts:
    """All of a mover that does not depend on where the nodes lie. Construction is collective."""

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
        fresh_misfit: The same, of the last move that tried a fresh start.
        step: How the last move shifted the nodes, unless it began at the first mesh.
    """

    reference: Reference
    boundary: Boundary
    positions: Floats
    placement: Placement
    weights: Weights = FINAL[0]
    misfit: float = 0.0
    fresh_misfit: float = 0.0
    step: Floats | None = None

    @property
    def has_moved(self) -> bool:
        """Whether a move has shifted the nodes, so that they are no longer the reference's."""
        return self.positions is not self.reference.positions


def first_state(parts: Parts, positions: Floats) -> State:
    """The state of a mesh that has not been moved. Collective."""
    local, nodes = parts.local, parts.boundary_nodes
    local.check_positions(positions)
    x, allowed = nodes.gathered(positions), nodes.allowed_distances(positions)
    boundary = Boundary(nodes, x, allowed, local.rounding_error(positions))
    return State(Reference(local, positions), boundary, positions, boundary.place(x))
