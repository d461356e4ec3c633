"""Check the densities of an optimal transport problem, and prepare them for the moment scheme."""

from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from .._base.arrays import Floats
from .._base.parallel import anywhere, largest, reduced
from .._mesh.nodes import Nodes
from .._mesh.polytope import Polytope
from .nodal import NodalData, is_number
from .point_masses import PointMasses
from .positive import NotPositiveError, PositiveField
from .sampling import NEGATIVE_ROUNDING

# The target is sampled at so many points, for its mass and to see that it is positive.
_SAMPLES = 2**14
# The target may vanish or be undefined on the boundary, so its domain shrinks by this fraction.
_MARGIN = 1e-9
_REMEDY = (
    'on the whole target domain for scheme="moments". Leave out scheme, or add a small constant.'
)


def check_source(data: NodalData, nodes: Nodes) -> Floats:
    """The source's checked values at the owned nodes. Poles on the boundary get 0. Collective."""
    values = data.read(nodes, np.arange(nodes.num_owned), keep_negative=True)
    values[nodes.boundary & ~np.isfinite(values)] = 0
    nodes.refuse(
        np.flatnonzero(~np.isfinite(values)),
        f"{data.name} is not finite at {{count}} interior node(s), one of them at {{where}}. "
        "It may be NaN or infinite on the boundary only.",
    )
    peak = largest(nodes.comm, values)
    nodes.refuse(
        np.flatnonzero(
            values < -min(1e4 * max(nodes.eps, data.eps), NEGATIVE_ROUNDING) * max(peak, 0)
        ),
        f"{data.name} is negative at {{count}} node(s), one of them at {{where}}. "
        "A density cannot be: correct its sign, or cut it off at 0.",
    )
    return values


def scaled_source(values: Floats, nodes: Nodes) -> Floats:
    """The source's values at the owned nodes, scaled to the mean 1. Collective."""
    if not anywhere(nodes.comm, np.any(values[nodes.interior] > 0)):
        raise NotPositiveError(
            'source is positive at no interior node, so scheme="moments" does not see it. Leave '
            "out scheme, or refine the mesh."
        )
    # The equation does not see the boundary's values, so a pole there must not swamp the rest.
    values = np.clip(values / largest(nodes.comm, values[nodes.interior]), 0, 4)
    return values / nodes.mean(values)


def check_target(target: Any, dimension: int) -> None:
    """Refuse all but a real number, a callable, a Constant, a Function or `PointMasses`."""
    if isinstance(target, PointMasses):
        if target.points.shape[1] != dimension:
            raise ValueError(
                f"The target's points have {target.points.shape[1]} coordinates, but u's mesh has "
                f"{dimension} dimensions. Give points of the shape (n, {dimension})."
            )
    elif isinstance(target, fem.Function | fem.Constant):
        if target.ufl_shape != () or np.issubdtype(target.dtype, np.complexfloating):
            raise ValueError("target must be real and scalar. Take one component of it.")
        if isinstance(target, fem.Function) and target.ufl_element().is_quadrature:
            raise ValueError("target is on a quadrature element. Project it into a Lagrange space.")
    elif isinstance(target, Expr) or not (is_number(target) or callable(target)):
        raise TypeError(
            "target must be a number, a callable y -> values, a fem.Function or PointMasses, not "
            f"{type(target).__name__}. Interpolate a UFL expression into a Function first, and "
            "pass an array of pixels as Picture(array)."
        )


class LogTarget:
    """The target density, at points relative to its domain's centre. All calls are collective.

    Its logarithm is interpolated linearly on a lattice, as fine as the image of an average cell
    where the density peaks. This is of second order, and gives Newton's method a derivative even
    where the density jumps. `is_uniform` says whether the density was given as a constant.
    """

    def __init__(self, nodes: Nodes, data: Any, domain: Polytope) -> None:
        self._comm, self._domain, d = nodes.comm, domain, nodes.dimension
        self.is_uniform = is_number(data)
        self._field = PositiveField("target", data, nodes.space.mesh, _REMEDY)

        # The lattice is stretched like the domain.
        axes = np.linalg.cholesky(domain.covariance)
        corners = np.linalg.solve(axes, domain.vertices.T)
        ticks = np.linspace(corners.min(axis=1), corners.max(axis=1), round(_SAMPLES ** (1 / d)))
        samples = np.stack(np.meshgrid(*ticks.T), axis=-1).reshape(-1, d) @ axes.T
        samples = np.vstack([samples[domain.excess(samples, _MARGIN)[0] < 0], domain.vertices])
        values = self._values(samples[self._comm.rank :: self._comm.size])
        self._mean = reduced(self._comm, values.sum()) / len(samples)
        least_image = domain.volume / nodes.num_global * self._mean / largest(self._comm, values)
        self._lattice = axes * (least_image / np.linalg.det(axes)) ** (1 / d)

    def _values(self, points: Floats) -> Floats:
        return self._field.at(self._domain.centre + self._domain.clipped(points, _MARGIN))

    def logarithm(self, points: Floats) -> tuple[Floats, Floats]:
        """Return log(density/its mean) and its gradient.

        Outside its domain the density takes the value at the nearby boundary.
        """
        lattice, d = self._lattice, points.shape[1]
        to_lattice = np.linalg.inv(lattice)
        cell, within = np.divmod(np.nan_to_num(points, posinf=0, neginf=0) @ to_lattice.T, 1)
        # Kuhn's triangulation of a lattice box: a simplex's edges take one axis after another.
        order = np.argsort(-within, axis=1)
        path = cell[:, None] + np.cumsum(np.pad(np.eye(d)[order], ((0, 0), (1, 0), (0, 0))), axis=1)
        logs = np.log(self._values(path.reshape(-1, d) @ lattice.T) / self._mean)
        logs, slopes = logs.reshape(-1, d + 1), np.empty_like(within)
        np.put_along_axis(slopes, order, np.diff(logs, axis=1), axis=1)
        return logs[:, 0] + (slopes * within).sum(axis=1), slopes @ to_lattice
