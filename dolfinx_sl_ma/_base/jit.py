"""The decorators that compile kernels, and the cache that keeps them.

Kernels take and return plain arrays, or named tuples of them. Always call one with the same
argument types. Cache files are replaced atomically, so ranks that compile together can then only
overwrite a file with its equal.
"""

import hashlib
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])
_PACKAGE = __name__.partition(".")[0]


@cache
def _fingerprint(module_name: str) -> str:
    """A hash of a module's text and constants, and of all that it imports from the package."""
    module = sys.modules[module_name]
    parts = {hashlib.sha256(Path(str(module.__file__)).read_bytes()).hexdigest()}
    for name, item in vars(module).items():
        home = item.__name__ if isinstance(item, ModuleType) else getattr(item, "__module__", "")
        if isinstance(item, int | float):
            parts.add(f"{name} = {item}")
        elif str(home).startswith(f"{_PACKAGE}.") and home != module_name:
            parts.add(_fingerprint(home))
    return hashlib.sha256(repr(sorted(parts)).encode()).hexdigest()[:12]


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's own looks at the kernel's file alone, and lets a full disk end the program."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            # Not sooner, when the kernel's module was still being imported.
            name = f"{self._impl.filename_base}.{_fingerprint(self._py_func.__module__)}"
            self._cache_file = IndexDataCacheFile(self.cache_path, name, source_stamp=0)
            return super().load_overload(*arguments)
        except Exception:  # A damaged file can fail in any way. Saving will replace it.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


def kernel(function: Function) -> Function:
    """Compile on first call, and cache beside the source or else in the user's cache folder."""
    # NumPy's error model drops the test before each division, which would block SIMD.
    compiled = numba.njit(function, error_model="numpy", no_cfunc_wrapper=True)
    with suppress(RuntimeError):  # No folder is writable: compile in every run.
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def _widened(kinds: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(numba.int64 if isinstance(kind, numba.types.Integer) else kind for kind in kinds)


def _inner(function: Function, **options: Any) -> Function:
    hidden = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compiled = numba.njit(function, error_model="numpy", **hidden, **options)
    if template_for := getattr(compiled, "get_call_template", None):  # Not if numba is disabled.
        # Otherwise it is compiled anew for each type of integer, and for each constant.
        compiled.get_call_template = lambda kinds, named: template_for(_widened(kinds), named)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It is cached as a part of them.

    It cannot allocate arrays. In return it counts no references to them, which is slow.
    """
    return _inner(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Like `helper`, for those so hot that a call would show."""
    return _inner(function, _nrt=False, forceinline=True)


def summing_helper(function: Function) -> Function:
    """Like `helper`, but sums may be reordered, which lets them use SIMD."""
    return _inner(function, _nrt=False, fastmath={"reassoc"})
