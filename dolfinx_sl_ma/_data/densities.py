"""The two densities of a transport problem."""

from typing import Any

import numpy as np
from dolfinx import fem
from scipy.stats import qmc
from ufl.core.expr import Expr

from .._base.arrays import Floats, Indices
from .._base.parallel import anywhere, largest, reduced, shared_errors
from .._mesh.evaluation import Evaluator, values_in_cells
from .._mesh.nodes import Nodes
from .._mesh.polytope import Polytope
from .domains import check_in_own_space, check_ranks
from .nodal import NodalData, call_at, is_number, one_per_point

# The target is sampled at so many points, for its mass and to see that it is positive.
_SAMPLES = 2**14


def read_source(data: NodalData, nodes: Nodes) -> Floats:
    """The source at the owned nodes, with the mean 1. Collective."""
    values = data.read(nodes, np.arange(nodes.num_owned), keep_negative=True)
    values[nodes.boundary & ~np.isfinite(values)] = 0
    nodes.refuse(
        np.flatnonzero(~np.isfinite(values)),
        f"{data.name} is not finite at {{count}} interior node(s), one of them at {{where}}. "
        "It may be NaN or infinite on the boundary only.",
    )
    peak = largest(nodes.comm, values)
    nodes.refuse(
        np.flatnonzero(values < -min(1e4 * max(nodes.eps, data.eps), 1e-6) * max(peak, 0)),
        f"{data.name} is negative at {{count}} node(s), one of them at {{where}}. "
        "A density cannot be: correct its sign, or cut it off at 0.",
    )
    if not anywhere(nodes.comm, np.any(values[nodes.interior] > 0)):
        raise ValueError(
            f"{data.name} has no mass: it is positive at no interior node. Give one that is, or "
            "refine the mesh until it resolves this one."
        )
    values = np.maximum(values / peak, 0)
    return values / nodes.mean(values)


def check_target(target: Any) -> None:
    """Refuse what is no density on another domain."""
    if isinstance(target, fem.Function | fem.Constant):
        if target.ufl_shape != () or np.issubdtype(target.dtype, np.complexfloating):
            raise ValueError("target must be real and scalar. Take one component of it.")
        if isinstance(target, fem.Function) and target.ufl_element().is_quadrature:
            raise ValueError("target is on a quadrature element. Project it into a Lagrange space.")
    elif isinstance(target, Expr) or not (is_number(target) or callable(target)):
        raise TypeError(
            "target must be a number, a callable y -> values or a fem.Function, not "
            f"{type(target).__name__}. Interpolate a UFL expression into a Function first."
        )


class Target:
    """The target density on its domain, at points relative to that one's centre. All collective.

    Attributes:
        is_uniform: Whether it is given as a constant.
    """

    def __init__(self, nodes: Nodes, data: Any, domain: Polytope) -> None:
        self._comm, self._domain = nodes.comm, domain
        self._data = float(data.value) if isinstance(data, fem.Constant) else data
        self.is_uniform, self._mean = is_number(self._data), 1.0
        eps, self._evaluator = np.finfo(np.float64).eps, None
        if isinstance(data, fem.Function):
            msh = data.function_space.mesh
            check_ranks("The target's mesh", msh, nodes.comm)
            check_in_own_space("The target's mesh", msh, nodes.dimension)
            eps, self._evaluator = np.finfo(data.dtype).eps, Evaluator(msh, domain.centre)
        # The step of finite differences balances their error against rounding.
        inradius = domain.levels.min()
        self._margin = float(np.sqrt(eps * (1 + np.abs(domain.centre).max() / inradius)))
        self._steps = self._margin * inradius / 2 * np.eye(nodes.dimension + 1, nodes.dimension, -1)

        low, high = domain.vertices.min(axis=0), domain.vertices.max(axis=0)
        samples = low + (high - low) * qmc.Halton(len(low), scramble=False).random(_SAMPLES)
        samples = np.vstack([samples[domain.excess(samples)[0] < 0], domain.vertices, 0 * low])
        values = self._around(
            domain.clipped(samples, self._margin)[self._comm.rank :: self._comm.size]
        )
        self._mean = reduced(self._comm, values[:, 0].sum()) / len(samples)

    def _in_cells(self, points: Floats, cells: Indices) -> Floats:
        return np.hstack(
            [values_in_cells(self._data, points + step, cells) for step in self._steps]
        )

    def _around(self, points: Floats) -> Floats:
        """The values at the points, and a step further along each axis."""
        y = points + self._domain.centre
        if self._evaluator is not None:
            values = self._evaluator.answers(y, self._in_cells, len(self._steps))
        with shared_errors(self._comm):
            if self._evaluator is None:
                x = np.pad(
                    (y[:, None] + self._steps).reshape(-1, y.shape[1]),
                    ((0, 0), (0, 3 - y.shape[1])),
                )
                raw = self._data if self.is_uniform else call_at(self._data, x)
                values = one_per_point("target", raw, len(x)).reshape(len(y), len(self._steps))
            if len(bad := np.flatnonzero(~((values > 0) & (values < np.inf)).all(axis=1))):
                where = ", ".join(f"{c:.10g}" for c in y[bad[0]])
                raise ValueError(
                    f"target is {values[bad[0]].min():.3g} at ({where}), but must be finite and "
                    "positive on the whole target domain. Add a small constant to it, or shrink "
                    "target_domain. A Function's mesh must cover that domain."
                )
        return values

    def logarithm(self, points: Floats) -> tuple[Floats, Floats]:
        """That of the density over its mean, and its gradient. It goes on level beyond the domain."""
        inside = self._domain.clipped(np.nan_to_num(points, posinf=0, neginf=0), self._margin)
        logs = np.log(self._around(inside) / self._mean)
        gradient, outward = (logs[:, 1:] - logs[:, :1]) / self._steps.max(), points - inside
        squares = (outward**2).sum(axis=1, keepdims=True)
        across = (gradient * outward).sum(axis=1, keepdims=True) / np.where(squares > 0, squares, 1)
        return logs[:, 0], gradient - across * outward
