"""Compare densities in the plane, pixel by pixel. Nothing here is collective."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_sl_ma import Picture

_SAMPLES_PER_SIDE = 1024


def sampled(density: Callable[[Any], Any], box: Any, shape: tuple[int, int]) -> Picture:
    """The mean of a density over each pixel of a box, with `shape` rows and columns."""
    (x0, y0), (x1, y1) = box
    fine = np.multiply(shape, -(-_SAMPLES_PER_SIDE // max(shape)))
    down, across = (np.indices(fine).reshape(2, -1) + 0.5) / fine[:, None]
    values = density(np.array([x0 + (x1 - x0) * across, y1 - (y1 - y0) * down]))
    return Picture(values.reshape(shape[0], -1, shape[1], fine[1] // shape[1]).mean((1, 3)), box)


def counted(points: Any, box: Any, shape: tuple[int, int], masses: Any = None) -> Picture:
    """The density of mass 1 that points of shape (2, n) make on the pixels of a box."""
    low, high = np.asarray(box)
    inside = np.clip(np.transpose(points), low, high)  # Rounding may put a point just outside.
    values, _ = np.histogramdd(inside, shape[::-1], np.transpose(box), density=True, weights=masses)
    return Picture(values.T[::-1], box)


def misplaced_mass(picture: Picture, density: Callable[[Any], Any]) -> float:
    """The fraction of a picture's mass that must change its pixel to match a density."""
    got, wanted = picture.values, sampled(density, picture.box, picture.values.shape).values
    return float(np.abs(got / got.sum() - wanted / wanted.sum()).sum() / 2)
