"""Integrate a density on pixels over a cell, by the divergence theorem.

Let R(y) be the integral of the density from the box's side up to y, along the first axis. A cell's
mass is then the flux of (R, 0, …) through its facets. So the cost grows with the cell's surface,
not with its volume. Points are in units of pixels here.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import inlined
from .search import Point


class RunningSums(NamedTuple):
    """A density that is constant in each pixel of a box, whose lowest corner is the origin.

    Attributes:
        shape: The number of pixels along each axis.
        pitch: The sides of a pixel.
        table: For each pixel its mass, and then the integrals of 1, y₁, y₁² times the density over
            the pixels before it in its row. The last two are there only if moments are wanted.
    """

    shape: Indices
    pitch: Floats
    table: Floats

    @property
    def has_moments(self) -> bool:
        """Whether the table has the sums for the first and second moments."""
        return self.table.shape[1] > 2

    @staticmethod
    def of(masses: Floats, sides: Floats, with_moments: bool = False) -> "RunningSums":
        """The sums for the masses of the pixels in a box with these sides."""
        middle = (np.arange(len(masses)) + 0.5).reshape(-1, *[1] * (masses.ndim - 1))
        factors = [middle**0, middle, middle**2 + 1 / 12][: 3 if with_moments else 1]
        table = np.zeros((*masses.shape, 1 + len(factors)))
        table[..., 0] = masses
        for column, factor in enumerate(factors, 1):
            np.cumsum((factor * masses)[:-1], axis=0, out=table[1:, ..., column])
        shape = np.array(masses.shape)
        return RunningSums(shape, sides / shape, table.reshape(masses.size, -1))


@inlined
def add_moments(
    table: Floats, pixel: int, side: int, y: Point, weight: float, moments: Floats
) -> None:
    """Add a quadrature point's flux to the integrals of each y_k and then of each y_k².

    The point y lies in a pixel whose first coordinate starts at `side`.
    """
    density, d, x, beyond = table[pixel, 0], len(y), y[0], y[0] - side
    moments[0] += weight * (table[pixel, 2] + density * beyond * (x + side) / 2)
    moments[d] += weight * (table[pixel, 3] + density * beyond * (x * x + (x + side) * side) / 3)
    flux = weight * (table[pixel, 1] + density * beyond)
    for axis in range(1, d):
        moments[axis] += flux * y[axis]
        moments[d + axis] += flux * y[axis] ** 2
