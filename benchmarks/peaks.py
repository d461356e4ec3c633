"""Concentrated det, point masses and obstacles, and the recovered derivatives."""

from functools import partial
from pathlib import Path

import numpy as np

import harness
from cases import unknown
from dolfinx_sl_ma import MongeAmpereProblem
from harness import Page, isolated
from known import unstructured
from support import rough_problems as rough
from support.gmsh_meshes import regular_polygon
from support.measures import interpolation_error, max_error, maximum
from support.movement_cases import polygon_mesh

CENTRES = 6
CASES = {
    **{f"√(r² + {a}²)": partial(rough.peak, width=a) for a in (0.002, 0.01, 0.02, 0.05)},
    **{f"r^{p}": partial(rough.power, p=p) for p in (1.25, 1.5, 1.75)},
    **{f"a mass of 2, det = {c}": partial(rough.point_mass, mass=2, det=c) for c in (0, 3)},
    "an envelope": rough.envelope,
    "an obstacle, det = 1": rough.obstacle,
}


def measure(name: str, n: int) -> list[float]:
    """The largest error, the same in interpolation errors, and the steps: the worst of each."""
    msh, rows = unstructured(n), []
    for centre in np.random.default_rng(25).uniform(0.05, 0.95, (CENTRES, 2)):
        exact, arguments = CASES[name](centre)
        with MongeAmpereProblem(u := unknown(msh), g=exact, **arguments) as problem:
            problem.solve()
        error = max_error(u, exact)
        rows.append(
            [error, error / interpolation_error(u, exact), problem.report.newton_iterations]
        )
    return list(np.max(rows, axis=0))


def errors(page: Page, folder: Path) -> None:
    """The worst of some random centres, and of one rank and two."""
    page.table(
        "Errors on the unit square",
        "problem",
        "n",
        "error",
        "in interpolation errors",
        "steps",
    )
    for name in CASES:
        for n in (24, 96) if "mass" in name else (64,):
            error, ratio, steps = np.max(
                [isolated(measure, name, n, ranks=k) for k in (1, 2)], axis=0
            )
            page.row(name, n, f"{error:.1e}", f"{ratio:.1f}", f"{steps:.0f}")


def derivatives(page: Page, folder: Path) -> None:
    """For exp(r²/2) on the unit square with a round hole."""
    page.table("Recovered derivatives", "n", "gradient, largest error", "Hessian, mean error")
    for n in (32, 64, 128):
        hole = regular_polygon((0.5, 0.5), 0.2, round(1.26 * n))
        u = unknown(polygon_mesh([[(0, 0), (1, 0), (1, 1), (0, 1)], hole], 1 / n))
        with MongeAmpereProblem(
            u,
            det=lambda x: (1 + (r2 := x[0] ** 2 + x[1] ** 2)) * np.exp(r2),
            g=lambda x: np.exp((x**2).sum(0) / 2),
        ) as problem:
            problem.solve()
            gradient, hessian = problem.gradient(), problem.hessian()
        x = gradient.function_space.tabulate_dof_coordinates()[:, :2, None]
        values = np.exp((x**2).sum(axis=1, keepdims=True) / 2)
        first = maximum(u, np.abs(gradient.x.array - (x * values).ravel()))
        second = hessian.x.array.reshape(-1, 2, 2) - (np.eye(2) + x * x.mT) * values
        page.row(n, f"{first:.1e}", f"{np.linalg.norm(second, axis=(1, 2)).mean():.1e}")


if __name__ == "__main__":
    harness.main(__doc__, errors, derivatives)
