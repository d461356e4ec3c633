"""Read a right-hand side that does not depend on u: at the nodes, and by integrals at its peaks."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from .._base.arrays import Floats, Mask
from .._base.parallel import shared_errors
from .._mesh.nodes import Nodes
from . import peaks
from .in_cells import sampler
from .nodal import NodalData, call_at, from_corners, one_per_point
from .right_hand_side import as_f

# A callable may fail on the boundary, so it is asked this fraction of the way into each cell there.
_INWARDS = 1e-3


class GivenDet(NodalData):
    """The argument `f` or `det`. All methods are collective."""

    def __init__(self, name: str, data: Any, V: fem.FunctionSpace) -> None:
        functions = extract_coefficients(data) if isinstance(data, Expr) else []
        self._holds_functions, self._dimension = bool(functions), V.mesh.topology.dim
        corners = basix.geometry(V.mesh.basix_cell())
        has_centres = not any(f.ufl_element().is_quadrature for f in functions)
        points = np.vstack([corners, corners.mean(axis=0)]) if has_centres else corners
        super().__init__(name, data, V, points)

    def _as_det(self, values: Floats) -> Floats:
        d, values = self._dimension, np.maximum(values, 0)
        return values if self.name == "det" else (values / d) ** d

    def _samples(self, nodes: Nodes) -> tuple[Floats, Floats | None, Floats | None]:
        """The data at the interior nodes, and at the owned cells' corners and centres.

        A constant has neither of the last two, and data that is linear in each cell no centres.
        """
        data, cells, n = self._data, nodes.dofs, self._dimension + 1
        if self.expression is not None:
            table = self.expression.evaluate()[..., 0]
            values = from_corners(nodes, table[:, :n], keep_negative=True)[nodes.interior]
            return values, table[:, :n], table[:, n] if table.shape[1] > n else None
        if self._holds_functions:
            values = self.read(nodes, np.arange(nodes.num_owned))
            return values[nodes.interior], nodes.with_ghosts(values)[cells], None
        values = self.read(nodes, nodes.interior)
        if isinstance(data, Expr) or not callable(data):
            return values, None, None
        corners = nodes.with_ghosts(nodes.padded(values))[cells]
        centres = sum(nodes.x.take(column, axis=0) for column in cells.T) / n
        cell, corner = np.nonzero((nodes.with_ghosts(nodes.boundary.astype(float)) > 0)[cells])
        rim = nodes.x[cells[cell, corner]]
        x = np.vstack([centres, rim + _INWARDS * (centres[cell] - rim)])
        with shared_errors(nodes.comm), np.errstate(all="ignore"):
            found = one_per_point(self.name, call_at(data, x), len(x))
        corners[cell, corner] = found[len(cells) :]
        return values, corners, found[: len(cells)]

    def read_with_peaks(self, nodes: Nodes) -> tuple[Floats, Mask]:
        """The data at the interior nodes, and a mask of the owned ones where mass gathers."""
        (values, corners, centres), none = self._samples(nodes), np.zeros(nodes.num_owned, bool)
        if corners is None:
            return values, none
        with np.errstate(all="ignore"):
            corners, det = self._as_det(corners), self._as_det(nodes.padded(values))
            in_cells = None if centres is None else peaks.CellValues(corners, self._as_det(centres))
            if in_cells and (cells := peaks.rough_cells(nodes, in_cells)):
                sample = sampler(self.name, self._data, nodes)
                new = peaks.integrated(
                    nodes, det, in_cells, cells, lambda *at: self._as_det(sample(*at))
                )
                changed = (new != det)[nodes.interior] & (values >= 0)
                det = np.where(nodes.boundary, 0, new)
                new = new if self.name == "det" else as_f("det", new, self._dimension)
                values = np.where(changed, new[nodes.interior], values)
            elif not self._holds_functions:
                return values, none
            return values, peaks.concentrated(nodes, det, corners)
