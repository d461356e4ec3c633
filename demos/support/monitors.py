"""Monitors for moving meshes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

Field = Callable[[Any], Any]


def _sech2(t: Any) -> Any:
    return 1 - np.tanh(t) ** 2


def ring(
    height: float = 20, sharpness: float = 200, radius: float = 0.4, centre: Any = (0.5, 0.5)
) -> Field:
    """By default that of the demos of Firedrake's `movement`."""
    return lambda x: (
        1
        + height
        * _sech2(sharpness * (((x[: len(centre)].T - centre) ** 2).sum(axis=1) - radius**2))
    )


def bell(centre: Any = (0.5, 0.5)) -> Field:
    """Their other one."""
    return ring(50, 100, 0, centre)


def gaussian(centre: Any, widths: Any, contrast: float) -> Field:
    """A peak with one width, or one for each axis."""
    return lambda x: (
        1 + (contrast - 1) * np.exp(-(((x[: len(centre)].T - centre) / widths) ** 2).sum(axis=1))
    )


def wavy_front(x: Any) -> Any:
    """Its contrast is 11."""
    return 1 + 10 * _sech2(15 * (x[1] - 0.5 - 0.15 * np.sin(2 * np.pi * x[0])))


def random_monitor(rng: Generator, d: int) -> Field:
    """Up to three rings, bells and fronts on the unit box, with a contrast of up to 100."""

    def feature() -> Field:
        centre, width, kind = rng.random(d), 10 ** rng.uniform(-1.7, -0.7), rng.integers(3)
        normal, radius = rng.normal(size=d), rng.uniform(0.1, 0.4) * (kind == 1)
        if kind == 0:
            return lambda x: _sech2((x[:d].T - centre) @ normal / np.linalg.norm(normal) / width)
        return lambda x: _sech2((np.linalg.norm(x[:d].T - centre, axis=1) - radius) / width)

    features, contrast = [feature() for _ in range(rng.integers(1, 4))], 10 ** rng.uniform(0.5, 2)
    return lambda x: 1 + (contrast - 1) * np.max([feature(x) for feature in features], axis=0)
