"""Importing, and the cache of compiled kernels."""

import os
import pkgutil
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_sl_ma
from dolfinx_sl_ma import MeshMover, MongeAmpereProblem, PointMasses, TransportProblem
from dolfinx_sl_ma._mesh.decimation import Decimation
from dolfinx_sl_ma._mesh.metric import local_axes
from dolfinx_sl_ma._mesh.nodes import Nodes
from dolfinx_sl_ma._schemes.moments.lines import Lines
from dolfinx_sl_ma._schemes.moments.operator import MomentOperator
from helpers import SMOOTH, WORLD, domain, p1, serial, square

pytestmark = serial
PACKAGE = Path(dolfinx_sl_ma.__file__).parent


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


def test_a_missing_dolfinx_is_explained():
    code = "import sys; sys.modules['dolfinx'] = None; import dolfinx_sl_ma"
    assert "conda install" in output(python(code, PACKAGE.parent))


TOY = {
    "caller.py": """
from ._base.jit import kernel
from .callee import scaled
from .parameters import OFFSET

@kernel
def answer(x):
    return scaled(x, 1) + scaled(x, 0) + OFFSET
""",
    "callee.py": """
from ._base.jit import inlined
from .parameters import FACTORS

@inlined
def scaled(x, i):
    return FACTORS[i] * x
""",
    "parameters.py": "OFFSET = 0\nFACTORS = 2, 0",
}

# Edits numba's source as it is imported, to stand in for a release with other internals.
EDIT_NUMBA = """
import re
from importlib.machinery import SourceFileLoader
get_code = SourceFileLoader.get_code

def edited_code(loader, name):
    if name.startswith("numba."):
        text, count = re.subn({pattern!r}, {replacement!r}, loader.get_source(name))
        if count:
            return compile(text, loader.path, "exec")
    return get_code(loader, name)

SourceFileLoader.get_code = edited_code
"""


@pytest.fixture
def toy(tmp_path):
    """A package with the decorators, whose kernel uses a helper and constants from other files."""
    package = tmp_path / "toy"
    (package / "_base").mkdir(parents=True)
    shutil.copy(PACKAGE / "_base" / "jit.py", package / "_base")
    for name, text in TOY.items():
        (package / name).write_text(text)
    return package


def start(toy, prelude="", report="len(answer.stats.cache_hits)", **environment):
    """A process that prints the kernel's answer and, by default, whether it was in the cache."""
    # numba starts faster without SciPy.
    code = f"import sys; sys.modules['scipy'] = None\n{prelude}\nfrom toy.caller import *\n"
    return python(f"{code}print(answer(5), {report})", toy.parent, **environment)


def ask(*args, **kwargs):
    return output(start(*args, **kwargs))


@pytest.mark.long
def test_the_cache_survives_a_race_and_an_unwritable_installation(toy):
    # A file in the cache folder's place stops even root from writing there.
    blocked = toy / "__pycache__"
    blocked.touch()
    home = {"XDG_CACHE_HOME": str(toy.parent / "cache")}
    racers = [start(toy, **home) for _ in range(2)]
    assert all(output(racer) in ("10 0", "10 1") for racer in racers)
    assert ask(toy, **home) == "10 1"
    assert ask(toy, XDG_CACHE_HOME=str(blocked)) == "10 0"


@pytest.mark.long
def test_a_change_in_another_file_or_in_an_imported_constant_is_noticed(toy):
    assert ask(toy) == "10 0"
    assert ask(toy, "from toy import parameters; parameters.OFFSET = 0.5") == "10.5 0"
    assert ask(toy, "from toy import parameters; parameters.FACTORS = 2, 1") == "15 0"
    assert ask(toy) == "10 1"
    (toy / "callee.py").write_text(TOY["callee.py"].replace("* x", "* x * x"))
    assert ask(toy) == "50 0"


@pytest.mark.long
def test_a_full_disk_or_a_truncated_file_costs_only_the_cache(toy):
    for limit, written in ((0, []), (2000, [".nbi"])):
        quota = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))"
        assert ask(toy, quota) == "10 0"
        assert [file.suffix for file in toy.rglob("*.nb?")] == written
    assert [ask(toy), ask(toy)] == ["10 0", "10 1"]
    for suffix in ("nbi", "nbc"):
        (damaged,) = toy.rglob(f"*.{suffix}")
        damaged.write_bytes(damaged.read_bytes()[:40])
        assert [ask(toy), ask(toy)] == ["10 0", "10 1"]


# How many versions of the helper were compiled, and how many undocumented options it was given.
INTERNALS_IN_USE = (
    "len(scaled.signatures), sum(name in scaled.targetoptions for name in "
    "('_nrt', 'no_cfunc_wrapper', 'no_cpython_wrapper', 'forceinline'))"
)


def test_the_internals_of_this_numba_are_used(toy):
    """If this fails alone, numba has changed, and the package has become slower."""
    assert ask(toy, report=INTERNALS_IN_USE) == "10 1 4"


@pytest.mark.parametrize(
    ("pattern", "replacement", "in_use"),
    [
        (r"\b(FunctionCache|IndexDataCacheFile|_cache|get_call_template|_nrt)\b", r"\1_2", "2 3"),
        (r"\b(save_overload|no_cfunc_wrapper|no_cpython_wrapper|forceinline)\b", r"\1_2", "1 1"),
        (r"\b(targetdescr|load_overload)\b", r"\1_2", "1 0"),
        (r"get_call_template\((self, )?", r"\g<0>int, ", "2 4"),
    ],
    ids=["cache renamed", "options renamed", "list of options moved", "one more argument"],
)
@pytest.mark.long
def test_other_internals_of_numba_cost_neither_the_answer_nor_the_cache(
    toy, pattern, replacement, in_use
):
    prelude = EDIT_NUMBA.format(pattern=pattern, replacement=replacement)
    assert ask(toy, prelude, INTERNALS_IN_USE) == f"10 {in_use}"
    assert ask(toy, prelude) == "10 1"


def test_kernels_run_as_python_if_numba_is_disabled(toy):
    assert ask(toy, report="type(answer).__name__", NUMBA_DISABLE_JIT="1") == "10 function"


@pytest.mark.long
def test_a_solve_on_triangles_needs_no_kernel_for_tetrahedra():
    code = """
from helpers import solved, square
from dolfinx_sl_ma._schemes.moments import planar_mixing
from dolfinx_sl_ma._schemes.moments import solid_selection as solid_advice
from dolfinx_sl_ma._schemes.moments import solid_mixing
from dolfinx_sl_ma._mesh.topology import _neighbours_of_tetrahedra
from dolfinx_sl_ma._schemes.moments.solid_lines import _trace
solved(square(6), f=1, g=0)
solid = solid_mixing.mix, solid_advice.fit_hessians, _neighbours_of_tetrahedra, _trace
print([len(kernel.signatures) for kernel in (planar_mixing.mix, *solid)])
"""
    paths = os.pathsep.join(str(PACKAGE.parent / name) for name in ("", "demos", "tests"))
    assert output(python(code, PACKAGE.parent, PYTHONPATH=paths)) == "[1, 0, 0, 0, 0]"


@pytest.mark.long
def test_each_kernel_has_one_signature():
    """Two ranks that compiled different ones at once could swap them in the cache."""
    stencils = [
        {},
        {"scheme": "frames"},
        {"stencil_width": 0.9, "clipping": "symmetric"},
        {"stencil_width": 0.05},
    ]
    for msh in (domain("hole"), square(36), square(8, dtype=np.float32), square(1)):
        for stencil in stencils:
            u = p1(msh)
            for det in (0, SMOOTH.det, 1 + ufl.grad(u) ** 2 / 9):
                with MongeAmpereProblem(
                    u, det=det, g=SMOOTH.u, high_order=True, **stencil
                ) as problem:
                    problem.solve()
                    problem.boundary_gap()
                    problem.error_estimate()
    u = p1(mesh.create_unit_cube(WORLD, 5, 5, 5))
    with MongeAmpereProblem(u, det=1, g=0, high_order=True) as problem:
        problem.solve()
        problem.boundary_gap()
        problem.error_estimate()
    for msh in (square(6), u.function_space.mesh):
        with TransportProblem(p1(msh), source=1, target=lambda y: 1 + y[0]) as problem:
            problem.solve()
        points = PointMasses(np.eye(3)[:, : msh.topology.dim])
        for target in (lambda y: 1.0 * (y[0] > 0.5), points):
            with TransportProblem(p1(msh), source=1, target=target) as problem:
                problem.solve()
                problem.inverse_map(points.points)
                if msh.topology.dim == 2:
                    problem.pushforward((2, 3))
        with MongeAmpereProblem(
            p1(msh), det=0, g=0, point_masses=PointMasses([[0.4] * msh.topology.dim])
        ) as problem:
            problem.solve()
        with MeshMover(msh, lambda x: 1 + x[0]) as mover:
            mover.move(p1(msh))
    nodes = Nodes(p1(square(8)).function_space)
    coarser = Decimation(nodes, local_axes(nodes)[1])
    coarser.interpolated(coarser.coarse.x[: coarser.coarse.num_owned])
    operator = MomentOperator(nodes, Lines(nodes))
    for node in range(2):  # The second time, few values have changed.
        operator.evaluate(1.0 * (operator.patch.global_index == node), np.ones(nodes.num_owned))
    counts = {
        item: len(item.signatures)
        for module in pkgutil.walk_packages(dolfinx_sl_ma.__path__, "dolfinx_sl_ma.")
        for item in vars(import_module(module.name)).values()
        if getattr(getattr(item, "stats", None), "cache_path", None)
    }
    assert counts.pop(import_module("dolfinx_sl_ma._solver.matrix")._split) == (WORLD.size > 1)
    assert len(counts) > 15
    assert counts == dict.fromkeys(counts, 1)
