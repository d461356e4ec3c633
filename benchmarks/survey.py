"""The default scheme on random problems with exact solutions, in interpolation errors."""

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401 (the pip wheel of DOLFINx needs it first)

import numpy as np

import harness
from harness import Page, isolated
from support import survey
from support.measures import in_input_order, max_error

# The constants of the package were chosen on seed 1, and the tests use seed 7.
SEED, COUNT = 2, 240


@cache
def _problems() -> list[survey.Problem]:
    return [survey.problem(SEED, index) for index in range(COUNT)]


def _groups(problems: Sequence[survey.Problem]) -> dict[str, list[int]]:
    """The indices of all problems, and of those of each family and each kind of mesh."""
    groups = {"all": list(range(len(problems)))}
    for key in ("family", "mesh_kind"):
        for index, problem in enumerate(problems):
            groups.setdefault(getattr(problem, key), []).append(index)
    return groups


def _tabulate(page: Page, columns: Sequence[tuple[Sequence[float], Callable[..., Any]]]) -> None:
    """A row for each group. A column is a figure for each problem, and a statistic of those."""
    for name, members in _groups(_problems()).items():
        figures = (statistic(np.take(values, members)) for values, statistic in columns)
        page.row(name, len(members), *(f"{x:.3g}" if x >= 1 else f"{x:.2f}" for x in figures))


def accuracy(page: Page, folder: Path) -> None:
    """Both schemes, with no argument but the data."""
    header = "problems", "count", "median", "worst", "most steps", "frames: median", "worst"
    page.table(f"Nodal error, seed {SEED}", *header)
    outcomes = [survey.solve(problem) for problem in _problems()]
    errors, steps = zip(*((o.error, o.report.newton_iterations) for o in outcomes), strict=True)
    frames = [survey.solve(problem, scheme="frames").error for problem in _problems()]
    both = [(values, statistic) for values in (errors, frames) for statistic in (np.median, max)]
    _tabulate(page, [*both[:2], (steps, max), *both[2:]])


def solutions() -> list[tuple[list[float], float]]:
    """Each problem's nodal values in an order that no partition changes, and their error."""
    pairs = ((survey.solve(problem).u, problem.u) for problem in _problems())
    return [(in_input_order(u).tolist(), max_error(u, exact)) for u, exact in pairs]


def ranks(page: Page, folder: Path) -> None:
    """How much the partition changes the result."""
    page.table("Difference from one rank, over the error", "ranks", "median", "worst", "over 1/4")
    alone = isolated(solutions)
    for count in (2, 3):
        shares = [
            np.abs(np.subtract(values, shared)).max() / error
            for (values, error), (shared, _) in zip(
                alone, isolated(solutions, ranks=count), strict=True
            )
        ]
        too_large = np.count_nonzero(np.greater(shares, 0.25))
        page.row(count, f"{np.median(shares):.0e}", f"{max(shares):.2f}", too_large)


if __name__ == "__main__":
    harness.main(__doc__, accuracy, ranks)
