"""Follow a change that the user has made to the mesh's geometry between two moves. All collective.

The reference stays, or each move would crowd the nodes anew. It only turns with the mesh. The
boundary's first polygon is deformed along with the nodes, since to take their facets as the new
polygon would cut off more of each bend with every move.
"""

from scipy.linalg import polar

from .._base.parallel import anywhere
from .affine import fit_affine
from .state import Parts, Reference, State, first_state


def present_state(parts: Parts, last: State) -> State:
    """The last state, with the domain that the mesh's geometry has now."""
    local, nodes = parts.local, parts.boundary_nodes
    now = local.ghosts.extended(local.positions()[: local.num_owned])
    stored = last.positions.astype(local.mesh.geometry.x.dtype)
    if not anywhere(local.comm, (now != stored).any()):
        return last
    local.check_positions(now)
    owned, eps = slice(local.num_owned), local.eps
    from_first = fit_affine(local.comm, last.reference.positions[owned], now[owned], eps)
    if from_first.is_exact or not last.has_moved:
        return first_state(parts, now)
    change = fit_affine(local.comm, last.positions[owned], now[owned], eps)
    turn = change if change.is_exact else change._replace(matrix=polar(change.matrix)[0])
    reference = Reference(local, turn(last.reference.positions))
    local.check_positions(now, reference.orientations)
    boundary, placement = last.boundary.deformed(
        last.placement,
        nodes.gathered(now),
        change if change.is_exact else None,
        nodes.allowed_distances(now),
        local.rounding_error(now),
    )
    step = None if last.step is None else last.step @ turn.matrix
    return last._replace(
        reference=reference, boundary=boundary, positions=now, placement=placement, step=step
    )
