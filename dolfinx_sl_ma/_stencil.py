"""The wide stencil: how long each arm is, and in which cell it ends."""

from collections.abc import Iterator

import numpy as np

from ._arrays import Floats, Indices
from ._halo import Patch
from ._kernels import bellman, clipping, location, proximity
from ._location import locate
from ._memory import require_memory
from ._nodes import Nodes
from ._parallel import interrupted, shared_errors

# Set-up goes through the arms in batches, to bound its scratch memory and to notice Ctrl-C.
_ARMS_PER_BATCH = 2**19
# The mesh's arrays, the Jacobian, its preconditioner and the Krylov vectors.
_OTHER_BYTES_PER_NODE = 1000


def check_memory(nodes: Nodes, num_directions: int, num_fans: int, num_clipped: int = 0) -> None:
    """Refuse a stencil that cannot fit. Collective."""
    per_direction = 2 * (4 * num_fans + 8 * num_clipped) + 200
    num_bytes = per_direction * num_directions + _OTHER_BYTES_PER_NODE * nodes.num_owned
    require_memory(nodes.comm, num_bytes, num_directions)


class Stencil:
    """The arms of all owned interior nodes. Construction is collective.

    A fan is the 2n arms of one node for one width. A node with several fans uses the one with the
    largest residual. Fans near the boundary come first, and only they store their arms' lengths.

    Attributes:
        patch: The cells that the arms reach.
        rows: The owned interior nodes, in spatial order.
        fans: Column i lists the fans of `rows[i]`, repeating the first where it has fewer.
        centres: Each fan's node in the patch.
        widths: Each fan's stencil width k.
        directions: The unit vectors of the 2n arms, with shape (2, 2n).
        lengths: The arms' lengths, for the fans near the boundary.
        end_cells: The patch cell in which each arm ends.
        scales: Half the least ℓ₊ℓ₋ of each fan. Times H, it gives a diagonal of at most 1.
    """

    def __init__(self, nodes: Nodes, widths: Floats, num_directions: int, symmetric: bool) -> None:
        """Column i of `widths` holds the widths of `nodes.interior[i]`, and then zeros."""
        check_memory(nodes, num_directions, int(np.count_nonzero(widths)))
        self._choice = (widths, num_directions)
        angles = np.pi / num_directions * np.arange(2 * num_directions)
        self.directions: Floats = np.array([np.cos(angles), np.sin(angles)])
        noise = nodes.noise(nodes.points[: nodes.num_owned])
        widest = np.zeros(nodes.num_owned)
        widest[nodes.interior] = widths.max(axis=0)
        self.patch = Patch(nodes, _reach(widest, noise))
        try:
            facets, facet_cells = self.patch.outline()
            num_clipped = self._arrange(nodes, widths, noise, facets)
            check_memory(nodes, num_directions, len(self.widths), num_clipped)
            with shared_errors(nodes.comm):
                self.lengths: Floats = np.empty((num_clipped, len(angles)))
                self.end_cells: Indices = np.full((len(self.widths), len(angles)), -1, np.int32)
                self.scales: Floats = self.widths**2 / 2
                noise = noise[self.centres - self.patch.owned.start]
                self._clip(noise, facets, facet_cells, symmetric)
                self._locate()
        except BaseException:
            self.destroy()
            raise

    def _arrange(self, nodes: Nodes, widths: Floats, noise: Floats, facets: Floats) -> int:
        """Order the rows and the fans. Return how many fans are near the boundary."""
        order = proximity.spatial_order(nodes.points[nodes.interior])
        self.rows: Indices = nodes.interior[order]
        level, row = np.nonzero(widths[:, order])
        node, width = self.rows[row], widths[level, order[row]]
        clipped = clipping.reaches_boundary(nodes.points[node], _reach(width, noise[node]), facets)
        stored = np.concatenate([np.flatnonzero(clipped), np.flatnonzero(~clipped)])
        self.centres: Indices = node[stored] + self.patch.owned.start
        self.widths: Floats = width[stored]
        fans = np.full(widths.shape, -1)
        fans[level[stored], row[stored]] = np.arange(len(stored))
        self.fans: Indices = np.where(fans < 0, fans[0], fans)
        return int(clipped.sum())

    def _batches(self, start: int, stop: int) -> Iterator[slice]:
        size = max(_ARMS_PER_BATCH // self.directions.shape[1], 1)
        for first in range(start, stop, size):
            if interrupted():
                raise KeyboardInterrupt
            yield slice(first, min(first + size, stop))

    def _clip(self, noise: Floats, facets: Floats, facet_cells: Indices, symmetric: bool) -> None:
        reach = _reach(self.widths, noise)
        for batch in self._batches(0, len(self.lengths)):
            x = self.patch.points[self.centres[batch]]
            lengths, ends = self.lengths[batch], self.end_cells[batch]
            lengths[:] = self.widths[batch, None]
            clipping.clip_arms(
                x, reach[batch], noise[batch], self.directions, facets, facet_cells, lengths, ends
            )
            if symmetric:
                clipping.symmetrize(noise[batch], lengths, ends)
            ahead, behind = np.hsplit(lengths, 2)
            self.scales[batch] = np.min(ahead * behind, axis=1) / 2

    def _locate(self) -> None:
        patch, num_arms = self.patch, self.directions.shape[1]
        corners = patch.points[patch.cells].reshape(-1, 6)
        lost_arms, lost_ends = [], []
        for batch in self._batches(0, len(self.widths)):
            x, ends = patch.points[self.centres[batch]], self.end_cells[batch]
            lengths = np.repeat(self.widths[batch, None], num_arms, axis=1)
            lengths[: len(self.lengths[batch])] = self.lengths[batch]
            home = patch.star[patch.offsets[self.centres[batch]]]
            location.walk_to_ends(
                x, home, lengths, self.directions, corners, patch.neighbours, ends
            )
            if ends.min() < 0:
                fan, arm = np.nonzero(ends < 0)
                lost_arms.append((batch.start + fan) * num_arms + arm)
                lost_ends.append(x[fan] + lengths[fan, arm, None] * self.directions.T[arm])
        if lost_arms:
            found = locate(patch.points, patch.cells, np.concatenate(lost_ends))
            self.end_cells.ravel()[np.concatenate(lost_arms)] = found

    def matches(self, widths: Floats, num_directions: int) -> bool:
        """Whether this rank's part was built from these arguments."""
        return num_directions == self._choice[1] and np.array_equal(widths, self._choice[0])

    def policy(self, u: Floats, f: Floats) -> tuple[Indices, Indices]:
        """The fan and the frame with the largest residual in each row, for u and f on the patch."""
        planes = bellman.cell_planes(self.patch.points, self.patch.cells, u)
        frames, H = bellman.best_frames(self.patch.points, *self.arrays(), planes, u, f)
        fans = self.fans[0]
        for others in self.fans[1:]:
            better = self.scales[others] * H[others] > self.scales[fans] * H[fans]
            fans = np.where(better, others, fans)
        return fans, frames[fans]

    def arrays(self) -> tuple[Indices, Floats, Floats, Indices, Floats]:
        """The fans as the kernels take them."""
        return self.centres, self.widths, self.lengths, self.end_cells, self.directions

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.patch.destroy()


def _reach(widths: Floats, noise: Floats) -> Floats:
    """How far away a facet can be and still count as touched."""
    return widths * (1 + 2 * clipping.TOUCH) + 2 * noise
