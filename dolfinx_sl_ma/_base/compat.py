"""Wrappers for the calls that differ between DOLFINx 0.9 and 0.11."""

import inspect
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

from .arrays import Floats, Indices


def geometry_dofmap(msh: mesh.Mesh) -> Indices:
    """The geometry nodes of each cell. The vertices come first."""
    geometry = msh.geometry
    return np.asarray(geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap)


def cell_partitioner(has_ghosts: bool) -> Any:
    """DOLFINx's own partitioner, with or without a layer of ghost cells."""
    mode = mesh.GhostMode.shared_facet if has_ghosts else mesh.GhostMode.none
    try:
        return mesh.create_cell_partitioner(mode)
    except TypeError:  # Later versions want to know how many cells may share a facet.
        return mesh.create_cell_partitioner(mode, 2)


def quadrature_element(msh: mesh.Mesh, shape: tuple[int, ...], points: Any, weights: Any) -> Any:
    """An element with values at the points of this rule, in the precision of those."""
    create = basix.ufl.quadrature_element
    precision = {"dtype": points.dtype} if "dtype" in inspect.signature(create).parameters else {}
    return create(msh.basix_cell(), shape, points=points, weights=weights, **precision)


def serial_mesh(points: Floats, cells: Indices) -> mesh.Mesh:
    """Create a planar mesh of triangles on this rank alone."""
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,), dtype=np.float64))
    return mesh.create_mesh(MPI.COMM_SELF, cells=cells.astype(np.int64), x=points, e=domain)
