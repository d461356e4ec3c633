"""The heart to a tolerance: det D²u = 1/4, and u = 0 on a boundary that has a cusp.

The solution leaves its boundary data at the cusp, and rises steeply beside it. The mesh finds that
place by itself.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_sl_ma import MongeAmpereProblem, solve_adaptively
from support import console, gmsh_meshes, pictures
from support.measures import maximum, minimum


def pose(u: fem.Function) -> MongeAmpereProblem:
    """The problem on u's mesh."""
    return MongeAmpereProblem(u, det=0.25, g=0.0)


def snap(x: Any) -> Any:
    """The nearest points of the unit circle on the left, and of the small circles on the right."""
    centres, is_right = np.zeros_like(x), x[0] > 0
    centres[1] = is_right * np.sign(x[1]) / 2
    radii = np.where(is_right, 0.5, 1.0)
    return centres + (x - centres) * radii / np.linalg.norm(x - centres, axis=0)


def main(argv: Sequence[str] | None = None) -> tuple[bool, float, float]:
    """Return whether the tolerance was met, min u and the largest gap."""
    parser = console.parser(__doc__)
    parser.add_argument("--tolerance", type=console.positive, default=2e-3, help="for u")
    args = console.parse(parser, argv)
    wholes = []

    def show(result: Any) -> None:
        nodes, estimate, seconds = result.history[-1]
        figures = minimum(result.u), maximum(result.gap, result.gap.x.array)
        console.row(
            f"{nodes:,}", f"{estimate:.1e}", *(f"{x:.4f}" for x in figures), f"{seconds:.1f}"
        )
        wholes.append(pictures.gather(result.u))

    console.row("nodes", "estimate", "min u", "gap", "seconds")
    result = solve_adaptively(
        gmsh_meshes.heart(0.1), pose, tolerance=args.tolerance, snap=snap, callback=show
    )
    if MPI.COMM_WORLD.rank == 0:
        draw(wholes, result.history, args.tolerance).savefig(args.output / "adaptive.png", dpi=110)
    console.say(f"Wrote {args.output / 'adaptive.png'}")
    return result.converged, minimum(result.u), maximum(result.gap, result.gap.x.array)


def draw(wholes: Sequence[Any], history: Sequence[Any], tolerance: float) -> Any:
    """The first mesh, the last one, its cusp, and the estimate against the nodes."""
    figure, grid = pictures.new_figure(4, size=3.6)
    views = [(0, "first mesh"), (-1, "last mesh"), (-1, "at the cusp")]
    for place, (index, title) in zip(grid, views, strict=False):
        axes = figure.add_subplot(place, title=title, aspect="equal")
        axes.triplot(wholes[index].triangles, linewidth=0.2, color="black")
    axes.set(xlim=(-0.03, 0.17), ylim=(-0.1, 0.1))
    axes = figure.add_subplot(grid[3], title="estimated error", xlabel="nodes")
    axes.loglog([step.nodes for step in history], [step.estimate for step in history], "o-")
    axes.axhline(tolerance, color="grey", linestyle="--", label="tolerance")
    axes.legend()
    return figure


if __name__ == "__main__":
    main()
