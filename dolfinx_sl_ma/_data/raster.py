"""A density on pixels, in two or three dimensions. Every rank holds all of them."""

from typing import Any, NamedTuple

import numpy as np
from scipy.fft import dctn, idctn
from scipy.ndimage import binary_erosion
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from .._base.arrays import Floats, Indices

# The box is cropped by this fraction of the mass, at most, on each side.
_NEGLIGIBLE = 1e-9
# A pixel below this fraction of the mean counts as empty.
_EMPTY = 1e-6


class Raster(NamedTuple):
    """The masses of the pixels in a box. They add up to 1.

    Attributes:
        masses: An array with one axis for each of the box's.
        origin: The box's lowest corner.
        axes: The unit vectors along its sides, as rows.
        sides: The lengths of these.
        is_smooth: Whether the density is positive on its domain, and has no jump there.
        is_picture: Whether the density was given on pixels, and so was not sampled.
    """

    masses: Floats
    origin: Floats
    axes: Floats
    sides: Floats
    is_smooth: bool = False
    is_picture: bool = False

    def cropped(self) -> "Raster":
        """The same in the least box around the mass, which is then scaled to 1."""
        (first, stop), pitch = support_range(self.masses, 0), self.sides / self.masses.shape
        masses = self.masses[tuple(map(slice, first, stop))]
        origin = self.origin + (first * pitch) @ self.axes
        return self._replace(
            masses=masses / masses.sum(), origin=origin, sides=pitch * masses.shape
        )

    def num_filled(self) -> int:
        """The number of pixels that are not empty."""
        return int(np.count_nonzero(self.masses > _EMPTY * self.masses.mean()))

    def onto_support(self, points: Floats) -> Floats:
        """Move the points in empty pixels into the nearest with mass. All are from the origin."""
        pitch, places = self.sides / self.masses.shape, points @ self.axes.T
        pixels = np.clip(places / pitch, 0, np.subtract(self.masses.shape, 1)).astype(int)
        has_mass = self.masses > _EMPTY * self.masses.mean()
        if not (astray := ~has_mass[tuple(pixels.T)]).any():
            return points
        rim = pitch * np.argwhere(has_mass & ~binary_erosion(has_mass, border_value=1))
        nearest = rim[KDTree(rim + pitch / 2).query(places[astray])[1]]
        places[astray] = np.clip(places[astray], nearest, nearest + pitch)
        return places @ self.axes


def rebinned(masses: Floats, shape: Any) -> Floats:
    """The masses after dividing the same box into pixels of another `shape`. None is lost."""
    for axis, (old, new) in enumerate(zip(masses.shape, shape, strict=True)):
        if old != new:
            edges = np.union1d(np.arange(old + 1) * new, np.arange(new + 1) * old)
            overlaps = np.diff(edges) / new, (edges[:-1] // old, edges[:-1] // new)
            rows = np.moveaxis(masses, axis, 0)
            sums = csr_array(overlaps, (new, old)) @ rows.reshape(old, -1)
            masses = np.moveaxis(sums.reshape(new, *rows.shape[1:]), 0, axis)
    return masses


def blurred(masses: Floats, deviations: Any) -> Floats:
    """The masses after diffusion within the box, by a deviation in pixels along each axis."""
    waves = np.ix_(*(2 * np.sin(np.pi * np.arange(n) / (2 * n)) for n in masses.shape))
    modes = dctn(masses)
    for wave, deviation in zip(waves, np.broadcast_to(deviations, masses.ndim), strict=True):
        modes *= np.exp(-((deviation * wave) ** 2) / 2)
    return np.maximum(idctn(modes, overwrite_x=True), 0)


def support_range(masses: Floats, margin: int) -> tuple[Indices, Indices]:
    """The start and the stop, along each axis, of the pixels with mass and a margin round them."""
    bounds = []
    for axis in range(masses.ndim):
        sums = np.cumsum(np.moveaxis(masses, axis, 0).reshape(masses.shape[axis], -1).sum(axis=1))
        bounds.append(sums.searchsorted([_NEGLIGIBLE * sums[-1], (1 - _NEGLIGIBLE) * sums[-1]]))
    first, last = np.transpose(bounds)
    return np.maximum(first - margin, 0), np.minimum(last + 1 + margin, masses.shape)
