"""Put a density on pixels: a picture or a plane mesh exactly, and any other by sampling."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.parallel import reduced
from .._mesh.evaluation import owned_simplices
from .._mesh.geometry import measures
from .._mesh.overlaps import overlaps
from .._mesh.polytope import Polytope
from .domains import Domain
from .picture import Picture
from .raster import Raster, rebinned, support_range

# From points to a density's values, which are NaN outside its domain. Collective.
Sampler = Callable[[Floats], Floats]

_BATCH = 2**18  # The points that a rank samples at once.
# Where the density bends by this fraction of its mean from pixel to pixel, one sample is too few.
_ROUGH = 0.01
_MOST_ROUGH = 1 / 4  # The fraction of the pixels that may get more.
# A lattice rule in a pixel. All its points differ in each coordinate, so it locates a jump along
# an axis as well as any other.
_LATTICE = (np.arange(19)[:, None] * [1, 7, 11] % 19 + 0.5) / 19
_MAX_CROPS = 4
# A density counts as smooth if its logarithm bends by less than this from pixel to pixel.
_SMOOTH = 0.2


def picture_raster(picture: Picture, hull: Polytope, count: int) -> Raster | None:
    """A picture's own pixels within the hull's bounding box, or None if they have no mass.

    They are split or merged if they are far fewer or more than `count`.
    """
    masses, (low, high) = picture.values[::-1].T, picture.box
    pitch, corners = (high - low) / masses.shape, hull.centre + hull.vertices - low
    first = np.clip(np.floor(corners.min(axis=0) / pitch), 0, masses.shape).astype(int)
    stop = np.clip(np.ceil(corners.max(axis=0) / pitch), 0, masses.shape).astype(int)
    if not (masses := masses[first[0] : stop[0], first[1] : stop[1]]).any():
        return None
    origin, sides = low + first * pitch, (stop - first) * pitch
    raster = Raster(masses / masses.max(), origin, np.eye(2), sides, is_picture=True).cropped()
    # Whole factors keep the pixels' edges.
    shape = np.array(raster.masses.shape)
    factors = _shape(shape, count) / shape
    shape = np.ceil(shape * np.where(factors > 1 / 2, np.ceil(factors), 2 * factors)).astype(int)
    return raster._replace(masses=rebinned(raster.masses, shape))


def masked(comm: MPI.Comm, raster: Raster, domain: Domain) -> Raster | None:
    """The part of a raster that lies in a domain, or None if that has no mass. Collective."""
    shape = np.array(raster.masses.shape)
    steps = (raster.sides / shape)[:, None] * raster.axes
    grid = _Grid(comm, lambda y: domain.contains(y).astype(float), raster.origin, steps, shape)
    masses = raster.masses * grid.refined(grid.at_centres())
    return raster._replace(masses=masses).cropped() if masses.any() else None


def mesh_raster(domain: Domain, count: int) -> Raster:
    """About `count` pixels for a uniform density on a domain with a plane mesh. Collective."""
    assert domain.mesh is not None
    origin, axes, sides = _box(domain.hull)
    shape = _shape(sides, count)
    corners = (domain.mesh.geometry.x[owned_simplices(domain.mesh), :2] - origin) @ axes.T
    corners *= shape / sides
    masses = reduced(domain.mesh.comm, measures(corners) @ overlaps(corners, tuple(shape)))
    return Raster(masses.reshape(shape), origin, axes, sides).cropped()


def sampled_raster(comm: MPI.Comm, sample: Sampler, hull: Polytope, count: int) -> Raster | None:
    """About `count` pixels in a box around the density, or None if it has no mass. Collective."""
    origin, axes, sides = _box(hull)
    for crops_left in range(_MAX_CROPS, -1, -1):
        shape = _shape(sides, count)
        grid = _Grid(comm, sample, origin, (sides / shape)[:, None] * axes, shape)
        values = grid.at_centres()
        if not (masses := np.nan_to_num(values)).any():
            return None
        first, stop = support_range(masses / masses.max(), 1)
        if not crops_left or 2 * (stop - first).prod() > shape.prod():
            break
        origin, sides = origin + first @ grid.steps, sides * (stop - first) / shape

    if not (masses := grid.refined(masses)).any():
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        is_smooth = not ((values == 0).any() or (_bends(np.log(values), np.nan) > _SMOOTH).any())
    return Raster(masses / masses.max(), origin, axes, sides, is_smooth).cropped()


def _shape(sides: Floats | Indices, count: int) -> Indices:
    """About `count` pixels. For a long box they lie between square ones and equal numbers."""
    roots = np.sqrt(sides / sides.max())
    return np.ceil(roots * (count / roots.prod()) ** (1 / len(sides))).astype(int)


def _box(hull: Polytope) -> tuple[Floats, Floats, Floats]:
    """The origin, the axes and the sides of a box around the hull.

    It follows the coordinate axes, unless one along the principal axes is under half as large.
    """
    plain, principal = np.eye(len(hull.centre)), np.linalg.eigh(hull.covariance).eigenvectors.T
    volumes = [np.ptp(hull.vertices @ axes.T, axis=0).prod() for axes in (plain, principal)]
    axes = principal if 2 * volumes[1] < volumes[0] else plain
    corners = hull.vertices @ axes.T
    return hull.centre + corners.min(axis=0) @ axes, axes, np.ptp(corners, axis=0)


class _Grid(NamedTuple):
    """Pixels to be sampled. The rows of `steps` are a pixel's sides."""

    comm: MPI.Comm
    sample: Sampler
    origin: Floats
    steps: Floats
    shape: Indices

    def at_centres(self) -> Floats:
        """The density in the middle of each pixel. Collective."""
        centre = np.full((1, len(self.shape)), 0.5)
        return self._means(np.arange(self.shape.prod()), centre).reshape(self.shape)

    def refined(self, values: Floats) -> Floats:
        """The centres' values, with the mean of many samples where they are rough. Collective."""
        values, rough = values.copy(), _rough_pixels(values / (values.max() or 1))
        values.flat[rough] = self._means(rough, _LATTICE[:, : len(self.shape)])
        return values

    def _means(self, pixels: Indices, within: Floats) -> Floats:
        """The mean over points `within` each pixel. A single one keeps its NaN. Collective."""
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
