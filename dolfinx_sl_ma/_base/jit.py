"""The decorators that compile kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first call, and cache beside the source or else in the user's cache folder."""
    # NumPy's error model drops the test before each division, which would block SIMD.
    try:
        return cast(Function, numba.njit(function, cache=True, error_model="numpy"))
    except RuntimeError:  # No folder is writable: compile in every run.
        return cast(Function, numba.njit(function, error_model="numpy"))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It is cached as a part of them."""
    return cast(Function, numba.njit(function, error_model="numpy", no_cpython_wrapper=True))


def summing_helper(function: Function) -> Function:
    """Like `helper`, but sums may be reordered, which lets them use SIMD."""
    return cast(Function, numba.njit(function, fastmath={"reassoc"}, no_cpython_wrapper=True))
