"""Start a degenerate problem from its solution on a coarser mesh, as in nested iteration.

Where f = 0, nearly every node needs lines across the whole domain. To find their directions, they
must grow from short ones, with a Newton step for each doubling. On a twentieth of the nodes that is
cheap. The coarse mesh also finds where an obstacle touches, which else moves by a cell per step.
"""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from ..._base.arrays import EPS, Floats
from ..._base.progress import stage
from ..._equations.dirichlet import Dirichlet, GivenSource
from ..._equations.problem import NodalProblem, State
from ..._mesh.decimation import Decimation
from ..._solver.newton import Newton, NewtonFailure
from ..._solver.options import Options
from ..._solver.snes import Limits, Solver
from .lines import Lines
from .operator import MomentOperator
from .planar_enrichment import Bundles, spacing

# On fewer nodes, too many of them lie on the boundary for a coarser mesh to gain much.
_MIN_NODES = 20_000
# Where f vanishes on less of the domain, few lines are long and the Poisson step is the cheaper.
_DEGENERATE_AREA = 0.5

# From a problem, its operator and a Newton solver to an iterate on the adapted lines.
Adapt = Callable[[NodalProblem, MomentOperator, Newton], Floats]


def has_coarse_start(problem: NodalProblem) -> bool:
    """Whether a coarser mesh is possible, and worth its cost. Collective."""
    nodes, is_plain = problem.nodes, problem.source.is_given and not problem.subgradients
    if nodes.dimension > 2 or nodes.num_global < _MIN_NODES or not is_plain:
        return False
    vanishes = ~problem.source.positive & ~nodes.boundary
    return problem.obstacle is not None or nodes.mean(vanishes.astype(float)) > _DEGENERATE_AREA


def _restricted(problem: NodalProblem, mesh: Decimation) -> NodalProblem:
    nodes, start, f = mesh.coarse, problem.start[mesh.kept], problem.typical_f[mesh.kept]
    obstacle = None if problem.obstacle is None else problem.obstacle[mesh.kept]
    rule = Dirichlet(nodes.boundary, start)
    return NodalProblem(nodes, GivenSource(f), rule, start, f, problem.curvature, obstacle=obstacle)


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
    # A long bundle gets stuck in a wrong direction. So its lines must be as far apart as the coarse
    # nodes' directions, whose standard deviation shortens the mean of (cos 2θ, sin 2θ).
    deviation = np.sqrt(np.maximum(1 - np.hypot(cos, sin), EPS) / 2)
    levels = np.log2(np.minimum(2**log_length * np.hypot(p, q), spacing(0) / deviation))
    # Beside a gap the first few nodes need directions of their own.
    levels = np.where(is_inside > 0.99, np.maximum(np.round(levels), 1), 1).astype(np.int64)
    angles = np.round(np.arctan2(q, p) / spacing(levels)) * spacing(levels)
    return Bundles(levels * has_bundle, angles)


def coarse_start(problem: NodalProblem, lines: Lines, adapt: Adapt) -> State | None:
    """An iterate and bundles for these lines, or None if the coarse solve fails. Collective.

    That solve sees no option of the user's.
    """
    nodes = problem.nodes
    mesh = Decimation(nodes, nodes.padded(lines.to_local))
    if 2 * (coarse := mesh.coarse).num_global > nodes.num_global:  # A thin domain is all boundary.
        return None
    with ExitStack() as clean_up, stage("on a coarser mesh"):
        operator = MomentOperator(coarse, Lines(coarse, lines.stretch))
        clean_up.callback(operator.lines.destroy)
        solver = Solver(nodes.comm, Options("dolfinx_sl_ma_coarse_", {}), Limits())
        clean_up.callback(solver.destroy)
        try:
            with solver.running(coarse.num_owned):
                v = adapt(_restricted(problem, mesh), operator, Newton(solver, 0.0))
        except NewtonFailure:
            return None
    fine = mesh.interpolated(np.column_stack([v, ~coarse.boundary, _bundle_table(operator)]))
    inner = fine[nodes.interior]
    return State(fine[:, 0].copy(), stencil=_bundles_from(inner[:, 2:], inner[:, 1], lines))
