"""A measure that consists of finitely many points."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .._base.arrays import Floats
from .user_arrays import check_masses, first_entry, frozen_copy, real_array

# Points within this fraction of their whole extent count as one. Rounding would divide their mass.
_CLOSEST = 1e-10


def _checked_points(points: ArrayLike) -> Floats:
    """A read-only copy of n ≥ 1 distinct points in 2D or 3D."""
    array = real_array(points, "points")
    if array.ndim != 2 or array.shape[1] not in (2, 3) or not len(array):
        transposed = array.ndim == 2 and len(array) in (2, 3) and array.size
        raise ValueError(
            f"points must have the shape (n, 2) or (n, 3) with n ≥ 1, not {array.shape}. "
            + ("Pass points.T if its columns are the points." if transposed else "Rows are points.")
        )
    copy = frozen_copy(array)
    if (wrong := ~np.isfinite(copy)).any():
        entry = first_entry(copy, wrong, "points")
        raise ValueError(f"points must be finite, but {entry}. Leave that point out.")
    distinct, first, index = np.unique(copy, axis=0, return_index=True, return_inverse=True)
    partners = first[index.ravel()]
    if len(distinct) == len(copy) > 1:
        distances, nearest = KDTree(copy).query(copy, 2)
        is_close = distances[:, 1] <= _CLOSEST * np.ptp(copy, axis=0).max()
        partners[is_close] = nearest[is_close, 1]
    if len(repeated := np.flatnonzero(partners != np.arange(len(copy)))):
        i, j = sorted([repeated[0], partners[repeated[0]]])
        raise ValueError(
            f"points must be distinct, but {tuple(copy[i].tolist())} is repeated, in rows {i} and "
            f"{j}, at least up to rounding. Keep each point once and add up its masses: `points, "
            "index = np.unique(points, axis=0, return_inverse=True)` and `masses = "
            "np.bincount(index.ravel(), masses)`, after rounding the points if need be."
        )
    return copy


def _checked_masses(masses: ArrayLike, count: int) -> Floats:
    """A read-only array of `count` masses, from as many numbers or from a single one."""
    array = frozen_copy(real_array(masses, "masses"))
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"masses must be a single number or have the shape ({count},), one for each point, "
            f"not {array.shape}."
        )
    array = frozen_copy(np.broadcast_to(array, count))
    check_masses(array, "masses")
    return array


class PointMasses:
    """Distinct points in 2D or 3D, each with a mass. The arguments are copied.

    Args:
        points: An array of shape (n, 2) or (n, 3).
        masses: One number for each point, or one for all. The default is 1. Some may be 0.

    Raises:
        TypeError: If an argument does not consist of real numbers.
        ValueError: If a shape is wrong, a number is not finite, a point is repeated, a mass is
            negative, or all masses are 0.
    """

    def __init__(self, points: ArrayLike, masses: ArrayLike | None = None) -> None:
        self._points = _checked_points(points)
        self._masses = _checked_masses(1.0 if masses is None else masses, len(self._points))

    @property
    def points(self) -> Floats:
        """The coordinates, with one row for each point. Read-only."""
        return self._points

    @property
    def masses(self) -> Floats:
        """The mass of each point, as given and not normalized. Read-only."""
        return self._masses

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, since unpickled arrays are writeable.
        return type(self), (self._points, self._masses)

    def __repr__(self) -> str:
        count, dimension = self._points.shape
        return f"<PointMasses: {count} in {dimension}D, of total mass {self._masses.sum():g}>"
