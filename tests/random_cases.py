"""Random non-convex polygons, data and stencils. The suite checks a few; to check many, run

PYTHONPATH=demos mpirun -n 2 python tests/random_cases.py FIRST_SEED STOP_SEED
"""

import sys

from mpi4py import MPI

import numpy as np

from dolfinx_sl_ma import mesh_size
from helpers import DIRECT, SELF, boundary_dofs, difference, everywhere, from_arrays, grid, solved


def star(rng):
    """A star-shaped polygon with deep bays and needle-like cells, perhaps around a hole."""
    spokes, rings = rng.integers(5, 40), rng.integers(2, 12)
    angles = 2 * np.pi * (np.arange(spokes) + rng.uniform(0, 0.9, spokes)) / spokes
    rim = rng.uniform(0.1, 1, (spokes, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    radii = (np.arange(1, rings + 2) / (rings + 1)) ** rng.choice([1, 3])
    points = np.concatenate([*(radius * rim for radius in radii), [[0, 0]]])
    this = np.arange(spokes * rings)
    beside = this - this % spokes + (this + 1) % spokes
    cells = [[this, this + spokes, beside + spokes], [this, beside + spokes, beside]]
    if rng.random() < 0.6:
        cells.append([np.full(spokes, len(points) - 1), this[:spokes], beside[:spokes]])
    return points, np.hstack(cells).T


def pixels(rng):
    """Random squares of a grid: holes, islands, corners that touch, and rays through vertices."""
    blocks, n = rng.integers(2, 6), rng.integers(2, 7)
    kept = rng.random((blocks, blocks)) < 0.7
    kept[0, 0] = True
    return grid(blocks * n, lambda x: kept[tuple((x * blocks).astype(int))], rng.choice([0, 0.25]))


def check(seed):
    rng = np.random.default_rng(seed)
    points, cells = (star if rng.random() < 0.5 else pixels)(rng)
    length, size = 10.0 ** rng.uniform(-4, 4, 2)
    shift = length * rng.choice([0, 1e3])
    (a, b), (c, d) = rng.normal(0, 4, (2, 2)) / length
    top, floor = rng.choice([0, 1e-4, 1, 100]) * size / length**2, rng.choice([-1, 0, 2])
    ripple = rng.choice([0, 1, 1])

    def f(x):
        return top * np.maximum(np.sin(a * (x[0] - shift) + b * (x[1] - shift)) + floor / 2, 0)

    def g(x):
        return size * ripple * np.cos(c * (x[0] - shift)) * np.sin(d * (x[1] - shift) + 1)

    whole_mesh = from_arrays(length * points + shift, cells, SELF)
    h = min(mesh_size(whole_mesh), length)
    arguments = {
        "f": f,
        "g": g,
        "stencil_width": rng.choice([None, None, 0.4 * h, 2 * h, 5 * h, 9 * length]),
        "num_directions": rng.choice([None, None, 2, 6, 16, 64]),
        "scheme": "frames",
        "clipping": str(rng.choice(["one-sided", "symmetric"])),
    }
    whole, _ = solved(whole_mesh, petsc_options=DIRECT, **arguments)
    u, _ = solved(from_arrays(length * points + shift, cells), **arguments)
    values, tolerance = whole.x.array, 1e-6 * np.ptp(whole.x.array)
    assert difference(u, whole) <= tolerance

    # A constant is a supersolution, and a paraboloid with D²u = max f/2 is a subsolution.
    on_boundary = values[boundary_dofs(whole.function_space)]
    sag = 2 * top / 4 * length**2 * np.max(np.sum(points**2, axis=1))
    for result in (u, solved(u.function_space.mesh, f=f, g=g, scheme="moments")[0]):
        assert everywhere(np.maximum(result.x.array - on_boundary.max(), 0)) <= tolerance
        assert everywhere(np.minimum(result.x.array - on_boundary.min() + sag, 0)) <= tolerance


if __name__ == "__main__":
    seeds, failures = range(int(sys.argv[1]), int(sys.argv[2])), 0
    for seed in seeds:
        try:
            check(seed)
        except Exception as error:
            failures += 1
            if MPI.COMM_WORLD.rank == 0:
                print(f"seed {seed}: {error!r}"[:200], flush=True)
    if MPI.COMM_WORLD.rank == 0:
        print(f"{len(seeds) - failures} passed, {failures} failed")
    sys.exit(failures > 0)
