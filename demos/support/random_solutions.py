"""Random convex functions with their exact det D²u, made for points y in the unit ball."""

from collections.abc import Callable
from functools import partial
from math import gamma
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline
from scipy.special import gammainc

from .random_meshes import rotation


class Convex(NamedTuple):
    """A function of y, its Hessian at each point, and any obstacle whose envelope it is."""

    value: Callable[[Any], Any]
    hessian: Callable[[Any], Any]
    degenerate: bool = False
    obstacle: Callable[[Any], Any] | None = None

    def det(self, y: Any) -> Any:
        """Its det D²u."""
        return np.maximum(np.linalg.det(self.hessian(y)), 0) * (not self.degenerate)


# A function of one variable, as its value and its first two derivatives.
Profile = Callable[[Any], tuple[Any, Any, Any]]


def _sum(*terms: tuple[float, Convex]) -> Convex:
    return Convex(
        lambda y: sum(c * term.value(y) for c, term in terms),
        lambda y: sum(c * term.hessian(y) for c, term in terms),
    )


def _frame(rng: Generator, d: int) -> Any:
    """Perpendicular unit vectors at a random angle, as rows."""
    return rotation(rng, d).T


def _ridge(profile: Profile, e: Any) -> Convex:
    """The profile along one direction."""
    return Convex(
        lambda y: profile(e @ y)[0], lambda y: np.multiply.outer(profile(e @ y)[2], np.outer(e, e))
    )


def _radial(profile: Profile, centre: Any) -> Convex:
    """The profile of the distance from a point."""

    def hessian(y: Any) -> Any:
        offset = y.T - centre
        r = np.maximum(np.linalg.norm(offset, axis=1), 1e-12)[:, None, None]
        _, slope, bend = profile(r)
        outward = offset[:, None] * offset[..., None] / r**2
        return (bend - slope / r) * outward + slope / r * np.eye(len(centre))

    return Convex(lambda y: profile(np.linalg.norm(y.T - centre, axis=1))[0], hessian)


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


def _bowl(d: int) -> Convex:
    return _radial(lambda t: (t**2 / 2, t, 1 + 0 * t), np.zeros(d))


def _cone(rng: Generator, d: int) -> Convex:
    """Its apex lies outside, so its straight lines fan out across the ball."""
    return _radial(_power(1, 0), rng.uniform(1.2, 3) * _frame(rng, d)[0])


def _smooth(rng: Generator, d: int, spacing: float) -> Convex:
    waves = [_ridge(_exponential(rng.uniform(0.5, 2.5)), _frame(rng, d)[0]) for _ in range(3)]
    return _sum((rng.uniform(0.2, 1), _bowl(d)), *((rng.uniform(0.2, 1), wave) for wave in waves))


def _valley(rng: Generator, d: int, spacing: float) -> Convex:
    """In space its middle eigenvalue lies anywhere between the others."""
    (across, along, *others), ratio = _frame(rng, d), 10 ** rng.uniform(1, 4)
    wall = (
        _cone(rng, d) if rng.random() < 0.3 else _ridge(_exponential(rng.uniform(0.1, 2)), across)
    )
    floor = _ridge(_exponential(rng.uniform(0.1, 1)), along)
    middle = [(ratio ** -rng.random(), _ridge(_exponential(1), e)) for e in others]
    return _sum((1, wall), (0.5 / ratio, _bowl(d)), (0.5 / ratio, floor), *middle)


def _spike(rng: Generator, d: int, spacing: float) -> Convex:
    """The det gathers within a few cells."""
    peak = _radial(_hyperbola(rng.uniform(1.5, 4) * spacing), rng.uniform(-0.3, 0.3, d))
    return _sum((1, peak), (10 ** rng.uniform(-2, 0), _bowl(d)))


def _narrow_peak(rng: Generator, d: int, spacing: float) -> Convex:
    """The det gathers between the nodes."""
    width = spacing * 10 ** rng.uniform(-1.5, 0)
    peak = _radial(_hyperbola(width), rng.uniform(-0.3, 0.3, d))
    return _sum((1, peak), (10 ** rng.uniform(-2, 0), _bowl(d)))


def _pole(rng: Generator, d: int, spacing: float) -> Convex:
    """The det is infinite at a point."""
    p = rng.uniform(1.25, 1.9)
    return _radial(
        lambda t: (t**p, p * t ** (p - 1), p * (p - 1) * t ** (p - 2)), rng.uniform(-0.3, 0.3, d)
    )


def _flat(rng: Generator, d: int, spacing: float) -> Convex:
    return _radial(_power(rng.uniform(2, 3), rng.uniform(0.1, 0.4)), rng.uniform(-0.2, 0.2, d))


def _steep(rng: Generator, d: int, spacing: float) -> Convex:
    if rng.random() < 0.5:
        return _radial(_sphere(1 + 10 ** rng.uniform(-3, -1)), np.zeros(d))
    return _sum((1, _ridge(_exponential(rng.uniform(4, 8)), _frame(rng, d)[0])), (1, _bowl(d)))


def _degenerate(rng: Generator, d: int, spacing: float) -> Convex:
    profiles = [_exponential(rng.uniform(0.5, 3)), _power(rng.uniform(2, 4), 0), _power(1, 0)]
    choices = [_cone(rng, d), *(_ridge(profile, _frame(rng, d)[0]) for profile in profiles)]
    # In space, a sum of two ridges is straight along one direction only.
    choices += [_sum((1, choices[1]), (1, choices[2]))] * (d == 3)
    return choices[rng.integers(len(choices))]._replace(degenerate=True)


def _by_mass(
    within: Callable[[Any], Any], det: Callable[[Any], Any], start: float, d: int
) -> Profile:
    """The profile that is flat up to `start`, and whose slope has the d-th power `within`(r).

    That is the mass within the radius r, over the volume of the unit ball.
    """
    # In t, with r = start + t⁶, the slope's root is smooth.
    t = np.linspace(0, 1.1, 4001)
    slopes = 6 * t**5 * within(start + t**6) ** (1 / d)
    value = CubicSpline(t, cumulative_simpson(slopes, x=t, initial=0))

    def profile(r: Any) -> tuple[Any, Any, Any]:
        r = np.maximum(r, start + 1e-12)
        slope = within(r) ** (1 / d)
        return value((r - start) ** (1 / 6)), slope, det(r) * (r / slope) ** (d - 1)

    return profile


def _gaussian(rng: Generator, d: int, spacing: float) -> Convex:
    """A source of any width, from a tenth of an edge to a quarter of the domain, on a floor."""
    width = np.exp(rng.uniform(np.log(spacing / 10), np.log(0.5)))
    floor = 10 ** rng.uniform(-2, 0.5)
    height = gamma(1 + d / 2) ** -1 / width**d
    profile = _by_mass(
        lambda r: floor * r**d + gammainc(d / 2, (r / width) ** 2),
        lambda r: floor + height * np.exp(-((r / width) ** 2)),
        0.0,
        d,
    )
    return _radial(profile, rng.uniform(-0.3, 0.3, d))


def _envelope(rng: Generator, d: int, spacing: float) -> Convex:
    """That of a round trough, of two wells or of two cones, which may be tilted."""
    centre, e, a = rng.uniform(-0.2, 0.2, d), _frame(rng, d)[0], rng.uniform(0.15, 0.5)
    kind, tilt = rng.integers(3), rng.integers(2) * rng.normal(size=d)

    def height(y: Any, is_filled: bool) -> Any:
        along = np.abs(e @ (y.T - centre).T)
        across = np.linalg.norm(y.T - centre - np.outer(e @ (y.T - centre).T, e), axis=1)
        distance = np.hypot(along, across) if kind == 0 else along
        distance = np.maximum(distance, a) if is_filled else distance
        trough = (distance**2 - a**2) ** 2
        return (trough, trough + across**2, np.hypot(distance - a, across))[kind] + tilt @ y

    def no_hessian(y: Any) -> Any:
        return np.zeros((y.shape[1], d, d))

    return Convex(
        partial(height, is_filled=True), no_hessian, True, partial(height, is_filled=False)
    )


def behind_gap(radius: float, power: float, d: int) -> Profile:
    """The solution for det = r^power, if g is too high at a round hole of this radius."""
    q = d + power
    return _by_mass(
        lambda r: d / q * radius**q * ((r / radius) ** q - 1), lambda r: r**power, radius, d
    )


def around_hole(rng: Generator, d: int, radius: float) -> Convex:
    """Such a solution about the origin, which may be tilted."""
    profile = behind_gap(radius, rng.uniform(-1, 2) * rng.integers(2), d)
    plane = _ridge(lambda t: (t, 1 + 0 * t, 0 * t), rng.normal(size=d))
    return _sum((1, _radial(profile, np.zeros(d))), (rng.integers(2), plane))


# Each takes a generator, the dimension, and the length of the mesh's longest edge.
FAMILIES = {
    "smooth": _smooth,
    "thin valley": _valley,
    "sharp source": _spike,
    "flat patch": _flat,
    "steep": _steep,
    "det = 0": _degenerate,
    "narrow peak": _narrow_peak,
    "pole": _pole,
    "Gaussian": _gaussian,
    "envelope": _envelope,
}
