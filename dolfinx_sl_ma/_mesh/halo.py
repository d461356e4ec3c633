"""The *patch*: a rank's own cells, and a halo of other ranks' cells as wide as its stencils.

DOLFINx ghosts one layer of cells at most, but a stencil's arm may span many.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Mask
from . import proximity, topology
from .nodes import Nodes
from .topology import Simplices

# Each rank describes the region that it needs by at most this many boxes.
_BOXES_PER_RANK = 256


class Region(NamedTuple):
    """The points within `reach[j]` of some box j, which is its lowest and its highest corner."""

    boxes: Floats
    reach: Floats


class _Piece(NamedTuple):
    """Some cells, as sent between ranks. `cells` indexes the piece's own list of nodes."""

    global_index: Indices
    points: Floats
    cells: Indices


class Patch:
    """All cells within `reach[i]` of some owned node i, from whichever rank owns them.

    The nodes are sorted by global number, so the owned ones form the slice `owned`. `extra_nodes`
    are the global numbers of further nodes, whose values are gathered but whose cells are not
    needed. The cells that meet the region `beyond` are held too. Construction is collective.

    Attributes:
        reach: The distance covered around each owned node. It may exceed what was asked.
        global_index: The global dof number of each node.
        arrays: The patch for kernels. Its fields, such as `points`, are attributes here too.
    """

    def __init__(
        self,
        nodes: Nodes,
        reach: Floats,
        extra_nodes: Indices | None = None,
        beyond: Region | None = None,
    ) -> None:
        pieces, self.reach = _fetch(nodes, reach, beyond)
        if extra_nodes is not None:
            placeholders = np.zeros((len(extra_nodes), nodes.dimension))
            pieces.append(_Piece(extra_nodes, placeholders, nodes.cells[:0]))
        numbers = np.concatenate([piece.global_index for piece in pieces])
        self.global_index, first, new = np.unique(numbers, return_index=True, return_inverse=True)
        self.points: Floats = np.concatenate([piece.points for piece in pieces])[first]
        starts = np.cumsum([0] + [len(piece.points) for piece in pieces])
        cells = [new[start + piece.cells] for start, piece in zip(starts, pieces, strict=False)]
        self.cells: Indices = np.concatenate(cells, dtype=np.int32)
        start = int(np.searchsorted(self.global_index, nodes.first_owned))
        self.owned = slice(start, start + nodes.num_owned)

        self.offsets, self.star = topology.cells_around_nodes(self.cells, len(self.points))
        self.neighbours = topology.cell_neighbours(self.points, self.cells, self.offsets, self.star)
        self.arrays = Simplices(self.points, self.cells, self.neighbours, self.offsets, self.star)
        cell, corner = np.nonzero(self.neighbours == topology.OVERLAP)
        folded = self.cells[cell, (corner + 1) % 3] - start
        nodes.refuse(
            folded[(folded >= 0) & (folded < nodes.num_owned)],
            "The mesh folds over itself: cells overlap at {where}. Untangle it, or remesh.",
        )

        self._source = PETSc.Vec().createMPI((nodes.num_owned, nodes.num_global), comm=nodes.comm)
        self._target = PETSc.Vec().createSeq(len(self.points), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(self.global_index.astype(PETSc.IntType), PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._source, wanted, self._target, None)
        wanted.destroy()

    def gather(self, owned: Floats | Mask) -> Floats:
        """Extend values at the owned nodes to the patch's nodes. Collective."""
        self._source.array[:] = owned
        self._scatter.scatter(self._source, self._target)
        return np.array(self._target.array_r)

    def index_of(self, other: "Patch") -> Indices:
        """The index in this patch of each node of `other`. This patch must hold them all."""
        if len(self.global_index) == len(other.global_index):
            return np.arange(len(self.global_index), dtype=np.int32)
        return np.asarray(self.global_index.searchsorted(other.global_index), np.int32)

    def renumber_columns(self, matrix: csr_array, other: "Patch") -> csr_array:
        """Renumber a matrix's columns from the nodes of `other` to those of this patch."""
        entries = matrix.data, self.index_of(other)[matrix.indices], matrix.indptr
        return csr_array(entries, (matrix.shape[0], len(self.points))).sorted_indices()

    def outline(self, tails: Indices | None = None) -> topology.Outline:
        """The edges with one triangle: the domain's boundary, and the cut where the halo ends.

        With `tails`, only those that start at a node with one of these global numbers.
        """
        cell, corner = np.nonzero(self.neighbours == topology.NO_CELL)
        if tails is not None:
            kept = np.isin(self.global_index[self.cells[cell, (corner + 1) % 3]], tails)
            cell, corner = cell[kept], corner[kept]
        tail, head = self.cells[cell, (corner + 1) % 3], self.cells[cell, (corner + 2) % 3]
        facets = np.hstack([self.points[tail], self.points[head]])
        return topology.Outline(facets, cell.astype(np.int32))

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        for item in (self._scatter, self._source, self._target):
            item.destroy()


def _fetch(nodes: Nodes, reach: Floats, beyond: Region | None) -> tuple[list[_Piece], Floats]:
    """Return the owned cells and others within reach, and the reach attained. Collective."""
    comm = nodes.comm
    outgoing: list[_Piece | None] = [None] * comm.size
    if comm.size > 1:
        covering = proximity.cover(nodes.points[: nodes.num_owned], reach, _BOXES_PER_RANK)
        reach = covering.reach[covering.box_of_point]
        boxes = proximity.bounding_boxes(nodes.points, nodes.cells)
        hull = proximity.hull(nodes.points)[None]
        own = Region(covering.boxes, covering.reach)
        if beyond is not None:
            own = Region(*map(np.concatenate, zip(own, beyond, strict=True)))
        for rank, region in enumerate(comm.allgather(own)):
            if rank != comm.rank and proximity.within_reach(hull, *region)[0]:
                wanted = proximity.within_reach(boxes, *region)
                outgoing[rank] = _extract(nodes, nodes.cells[wanted])
    incoming = [piece for piece in comm.alltoall(outgoing) if piece is not None]
    return [_extract(nodes, nodes.cells), *incoming], reach


def _extract(nodes: Nodes, cells: Indices) -> _Piece:
    """Pack some owned cells with the nodes that they use."""
    used = np.zeros(len(nodes.points), bool)
    used[cells] = True
    renumbered = np.cumsum(used, dtype=np.int32) - 1
    return _Piece(nodes.global_index[used], nodes.points[used], renumbered[cells])
