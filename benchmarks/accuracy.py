"""Error against time beside `agd`, and the high-order stage's rates and rejections. One rank."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401 (the pip wheel of DOLFINx needs it first)

import numpy as np
from dolfinx import mesh

import harness
import peer
from cases import solved, unknown
from harness import Page
from known import PROBLEMS, Known, on_square, structured, unstructured
from support import gmsh_meshes, meshes, pictures
from support.measures import max_error, num_dofs
from support.standard import ROUGH, STANDARD, Standard

SIDES = (8, 11, 16, 23, 32, 45, 64, 91, 128, 181, 256)


class Run(NamedTuple):
    """One solve. For this package the time covers the space, the set-up and the solve."""

    error: float
    seconds: float
    dofs: int
    kept: bool = False


def _fastest(solve: Callable[[], Run]) -> Run:
    """Short runs are repeated, since they are the noisiest."""
    first = solve()
    return min([first, *(solve() for _ in range(3 * (first.seconds < 1)))], key=lambda r: r.seconds)


def _ours(known: Known, msh: mesh.Mesh, high_order: bool) -> Run:
    def solve() -> Run:
        start = perf_counter()
        u = unknown(msh)
        report = solved(u, **known.data, high_order=high_order)
        seconds = perf_counter() - start
        return Run(max_error(u, known.exact, known.inside), seconds, num_dofs(u), report.high_order)

    return _fastest(solve)


def _theirs(problem: Standard, side: int, conditioning: int = 15) -> Run:
    def solve() -> Run:
        start = perf_counter()
        return Run(peer.errors(problem, side, conditioning)[0], perf_counter() - start, side**2)

    return _fastest(solve)


def _towards_corner(n: int) -> mesh.Mesh:
    """Cells in proportion to their distance from (1, 1), down to a distance of 10⁻⁷."""
    return gmsh_meshes.unit_square(lambda x, y: 2 / n * max(np.hypot(1 - x, 1 - y), 1e-7))


def _curves(name: str, problem: Standard) -> Iterator[tuple[str, list[Run]]]:
    yield "agd", [_theirs(problem, side) for side in (17, 33, 65, 129)]
    yield "agd, conditioning 5", [_theirs(problem, side, 5) for side in (17, 33, 65, 129)]
    known = on_square(problem, unstructured)
    sides = SIDES[:-2] if name == "kink" else SIDES
    uniform = [unstructured(n) for n in sides]
    yield "default", [_ours(known, msh, False) for msh in uniform]
    yield "high order", [_ours(known, msh, True) for msh in uniform]
    if name == "blowup":
        yield "high order, graded", [_ours(known, _towards_corner(n), True) for n in SIDES[:5]]


def _rows(name: str, curves: dict[str, list[Run]]) -> Iterator[Sequence[object]]:
    """For each of our curves, the quickest run as good as agd's finest, or else the best.

    Where agd comes within 5% of that error sooner, it is that run which counts.
    """
    theirs = [run for label, runs in curves.items() if "agd" in label for run in runs]
    as_fine = [run for run in theirs if run.error <= 1.05 * curves["agd"][-1].error]
    goal = min(as_fine, key=lambda r: r.seconds)
    for label, runs in curves.items():
        if "agd" in label:
            continue
        as_good = [run for run in runs if run.error <= goal.error]
        run = min(as_good, key=lambda r: r.seconds) if as_good else min(runs)
        sooner = f"{goal.seconds / run.seconds:.1f}" if as_good else "not reached"
        ours = f"{run.dofs:,}", f"{run.error:.1e}", f"{run.seconds:.3f}"
        yield name, f"{goal.error:.1e}", f"{goal.seconds:.2f}", label, *ours, sooner


def against_agd(page: Page, folder: Path) -> None:
    """How soon the error of agd's 129² grid is reached."""
    header = "problem", "agd", "s", "ours", "dofs", "error", "s"
    page.table("Time to the error of agd on 129² points", *header, "times sooner")
    figure, grid = pictures.new_figure(3, 2, size=4.2)
    for place, (name, problem) in zip(grid, STANDARD.items(), strict=False):
        curves = dict(_curves(name, problem))
        for row in _rows(name, curves):
            page.row(*row)
        axes = figure.add_subplot(place, title=name, xlabel="seconds", ylabel="max error")
        for label, runs in curves.items():
            style = "s--" if "agd" in label else "o-"
            errors, times, *_ = zip(*runs, strict=True)
            axes.loglog(times, errors, style, label=label, markersize=4)
        if name == "blowup":
            figure.legend(*axes.get_legend_handles_labels(), loc=(0.74, 0.18))
    figure.savefig(folder / "accuracy.png", dpi=90)


def _bowl_det(x: Any) -> Any:
    xx, yy = 2 - np.sin(x[0] + 0.3) * np.cos(x[1]), 3 - np.sin(x[0] + 0.3) * np.cos(x[1])
    return xx * yy - (np.cos(x[0] + 0.3) * np.sin(x[1])) ** 2


SMOOTH = {name: STANDARD[name] for name in ("smooth", "anisotropic")} | {
    "bowl": Standard(
        lambda x: x[0] ** 2 + 1.5 * x[1] ** 2 + np.sin(x[0] + 0.3) * np.cos(x[1]), _bowl_det
    )
}
MESHES: dict[str, Callable[[int], mesh.Mesh]] = {
    "structured": structured,
    "unstructured": unstructured,
    "graded 1:4": lambda n: gmsh_meshes.unit_square(lambda x, y: (0.5 + 0.75 * (x + y)) / n),
    "L-shape": lambda n: _halved(meshes.lshape(int(np.log2(n)) - 2)),
}


def _halved(msh: mesh.Mesh) -> mesh.Mesh:
    msh.geometry.x[:, :2] = (msh.geometry.x[:, :2] + 1) / 2
    return msh


def rates(page: Page, folder: Path) -> None:
    """Errors on smooth problems, and the slope of their least-squares line against h."""
    sides = (16, 32, 64, 128)
    page.table("High order: error (dofs)", "problem", "mesh", *(f"n = {n}" for n in sides), "rate")
    for name, problem in SMOOTH.items():
        for kind, make in MESHES.items():
            runs = [_ours(on_square(problem, make), make(n), True) for n in sides]
            rate = -2 * np.polyfit(*np.log([(run.dofs, run.error) for run in runs]).T, 1)[0]
            page.row(name, kind, *(f"{r.error:.1e} ({r.dofs:,})" for r in runs), f"{rate:.1f}")


def hard_problems(page: Page, folder: Path) -> None:
    """What asking for high order costs where it should not be trusted."""
    levels = (2, 3, 4)
    title = "High order over monotone: error ratio, time ratio"
    page.table(title, "problem", *(f"level {level}" for level in levels))
    hard = {
        name: known
        for name, known in PROBLEMS.items()
        if not name.startswith(("quartic", "smooth", "anisotropic"))
    }
    hard |= {name: on_square(problem, unstructured) for name, problem in ROUGH.items()}
    for name, known in hard.items():
        cells = []
        for msh in map(known.mesh, levels):
            low, high = _ours(known, msh, False), _ours(known, msh, True)
            ratios = f"{high.error / low.error:.2g}, {high.seconds / low.seconds:.1f}"
            cells.append(f"{'kept' if high.kept else 'rejected'}: {ratios}")
        page.row(name, *cells)


if __name__ == "__main__":
    harness.main(__doc__, against_agd, rates, hard_problems)
