"""Problems with a concentrated det, an obstacle or a gap, and their exact solutions.

Each is radial about a centre, and is the solution with the arguments that it goes with.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_sl_ma import PointMasses

from .measures import Field
from .random_solutions import behind_gap


class Rough(NamedTuple):
    """A solution, and the arguments of its problem. g is the solution unless they hold it."""

    u: Field
    arguments: dict[str, Any]


def _distance(centre: Any) -> Field:
    return lambda x: np.linalg.norm(x[: len(centre)].T - centre, axis=1)


def peak(centre: Any, width: float) -> Rough:
    """U = √(r² + width²)."""
    r, d = _distance(centre), len(centre)
    return Rough(
        lambda x: np.hypot(r(x), width),
        {"det": lambda x: width**2 / np.hypot(r(x), width) ** (d + 2)},
    )


def power(centre: Any, p: float) -> Rough:
    """U = rᵖ, whose det has a pole if p < 2."""
    r, d = _distance(centre), len(centre)

    def det(x: Any) -> Any:
        with np.errstate(divide="ignore"):
            return p**d * (p - 1) * r(x) ** (d * (p - 2))

    return Rough(lambda x: r(x) ** p, {"det": det})


def _with_slope(r: Any, a: float, c: float) -> Any:
    """An antiderivative of √(a + c r²)."""
    if c == 0:
        return np.sqrt(a) * r
    return r * np.sqrt(a + c * r**2) / 2 + a / (2 * c**0.5) * np.arcsinh(r * (c / a) ** 0.5)


def point_mass(centre: Any, mass: float, det: float) -> Rough:
    """In the plane: π u′² = mass + π det r²."""
    r, masses = _distance(centre), PointMasses([centre], mass)
    return Rough(
        lambda x: _with_slope(r(x), mass / np.pi, det), {"det": det, "point_masses": masses}
    )


def envelope(centre: Any, radius: float = 0.3) -> Rough:
    """That of (r² − radius²)²."""
    r = _distance(centre)
    return Rough(
        lambda x: np.maximum(r(x) ** 2 - radius**2, 0) ** 2,
        {"det": 0, "obstacle": lambda x: (r(x) ** 2 - radius**2) ** 2},
    )


def obstacle(centre: Any, radius: float = 0.25) -> Rough:
    """In the plane: det = 1, and u lies on the obstacle r² within the radius."""
    r, a = _distance(centre), 3 * radius**2

    def u(x: Any) -> Any:
        beyond = _with_slope(np.maximum(r(x), radius), a, 1) - _with_slope(radius, a, 1)
        return np.minimum(r(x), radius) ** 2 + beyond

    return Rough(u, {"det": 1, "obstacle": lambda x: r(x) ** 2})


def hole(centre: Any, radius: float, power: float = 0) -> Rough:
    """The limit from inside for det = r^power. Its g is too high at the hole, by 1."""
    r, profile = _distance(centre), behind_gap(radius, power, len(centre))

    def u(x: Any) -> Any:
        return profile(r(x))[0]

    return Rough(u, {"det": lambda x: r(x) ** power, "g": lambda x: u(x) + (r(x) < 1.001 * radius)})


def annulus_limit(x: Any) -> Any:
    """For det = 1 and g = 0 on 0.4 < r < 1. It leaves g at the inner circle, by 0.3329."""

    def primitive(r: Any) -> Any:
        slope = np.sqrt(np.maximum(r**2 - 0.16, 0))
        return (r * slope - 0.16 * np.log(r + slope)) / 2

    return primitive(np.hypot(x[0], x[1])) - primitive(1.0)


def onto_annulus(x: Any) -> Any:
    """The nearest points of its two circles."""
    r = np.hypot(x[0], x[1])
    return x * np.where(r < 0.7, 0.4, 1) / r
