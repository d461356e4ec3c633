"""Import the packages that only some features need, when they are first needed."""

import ctypes
import importlib
import os
import sys
from types import ModuleType

# The extra of this project that installs each package.
_EXTRAS = {"matplotlib": "plot", "gmsh": "gmsh", "meshio": "files", "h5py": "files"}


def import_extra(name: str, purpose: str) -> ModuleType:
    """Import a module, or raise an `ImportError` that says how to install it for this purpose."""
    package, flags = name.partition(".")[0], sys.getdlopenflags()
    # h5py must bind to its own HDF5, even if DOLFINx's has become visible to the whole process.
    if package == "h5py" and hasattr(ctypes.CDLL(None), "H5open"):
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        importlib.import_module(package)
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {package}, which the extra dolfinx_sl_ma[{_EXTRAS[package]}] brings "
            f"({error}). Run: pip install {package}",
            name=package,
        ) from None
    except OSError as error:
        raise ImportError(
            f"{purpose} needs {package}, which lacks a system library ({error}). For gmsh on "
            "Debian or Ubuntu, run: apt install libglu1-mesa libgl1 libxcursor1 libxft2 "
            "libxinerama1 libxrender1 libgomp1",
            name=package,
        ) from None
    finally:
        sys.setdlopenflags(flags)
