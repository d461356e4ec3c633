"""What halving and doubling each constant of a scheme does to the survey."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType

import numpy as np

import harness
from harness import Page, isolated

# The constants were chosen on this seed. Another one is kept for reporting their accuracy.
SEED = 1
_SCHEMES = Path(__file__).parents[1] / "dolfinx_sl_ma" / "_schemes"
_FOR_TETRAHEDRA = ("SOLID_", "AXES_", "COST_", "NEIGHBOURS_3D")
# No problem here reaches the first three. The fourth must be a square, and the last is for W₂.
_SKIPPED = ("SECOND_ORDER_STEPS", "GOOD_GUESS", "MAX_HALVINGS", "ANISOTROPY_BASE", "VARIANCE")
_ARGUMENTS = {"moments": {}, "frames": {"scheme": "frames"}, "fitted": {"high_order": True}}


def _parameters(scheme: str) -> ModuleType:
    """A scheme's constants, loaded without the package, so that it can be given changed ones."""
    name = f"dolfinx_sl_ma._schemes.{scheme}.parameters"
    spec = importlib.util.spec_from_file_location(name, _SCHEMES / scheme / "parameters.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def run(scheme: str, changes: dict[str, float], d: int) -> list[tuple[float, int]]:
    """The error and the steps of each problem, with some constants changed. A failure has inf."""
    module = _parameters(scheme)
    vars(module).update(changes)
    sys.modules[module.__name__] = module
    if scheme == "cells":
        return [_transported(1000 * SEED + index) for index in range(24)]
    from dolfinx_sl_ma import ConvergenceError
    from support import survey

    results = []
    for index in range(24 if d == 3 else 72 if scheme == "moments" else 48):
        try:
            outcome = survey.solve(
                survey.problem(SEED, index, d=d, families=survey.RESOLVED), **_ARGUMENTS[scheme]
            )
            results.append((outcome.error, outcome.report.newton_iterations))
        except ConvergenceError as failure:
            results.append((np.inf, failure.report.newton_iterations))
    return results


def _transported(seed: int) -> tuple[float, int]:
    """The map's mean error and the steps, for a random pair of densities on 32² cells."""
    from cases import unknown
    from dolfinx_sl_ma import TransportProblem
    from support.gmsh_meshes import unit_square
    from support.random_transports import RandomTransport

    pair, u = RandomTransport(seed, 2), unknown(unit_square(1 / 32))
    with TransportProblem(u, source=pair.source, target=pair.target, scheme="cells") as problem:
        problem.solve()
        return pair.mean_error(problem.transport_map()), problem.report.newton_iterations


def _compared(changed: list[tuple[float, int]], usual: list[tuple[float, int]]) -> list[str]:
    (errors, steps), (usual_errors, usual_steps) = np.transpose(changed), np.transpose(usual)
    ratios = errors / usual_errors
    figures = np.exp(np.log(ratios).mean()), ratios.max(), steps.sum() / usual_steps.sum()
    return [f"{x:.2f}" for x in figures]


def _sweep(page: Page, scheme: str, d: int) -> None:
    """The ratios to the usual run: of the errors (geometric mean and worst), and of the steps."""
    columns = "mean error", "worst", "steps"
    header = "constant", "value", *(f"{how}: {c}" for how in ("half", "double") for c in columns)
    page.table(f"{scheme} in {d} dimensions", *header)
    usual = isolated(run, scheme, {}, d)
    for name, value in vars(_parameters(scheme)).items():
        is_number = name.isupper() and isinstance(value, int | float)
        if is_number and name not in _SKIPPED and name.startswith(_FOR_TETRAHEDRA) == (d == 3):
            half = value // 2 if isinstance(value, int) else value / 2
            runs = (isolated(run, scheme, {name: x}, d) for x in (half, 2 * value))
            page.row(name, f"{value:.3g}", *(x for r in runs for x in _compared(r, usual)))


def moments(page: Page, folder: Path) -> None:
    """The default scheme on triangles."""
    _sweep(page, "moments", 2)


def tetrahedra(page: Page, folder: Path) -> None:
    """The constants that only tetrahedra use."""
    _sweep(page, "moments", 3)
    _sweep(page, "fitted", 3)


def frames(page: Page, folder: Path) -> None:
    """The automatic stencil of the paper's scheme."""
    _sweep(page, "frames", 2)


def fitted(page: Page, folder: Path) -> None:
    """The high-order stage. The steps are those of the monotone scheme before it."""
    _sweep(page, "fitted", 2)


def cells(page: Page, folder: Path) -> None:
    """The cell scheme of optimal transport."""
    _sweep(page, "cells", 2)


if __name__ == "__main__":
    harness.main(__doc__, moments, tetrahedra, frames, fitted, cells)
