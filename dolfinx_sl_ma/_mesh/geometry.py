"""The triangles of a DOLFINx mesh, in coordinates of their own plane."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from .._base.arrays import Floats
from .._base.compat import geometry_dofmap
from .._base.parallel import largest, reduced


def check_triangles(msh: mesh.Mesh) -> None:
    """Refuse all but triangle meshes."""
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(f"Expected a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    if msh.topology.cell_type != mesh.CellType.triangle:
        raise ValueError(
            f"The mesh has {msh.topology.cell_type.name} cells, but only triangles are supported. "
            "Mesh a planar domain with triangles (cell_type=CellType.triangle)."
        )
    if msh.topology.index_map(2).size_global == 0:
        raise ValueError("The mesh has no cells. Check how it was read or extracted.")


def mesh_size(msh: mesh.Mesh) -> float:
    """Return the mean circumdiameter of the cells. Collective.

    This is the paper's h: its stencil is `stencil_width=m * mesh_size(msh)`.
    """
    check_triangles(msh)
    cell_map = msh.topology.index_map(2)
    vertices = geometry_dofmap(msh)[: cell_map.size_local, :3]
    p, q, r = (msh.geometry.x[vertices[:, v]].astype(np.float64) for v in range(3))
    a, b, c, twice_area = (
        np.linalg.norm(w, axis=1) for w in (q - p, r - q, p - r, np.cross(q - p, r - p))
    )
    if largest(msh.comm, -twice_area) == 0:
        raise ValueError("The mesh has cells of zero area. Merge their nodes, or remesh.")
    return float(reduced(msh.comm, np.sum(a * b * c / twice_area)) / cell_map.size_global)


def flatten(comm: MPI.Comm, x: Floats, eps: float) -> tuple[Floats, Floats, Floats]:
    """Express points in space by two coordinates of their plane. Collective.

    Args:
        comm: The mesh's communicator.
        x: The points, with shape (n, 3).
        eps: The precision in which the mesh stores them.

    Returns:
        The planar points, the origin, and the plane's two axes as rows. The origin is the point of
        the bounding box nearest to zero, so neither map coordinates nor tiny cells lose digits.
    """
    low = reduced(comm, [column.min(initial=np.inf) for column in x.T], MPI.MIN)
    high = reduced(comm, [column.max(initial=-np.inf) for column in x.T], MPI.MAX)
    if not np.isfinite([low, high]).all() or largest(comm, np.abs(x)) == np.inf:
        raise ValueError("The mesh has non-finite coordinates. Check msh.geometry.x.")
    origin = np.clip(0.0, low, high)
    x = x - origin
    tolerance = 1e-9 * np.max(high - low) + 16 * eps * np.max(np.abs([low, high]))
    if high[2] - low[2] <= tolerance:
        return np.ascontiguousarray(x[:, :2]), origin, np.eye(3)[:2]

    centred = x - reduced(comm, x.sum(axis=0)) / reduced(comm, len(x))
    normal = np.linalg.eigh(reduced(comm, centred.T @ centred)).eigenvectors[:, 0]
    if (bulge := largest(comm, np.abs(centred @ normal))) > tolerance:
        raise ValueError(
            f"The mesh is a non-planar surface: it leaves its mean plane by {bulge:.3g}. "
            "The equation is posed in a plane, so project the mesh onto one."
        )
    shadows = np.eye(3) - np.outer(normal, normal)
    first = shadows[0] if abs(normal[0]) < 0.9 else shadows[1]
    first = first / np.linalg.norm(first)
    axes = np.array([first, np.cross(normal, first)])
    return x @ axes.T, origin, axes
