"""The cases whose results the release 074cdcb fixes, and the script that recorded them.

The JSON files beside this one are that commit's output. Never record them from later code. With a
checkout of it in $OLD, run on one rank:

    PYTHONPATH=$OLD:$OLD/demos:$OLD/tests python tests/released/released_cases.py
"""

import importlib
import json
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_sl_ma
from dolfinx_sl_ma import MongeAmpereProblem, mesh_size
from helpers import SMOOTH, boundary_dofs, coordinates, domain, from_arrays, grid, p1, wavy

RELEASE = "074cdcb"
HERE = Path(__file__).parent
STENCIL = {"stencil_width": 0.23, "num_directions": 12}
REFINEMENT_DEMOS = ("demo_quartic_lshape", "demo_nonconvex_data", "demo_nonconvex_lshape")
REFINEMENT_FLAGS = ("--refinements", "1", "--all-m", "0")


@cache
def recorded(name):
    return json.loads((HERE / f"released_{name}.json").read_text(encoding="utf-8"))


def make_mesh(name):
    return from_arrays(*grid(16, jitter=0.15)) if name == "fine" else domain(name)


def interpolated(msh, data, element=("Lagrange", 1)):
    function = fem.Function(fem.functionspace(msh, element))
    function.interpolate(data)
    return function


def condition(u, data):
    values = fem.Function(u.function_space)
    values.interpolate(data)
    return fem.dirichletbc(values, boundary_dofs(u.function_space))


def linear(x):
    return 1 + x[0] + x[1] / 2


def bowl(x):
    return x[0] ** 2 + x[0] * x[1] / 3 + x[1] ** 2 / 2


def sphere(x):
    return -np.sqrt(1 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2)


def slope(u):
    return 1 + ufl.dot(ufl.grad(u), ufl.grad(u))


def cellwise(u):
    msh = u.function_space.mesh
    return interpolated(msh, lambda x: np.where(x[0] > 0.5, 3.0, 1.0), ("DG", 0))


SYMMETRIC, HIGH = {"clipping": "symmetric"}, {"high_order": True}
# The mesh, and the arguments that go with STENCIL as a function of the unknown.
CASES = {
    "constants": ("square", lambda u: {"f": 2, "g": 1}),
    "f": ("square", lambda u: {"f": linear, "g": bowl}),
    "det": ("square", lambda u: {"det": linear, "g": bowl}),
    "symmetric": ("square", lambda u: {"f": linear, "g": bowl, **SYMMETRIC}),
    "bcs": ("hole", lambda u: {"det": 1, "bcs": [condition(u, wavy)]}),
    "L": ("L", lambda u: {"f": linear, "g": wavy, "clipping": "one-sided"}),
    "L symmetric": ("L", lambda u: {"f": linear, "g": wavy, **SYMMETRIC}),
    "slit": ("notch", lambda u: {"f": 1, "g": 0}),
    "jumping f": ("L", lambda u: {"f": cellwise(u), "g": bowl}),
    "f = 0": ("square", lambda u: {"f": 0, "g": wavy}),
    "f = 0 symmetric": ("L", lambda u: {"f": 0, "g": wavy, "num_directions": 64, **SYMMETRIC}),
    "two directions": ("square", lambda u: {"f": 2, "g": bowl, "num_directions": 2}),
    "varying width": (
        "square",
        lambda u: {"f": 2, "g": bowl, "stencil_width": lambda x: linear(x) / 8},
    ),
    "width beyond the domain": ("square", lambda u: {"f": 2, "g": bowl, "stencil_width": 10}),
    "width from mesh_size": (
        "L",
        lambda u: {"f": 2, "g": bowl, "stencil_width": 2 * mesh_size(u.function_space.mesh)},
    ),
    "f of u": ("square", lambda u: {"f": 2 * ufl.exp(u), "g": bowl}),
    "det of u and grad u": ("square", lambda u: {"det": ufl.exp(u) * slope(u), "g": bowl}),
    "high order": ("fine", lambda u: {"det": SMOOTH.det, "g": SMOOTH.u, **HIGH}),
    "high order, curvature": ("fine", lambda u: {"det": slope(u) ** 2, "g": sphere, **HIGH}),
    "high order, rejected": ("L", lambda u: {"f": 0, "g": wavy, **HIGH}),
}


def samples(u):
    """The values at every seventh node, in an order that no partition changes. Collective."""
    owned = u.function_space.dofmap.index_map.size_local
    rows = np.vstack([coordinates(u)[:2].round(9), u.x.array]).T[:owned]
    x, y, values = np.concatenate(u.function_space.mesh.comm.allgather(rows)).T
    return values[np.lexsort((y, x))][::7].tolist()


def outcome(name):
    """What is recorded of a case. Collective."""
    mesh_name, arguments = CASES[name]
    u = p1(msh := make_mesh(mesh_name))
    with MongeAmpereProblem(u, **STENCIL | arguments(u)) as problem:
        problem.solve()
    return {
        "u": samples(u),
        "mesh_size": mesh_size(msh),
        "stencil_width": list(problem.report.stencil_width),
        "num_directions": problem.report.num_directions,
        "high_order": problem.report.high_order,
    }


def by_name(errors):
    """The errors that a refinement demo returns, with keys that JSON can hold."""
    return {f"m{m}_level{level}": error for (m, level), error in errors.items()}


def record():
    import gmsh

    root = Path(dolfinx_sl_ma.__file__).parents[1]
    head = subprocess.check_output(["git", "-C", root, "rev-parse", "HEAD"], text=True)
    if not head.startswith(RELEASE) or MPI.COMM_WORLD.size > 1:
        sys.exit(f"Record on one rank, with a checkout of {RELEASE} on PYTHONPATH.")

    numbers = {"cases": {name: outcome(name) for name in CASES}, "demos": {}}
    with tempfile.TemporaryDirectory() as folder:
        for name in REFINEMENT_DEMOS:
            errors = importlib.import_module(name).main([*REFINEMENT_FLAGS, "--output", folder])
            numbers["demos"][name] = by_name(errors)
    with tempfile.TemporaryDirectory() as folder:
        command = [root / "demos" / "study.py", "--refinements", "0", "--output", folder]
        subprocess.run([sys.executable, *command], check=True)
        files = {path.name: path.read_text() for path in sorted(Path(folder).glob("*.json"))}
        tables = (Path(folder) / "tables.md").read_text(encoding="utf-8")
    study = {"gmsh": gmsh.__version__, "files": files, "tables.md": tables}
    for name, content in {"numbers": numbers, "study": study}.items():
        text = json.dumps({"commit": RELEASE, **content}, indent=1)
        (HERE / f"released_{name}.json").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    record()
