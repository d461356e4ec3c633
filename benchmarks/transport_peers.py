"""Optimal transport beside sdot, pysdot and POT: the time to a given error, on one core."""

import json
import os
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI  # noqa: F401 (The pip wheel of DOLFINx needs it first.)

import numpy as np

import harness
import transport_cases as cases
import transport_methods as methods
from dolfinx_sl_ma import PointMasses
from harness import Page

CASES = {
    "Gaussians": cases.gaussians,
    "A 20:1 step as target": cases.step,
    "A disc to an annulus": cases.annulus,
    "A photograph as target": cases.photograph,
    "A Gaussian to 400 points": partial(cases.points, 20),
    "A Gaussian to 16,384 points": partial(cases.points, 128),
}
_SDOT, _PYSDOT = (
    partial(methods.semi_discrete, peer) for peer in (methods.sdot_cells, methods.pysdot_cells)
)
# A peer's name begins with that of its package.
METHODS: dict[str, Callable[[cases.Case, int], methods.Solve]] = {
    "ours": methods.ours,
    "sdot, source as points": partial(_SDOT, reverse=False),
    "sdot, target as points": partial(_SDOT, reverse=True),
    "pysdot, source as points": partial(_PYSDOT, reverse=False),
    "pysdot, target as points": partial(_PYSDOT, reverse=True),
    "POT, exact": partial(methods.pot, sinkhorn=False),
    "POT, Sinkhorn": partial(methods.pot, sinkhorn=True),
}
# Cells or pixels across a domain. Each run has twice as many in all as the one before.
SIDES = (8, 11, 16, 23, 32, 45, 64, 91, 128, 181, 256, 362, 512, 724, 1024)
# In seconds: a run is stopped at the first, and no finer one follows one that took the second.
LIMIT, ENOUGH = 10, 2
# The mesh of the solution that stands in for an unknown exact one.
REFERENCE_SIDE = 512
# sdot would otherwise take all cores, and download headers that its ready-made kernels do not need.
_ENVIRONMENT = {"SDOT_NB_THREADS": "1", "LOOM_NB_THREADS": "1", "LOOM_EXTERNALS": "0"}
_MARK = "run: "
_LEGEND = f"""\
The error is the mean distance from the exact map, weighted with the source, at the same 32,767
points of its box for every method. Each method's pairs (x, T(x)) are extended to those by the same
local linear fit. For point masses it is the mean error of the regions' centroids, weighted with
their masses. The photograph has no exact map: ours on {REFERENCE_SIDE}² squares stands in.

The columns "to" give the seconds of the quickest run within that error. They leave out compilation,
and the making of meshes and of the peers' pixels and points. Each method refines until a run takes
{ENOUGH} s, and a run is stopped after {LIMIT} s. On 16,384 points sdot and pysdot have {LIMIT} s
and {3 * LIMIT} s. The other columns show a method's most accurate run."""


def save_reference(name: str, path: str) -> None:
    """Store a fine solution's map at the points where maps are judged, and its W₂."""
    case = CASES[name]()
    answer = methods.ours(case, REFERENCE_SIDE)()
    np.savez(path, y=cases.map_at(answer, cases.samples(case.source)[0]), distance=answer.distance)


def _ladder(method: str, case: cases.Case) -> tuple[Sequence[int], int, int]:
    """The sides to try, the seconds at which a run is stopped, and those that are enough."""
    if isinstance(case.target, PointMasses):
        if method == "ours":  # The mesh only describes the domain: we choose the pixels.
            return SIDES[:1], LIMIT, ENOUGH
        if "sdot" in method and len(case.target.points) > 10**4:
            # With far fewer pixels than points they are slower, which would end the ladder early.
            return (181, 724), 3 * LIMIT, LIMIT
    if case.exact is None:
        return [side for side in SIDES if 2 * side <= REFERENCE_SIDE], LIMIT, ENOUGH
    return SIDES, LIMIT, ENOUGH


def _measure(method: str, case: cases.Case, side: int, limit: int) -> dict[str, Any]:
    solve, times = METHODS[method](case, side), []
    # The least time counts. Short runs are repeated, and all of sdot's: it compiles for each size.
    least = 2 if method.startswith("sdot") else 1
    while len(times) < least or (len(times) < 3 and sum(times) < 0.2):
        signal.alarm(limit)  # Without a handler it ends the process, even within compiled code.
        try:
            start, answer = perf_counter(), solve()
            times.append(perf_counter() - start)
        finally:
            signal.alarm(0)
    error, distance = cases.mean_error(answer, case), abs(answer.distance / case.distance - 1)
    return {"side": side, "s": min(times), "map": error, "W": distance}


def refine(name: str, method: str, reference: str) -> None:
    """Print a line for each run, from coarse to fine. This may end the process."""
    if hasattr(os, "sched_setaffinity"):  # pysdot has no setting for its threads.
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    warnings.simplefilter("ignore")
    case = CASES[name]()
    sides, limit, enough = _ladder(method, case)
    if case.exact is None:
        stored = dict(np.load(reference))
        case = case._replace(exact=lambda x: stored["y"].T, distance=float(stored["distance"]))
    # Imports, compilation and whatever else a first call does. Our kernels differ by the case.
    METHODS[method](*((case, 32) if method == "ours" else (cases.gaussians(), 8)))()
    failures = 0
    for side in sides:
        try:
            run = _measure(method, case, side, limit)
        except Exception as error:  # Each peer has exceptions of its own.
            run, failures = {"side": side, "failure": type(error).__name__}, failures + 1
        print(_MARK + json.dumps(run), flush=True)
        if run.get("s", 0) > enough or run.get("failure") == "MemoryError" or failures == 3:
            return


def _in_new_process(function: Callable[..., None], *arguments: str) -> tuple[str, int]:
    """What a function of this script prints, and the exit status of its process."""
    code = f"import {Path(__file__).stem} as script; script.{function.__name__}(*{arguments!r})"
    try:
        return harness.run([sys.executable, "-c", code], _ENVIRONMENT), 0
    except subprocess.CalledProcessError as error:
        return error.stdout, error.returncode


def _runs(name: str, method: str, reference: Path) -> list[dict[str, Any]]:
    output, status = _in_new_process(refine, name, method, str(reference))
    lines = [line for line in output.splitlines() if line.startswith(_MARK)]
    runs = [json.loads(line.removeprefix(_MARK)) for line in lines]
    if status:
        sides, limit, _ = _ladder(method, CASES[name]())
        failure = f"over {limit} s" if status == -signal.SIGALRM else f"exit status {status}"
        runs.append({"side": sides[min(len(runs), len(sides) - 1)], "failure": failure})
    return runs


def _cells(runs: Sequence[dict[str, Any]], goals: Sequence[float]) -> list[str]:
    """The seconds to each goal, the most accurate run, and the failures."""
    solved = [run for run in runs if np.isfinite(run.get("map", np.nan))]
    times = [min((run["s"] for run in solved if run["map"] <= goal), default=0) for goal in goals]
    cells = [f"{time:.2g}" if time else "–" for time in times]
    if best := min(solved, key=lambda run: run["map"], default=None):
        cells += [f"{best['side']}²", f"{best['s']:.2g}", f"{best['map']:.1e}", f"{best['W']:.1e}"]
    else:
        cells += ["–"] * 4
    failed: dict[str, list[str]] = {}
    for run in runs:
        if run not in solved:
            failed.setdefault(run.get("failure", "NaN"), []).append(f"{run['side']}²")
    return [*cells, "; ".join(f"{why} at {', '.join(sides)}" for why, sides in failed.items())]


def _installed(page: Page) -> list[str]:
    """The methods that can run, with a line on each peer."""
    names = ["ours"]
    for package in ("sdot", "pysdot", "POT"):
        try:
            page.write(f"- {package} {metadata.version(package)}")
            names += [name for name in METHODS if name.startswith(package)]
        except metadata.PackageNotFoundError:
            page.write(f"- {package} is not installed, so it is skipped.")
    return names


def _compare(page: Page, folder: Path, goals: dict[str, Sequence[float]], stem: str) -> None:
    """Write a table for each case, and all runs to a JSON file."""
    page.write(f"\n{_LEGEND}\n")
    installed, record, reference = _installed(page), {}, folder / "transport_peers_reference.npz"
    for name, errors in goals.items():
        case = CASES[name]()
        if case.exact is None and _in_new_process(save_reference, name, str(reference))[1]:
            raise SystemExit(f"Error: the reference solution failed. {name} cannot be judged.")
        columns = "grid", "seconds", "error", "of W₂, relative", "failures"
        page.table(name, "method", *(f"to {error:.0e}" for error in errors), *columns)
        for method in installed:
            if not (isinstance(case.target, PointMasses) and "source as points" in method):
                runs = record.setdefault(name, {})[method] = _runs(name, method, reference)
                page.row(method, *_cells(runs, errors))
    (folder / f"{stem}.json").write_text(json.dumps(record, indent=1))


def densities(page: Page, folder: Path) -> None:
    """From one density to another."""
    goals = (1e-3, 1e-4, 1e-5), (1e-2, 1e-3, 3e-4), (1e-2, 1e-3, 3e-4), (1e-2, 1e-3, 5e-4)
    _compare(page, folder, dict(zip(list(CASES)[:4], goals, strict=True)), "transport_densities")


def points(page: Page, folder: Path) -> None:
    """From a density to points."""
    _compare(page, folder, dict.fromkeys(list(CASES)[4:], (1e-3, 1e-5, 1e-6)), "transport_points")


if __name__ == "__main__":
    harness.main(__doc__, densities, points)
