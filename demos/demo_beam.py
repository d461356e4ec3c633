"""Shape a Gaussian beam into a pattern: the lens sends the ray at x to ∇u(x).

The pattern is a ring with a cross, a photograph, or your own picture. The demo checks itself by
sending a million rays through the map.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.cbook import get_sample_data
from matplotlib.tri import LinearTriInterpolator

from dolfinx_sl_ma import Picture, TransportProblem
from support import console, pictures, pixels
from support.measures import num_dofs

Density = Callable[[Any], Any]
WIDTH, RAYS = 0.5, 10**6
# Both the aperture and the screen, as two corners and as four.
BOX = np.array([(-1, -1), (1, 1)])
SCREEN = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
# The pixels on which the light is counted, and those on which it is drawn.
COUNTED, DRAWN = (80, 80), (160, 160)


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


def trace(lens: pictures.Gathered, rays: Any) -> Any:
    """Where the rays from some points of the aperture, of shape (2, ...), hit the screen."""
    finder = lens.triangles.get_trifinder()
    return np.array([LinearTriInterpolator(lens.triangles, y, finder)(*rays) for y in lens.values])


def random_rays() -> Any:
    """Points of the aperture, as dense as the beam is bright."""
    rays = np.random.default_rng(0).normal(scale=WIDTH, size=(2 * RAYS, 2))
    return rays[np.abs(rays).max(axis=1) < 1][:RAYS].T


def draw(lens: pictures.Gathered, hits: Any, target: Density, path: Path) -> None:
    """Draw the beam, a grid of rays before and after the lens, all rays, and the target."""
    figure, grid = pictures.new_figure(4, size=3.2)
    before, after, traced, asked = (figure.add_subplot(place) for place in grid)
    pictures.draw_picture(before, pixels.sampled(beam, BOX, DRAWN), "the beam, and a grid", 1)
    after.set(title="that grid on the screen", aspect="equal", facecolor="black")
    after.set(xlim=(-1, 1), ylim=(-1, 1), xticks=[], yticks=[])
    lines = np.array(np.meshgrid(np.linspace(-1, 1, 25)[1:-1], np.linspace(-0.999, 0.999, 400)))
    for rays in (lines, lines[::-1]):
        before.plot(*rays, color="orange", linewidth=0.4)
        after.plot(*trace(lens, rays), color="orange", linewidth=0.4)
    got, wanted = pixels.counted(hits, BOX, DRAWN), pixels.sampled(target, BOX, DRAWN)
    top = wanted.values.max()
    exposure = got.values.mean() / wanted.values.mean()
    pictures.draw_picture(traced, got, "a million rays", exposure * top)
    pictures.draw_picture(asked, wanted, "the target", top)
    figure.savefig(path, dpi=90)


def _contrast(word: str) -> float:
    try:
        if float(word) >= 1:
            return float(word)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number of at least 1, or inf, not {word}")


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = console.parser(__doc__)
    pattern = parser.add_mutually_exclusive_group()
    pattern.add_argument("--picture", help="an image file, for the pattern")
    pattern.add_argument("--photograph", action="store_true", help="use Matplotlib's sample photo")
    parser.add_argument(
        "--contrast", type=_contrast, default=10.0, help="brightest to darkest; inf for true black"
    )
    parser.add_argument(
        "--cells", type=int, default=128, choices=range(8, 1025), metavar="N", help="along a side"
    )
    return console.parse(parser, argv)


def main(argv: Sequence[str] | None = None) -> float:
    """Return the fraction of the rays that lands in the wrong pixel."""
    args, comm = _arguments(argv), MPI.COMM_WORLD
    path = get_sample_data("grace_hopper.jpg", asfileobj=False) if args.photograph else args.picture
    if path is None:
        target, domain = ring_and_cross(args.contrast), SCREEN
    else:
        try:
            target, domain = picture(path, args.contrast), None  # A Picture brings its domain.
        except (OSError, ValueError) as error:
            raise SystemExit(f"Error: {error}" if comm.rank == 0 else 1) from None

    msh = mesh.create_rectangle(comm, BOX, [args.cells] * 2)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    console.say(f"Solving with {num_dofs(u):,} dofs")
    with TransportProblem(u, source=beam, target=target, target_domain=domain) as problem:
        problem.solve()
        transport_map, distance = problem.transport_map(), problem.wasserstein_distance()
        light = problem.pushforward(COUNTED)  # What infinitely many rays would give.
    console.say(f"{problem.report.newton_iterations} Newton steps, W₂ = {distance:.4f}")

    pictures.save_for_paraview(args.output / "beam.pvd", [u, transport_map])
    astray = None
    if (lens := pictures.gather_map(transport_map)) is not None:
        hits = trace(lens, random_rays())
        astray = pixels.misplaced_mass(pixels.counted(hits, light.box, COUNTED), target)
        draw(lens, hits, target, args.output / "beam.png")
    astray, exact = comm.bcast(astray), pixels.misplaced_mass(light, target)
    console.say(f"{astray:.1%} of the rays miss their pixel. Chance alone accounts for some 3%.")
    console.say(f"Of the whole beam, integrated without rays, {exact:.1%} does.")
    console.say(f"Wrote {args.output / 'beam.png'} and {args.output / 'beam.pvd'}")
    return astray


if __name__ == "__main__":
    main()
