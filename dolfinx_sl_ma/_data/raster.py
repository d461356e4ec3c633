"""A density on pixels, in two or three dimensions. Every rank holds all of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.fft import dctn, idctn
from scipy.ndimage import binary_erosion
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from .._base.arrays import Floats, Indices
from .._mesh.polytope import Polytope
from .picture import Picture

# From points to a density's values, which are NaN outside its domain. Collective.
Sampler = Callable[[Floats], Floats]

_BATCH = 2**18  # The points that a rank samples at once.
# Where the density bends by this fraction of its mean from pixel to pixel, one sample is too few.
_ROUGH = 0.01
_MOST_ROUGH = 1 / 4  # The fraction of the pixels that may get more.
# A lattice rule in a pixel. All its points differ in each coordinate, so it locates a jump along
# an axis as well as any other.
_LATTICE = (np.arange(19)[:, None] * [1, 7, 11] % 19 + 0.5) / 19
# The box is cropped by this fraction of the mass, at most, on each side.
_NEGLIGIBLE = 1e-9
_MAX_CROPS = 4
# A pixel below this fraction of the mean counts as empty.
_EMPTY = 1e-6
# A density counts as smooth if its logarithm bends by less than this from pixel to pixel.
_SMOOTH = 0.2


class Raster(NamedTuple):
    """The masses of the pixels in a box. They add up to 1.

    Attributes:
        masses: An array with one axis for each of the box's.
        origin: The box's lowest corner.
        axes: The unit vectors along its sides, as rows.
        sides: The lengths of these.
        is_smooth: Whether the density is positive on its domain, and has no jump there.
    """

    masses: Floats
    origin: Floats
    axes: Floats
    sides: Floats
    is_smooth: bool = False

    def cropped(self) -> "Raster":
        """The same in the least box around the mass, which is then scaled to 1."""
        (first, stop), pitch = _support(self.masses, 0), self.sides / self.masses.shape
        masses = self.masses[tuple(map(slice, first, stop))]
        origin = self.origin + (first * pitch) @ self.axes
        return self._replace(
            masses=masses / masses.sum(), origin=origin, sides=pitch * masses.shape
        )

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
    """The masses of other pixels in the same box, if the density is constant in each old one."""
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


def _support(masses: Floats, margin: int) -> tuple[Indices, Indices]:
    """The first pixel along each axis that holds more than negligible mass, and the end of them."""
    bounds = []
    for axis in range(masses.ndim):
        sums = np.cumsum(np.moveaxis(masses, axis, 0).reshape(masses.shape[axis], -1).sum(axis=1))
        bounds.append(sums.searchsorted([_NEGLIGIBLE * sums[-1], (1 - _NEGLIGIBLE) * sums[-1]]))
    first, last = np.transpose(bounds)
    return np.maximum(first - margin, 0), np.minimum(last + 1 + margin, masses.shape)


def picture_raster(picture: Picture, count: int) -> Raster:
    """A picture's own pixels. They are split or merged if far fewer or more than `count`."""
    masses = picture.values[::-1].T / picture.values.max()
    raster = Raster(masses, picture.box[0], np.eye(2), np.ptp(picture.box, axis=0)).cropped()
    shape = np.array(raster.masses.shape)
    # Whole factors keep the pixels' edges. A long row needs more pixels across it than along it.
    factors = np.sqrt(shape) * (count / np.sqrt(shape).prod()) ** 0.5 / shape
    shape = np.ceil(shape * np.where(factors > 1 / 2, np.ceil(factors), 2 * factors)).astype(int)
    return raster._replace(masses=rebinned(raster.masses, shape))


def sampled_raster(comm: MPI.Comm, sample: Sampler, hull: Polytope, count: int) -> Raster | None:
    """About `count` pixels in a box around the density, or None if it has no mass. Collective."""
    axes = _box_axes(hull)
    corners = hull.vertices @ axes.T
    origin, sides = hull.centre + corners.min(axis=0) @ axes, np.ptp(corners, axis=0)
    for crops_left in range(_MAX_CROPS, -1, -1):
        # A long box is a compromise: square pixels suit the lengths, and equal counts the cells.
        shape = np.ceil(np.sqrt(sides) * (count / np.sqrt(sides).prod()) ** (1 / len(sides)))
        grid = _Grid(comm, sample, origin, (sides / shape)[:, None] * axes, shape.astype(int))
        values = grid.means(np.arange(shape.prod(), dtype=int), np.full((1, len(sides)), 0.5))
        values = values.reshape(grid.shape)
        if not (masses := np.nan_to_num(values)).any():
            return None
        first, stop = _support(masses := masses / masses.max(), 1)
        if not crops_left or 2 * (stop - first).prod() > shape.prod():
            break
        origin, sides = origin + first @ grid.steps, sides * (stop - first) / shape

    rough = _rough_pixels(masses)
    masses.flat[rough] = np.nan_to_num(grid.means(rough, _LATTICE[:, : len(sides)])) / np.nanmax(
        values
    )
    if not masses.any():
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        is_smooth = not ((values == 0).any() or (_bends(np.log(values), np.nan) > _SMOOTH).any())
    return Raster(masses, origin, axes, sides, is_smooth).cropped()


def _box_axes(hull: Polytope) -> Floats:
    """The coordinate axes, unless a box along the hull's principal axes is under half as large."""
    plain, principal = np.eye(len(hull.centre)), np.linalg.eigh(hull.covariance).eigenvectors.T
    volumes = [np.ptp(hull.vertices @ axes.T, axis=0).prod() for axes in (plain, principal)]
    return principal if 2 * volumes[1] < volumes[0] else plain


class _Grid(NamedTuple):
    """Pixels to be sampled. The rows of `steps` are a pixel's sides."""

    comm: MPI.Comm
    sample: Sampler
    origin: Floats
    steps: Floats
    shape: Indices

    def means(self, pixels: Indices, within: Floats) -> Floats:
        """The mean over some points `within` each pixel, or NaN if all are outside. Collective."""
        means, comm = np.zeros(len(pixels)), self.comm
        places = np.arange(len(pixels))
        for batch in np.array_split(places, len(pixels) * len(within) // (_BATCH * comm.size) + 1):
            mine = np.array_split(batch, comm.size)[comm.rank]
            corners = np.column_stack(np.unravel_index(pixels[mine], self.shape)) @ self.steps
            points = corners[:, None] + (self.origin + within @ self.steps)
            values = self.sample(points.reshape(-1, len(self.shape))).reshape(-1, len(within))
            means[mine] = values[:, 0] if len(within) == 1 else np.nansum(values / len(within), 1)
        comm.Allreduce(MPI.IN_PLACE, means)
        return means


def _bends(values: Floats, outside: float) -> Floats:
    """The size of each pixel's largest second difference along an axis. NaNs are passed over."""
    bends = np.zeros(values.shape)
    for axis in range(values.ndim):
        np.fmax(bends, np.abs(np.diff(values, 2, axis, outside, outside)), out=bends)
    return bends


def _rough_pixels(masses: Floats) -> Indices:
    """The pixels at a jump, at a narrow peak, or on the domain's boundary: the roughest of them."""
    bends = _bends(masses, 0.0).ravel()
    rough = np.flatnonzero(bends > _ROUGH * masses.mean())
    if len(rough) > _MOST_ROUGH * masses.size:
        rough = np.flatnonzero(bends > np.quantile(bends, 1 - _MOST_ROUGH))
    return rough
