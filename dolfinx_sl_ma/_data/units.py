"""The dimensionless unknown v that the solver works with: u = plane + scale · v."""

import numpy as np

from .._base.arrays import EPS, Floats
from .._base.parallel import largest, reduced, spread
from .._mesh.nodes import Nodes


class Plane:
    """The affine function that fits g best. The scheme is exact for it. Collective.

    Attributes:
        values: At the owned nodes.
        gradient: In the coordinates of the mesh's plane.
        remainder: g minus the plane at the owned boundary nodes, and 0 inside.
        variation: The range of the remainder.
        rounding: The rounding error of g.
        curvature: A typical second derivative of a function with these boundary values.
    """

    def __init__(self, nodes: Nodes, g: Floats) -> None:
        """`g` holds the values at the owned boundary nodes."""
        comm, points = nodes.comm, nodes.points[: nodes.num_owned]
        count = reduced(comm, len(g))
        points = points - reduced(comm, points[nodes.boundary].sum(axis=0)) / count
        x = points[nodes.boundary]
        # Start from one of g's values, so that a constant is fitted without any rounding.
        level = largest(comm, g)
        level += reduced(comm, np.sum(g - level)) / count
        self.gradient: Floats = np.linalg.lstsq(
            reduced(comm, x.T @ x), reduced(comm, x.T @ (g - level)), rcond=None
        )[0]
        self.values: Floats = level + points @ self.gradient
        self.remainder: Floats = np.zeros(nodes.num_owned)
        self.remainder[nodes.boundary] = g - self.values[nodes.boundary]
        self.variation = spread(comm, self.remainder[nodes.boundary])
        self.rounding = EPS * largest(comm, np.abs(g))
        self.curvature = 8 * self.variation / nodes.length**2


class Units:
    """Convert between u and v, which has a range of about 1. Construction is collective.

    Attributes:
        resolution: The least change of v that u can represent.
    """

    def __init__(self, nodes: Nodes, plane: Plane, f: Floats) -> None:
        """`f` holds the values at the owned nodes, and 0 on the boundary."""
        self.plane = plane
        size = plane.variation + nodes.mean(f) * nodes.length**2 / 16
        self.is_plane = size == 0
        self.scale: float = size or 1.0
        self.resolution = plane.rounding / self.scale

    def to_v(self, u: Floats) -> Floats:
        """For the owned nodes."""
        return (u - self.plane.values) / self.scale

    def to_u(self, v: Floats) -> Floats:
        """For the owned nodes."""
        return self.plane.values + self.scale * v
