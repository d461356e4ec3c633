"""Checks and read-only copies of the arrays that users pass."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import Floats, Mask


def real_array(data: Any, name: str) -> NDArray[Any]:
    """View the argument `name` as an array of real numbers. An array is not copied or unmasked."""
    try:
        array = np.asanyarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must be an array, with rows of equal length.") from error
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex. Pass the real part or the modulus.")
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be an array of real numbers, but this {type(data).__name__} holds "
            f"entries of type {array.dtype}. Convert them to float."
        )
    return array


def frozen_copy(array: NDArray[Any], masked: float = np.nan) -> Floats:
    """A read-only copy in double precision and C order, with `masked` for its masked entries."""
    copy = np.array(array, np.float64, order="C")
    np.copyto(copy, masked, where=np.ma.getmask(array))
    copy.flags.writeable = False
    return copy.view()  # Unlike the array that owns the data, a view cannot be made writeable.


def first_entry(array: Floats, wrong: Mask, name: str) -> str:
    """Describe the first entry that is `wrong`, as in "values[2, 0] is -1"."""
    index = np.unravel_index(wrong.argmax(), wrong.shape)
    return f"{name}[{', '.join(map(str, index))}] is {array[index]:g}"


def check_masses(masses: Floats, name: str) -> None:
    """Refuse masses that are not finite, are negative, or are all zero."""
    if (wrong := ~np.isfinite(masses)).any():
        entry = first_entry(masses, wrong, name)
        raise ValueError(f"{name} must be finite, but {entry}. Use 0 where there is no mass.")
    if (wrong := masses < 0).any():
        entry = first_entry(masses, wrong, name)
        raise ValueError(
            f"{name} must not be negative, but {entry}. Clip them, as by np.maximum({name}, 0)."
        )
    if not masses.any():
        raise ValueError(f"{name} are all zero, so there is no mass. Make at least one positive.")
