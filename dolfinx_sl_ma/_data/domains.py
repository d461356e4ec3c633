"""The domains of an optimal transport problem: their checks, their hulls, and what they contain."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from dolfinx.mesh import Mesh

from .._base.arrays import Floats, Mask, format_point
from .._base.parallel import anywhere, shared_errors, value_range
from .._mesh.evaluation import Evaluator
from .._mesh.polytope import Polytope
from .picture import Picture

# By dimension: how deep below the hull the centre of an exterior facet may lie, relative to the
# facet's size. The triangles on a curved convex surface need not be those of their hull.
_DENT = {2: 1e-2, 3: 0.15}
# Two hulls count as the same if their centres and volumes differ by less than this, relatively.
_SAME = 1e-6


class Domain(NamedTuple):
    """A domain of any shape.

    Attributes:
        mesh: Its mesh, unless it fills its hull.
        dent: A place where its boundary lies well inside the hull, or None if it counts as convex.
    """

    hull: Polytope
    mesh: Mesh | None = None
    dent: str | None = None

    @property
    def is_convex(self) -> bool:
        """Whether it is, apart from the slight dents of a faceted curved boundary."""
        return self.dent is None

    def contains(self, points: Floats) -> Mask:
        """Whether each point lies in it. Collective."""
        if self.mesh is None:
            return self.hull.contains(points - self.hull.centre)
        return Evaluator(self.mesh).contains(points)

    def contains_box(self, box: Floats) -> bool:
        """Whether it is known to hold a rectangle, given by its lowest and its highest corner."""
        return self.mesh is None and bool(self.contains(_corners(box)).all())


def _corners(box: Floats) -> Floats:
    return np.array([(x, y) for x in box[:, 0] for y in box[:, 1]])


def check_embedding(name: str, msh: mesh.Mesh, dimension: int) -> None:
    """Refuse a mesh of another dimension, or a plane one that is tilted in space. Collective."""
    if msh.topology.dim != dimension:
        raise ValueError(
            f"{name} has {msh.topology.dim} dimensions, but the problem's mesh has {dimension}. "
            "Use the same."
        )
    height, width = (value_range(msh.comm, msh.geometry.x[:, axis]) for axis in (2, 0))
    if dimension == 2 and height > 1e-9 * width:
        raise ValueError(f"{name} is not parallel to the x₁x₂-plane. Turn it into that plane.")


def check_ranks(name: str, msh: mesh.Mesh, comm: MPI.Comm) -> None:
    """Refuse a second mesh that is neither on the same ranks, nor whole on each."""
    if msh.comm.size > 1 and MPI.Comm.Compare(msh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError(f"{name} is on other ranks than u. Use u's communicator, or COMM_SELF.")


def _facet_coordinates(msh: mesh.Mesh) -> Floats:
    """The coordinates of the owned exterior facets, by facet, vertex and axis. Collective."""
    d = msh.topology.dim
    msh.topology.create_connectivity(d - 1, d)
    msh.topology.create_connectivity(d, d - 1)
    msh.topology.create_entity_permutations()
    nodes = mesh.entities_to_geometry(msh, d - 1, mesh.exterior_facet_indices(msh.topology))
    num_vertices = 4 if msh.topology.cell_type == mesh.CellType.hexahedron else d
    return msh.geometry.x[nodes[:, :num_vertices], :d].astype(np.float64)


def mesh_domain(msh: mesh.Mesh) -> Domain:
    """The domain that a mesh's vertices span. Collective."""
    facets, d = _facet_coordinates(msh), msh.topology.dim
    hull = Polytope(msh.comm, facets.reshape(-1, d))
    centres = facets.mean(axis=1)
    excess, normals = hull.excess(centres - hull.centre)
    noise = 8 * np.finfo(msh.geometry.x.dtype).eps * np.abs(centres).sum(axis=1)
    # A long facet of a stretched mesh must not excuse a dent as deep as the domain.
    sizes = np.minimum(np.linalg.norm(np.ptp(facets, axis=1), axis=1), hull.support(normals))
    dents = centres[-excess > _DENT[d] * sizes + noise]
    if not anywhere(msh.comm, (-excess > noise).any()):
        return Domain(hull)
    places = msh.comm.allreduce(sorted(dents.tolist())[:1])
    return Domain(hull, msh, format_point(min(places)) if places else None)


def target_domain(given: Any, target: Any, msh: mesh.Mesh) -> Domain:
    """The mesh or the hull of the points `given`, else the target's own, else u's. Collective."""
    d, comm = msh.topology.dim, msh.comm
    if given is None and isinstance(target, Picture):
        if d != 2:
            raise ValueError("A Picture is flat, but u's mesh is solid. Give a target_domain.")
        given = _corners(target.box)
    elif given is None:
        given = target.function_space.mesh if isinstance(target, fem.Function) else msh
    if isinstance(given, mesh.Mesh):
        check_ranks("The target's mesh", given, comm)
        check_embedding("The target's mesh", given, d)
        return mesh_domain(given)
    with shared_errors(comm):
        points = _as_points(given, d)
    try:
        return Domain(Polytope(comm, points))
    except ValueError as error:
        message = f"target_domain is flat: {error}. Give the corners of a solid shape."
        raise ValueError(message) from None


def agreed(comm: MPI.Comm, domain: Domain) -> Domain:
    """A target domain with rank 0's hull. Refuses ranks whose own meshes differ in shape.

    Even rounding in the hull could give them different numbers of pixels. Collective.
    """
    hull, *kind = comm.bcast((domain.hull, domain.mesh is None, domain.is_convex))
    size = np.abs(hull.vertices).max()
    shift = np.abs(domain.hull.centre - hull.centre).max() / size
    is_alike = max(shift, abs(domain.hull.volume / hull.volume - 1)) < _SAME
    if anywhere(comm, not is_alike or kind != [domain.mesh is None, domain.is_convex]):
        raise ValueError(
            "The ranks differ in the target domain: their meshes of it have different shapes. Give "
            "each the same, or one mesh on u's communicator."
        )
    return domain._replace(hull=hull)


def _as_points(given: Any, d: int) -> Floats:
    """Convert the argument `target_domain` to a finite array of shape (n, d), or refuse it."""
    remedy = f"Pass a Mesh, or an array of shape (n, {d}) whose rows are the domain's corners."
    is_rectangular = np.iterable(given) and len(set(map(np.shape, given))) <= 1
    points = np.asarray(given if is_rectangular else None)
    if points.dtype.kind not in "iuf":
        raise ValueError(f"target_domain is no array of numbers. {remedy}")
    if points.ndim != 2 or points.shape[1] != d:
        raise ValueError(f"target_domain has the shape {points.shape}. {remedy}")
    if not np.isfinite(points).all():
        raise ValueError(f"target_domain is not finite. {remedy}")
    return points.astype(np.float64)
