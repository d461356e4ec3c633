"""Read a right-hand side that does not depend on u: at the nodes, and by integrals at its peaks."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from .._base.arrays import Floats, Mask
from .._base.parallel import anywhere, shared_errors
from .._mesh.nodes import Nodes
from . import peaks
from .expression import VertexExpression
from .in_cells import sampler
from .nodal import NodalData, call_at, one_per_point
from .right_hand_side import as_f

# A callable may fail on the boundary, so it is asked this fraction of the way into each cell there.
_INWARDS = 1e-3


class GivenDet:
    """The argument `f` or `det`. All methods are collective.

    Attributes:
        nodal: Its reader at the nodes.
    """

    def __init__(self, name: str, data: Any, V: fem.FunctionSpace) -> None:
        self._name, self._data, self._dimension = name, data, V.mesh.topology.dim
        self.nodal = NodalData(name, data, V)
        self._expression = None
        functions = extract_coefficients(data) if isinstance(data, Expr) else []
        self._holds_functions = bool(functions)
        if self.nodal.is_expression and not any(f.ufl_element().is_quadrature for f in functions):
            corners = basix.geometry(V.mesh.basix_cell())
            points = np.vstack([corners, corners.mean(axis=0)])
            self._expression = VertexExpression(name, data, V.mesh, points)

    def _as_det(self, values: Floats) -> Floats:
        d, values = self._dimension, np.maximum(values, 0)
        return values if self._name == "det" else (values / d) ** d

    def _in_cells(self, nodes: Nodes, values: Floats) -> tuple[Floats, Floats] | None:
        """The data at the owned cells' corners and centres, unless it is constant."""
        data, cells = self._data, nodes.dofs
        if self._expression is not None:
            both = self._expression.evaluate()[..., 0]
            return both[:, :-1], both[:, -1]
        if self._holds_functions:  # They have values at the nodes only.
            corners = nodes.with_ghosts(self.nodal.read(nodes, np.arange(nodes.num_owned)))[cells]
            return corners, corners.mean(axis=1)
        if isinstance(data, Expr) or not callable(data):
            return None
        corners = nodes.with_ghosts(nodes.padded(values))[cells]
        centres = sum(nodes.x[column] for column in cells.T) / cells.shape[1]
        cell, corner = np.nonzero(nodes.with_ghosts(nodes.boundary.astype(float))[cells])
        rim = nodes.x[cells[cell, corner]]
        x = np.vstack([centres, rim + _INWARDS * (centres[cell] - rim)])
        with shared_errors(nodes.comm):
            found = one_per_point(self._name, call_at(data, x), len(x))
        corners[cell, corner] = found[len(cells) :]
        return corners, found[: len(cells)]

    def with_peaks(self, nodes: Nodes, values: Floats) -> tuple[Floats, Mask]:
        """Correct the data's `values` at the interior nodes, and mark those where mass gathers."""
        d, none = self._dimension, np.zeros(nodes.num_owned, bool)
        with np.errstate(all="ignore"):
            if (samples := self._in_cells(nodes, values)) is None:
                return values, none
            corners, centres, det = map(self._as_det, (*samples, nodes.padded(values)))
            rough = peaks.rough_cells(nodes, corners, centres)
            if anywhere(nodes.comm, len(rough)):
                sample = sampler(self._name, self._data, nodes)
                new = peaks.integrated(nodes, det, rough, lambda *at: self._as_det(sample(*at)))
                changed = (new != det)[nodes.interior] & (values >= 0)
                det = np.where(nodes.boundary, 0, new)
                new = new if self._name == "det" else as_f("det", new, d)
                values = np.where(changed, new[nodes.interior], values)
            elif not self._holds_functions:
                return values, none
            return values, peaks.concentrated(nodes, det, corners)
