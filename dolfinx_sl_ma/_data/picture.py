"""A planar density that is constant on each pixel of a rectangle."""

import os
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Floats
from .image_files import read_brightness
from .user_arrays import check_masses, frozen_copy, real_array

# Enough for a photograph of 64 megapixels. The values then take 512 MiB on each rank.
MAX_PIXELS = 2**26
# A point counts as on the box's edge if it is within this many rounding errors of it.
_ROUNDINGS = 4
# Doubles may stem from a single-precision mesh. But that mesh must resolve the box, so its
# rounding is allowed for up to this fraction of the box's side only.
_COARSEST_ROUNDING = 1e-3


def _checked_values(values: ArrayLike) -> Floats:
    """A read-only copy of the pixels' values, in which the masked ones are 0."""
    # An image of Pillow's would pass for an array, even one of indices into a palette.
    if isinstance(values, str | bytes | os.PathLike) or hasattr(values, "getpalette"):
        raise TypeError("values must be an array. To read an image file, use Picture.open(path).")
    array = real_array(values, "values")
    if array.ndim != 2:
        message = f"values must be a 2D array, values[row, column], not of shape {array.shape}."
        if array.ndim == 3 and array.shape[2] in (3, 4):
            message += (
                " For RGB colours pass their brightness, values[..., :3] @ [0.299, 0.587, 0.114],"
                " or read the file with Picture.open(path)."
            )
        raise ValueError(message)
    if not array.size:
        raise ValueError(f"values is empty, of shape {array.shape}. It needs at least one pixel.")
    if array.size > MAX_PIXELS:
        raise ValueError(
            f"values is too large: it has {array.size:,} pixels, and the limit is {MAX_PIXELS:,}. "
            "Scale it down, as by averaging blocks of pixels."
        )
    copy = frozen_copy(array, masked=0.0)
    check_masses(copy, "values")
    return copy


def _checked_box(box: ArrayLike) -> Floats:
    """A read-only copy of the lower left and the upper right corner."""
    corners = frozen_copy(real_array(box, "box"))
    if corners.shape != (2, 2):
        raise ValueError(f"box must be ((x0, y0), (x1, y1)), not of shape {corners.shape}.")
    with np.errstate(over="ignore", invalid="ignore"):
        sides = corners[1] - corners[0]
    if not (np.isfinite(sides) & (sides > 0)).all():
        raise ValueError(
            "box must be ((x0, y0), (x1, y1)), the lower left corner and then the upper right one, "
            f"with finite x0 < x1 and y0 < y1. It is {corners.tolist()}."
        )
    return corners


class Picture:
    """A density in the plane with one value for each pixel, and 0 outside its box.

    It is a callable of the kind that `Function.interpolate` takes. The arguments are copied.

    Args:
        values: A 2D array `values[row, column]`, with row 0 on top and at most 2²⁶ entries.
            Masked entries count as 0.
        box: The corners ((x0, y0), (x1, y1)) of the rectangle that the pixels fill. By default the
            pixels are square, the lower left corner is the origin, and the longer side is 1.

    Raises:
        TypeError: If an argument does not consist of real numbers.
        ValueError: If a shape is wrong, a number is not finite, a value is negative, all values
            are 0, or the box's corners are not in order.
    """

    def __init__(self, values: ArrayLike, box: ArrayLike | None = None) -> None:
        self._values = _checked_values(values)
        if box is None:
            shape = self._values.shape
            box = np.array([(0, 0), shape[::-1]]) / max(shape)
        self._box = _checked_box(box)

    @classmethod
    def open(cls, path: str | os.PathLike[str], box: ArrayLike | None = None) -> Self:
        """Read the brightness of an image file, from 0 for black or transparent to 1 for white.

        Grey levels count as they are stored, without gamma decoding, and colours by their luma.
        The picture is turned upright by its EXIF tag. Of several frames, the first is read.
        This is not collective: each rank that calls it reads the file.

        Args:
            path: A file in any format that Pillow reads, such as PNG, JPEG or TIFF.
            box: The corners ((x0, y0), (x1, y1)) of the picture, with the constructor's default.

        Raises:
            FileNotFoundError: If there is no such file.
            ValueError: If the file is not an image, is damaged, is all black, or has over 2²⁶
                pixels.
        """
        return cls(read_brightness(path, MAX_PIXELS), box)

    @property
    def values(self) -> Floats:
        """The density on each pixel, by row and column, with row 0 on top. Read-only."""
        return self._values

    @property
    def box(self) -> Floats:
        """The lower left and the upper right corner, as the rows of an array. Read-only."""
        return self._box

    def __call__(self, x: ArrayLike) -> Floats:
        """The density at the points x, of shape (2, n) or (3, n). A third coordinate is ignored."""
        x = np.asarray(real_array(x, "x"))
        if x.ndim == 0 or len(x) not in (2, 3):
            raise ValueError(
                f"x must have the shape (2, n) or (3, n), not {x.shape}. Columns are points."
            )
        points = x[:2].reshape(2, -1)
        low, high = self._box[:, :, None]
        rounding = _ROUNDINGS * np.maximum(np.abs(low), np.abs(high))
        single = np.minimum(np.finfo(np.float32).eps * rounding, _COARSEST_ROUNDING * (high - low))
        slack = np.maximum(single, np.finfo(np.result_type(x, np.float32)).eps * rounding)
        inside = ((points >= low - slack) & (points <= high + slack)).all(axis=0)

        counts = np.array(self._values.shape)[::-1, None]
        scaled = (points[:, inside] - low) / (high - low) * counts
        column, from_below = np.clip(scaled, 0, counts - 1).astype(np.intp)
        density = np.zeros(len(inside))
        density[inside] = self._values[::-1][from_below, column]
        return density.reshape(x.shape[1:])

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, since unpickled arrays are writeable.
        return type(self), (self._values, self._box)

    def __repr__(self) -> str:
        (rows, columns), ((x0, y0), (x1, y1)) = self._values.shape, self._box
        return f"<Picture: {rows} rows, {columns} columns on [{x0:g}, {x1:g}] × [{y0:g}, {y1:g}]>"
