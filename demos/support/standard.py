"""Problems with known solutions, made for the unit square. The boundary data is the solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Field = Callable[[Any], Any]


class Standard(NamedTuple):
    """A solution and its det D²u, as functions of x."""

    u: Field
    det: Field


def _r2(x: Any) -> Any:
    return x[0] ** 2 + x[1] ** 2


def _s(x: Any) -> Any:
    return np.hypot(x[0] - 0.5, x[1] - 0.5)


def _wave(x: Any) -> Any:
    return np.exp(0.8 * x[0] + 0.6 * x[1])


def kink(angle: float) -> Standard:
    """The distance from a line through (½, ½), whose normal has this angle."""
    return Standard(
        lambda x: np.abs((x[0] - 0.5) * np.cos(angle) + (x[1] - 0.5) * np.sin(angle)),
        lambda x: 0 * x[0],
    )


STANDARD = {
    "smooth": Standard(lambda x: np.exp(_r2(x) / 2), lambda x: (1 + _r2(x)) * np.exp(_r2(x))),
    "c1": Standard(
        lambda x: np.maximum(_s(x) - 0.2, 0) ** 2 / 2, lambda x: 1 - 0.2 / np.maximum(_s(x), 0.2)
    ),
    "blowup": Standard(
        lambda x: -np.sqrt(np.maximum(2 - _r2(x), 0)), lambda x: 2 / (2 - _r2(x)) ** 2
    ),
    "anisotropic": Standard(
        lambda x: _wave(x) + 0.01 * (0.6 * x[0] - 0.8 * x[1]) ** 2, lambda x: 0.02 * _wave(x)
    ),
    "kink": kink(0.4),
}


def _power(exponent: float, centre: tuple[float, float]) -> Standard:
    def r(x: Any) -> Any:
        return np.hypot(x[0] - centre[0], x[1] - centre[1])

    factor = exponent**2 * (exponent - 1)
    return Standard(lambda x: r(x) ** exponent, lambda x: factor * r(x) ** (2 * exponent - 4))


def _jump(outer: float, radius: float = 0.25) -> Standard:
    """A radial solution whose det jumps from 1 to `outer` on a circle."""
    offset = radius**2 * (1 - outer)

    def integral(r: Any) -> Any:
        slope, root = np.sqrt(outer * r**2 + offset), np.sqrt(outer)
        return (r * slope + offset / root * np.log(root * r + slope)) / 2

    def u(x: Any) -> Any:
        inner = np.minimum(_s(x), radius) ** 2 / 2
        return inner + integral(np.maximum(_s(x), radius)) - integral(radius)

    return Standard(u, lambda x: np.where(_s(x) < radius * (1 - 1e-9), 1, outer))


def _across(x: Any) -> Any:
    return 0.8 * x[0] + 0.6 * x[1] - 0.7031


# Solutions that are not smooth, each in its own way.
ROUGH = {
    "point": _power(1.5, (0.413, 0.527)),
    "corner": _power(1.3, (0, 0)),
    "jump_up": _jump(9),
    "jump_down": _jump(0.01),
    "ridge": Standard(
        lambda x: np.abs(_across(x)) ** 1.5 + (0.6 * x[0] - 0.8 * x[1]) ** 2 / 2,
        lambda x: 0.75 / np.sqrt(np.abs(_across(x))),
    ),
    "edge": Standard(lambda x: x[1] ** 2 - np.sqrt(np.abs(x[0])), lambda x: x[0] ** -1.5 / 2),
}


def _r(x: Any) -> Any:
    return np.linalg.norm(x, axis=0)


def _turned(middle: float, least: float) -> Standard:
    """A sum of three waves, along axes that are none of the cube's."""
    s, t, w = np.array([[2, 3, 6], [3, -6, 2], [6, 2, -3]]) / 7
    return Standard(
        lambda x: np.exp(s @ x) + middle * np.cosh(t @ x) + least * (w @ x) ** 2 / 2,
        lambda x: np.exp(s @ x) * middle * np.cosh(t @ x) * least,
    )


# For the unit cube. The first three are those of Liu, Froese, Oberman and Xiao, arXiv:1411.7018.
SOLID = {
    "smooth": Standard(
        lambda x: np.exp(_r(x) ** 2 / 2), lambda x: (1 + _r(x) ** 2) * np.exp(1.5 * _r(x) ** 2)
    ),
    "corner": Standard(lambda x: _r(x) ** 1.5 / 3, lambda x: _r(x) ** -1.5 / 16),
    "blowup": Standard(
        lambda x: -np.sqrt(np.maximum(3 - _r(x) ** 2, 0)), lambda x: 3 * (3 - _r(x) ** 2) ** -2.5
    ),
    "turned": _turned(1, 0.7),
    "needle": _turned(1, 0.002),
    "valley": _turned(0.005, 0.002),
    "cylinder, det = 0": _turned(1, 0),
    "ridge, det = 0": _turned(0, 0),
    "cone, det = 0": Standard(lambda x: _r(np.add(x, [[0.3], [0.2], [0.5]])), lambda x: 0 * x[0]),
}
