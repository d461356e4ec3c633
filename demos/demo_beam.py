"""Shape a Gaussian beam into a pattern: the lens sends the ray at x to ∇u(x).

The pattern is a ring with a cross, a photograph, or your own picture. The demo checks itself by
sending a million rays through the map.
"""

import sys
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io, mesh
from matplotlib.cbook import get_sample_data
from matplotlib.figure import Figure
from matplotlib.tri import LinearTriInterpolator, Triangulation
from petsc4py import PETSc

from dolfinx_sl_ma import Picture, TransportProblem, plot

COMM, say = MPI.COMM_WORLD, PETSc.Sys.Print  # It prints on rank 0 alone.
Density = Callable[[Any], Any]
WIDTH, RAYS = 0.5, 10**6
# Both the aperture and the screen, as two corners and as four.
BOX = np.array([(-1, -1), (1, 1)])
SCREEN = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
# The pixels along a side on which the light is counted, and those on which it is drawn.
COUNTED, DRAWN = 80, 160


def beam(x: Any) -> Any:
    """Its intensity on the aperture."""
    return np.exp(-(x[0] ** 2 + x[1] ** 2) / (2 * WIDTH**2))


def with_contrast(brightness: Any, contrast: float) -> Any:
    """The intensity for a brightness between 0 and 1: it runs from 1/contrast to 1."""
    return 1 / contrast + (1 - 1 / contrast) * brightness


def ring_and_cross(contrast: float) -> Density:
    """A target that is given by a formula."""

    def target(y: Any) -> Any:
        r = np.hypot(y[0], y[1])
        cross = np.exp(-((np.abs(y[:2]).min(axis=0) / 0.08) ** 2) - (r / 0.45) ** 8)
        return with_contrast(np.exp(-(((r - 0.72) / 0.09) ** 2)) + cross, contrast)

    return target


def picture(path: str, contrast: float) -> Picture:
    """A target from an image file, in its own proportions and in the middle of the screen."""
    grey = Picture.open(path).values
    brightness = (grey - grey.min()) / np.ptp(grey) if np.ptp(grey) else np.ones_like(grey)
    corner = np.flip(grey.shape) / max(grey.shape)
    return Picture(with_contrast(brightness, contrast), box=(-corner, corner))


def trace(lens: fem.Function) -> Any:
    """Send rays through the map, as densely as the beam is bright. Return this rank's hits."""
    rays = np.random.default_rng(0).normal(scale=WIDTH, size=(2 * RAYS, 2))
    rays = rays[np.abs(rays).max(axis=1) < 1][:RAYS].T
    W = lens.function_space
    own_cells = W.dofmap.list[: W.mesh.topology.index_map(2).size_local]
    triangles = Triangulation(*W.tabulate_dof_coordinates().T[:2], own_cells)
    images = lens.x.array.reshape(-1, 2).T
    return np.transpose([LinearTriInterpolator(triangles, y)(*rays).compressed() for y in images])


def counted(hits: Any, box: Any, pixels: int) -> Any:
    """The rays of all ranks on each of a box's pixels, as in a `Picture`."""
    inside = np.clip(hits, *box)  # Rounding may put a ray just outside.
    return COMM.allreduce(np.histogramdd(inside, pixels, np.transpose(box))[0]).T[::-1]


def sampled(density: Density, box: Any, pixels: int) -> Any:
    """The mean of a density over each of a box's pixels, as in a `Picture`."""
    (x0, y0), (x1, y1) = box
    each = -(-1024 // pixels)  # So many samples along a pixel's side.
    down, across = (np.indices([each * pixels] * 2).reshape(2, -1) + 0.5) / (each * pixels)
    values = density(np.array([x0 + (x1 - x0) * across, y1 - (y1 - y0) * down]))
    return values.reshape(pixels, each, pixels, each).mean(axis=(1, 3))


def misplaced(got: Any, wanted: Any) -> float:
    """The fraction of the light that must change its pixel to turn one image into the other."""
    return float(np.abs(got / got.sum() - wanted / wanted.sum()).sum() / 2)


def draw(problem: TransportProblem, hits: Any, target: Density) -> Figure:
    """The beam, a grid after the lens, all rays, and the target."""
    figure = Figure(figsize=(12.8, 3.2), layout="constrained")
    before, after, traced, asked = figure.subplots(1, 4)
    got, wanted = counted(hits, BOX, DRAWN), sampled(target, BOX, DRAWN)
    shown = {"extent": BOX.T.ravel(), "cmap": "gray", "vmin": 0}
    before.imshow(sampled(beam, BOX, DRAWN), **shown)
    plot.transport(problem, after)
    traced.imshow(got * wanted.mean() / got.mean(), vmax=wanted.max(), **shown)
    asked.imshow(wanted, **shown)
    titles = "the beam", "a square grid after the lens", "a million rays", "the target"
    for ax, title in zip(figure.axes, titles, strict=True):
        ax.set(title=title, xlim=(-1, 1), ylim=(-1, 1), facecolor="black")
        ax.set(xticks=[], yticks=[], xlabel="", ylabel="")
    return figure


def contrast_ratio(word: str) -> float:
    """The type of the option --contrast."""
    if not float(word) >= 1:
        raise ArgumentTypeError(f"must be a number of at least 1, or inf, not {word}")
    return float(word)


def arguments(argv: Sequence[str] | None) -> Namespace:
    """Read the command line. PETSc options such as -monge_ampere_snes_monitor may end it."""
    parser = ArgumentParser(description=__doc__, formatter_class=ArgumentDefaultsHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    pattern = parser.add_mutually_exclusive_group()
    pattern.add_argument("--picture", help="an image file, for the pattern")
    pattern.add_argument("--photograph", action="store_true", help="use Matplotlib's sample photo")
    parser.add_argument(
        "--contrast", type=contrast_ratio, default=10.0, help="brightest to darkest; inf for black"
    )
    parser.add_argument(
        "--cells", type=int, default=128, choices=range(8, 1025), metavar="N", help="along a side"
    )
    words = sys.argv[1:] if argv is None else argv
    ours = takewhile(lambda word: not word.startswith("-monge_ampere_"), words)
    args = parser.parse_args(list(ours))
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def main(argv: Sequence[str] | None = None) -> float:
    """Return the fraction of the rays that lands in the wrong pixel."""
    args = arguments(argv)
    path = get_sample_data("grace_hopper.jpg", asfileobj=False) if args.photograph else args.picture
    if path is None:
        target, domain = ring_and_cross(args.contrast), SCREEN
    else:
        try:
            target, domain = picture(path, args.contrast), None  # A Picture brings its domain.
        except (OSError, ValueError) as error:
            raise SystemExit(f"Error: {error}" if COMM.rank == 0 else 1) from None

    msh = mesh.create_rectangle(COMM, BOX, [args.cells] * 2)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    say(f"Solving with {(args.cells + 1) ** 2:,} dofs")
    with TransportProblem(u, source=beam, target=target, target_domain=domain) as problem:
        problem.solve(progress=True)
        transport_map, distance = problem.transport_map(), problem.wasserstein_distance()
        light = problem.pushforward((COUNTED, COUNTED))  # What infinitely many rays would give.
        figure = draw(problem, hits := trace(transport_map), target)
    say(f"{problem.report.newton_iterations} Newton steps, W₂ = {distance:.4f}")

    wanted = sampled(target, light.box, COUNTED)
    astray = misplaced(counted(hits, light.box, COUNTED), wanted)
    exact = misplaced(light.values, wanted)
    say(f"{astray:.1%} of the rays miss their pixel. Chance alone accounts for some 3%.")
    say(f"Of the whole beam, integrated without rays, {exact:.1%} does.")
    with io.VTKFile(COMM, args.output / "beam.pvd", "w") as file:
        file.write_function([u, transport_map])
    if COMM.rank == 0:
        figure.savefig(args.output / "beam.png", dpi=90)
    say(f"Wrote {args.output / 'beam.png'} and {args.output / 'beam.pvd'}")
    return astray


if __name__ == "__main__":
    main()
