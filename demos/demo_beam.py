"""Shape a Gaussian beam into a pattern: the lens sends the ray at x to ∇u(x).

The pattern is a ring with a cross, or your own picture. The demo checks itself by sending a million
rays through the map.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.image import imread
from matplotlib.tri import LinearTriInterpolator
from scipy import ndimage

from dolfinx_sl_ma import TransportProblem
from support import console, pictures
from support.measures import num_dofs

Pattern = Callable[[Any], Any]
WIDTH, CONTRAST, RAYS, PIXELS = 0.5, 10, 10**6, 80
SCREEN = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])


def beam(x: Any) -> Any:
    """Its intensity on the aperture (−1, 1)²."""
    return np.exp(-(x[0] ** 2 + x[1] ** 2) / (2 * WIDTH**2))


def ring_and_cross(y: Any) -> Any:
    """A brightness between 0 and 1."""
    r = np.hypot(y[0], y[1])
    cross = np.exp(-((np.abs(y[:2]).min(axis=0) / 0.08) ** 2) - (r / 0.45) ** 8)
    return np.exp(-(((r - 0.72) / 0.09) ** 2)) + cross


def picture(path: str) -> Pattern:
    """The brightness of an image, stretched over the screen and blurred to a hundredth of it."""
    try:
        pixels = np.atleast_3d(imread(path)).astype(float)[..., :3].mean(axis=2)
    except (OSError, SyntaxError) as error:
        raise ValueError(f"cannot read it as an image: {error}") from None
    pixels = ndimage.gaussian_filter(pixels[::-1].T, np.flip(pixels.shape) / 100, mode="nearest")
    pixels, last = (pixels - pixels.min()) / (np.ptp(pixels) or 1), np.c_[list(pixels.shape)] - 1
    return lambda y: ndimage.map_coordinates(
        pixels, (y[:2] + 1) / 2 * last, order=1, mode="nearest"
    )


def _ray_density(parts: Sequence[pictures.Gathered]) -> Any:
    """The share of the rays in each pixel of the screen."""
    rays = np.random.default_rng(0).normal(scale=WIDTH, size=(2 * RAYS, 2))
    rays = rays[np.abs(rays).max(axis=1) < 1][:RAYS]
    hits = (LinearTriInterpolator(*part)(*rays.T) for part in parts)
    return np.histogram2d(*hits, bins=PIXELS, range=[(-1, 1)] * 2)[0] / RAYS


def _check(parts: Sequence[pictures.Gathered], target: Pattern, path: Path) -> float:
    """Draw the rays beside the target. Return the share of them that lands in the wrong pixel."""
    fine = (np.indices((4 * PIXELS, 4 * PIXELS)) + 0.5) / (2 * PIXELS) - 1
    wanted = target(fine.reshape(2, -1)).reshape(PIXELS, 4, PIXELS, 4).sum(axis=(1, 3))
    wanted, got = wanted / wanted.sum(), _ray_density(parts)
    figure, grid = pictures.new_figure(3, size=3.6)
    images = {"beam": beam(fine), "a million rays": got, "target": wanted}
    for place, (title, image) in zip(grid, images.items(), strict=True):
        top = 1 if title == "beam" else wanted.max()
        axes = figure.add_subplot(place, title=title, xticks=[], yticks=[])
        axes.imshow(image.T, origin="lower", cmap="inferno", vmin=0, vmax=top)
    figure.savefig(path, dpi=90)
    return float(np.abs(got - wanted).sum() / 2)


def main(argv: Sequence[str] | None = None) -> float:
    """Return the share of the rays that lands in the wrong pixel."""
    parser = console.parser(__doc__)
    parser.add_argument("--picture", help="an image file, for the pattern")
    parser.add_argument(
        "--cells", type=int, default=128, choices=range(8, 1025), metavar="N", help="along a side"
    )
    args = console.parse(parser, argv)
    try:
        pattern = picture(args.picture) if args.picture else ring_and_cross
    except ValueError as error:
        raise SystemExit(
            f"Error: {args.picture}: {error}" if MPI.COMM_WORLD.rank == 0 else 1
        ) from None

    def target(y: Any) -> Any:
        return 1 + (CONTRAST - 1) * pattern(y)

    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(-1, -1), (1, 1)], [args.cells] * 2)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    console.say(f"Solving with {num_dofs(u):,} dofs")
    with TransportProblem(u, source=beam, target=target, target_domain=SCREEN) as problem:
        problem.solve()
        rays, distance = problem.transport_map(), problem.wasserstein_distance()
    console.say(f"{problem.report.newton_iterations} Newton steps, W₂ = {distance:.4f}")

    pictures.save_for_paraview(args.output / "beam.pvd", [u, rays])
    parts, astray = [pictures.gather(rays.sub(axis).collapse()) for axis in (0, 1)], None
    if MPI.COMM_WORLD.rank == 0:
        astray = _check(parts, target, args.output / "beam.png")
    astray = MPI.COMM_WORLD.bcast(astray)
    console.say(f"{astray:.1%} of the rays miss their pixel. Chance alone accounts for some 3%.")
    console.say(f"Wrote {args.output / 'beam.png'} and {args.output / 'beam.pvd'}")
    return astray


if __name__ == "__main__":
    main()
