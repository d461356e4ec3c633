"""Importing, and the cache of compiled kernels. This file runs last, when all kernels have run."""

import os
import pkgutil
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import dolfinx_sl_ma
from helpers import serial

pytestmark = serial
PACKAGE = Path(dolfinx_sl_ma.__file__).parent

KERNEL = """
import numpy as np
from dolfinx_sl_ma._mesh.topology import cells_around_nodes as kernel
assert list(kernel(np.array([[0, 1, 2]], np.int32), 3)[0]) == [0, 1, 2, 3]
print(sum(kernel.stats.cache_hits.values()))
"""


def python(code, folder, **environment):
    # Without what MPI has added to this process's environment.
    kept = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    return subprocess.Popen(
        [sys.executable, "-B", "-c", code],
        cwd=folder,
        env=kept | environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )


def output(process):
    return process.communicate(timeout=120)[0].strip()


def test_the_cache_survives_a_race_and_an_unwritable_installation(tmp_path):
    copy = tmp_path / "dolfinx_sl_ma"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the cache folder's place stops even root from writing there.
    blocked = copy / "_mesh" / "__pycache__"
    blocked.touch()
    home = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    racers = [python(KERNEL, tmp_path, **home) for _ in range(2)]
    assert all(output(racer) in ("0", "1") for racer in racers)
    assert output(python(KERNEL, tmp_path, **home)) == "1"
    assert output(python(KERNEL, tmp_path, XDG_CACHE_HOME=str(blocked))) == "0"


def test_a_missing_dolfinx_is_explained():
    code = "import sys; sys.modules['dolfinx'] = None; import dolfinx_sl_ma"
    assert "conda install" in output(python(code, PACKAGE.parent))


def test_each_kernel_has_one_signature():
    for module in pkgutil.walk_packages(dolfinx_sl_ma.__path__, "dolfinx_sl_ma."):
        for name, item in vars(import_module(module.name)).items():
            if getattr(getattr(item, "stats", None), "cache_path", None):
                assert len(item.signatures) <= 1, (name, item.signatures)
