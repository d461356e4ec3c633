"""Start a large problem from its solution on a coarser mesh, as in nested iteration.

Where f > 0 that gives a guess, which saves the first half of the Newton steps. It also shows where
an obstacle touches, which else moves by a cell per step.

Where f = 0, nearly every node needs lines across the whole domain. To find their directions they
must grow from short ones, with a step for each doubling. So there the bundles are carried over too.
"""

from collections.abc import Callable

import numpy as np

from ..._base.arrays import EPS, Floats
from ..._base.progress import stage
from ..._equations.boundary_shape import BoundaryShape
from ..._equations.convex_boundary import ConvexBoundary
from ..._equations.dirichlet import GivenSource
from ..._equations.problem import NodalProblem, State
from ..._equations.recovery import Recovery
from ..._mesh.decimation import Decimation
from ..._solver.newton import Newton, NewtonFailure
from ..._solver.options import Options
from ..._solver.snes import Limits, Solver
from .lines import Lines
from .operator import MomentOperator
from .parameters import NEGLIGIBLE_AREA
from .planar_enrichment import Bundles, spacing

# On fewer nodes, too many of them lie on the boundary for a coarser mesh to gain much. The second
# is for f > 0, where there is less to gain.
_MIN_NODES, _MIN_NODES_IF_ELLIPTIC = 20_000, 50_000
# A long bundle gets stuck in a wrong direction, so it starts this many levels below the coarse one.
# With fewer, the error rose on random problems with gaps.
_LEVELS_TO_REGROW = 3

# From a problem, its operator and a Newton solver to an iterate on the adapted lines.
Adapt = Callable[[NodalProblem, MomentOperator, Newton], Floats]


def _restricted(problem: NodalProblem, mesh: Decimation) -> NodalProblem:
    nodes, start, f = mesh.coarse, problem.start[mesh.kept], problem.typical_f[mesh.kept]
    obstacle = None if problem.obstacle is None else problem.obstacle[mesh.kept]
    shape = BoundaryShape(nodes)
    rule = ConvexBoundary(shape, start)
    sizes = f, problem.curvature
    return NodalProblem(nodes, GivenSource(f), rule, start, *sizes, shape.rim_nodes, obstacle)


def _bundle_table(operator: MomentOperator) -> Floats:
    """For each owned node 1, log₂ of its bundle's length, and cos 2θ and sin 2θ, or else 0.

    The length and the angle θ are in the mesh's coordinates, so the rows can be interpolated.
    """
    levels, angles = operator.enrichment.bundles()
    x, y = np.einsum("rij,jr->ir", operator.lines.axes, [np.cos(angles), np.sin(angles)])
    square = x * x + y * y
    table = (
        np.ones(len(x)),
        levels + np.log2(square) / 2,
        2 * x * x / square - 1,
        2 * x * y / square,
    )
    return operator.nodes.padded(np.column_stack(table) * (levels > 0)[:, None])


def _bundles_from(table: Floats, is_inside: Floats, lines: Lines) -> Bundles:
    """The rows' bundles from an interpolated table, and from the weight of interior nodes in it."""
    has_bundle = table[:, 0] > is_inside / 2
    log_length, cos, sin = table[:, 1:].T / np.where(has_bundle, table[:, 0], 1)
    angle = np.arctan2(sin, cos) / 2
    p, q = np.einsum("rij,jr->ir", lines.to_local, [np.cos(angle), np.sin(angle)])
    levels = log_length + np.log2(np.hypot(p, q)) - _LEVELS_TO_REGROW
    # Its lines must also be as far apart as the coarse nodes' directions, whose standard deviation
    # shortens the mean of (cos 2θ, sin 2θ).
    deviation = np.sqrt(np.maximum(1 - np.hypot(cos, sin), EPS) / 2)
    levels = np.minimum(levels, np.log2(spacing(0) / deviation))
    # Beside a gap the first few nodes need directions of their own.
    levels = np.where(is_inside > 0.99, np.maximum(np.round(levels), 1), 1).astype(np.int64)
    angles = np.round(np.arctan2(q, p) / spacing(levels)) * spacing(levels)
    return Bundles(levels * has_bundle, angles)


def _solved(problem: NodalProblem, operator: MomentOperator, adapt: Adapt) -> Floats | None:
    """The adapted iterate, or None on failure. The user's PETSc options do not apply."""
    nodes = problem.nodes
    solver = Solver(nodes.comm, Options("dolfinx_sl_ma_nested_", {}), Limits())
    try:
        with solver.running(nodes.num_owned), stage("on a coarser mesh"):
            return adapt(problem, operator, Newton(solver, 0.0))
    except NewtonFailure:
        return None
    finally:
        solver.destroy()


def _smooth_guess(problem: NodalProblem, mesh: Decimation, v: Floats) -> State:
    """An interpolant that is exact for quadratics, since Newton's method reads its Hessian.

    It is the mean of vⱼ + ½ ∇vⱼ · (x − xⱼ) over coarse nodes j.
    """
    nodes, coarse, recovery = problem.nodes, mesh.coarse, Recovery(mesh.coarse)
    try:
        slopes = recovery.gradient(v) / 2
    finally:
        recovery.destroy()
    levels = v - np.sum(slopes * coarse.points[: coarse.num_owned], axis=1)
    planes = mesh.interpolated(np.column_stack([levels, slopes]))
    return State(planes[:, 0] + np.sum(planes[:, 1:] * nodes.points[: nodes.num_owned], axis=1))


def coarse_start(problem: NodalProblem, lines: Lines, adapt: Adapt) -> State | None:
    """A start for these lines, or None if a coarser mesh does not help. Collective.

    It has bundles only if f = 0.
    """
    nodes = problem.nodes
    if nodes.dimension > 2 or nodes.num_global < _MIN_NODES or not problem.source.is_given:
        return None
    positive, inside = problem.source.positive, ~nodes.boundary
    curved, flat = (nodes.mean(np.float64(1) * (inside & m)) for m in (positive, ~positive))
    is_elliptic = flat < NEGLIGIBLE_AREA and nodes.num_global >= _MIN_NODES_IF_ELLIPTIC
    # The bundles would lose accuracy around a flat patch, a small source or an obstacle.
    if not (is_elliptic or (curved == 0 and problem.obstacle is None)):
        return None
    mesh = Decimation(nodes, nodes.padded(lines.to_local))
    if 2 * (coarse := mesh.coarse).num_global > nodes.num_global:  # A thin domain is all boundary.
        return None
    restricted = _restricted(problem, mesh)
    operator = MomentOperator(coarse, Lines(coarse, lines.stretch, restricted.extra_nodes))
    try:
        v = _solved(restricted, operator, adapt)
    finally:
        operator.lines.destroy()
    if v is None:
        return None
    if is_elliptic:
        return _smooth_guess(problem, mesh, v)
    fine = mesh.interpolated(np.column_stack([v, ~coarse.boundary, _bundle_table(operator)]))
    inner = fine[nodes.interior]
    return State(fine[:, 0].copy(), stencil=_bundles_from(inner[:, 2:], inner[:, 1], lines))
