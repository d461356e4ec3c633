"""Our transport solver and its peers, behind one interface.

Each method takes a case and the number of cells across a domain, and lays out its mesh, pixels or
points. It returns the function that solves, and only that is timed.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from cases import unknown
from dolfinx_sl_ma import Picture, PointMasses, TransportProblem
from transport_cases import Answer, Case, Density

Solve = Callable[[], Answer]
# The semi-discrete peers stop when no cell's mass is further off than this much of the mean mass.
_TOLERANCE = 1e-4
# POT's matrices have an entry for each pair of points. This many take some gigabytes.
_MOST_PAIRS = 2**25


def ours(case: Case, side: int) -> Solve:
    """The default scheme."""
    msh, target, domain = case.make_mesh(side), case.target, None
    if isinstance(target, Density):
        target, box = target
        domain = None if isinstance(target, Picture) else list(product(*box.T))

    def solve() -> Answer:
        u = unknown(msh)
        with TransportProblem(
            u, source=case.source.at, target=target, target_domain=domain
        ) as problem:
            problem.solve()
            distance = problem.wasserstein_distance()
            if isinstance(target, PointMasses):
                y = target.points
                return Answer(problem.inverse_map(y), y, y, distance)
            transport_map = problem.transport_map()
        x = transport_map.function_space.tabulate_dof_coordinates()[:, :2]
        return Answer(x, transport_map.x.array.reshape(-1, 2), x, distance)

    return solve


def _moments(density: Density, side: int) -> tuple[Any, Any]:
    """The masses [i, j] of side² boxes, which sum to 1, and their first moments [axis, i, j]."""
    count = max(2, -(-1024 // side))
    i, j = np.indices((side * count, side * count)).reshape(2, -1)
    # A tilted lattice, whose count² points in a box place a jump far better than count rows would.
    lattice = np.array([i + (j % count + 0.5) / count, j + 1 - (i % count + 0.5) / count])
    low, high = density.box[..., None]
    x = low + (high - low) * lattice / (side * count)
    values = density.at(x)
    moments = np.vstack([values, values * x]) / values.sum()
    moments = moments.reshape(3, side, count, side, count).sum(axis=(2, 4))
    return moments[0], moments[1:]


def _as_points(measure: Density | PointMasses, side: int) -> tuple[Any, Any]:
    """Points and their masses: for a density, one at the centroid of each of side² boxes."""
    if isinstance(measure, PointMasses):
        return measure.points.copy(), measure.masses / measure.masses.sum()
    masses, moments = _moments(measure, side)
    points = (moments[:, masses > 0] / masses[masses > 0]).T
    # Both semi-discrete peers can stall where the edges of cells lie exactly on those of pixels.
    jitter = np.random.default_rng(0).uniform(-1e-3, 1e-3, points.shape) / side
    return np.ascontiguousarray(points + jitter), masses[masses > 0]


def semi_discrete(
    peer: Callable[..., tuple[Any, float]], case: Case, side: int, reverse: bool
) -> Solve:
    """Give a peer the source as points and the target as pixels, or the reverse."""
    discrete, density = (case.target, case.source) if reverse else (case.source, case.target)
    points, masses = _as_points(discrete, side)
    pixels, _ = _moments(density, side + 1)

    def solve() -> Answer:
        centroids, cost = peer(points, masses, pixels, density.box)
        x, y = (centroids, points) if reverse else (points, centroids)
        return Answer(x, y, points, cost**0.5)

    return solve


def sdot_cells(points: Any, masses: Any, pixels: Any, box: Any) -> tuple[Any, float]:
    """The centroids of the points' cells and W₂², by sdot."""
    import sdot

    image = sdot.Image(pixels, origin=box[0], frame=box[1] - box[0])
    settings = sdot.Iterative(tol=_TOLERANCE * masses.mean(), max_iter=1000)
    plan = sdot.OtProblem(sdot.SumOfDiracs(points, masses), image).solve(settings)
    return np.asarray(plan.barycenters), float(plan.cost)


def pysdot_cells(points: Any, masses: Any, pixels: Any, box: Any) -> tuple[Any, float]:
    """The same by pysdot."""
    from pysdot import OptimalTransport
    from pysdot.domain_types import ScaledImage

    # It needs a start without empty cells: the Voronoi cells of the points, moved into the box.
    sides, tolerance = box[1] - box[0], _TOLERANCE * masses.mean()
    scale = min(1, (sides / np.ptp(points, axis=0)).min())
    moved = box.mean(axis=0) + scale * (points - (points.min(axis=0) + points.max(axis=0)) / 2)
    weights = (points**2).sum(axis=1) - (moved**2).sum(axis=1) / scale
    image = ScaledImage(*box, pixels.T * pixels.size / sides.prod())
    # Its default, PETSc, is no faster here, and at times ends Newton's method far from a solution.
    transport = OptimalTransport(points, weights, image, masses, linear_solver="Scipy")
    transport.set_stopping_criterion(tolerance, "max delta masses")
    transport.adjust_weights()
    if not transport.delta_m[-1] < tolerance:
        raise RuntimeError("pysdot did not converge.")
    return transport.get_centroids(), float(transport.pd.second_order_moments().sum())


def pot(case: Case, side: int, sinkhorn: bool) -> Solve:
    """Points on both sides, by the network simplex or by Sinkhorn. The map is the plan's mean."""
    import ot

    (x, a), (y, b) = (_as_points(measure, side) for measure in (case.source, case.target))
    if len(x) * len(y) > _MOST_PAIRS:
        raise MemoryError

    def solve() -> Answer:
        # A shift changes no plan, and keeps Sinkhorn's kernel from underflowing.
        shift = b @ y - a @ x
        costs = ot.dist(x, y - shift)
        if sinkhorn:
            blur = costs.max() / min(10 * side, 600)
            plan = ot.sinkhorn(a, b, costs, blur, numItermax=10**4, stopThr=1e-6)
        else:
            plan = ot.emd(a, b, costs, numItermax=10**9)
        distance = float(np.vdot(plan, costs) + shift @ shift) ** 0.5
        if isinstance(case.target, PointMasses):
            return Answer(plan.T @ x / b[:, None], y, y, distance)
        return Answer(x, plan @ y / a[:, None], x, distance)

    return solve
