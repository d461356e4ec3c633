"""Optimal transport: known maps, and the time to an error beside POT."""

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


def measure_pot(side: int, blur: float | None) -> dict[str, Any]:
    """Weighted points at the centres of side² cells. The map is the plan's barycentre."""
    import ot

    known, x = transports.gaussians(2), (np.indices((side, side)).reshape(2, -1) + 0.5) / side
    box = known.data["target_domain"]
    y = (box.min(axis=0) + np.ptp(box, axis=0) * x.T).T
    a, b = (w / w.sum() for w in (known.data["source"](x), known.data["target"](y)))
    with harness.added_memory() as peak:
        start = perf_counter()
        # A shift changes no plan, and keeps Sinkhorn's kernel from underflowing.
        shifted = y.T - (y @ b - x @ a)
        settings = {"reg": blur, "max_iter": 10**4} if blur else {"max_iter": 10**9}
        plan = ot.solve(ot.dist(x.T, shifted), a, b, **settings).plan
        computed = plan @ y.T / a[:, None]
        squares = (
            a @ (x**2).sum(axis=0) + b @ (y**2).sum(axis=0) - 2 * a @ (x.T * computed).sum(axis=1)
        )
        seconds, memory = perf_counter() - start, peak()
    error = np.abs(computed.T - known.map(x)).max()
    return {"points": side**2, "map": error, "W": squares**0.5, "s": seconds, "bytes": memory}


def against_pot(page: Page, folder: Path) -> None:
    """The Gaussians in two dimensions."""
    page.table(
        "Beside POT", "method", "points", "error of the map", "of W₂, relative", "seconds", "MB"
    )
    runs = [("ours", measure_ours, "Gaussians", 1 / n) for n in (8, 24, 64, 128)]
    runs += [("POT, exact", measure_pot, side, None) for side in (8, 32, 64)]
    runs += [("POT, Sinkhorn", measure_pot, 32, 1e-2)]
    for label, *call in runs:
        r = isolated(*call)
        errors = r["map"], abs(r["W"] / transports.gaussians_distance(2) - 1)
        page.row(
            label,
            f"{r['points']:,}",
            *(f"{e:.1e}" for e in errors),
            f"{r['s']:.3f}",
            f"{r['bytes'] / 1e6:.0f}",
        )


if __name__ == "__main__":
    harness.main(__doc__, known_maps, against_pot)
