"""The nodes and facets of all boundaries and interfaces, of which every rank holds a copy."""

from typing import Any

import numpy as np

from .._base.arrays import Floats, Indices, Mask
from .._base.parallel import reduced
from .._mesh.geometry import measures
from .local_mesh import LocalMesh
from .parameters import EDGE_FRACTION, HEIGHT_FRACTION, VOLUME_FRACTION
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
