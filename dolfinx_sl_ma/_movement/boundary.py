"""Keep the nodes of boundaries and interfaces on them, and measure what the moved facets cut off.

Every rank holds all these nodes, and does the same work on them.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices, Mask
from .._base.parallel import reduced
from .._mesh.geometry import measures
from .._mesh.topology import components
from .local_mesh import LocalMesh
from .parameters import BARRIER, EDGE_FRACTION, HEIGHT_FRACTION, VOLUME_FRACTION
from .pieces import cut_into_pieces, nearest_on_pieces
from .regions import Regions


class BoundaryNodes:
    """The nodes and facets of all regions' boundaries, wherever they lie. Collective.

    Attributes:
        numbers: The global number of each node, in rising order.
        facets: The nodes of each facet, as indices of `numbers`. An interface comes twice.
        labels: The `Regions.facet_labels` of each.
        fixed: Whether each node must stay where it is.
        local: The local nodes that are among them.
        places: The indices of those.
    """

    def __init__(self, local: LocalMesh, regions: Regions) -> None:
        self._mesh, self._regions, index = local, regions, local.ghosts.global_index
        facets, self.labels = (
            self._joined(index[regions.facets]),
            self._joined(regions.facet_labels),
        )
        self.numbers: Indices = np.unique(facets)
        self.facets: Indices = np.searchsorted(self.numbers, facets)
        self.local: Indices = np.flatnonzero(np.isin(index, self.numbers))
        self.places: Indices = np.searchsorted(self.numbers, index[self.local])
        self.fixed: Mask = self.gathered(regions.fixed) > 0

    def _joined(self, of_facets: Any) -> Any:
        """The values for all facets, from those for this rank's."""
        return np.concatenate(self._mesh.comm.allgather(of_facets))

    def allowed_distances(self, positions: Floats) -> Floats:
        """How far moved facets may be from each node, if the mesh lies like this. Collective."""
        local, regions, d = self._mesh, self._regions, self._mesh.dimension
        corners, volumes = positions[regions.facets], local.cell_volumes(positions)
        areas, of_facets = measures(corners), regions.of_cells[regions.facet_cells]
        heights = volumes[regions.facet_cells] / areas * (d if len(local.corners) == 1 else 1)
        edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
        limits = np.minimum(EDGE_FRACTION * edges, HEIGHT_FRACTION * heights)
        inner = regions.is_interface
        surfaces = reduced(local.comm, np.bincount(of_facets[inner], areas[inner], regions.count))
        depths = regions.sum(volumes)[of_facets[inner]] / surfaces[of_facets[inner]]
        limits[inner] = np.minimum(limits[inner], VOLUME_FRACTION * depths)
        allowed = np.full(len(self.numbers), np.inf)
        np.minimum.at(allowed, self.facets, self._joined(limits)[:, None])
        return allowed

    def gathered(self, values: Floats | Mask) -> Floats:
        """The values at all the boundary's nodes, from those at the local nodes. Collective."""
        whole, owned = (
            np.zeros((len(self.numbers), *values.shape[1:])),
            self.local < self._mesh.num_owned,
        )
        whole[self.places[owned]] = values[self.local[owned]]
        return np.asarray(reduced(self._mesh.comm, whole))

    def connected_to(self, marked: Mask) -> Mask:
        """Whether a path along the facets leads from each node to a marked one."""
        tails, heads = self.facets.ravel(), np.roll(self.facets, 1, axis=1).ravel()
        parts = components(tails, heads, len(marked))
        return np.isin(parts, parts[marked])


class Placement(NamedTuple):
    """Where the boundary's nodes lie.

    Attributes:
        x: Their positions.
        hosts: For each, the corners of the simplex of the first boundary on which it lies.
        cutting: For each, the corners of the moved simplex that is nearest to its first place.
        weights: The weights of those corners in the nearest point.
        gaps: The vector from that point to the first place, in units of what is allowed.
    """

    x: Floats
    hosts: Indices
    cutting: Indices
    weights: Floats
    gaps: Floats

    def is_allowed(self) -> bool:
        """Whether the moved facets are near enough to all first places."""
        return bool(np.all(np.einsum("ni,ni->n", self.gaps, self.gaps) < 1))

    def barrier(self) -> tuple[Floats, Floats]:
        """For each gap a residual that is infinite at the length 1, and its gradient per gap."""
        squares = np.einsum("ni,ni->n", self.gaps, self.gaps)
        room = np.sqrt(1 - squares)
        return BARRIER * squares / room, BARRIER * (2 - squares) / room**3

    def restarted(self, chosen: Mask) -> "Placement":
        """A start for `Boundary.place`, in which the chosen nodes are at their first places."""
        themselves = np.arange(len(chosen))[:, None]
        hosts, cutting = (
            np.where(chosen[:, None], themselves, a) for a in (self.hosts, self.cutting)
        )
        return self._replace(hosts=hosts, cutting=cutting)


def _combined(x: Floats, corners: Indices, weights: Floats) -> Floats:
    """Points from barycentric coordinates. A coordinate that all corners have stays exact."""
    origins = x[corners[:, 0]]
    return np.asarray(origins + np.einsum("nk,nki->ni", weights, x[corners] - origins[:, None]))


class Boundary:
    """The regions' boundaries in the shape that is to be kept.

    Attributes:
        x: The first positions of the nodes. They are the vertices of that shape.
        allowed: How far the moved facets may be from each.
    """

    def __init__(self, nodes: BoundaryNodes, x: Floats, allowed: Floats, rounding: float) -> None:
        """`rounding` bounds the error in x."""
        self._numbers, self.x, self.allowed = nodes.numbers, x, allowed
        facets, once = np.unique(np.sort(nodes.facets, axis=1), axis=0, return_index=True)
        self._pieces = cut_into_pieces(x, facets, nodes.labels[once], allowed, rounding)
        self._sliding = np.flatnonzero((self._pieces.of_nodes >= 0) & ~nodes.fixed)
        self._bent = np.flatnonzero(self._pieces.is_bent & ~nodes.fixed)

    def mapped(self, matrix: Floats, shift: Floats) -> "Boundary":
        """The same pieces, at x · matrix + shift."""
        image = copy.copy(self)
        image.x, image.allowed = self.x @ matrix + shift, self.allowed * np.linalg.norm(matrix, 2)
        return image

    def place(self, targets: Floats, last: Placement | None = None) -> Placement:
        """Put each node on its piece, as near to its target as one gets from the last place."""
        sliding, bent, themselves = self._sliding, self._bent, np.arange(len(self.x))
        x, weights, gaps = self.x.copy(), np.zeros((len(self.x), 3)), np.zeros(self.x.shape)
        hosts, cutting = (np.repeat(themselves[:, None], 3, axis=1) for _ in range(2))
        starts = (last.hosts if last else hosts)[sliding, 0]
        hosts[sliding], along = nearest_on_pieces(
            self._pieces, self.x, sliding, targets[sliding], starts
        )
        x[sliding] = _combined(self.x, hosts[sliding], along)
        starts = (last.cutting if last else cutting)[bent, 0]
        cutting[bent], weights[bent] = nearest_on_pieces(
            self._pieces, x, bent, self.x[bent], starts
        )
        nearest = _combined(x, cutting[bent], weights[bent])
        gaps[bent] = (self.x[bent] - nearest) / self.allowed[bent, None]
        return Placement(x, hosts, cutting, weights, gaps)

    def tangents(self, placement: Placement) -> Floats:
        """For each node, the orthogonal projector onto the directions in which it may move."""
        a, b, c = self.x[placement.hosts.T]
        projectors = np.zeros((*self.x.shape, self.x.shape[1]))
        for side in (b - a, c - b):  # A segment's second side is 0, and a corner's first too.
            side = side - np.einsum("nij,nj->ni", projectors, side)
            squares = np.einsum("ni,ni->n", side, side)[:, None, None]
            projectors += side[:, None] * side[..., None] / np.where(squares > 0, squares, 1)
        return projectors

    def barrier_rows(self, placement: Placement) -> tuple[Floats, Indices, Floats]:
        """The barrier's residuals, three nodes' global numbers for each, and its slopes there."""
        (residuals, slopes), some = placement.barrier(), placement.gaps.any(axis=1)
        by_nearest = -(slopes / self.allowed)[some, None] * placement.gaps[some]
        gradients = placement.weights[some, :, None] * by_nearest[:, None]
        return residuals[some], self._numbers[placement.cutting[some]], gradients
