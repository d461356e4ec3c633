"""Random convex functions with their exact det D²u, made for points y in the unit disc."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator


class Convex(NamedTuple):
    """A function of y, and the entries xx, xy and yy of its Hessian."""

    value: Callable[[Any], Any]
    hessian: Callable[[Any], Any]
    degenerate: bool = False

    def det(self, y: Any) -> Any:
        """Its det D²u."""
        xx, xy, yy = self.hessian(y)
        return np.maximum(xx * yy - xy**2, 0) * (not self.degenerate)


# A function of one variable, as its value and its first two derivatives.
Profile = Callable[[Any], tuple[Any, Any, Any]]


def _sum(*terms: tuple[float, Convex]) -> Convex:
    return Convex(
        lambda y: sum(c * term.value(y) for c, term in terms),
        lambda y: sum(c * term.hessian(y) for c, term in terms),
    )


def _unit(angle: float) -> Any:
    return np.array([np.cos(angle), np.sin(angle)])


def _outer(e: Any) -> Any:
    return np.array([e[0] ** 2, e[0] * e[1], e[1] ** 2])


def _ridge(profile: Profile, angle: float) -> Convex:
    """The profile along one direction."""
    e = _unit(angle)
    return Convex(lambda y: profile(e @ y)[0], lambda y: np.outer(_outer(e), profile(e @ y)[2]))


def _radial(profile: Profile, centre: Any) -> Convex:
    """The profile of the distance from a point."""

    def hessian(y: Any) -> Any:
        offset = y - centre[:, None]
        r = np.maximum(np.hypot(*offset), 1e-12)
        _, slope, bend = profile(r)
        return (bend - slope / r) * _outer(offset / r) + np.outer([1, 0, 1], slope / r)

    return Convex(lambda y: profile(np.hypot(*(y - centre[:, None])))[0], hessian)


def _exponential(rate: float) -> Profile:
    return lambda t: (np.exp(rate * t) / rate**2, np.exp(rate * t) / rate, np.exp(rate * t))


def _power(p: float, start: float) -> Profile:
    """(t − start)^p beyond `start`, and 0 before."""

    def profile(t: Any) -> tuple[Any, Any, Any]:
        s, on = np.maximum(t - start, 1e-300), t > start
        return on * s**p, on * p * s ** (p - 1), on * p * (p - 1) * s ** max(p - 2, 0)

    return profile


def _hyperbola(width: float) -> Profile:
    return lambda t: (r := np.hypot(t, width), t / r, width**2 / r**3)


def _sphere(radius: float) -> Profile:
    return lambda t: (-(z := np.sqrt(radius**2 - t**2)), t / z, radius**2 / z**3)


_BOWL = _radial(lambda t: (t**2 / 2, t, 1 + 0 * t), np.zeros(2))


def _angle(rng: Generator) -> float:
    return rng.uniform(0, 2 * np.pi)


def _cone(rng: Generator) -> Convex:
    """Its apex lies outside, so its straight lines fan out across the disc."""
    return _radial(_power(1, 0), rng.uniform(1.2, 3) * _unit(_angle(rng)))


def _smooth(rng: Generator, spacing: float) -> Convex:
    waves = [_ridge(_exponential(rng.uniform(0.5, 2.5)), _angle(rng)) for _ in range(3)]
    return _sum((rng.uniform(0.2, 1), _BOWL), *((rng.uniform(0.2, 1), wave) for wave in waves))


def _valley(rng: Generator, spacing: float) -> Convex:
    angle, ratio = _angle(rng), 10 ** rng.uniform(1, 4)
    wall = _cone(rng) if rng.random() < 0.3 else _ridge(_exponential(rng.uniform(0.1, 2)), angle)
    floor = _ridge(_exponential(rng.uniform(0.1, 1)), angle + np.pi / 2)
    return _sum((1, wall), (0.5 / ratio, _BOWL), (0.5 / ratio, floor))


def _spike(rng: Generator, spacing: float) -> Convex:
    """The det gathers within a few cells. Nodal values cannot describe a narrower one."""
    peak = _radial(_hyperbola(rng.uniform(1.5, 4) * spacing), rng.uniform(-0.3, 0.3, 2))
    return _sum((1, peak), (10 ** rng.uniform(-2, 0), _BOWL))


def _flat(rng: Generator, spacing: float) -> Convex:
    return _radial(_power(rng.uniform(2, 3), rng.uniform(0.1, 0.4)), rng.uniform(-0.2, 0.2, 2))


def _steep(rng: Generator, spacing: float) -> Convex:
    if rng.random() < 0.5:
        return _radial(_sphere(1 + 10 ** rng.uniform(-3, -1)), np.zeros(2))
    return _sum((1, _ridge(_exponential(rng.uniform(4, 8)), _angle(rng))), (1, _BOWL))


def _degenerate(rng: Generator, spacing: float) -> Convex:
    profiles = [_exponential(rng.uniform(0.5, 3)), _power(rng.uniform(2, 4), 0), _power(1, 0)]
    choices = [_cone(rng), *(_ridge(profile, _angle(rng)) for profile in profiles)]
    return choices[rng.integers(len(choices))]._replace(degenerate=True)


# Each takes a generator, and the length of the mesh's longest edge.
FAMILIES = {
    "smooth": _smooth,
    "thin valley": _valley,
    "sharp source": _spike,
    "flat patch": _flat,
    "steep": _steep,
    "det = 0": _degenerate,
}
