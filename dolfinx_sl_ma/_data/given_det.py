"""Read a right-hand side that does not depend on u: at the nodes, or by integrals if it peaks."""

from typing import Any

import numpy as np
from dolfinx import fem, mesh
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from .._base.arrays import Floats
from .._base.parallel import largest, shared_errors
from .._mesh.nodes import Nodes
from . import hat_means, peaks
from .in_cells import sampler
from .nodal import NodalData, call_at, from_corners, one_per_point
from .picture import Picture
from .quadrature import subdivision
from .right_hand_side import as_f

# A callable may fail on the boundary, so it is asked this fraction of the way into each cell there.
_INWARDS = 1e-3
# However coarse the mesh, peaks are looked for at so many points between the nodes. But no cell
# has more than the second number.
_LEAST_POINTS, _MOST_PER_CELL = 2**12, 2**6
# Data is all rounding error if none of it exceeds its most negative value by this factor.
_NOISE = 1e3


def _points_in_cells(msh: mesh.Mesh) -> Floats:
    """The barycentric coordinates at which peaks are looked for: the centre, and perhaps more."""
    d = msh.topology.dim
    wanted = np.clip(_LEAST_POINTS / msh.topology.index_map(d).size_global, 1, _MOST_PER_CELL)
    centre, splits = np.full((1, d + 1), 1 / (d + 1)), int(np.ceil(np.log2(wanted) / d))
    return np.vstack([centre, subdivision(d, splits).mean(axis=1)]) if splits else centre


class GivenDet(NodalData):
    """The argument `f` or `det`. All methods are collective."""

    def __init__(self, name: str, data: Any, V: fem.FunctionSpace) -> None:
        functions = extract_coefficients(data) if isinstance(data, Expr) else []
        self._dimension = V.mesh.topology.dim
        self._hats, corners = _points_in_cells(V.mesh), np.eye(self._dimension + 1)
        has_inside = not any(f.ufl_element().is_quadrature for f in functions)
        points = np.vstack([corners, self._hats]) if has_inside else corners
        super().__init__(name, data, V, points[:, 1:])

    def _as_det(self, values: Floats) -> Floats:
        d, values = self._dimension, np.maximum(values, 0)
        return values if self.name == "det" else (values / d) ** d

    def _samples(self, nodes: Nodes) -> tuple[Floats, Floats | None, Floats | None]:
        """The data at the interior nodes, at the owned cells' corners, and inside those cells.

        Data that is linear in each cell may lack the last two.
        """
        data, cells, n = self.data, nodes.dofs, self._dimension + 1
        if self.expression is not None:
            table = self.expression.evaluate()[..., 0]
            values = from_corners(nodes, table[:, :n], keep_negative=True)[nodes.interior]
            return values, table[:, :n], table[:, n:] if table.shape[1] > n else None
        values = self.read(nodes, nodes.interior)
        if isinstance(data, Expr) or not callable(data):
            return values, None, None
        corners = nodes.with_ghosts(nodes.padded(values))[cells]
        inside = np.array([axis[cells] @ self._hats.T for axis in nodes.x.T])
        cell, corner = np.nonzero((nodes.with_ghosts(nodes.boundary) > 0)[cells])
        rim = nodes.x[cells[cell, corner]].T
        x = np.hstack([rim + _INWARDS * (inside[:, cell, 0] - rim), inside.reshape(3, -1)])
        with shared_errors(nodes.comm), np.errstate(all="ignore"):
            found = one_per_point(self.name, call_at(data, x.T), x.shape[1])
        corners[cell, corner] = found[: len(cell)]
        return values, corners, found[len(cell) :].reshape(inside.shape[1:])

    def read_with_peaks(self, nodes: Nodes) -> tuple[Floats, bool]:
        """The data at the interior nodes, and whether it has peaks. If so, its hat means."""
        values, corners, inside = self._samples(nodes)
        noise = _NOISE * largest(nodes.comm, -values)
        between = values if inside is None else inside
        if 0 < noise < np.inf and largest(nodes.comm, np.append(values, between)) <= noise:
            return np.minimum(values, 0), False
        if corners is None or inside is None:
            return values, False
        with np.errstate(all="ignore"):
            means = self._means(nodes, *map(self._as_det, (nodes.padded(values), corners, inside)))
        if means is None:
            return values, False
        new = means if self.name == "det" else as_f("det", means, self._dimension)
        return np.where(values >= 0, new[nodes.interior], values), True

    def _means(self, nodes: Nodes, det: Floats, corners: Floats, inside: Floats) -> Floats | None:
        """The hat means of det at the owned nodes, or None if the mesh resolves it."""
        if isinstance(self.data, Picture) and self._dimension == 2:
            return hat_means.of_pixels(nodes, self._as_det(self.data.values), self.data.box)
        in_cells = peaks.CellValues(corners, inside, self._hats)
        if (cells := peaks.roughness(nodes, in_cells)) is None:
            return None
        sample = sampler(self.name, self.data, nodes)
        return hat_means.integrated(
            nodes, det, in_cells, cells, lambda *at: self._as_det(sample(*at))
        )
