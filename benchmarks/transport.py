"""Optimal transport: the errors on problems whose maps are known."""

from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import numpy as np

import harness
from cases import unknown
from dolfinx_sl_ma import TransportProblem
from harness import Page, isolated
from support import transports
from support.measures import num_dofs

# Each with the sizes of its meshes' cells.
KNOWN = {
    "wavy square": (transports.WAVY, (1 / 32, 1 / 64, 1 / 128)),
    "Gaussians": (transports.gaussians(2), (1 / 32, 1 / 64, 1 / 128)),
    "ellipses": (transports.ELLIPSES, (1 / 18, 1 / 36)),
    "parallelogram": (transports.PARALLELOGRAM, (1 / 32, 1 / 64)),
    "split disc": (transports.SPLIT_DISC, (0.029, 0.0145)),
    "Gaussians, 3D": (transports.gaussians(3), (1 / 9, 1 / 18, 1 / 36)),
    "twice as wide, 3D": (transports.gaussians(3, 2), (1 / 9, 1 / 18)),
}


def measure_ours(name: str, size: float) -> dict[str, Any]:
    """The time covers the space, the set-up, the solve and the map."""
    known, distance = KNOWN[name][0], 0.0
    for msh in (known.mesh(0.25), known.mesh(size)):  # The first loads the kernels.
        with harness.added_memory() as peak:
            start, u = perf_counter(), unknown(msh)
            with TransportProblem(u, **known.data) as problem:
                problem.solve()
                computed, distance = problem.transport_map(), problem.wasserstein_distance()
            seconds, memory = perf_counter() - start, MPI.COMM_WORLD.allreduce(peak())
    steps = problem.report.newton_iterations
    return {
        "points": num_dofs(u),
        "map": known.error(computed),
        "W": distance,
        "s": seconds,
        "bytes": memory,
        "steps": steps,
    }


def measure_known() -> dict[str, list[dict[str, Any]]]:
    """All of them."""
    return {
        name: [measure_ours(name, size) for size in sizes] for name, (_, sizes) in KNOWN.items()
    }


def known_maps(page: Page, folder: Path) -> None:
    """On unstructured meshes, and on one and two ranks."""
    header = "problem", "error (nodes)", "last rate", "most steps", "finest, on two ranks"
    page.table("The largest error of the map", *header)
    alone, shared = (isolated(measure_known, ranks=ranks) for ranks in (1, 2))
    for name, runs in alone.items():
        errors, (coarse, fine) = (
            "; ".join(f"{r['map']:.1e} ({r['points']:,})" for r in runs),
            runs[-2:],
        )
        rate = f"{np.log2(coarse['map'] / fine['map']):.2f}" if fine["map"] > 1e-5 else "–"
        steps = max(run["steps"] for run in runs + shared[name])
        page.row(name, errors, rate, steps, f"{shared[name][-1]['map']:.1e}")


if __name__ == "__main__":
    harness.main(__doc__, known_maps)
