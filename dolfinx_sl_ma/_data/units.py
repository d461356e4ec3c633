"""Scale the problem: the solver's unknown is the dimensionless v in u = plane + scale · v.

The plane is an affine fit to the boundary data g, or to its *low values*: those near its minimum.
"""

from itertools import product
from typing import Any

from mpi4py import MPI

import numpy as np

from .._base.arrays import EPS, Floats, Mask
from .._base.parallel import largest, reduced, value_range
from .._mesh.nodes import Nodes

# Low values exceed the minimum of g by at most this fraction of its range.
_LOW = 1e-3
# The low values may have low values of their own. More repeats would only cost Newton steps.
_MAX_DESCENTS = 3
# The hull of the nodes with low values must cover this fraction of the domain.
_SPANNED = 0.4


class Plane:
    """The least-squares affine fit to g at the owned nodes marked `fitted`. Collective.

    The schemes are exact for affine functions, so it can be subtracted from u.

    Attributes:
        values: The fit at the owned nodes.
        gradient: Its gradient, in the coordinates of `Nodes.points`.
        unique: Whether the marked values determine the plane.
        variation: The range of the fit's residuals.
        magnitude: The largest marked value of |g|.
        mostly_level: Whether over half of the marked values equal their minimum.
        curvature: A typical second derivative of a function with these boundary values.
    """

    def __init__(self, nodes: Nodes, g: Floats, fitted: Mask) -> None:
        comm, points, g = nodes.comm, nodes.points[: nodes.num_owned], g[fitted]
        count = reduced(comm, len(g))
        points = points - reduced(comm, points[fitted].sum(axis=0)) / count
        x = points[fitted]
        # Start from one of g's values, so that a constant is fitted without any rounding.
        level = largest(comm, g)
        level += reduced(comm, np.sum(g - level)) / count
        moments = reduced(comm, x.T @ x)
        self.gradient: Floats = np.linalg.lstsq(moments, reduced(comm, x.T @ (g - level)))[0]
        self.unique = np.linalg.matrix_rank(moments, rtol=1e-10) == len(moments)
        self.values: Floats = level + points @ self.gradient
        self.variation = value_range(comm, g - self.values[fitted])
        self.magnitude = largest(comm, np.abs(g))
        self.mostly_level = reduced(comm, np.sum(g == -largest(comm, -g))) > count / 2
        self.curvature = 8 * self.variation / nodes.length**2


def _spans_the_domain(nodes: Nodes, marked: Mask) -> bool:
    """Whether a polytope around the marked nodes covers `_SPANNED` of the domain. Collective."""
    lattice = np.array(list(product(range(-2, 3), repeat=nodes.dimension)))
    normals = lattice[np.gcd.reduce(lattice, axis=1) == 1].T
    points = nodes.points[: nodes.num_owned]
    bounds = reduced(nodes.comm, (points[marked] @ normals).max(axis=0, initial=-np.inf), MPI.MAX)
    inside = np.ones(len(points), bool)
    for normal, bound in zip(normals.T, bounds, strict=True):
        inside &= points @ normal <= bound
    return nodes.mean(inside.astype(float)) >= _SPANNED


def fit_planes(nodes: Nodes, g: Floats) -> tuple[Plane, Plane]:
    """Fit one plane to all of g, and one to its low values if those span the domain. Collective.

    A convex function stays below its low boundary values wherever they surround it. Far larger
    values then say nothing of its size there, and must set neither its scale nor its tolerance.
    """
    whole = low = Plane(nodes, g, nodes.boundary)
    kept, least = nodes.boundary, -largest(nodes.comm, -g[nodes.boundary])
    for _ in range(_MAX_DESCENTS):
        height = largest(nodes.comm, g[kept]) - least
        kept = kept & (g - least <= _LOW * height)
        if height == 0 or not _spans_the_domain(nodes, kept):
            break
        plane = Plane(nodes, g, kept)
        # A steep affine g has low values too, but the first fit already removes its slope.
        if plane.unique and plane.variation < _LOW**0.5 * low.variation:
            low = plane
    return whole, low


def bowl_depth(nodes: Nodes, f: Floats) -> float:
    """How far f makes the solution on a ball sink below its boundary values. Collective."""
    return nodes.mean(f) * nodes.length**2 / (8 * nodes.dimension)


def cone_depth(nodes: Nodes, mass: Any, width: Any = None) -> Any:
    """About how far a point mass makes u sink within a ball of this width, or the domain's."""
    slope = (mass / (nodes.dimension + 1)) ** (1 / nodes.dimension)
    return slope * (nodes.length if width is None else width) / 2


class Units:
    """Converts between u and v, which has a range of about 1. Construction is collective.

    `planes` come from `fit_planes`. `f` holds the values at the owned nodes, and 0 on the boundary.
    The solution is known to sink at least by `least_depth`.

    Attributes:
        is_plane: Whether f and g are those of an affine solution.
        resolution: The least change of v that u can represent.
    """

    def __init__(
        self, nodes: Nodes, planes: tuple[Plane, Plane], f: Floats, least_depth: float = 0.0
    ) -> None:
        whole, low = planes
        self.plane = low
        depth = max(bowl_depth(nodes, f), least_depth)
        size, rounding = low.variation + depth, EPS * low.magnitude
        if low is not whole and size <= 16 * rounding:
            # The solution is flat between the low values, and so has no size of its own.
            size = low.magnitude or _LOW**2 * whole.variation
        elif low is not whole and low.mostly_level and depth <= low.variation:
            # g is mostly constant there, and the start of its rise would give too small a size.
            size = max(size, _LOW**2 * whole.variation)
        self.is_plane = size == 0
        self.scale: float = size or 1.0
        self.resolution = rounding / self.scale

    def to_v(self, u: Floats) -> Floats:
        """Convert values of u at the owned nodes to values of v."""
        return (u - self.plane.values) / self.scale

    def to_u(self, v: Floats) -> Floats:
        """Convert values of v at the owned nodes to values of u."""
        return self.plane.values + self.scale * v
