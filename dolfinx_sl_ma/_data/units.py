"""The dimensionless unknown v that the solver works with: u = plane + scale · v."""

import numpy as np

from .._base.arrays import EPS, Floats, Mask
from .._base.parallel import largest, reduced, spread
from .._mesh.nodes import Nodes

# Boundary values count as towering if the others vary by less than this share of them.
_TOWERING = 1e-3
# Data that rises steadily through more such factors would cost Newton steps without end.
_STOREYS = 3


class Plane:
    """The affine function that fits some values of g best. The scheme is exact for it. Collective.

    Attributes:
        values: At the owned nodes.
        gradient: In the coordinates of the mesh's plane.
        unique: Whether those values determine it.
        variation: The range of those values minus the plane.
        rounding: Their rounding error.
        curvature: A typical second derivative of a function with these boundary values.
    """

    def __init__(self, nodes: Nodes, g: Floats, fitted: Mask) -> None:
        """`g` is given at the owned nodes, and `fitted` marks those that count."""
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
        self.variation = spread(comm, g - self.values[fitted])
        self.rounding = EPS * largest(comm, np.abs(g))
        self.curvature = 8 * self.variation / nodes.length**2


def fit_planes(nodes: Nodes, g: Floats) -> tuple[Plane, Plane]:
    """The plane through all of g, and that through g without its towering values. Collective.

    A convex function may never climb to values that tower over the rest of the boundary. So they
    must set neither its units nor its tolerance.
    """
    whole = low = Plane(nodes, g, nodes.boundary)
    kept, least = nodes.boundary, -largest(nodes.comm, -g[nodes.boundary])
    enough = reduced(nodes.comm, kept.sum()) / 8
    for _ in range(_STOREYS):
        height = largest(nodes.comm, g[kept]) - least
        kept = kept & (g - least <= _TOWERING * height)
        if height == 0 or reduced(nodes.comm, kept.sum()) < enough:
            break
        plane = Plane(nodes, g, kept)
        if plane.unique and plane.variation < 10 * _TOWERING * low.variation:
            low = plane
    return whole, low


class Units:
    """Convert between u and v, which has a range of about 1. Construction is collective.

    Attributes:
        is_plane: Whether f and g are those of an affine solution.
        resolution: The least change of v that u can represent.
    """

    def __init__(self, nodes: Nodes, planes: tuple[Plane, Plane], f: Floats) -> None:
        """`f` holds the values at the owned nodes, and 0 on the boundary."""
        (whole, low), sag = planes, nodes.mean(f) * nodes.length**2 / 16
        # Where nothing else gives the solution a size, the towering values have to.
        self.plane = low if low.variation + sag > 16 * low.rounding else whole
        size = self.plane.variation + sag
        self.is_plane = size == 0
        self.scale: float = size or 1.0
        self.resolution = self.plane.rounding / self.scale

    def to_v(self, u: Floats) -> Floats:
        """For the owned nodes."""
        return (u - self.plane.values) / self.scale

    def to_u(self, v: Floats) -> Floats:
        """For the owned nodes."""
        return self.plane.values + self.scale * v
