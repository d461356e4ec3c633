"""What the mover's tests share."""

import numpy as np
from dolfinx import fem, mesh

from dolfinx_sl_ma import MeshMover
from helpers import WORLD, square
from support.monitors import gaussian

PEAK = gaussian((0.35, 0.6), 0.2, 10)


def moved(msh, monitor, *functions, conserve=False, **arguments):
    with MeshMover(msh, monitor, **arguments) as mover:
        mover.move(*functions, conserve=conserve)
    return mover.report


def mild(x):
    return 1.5 + 4 * x[0] ** 2 + x[1]


def quadrilaterals(n, **arguments):
    return square(n, cell_type=mesh.CellType.quadrilateral, **arguments)


def cube(n):
    return mesh.create_unit_cube(WORLD, n, n, n)


def ring_of(msh):
    """Bend the unit square or cube into three quarters of an annulus, with the radii ½ and 1."""
    x = msh.geometry.x
    turned = (1 + x[:, 0]) / 2 * np.exp(1.5j * np.pi * x[:, 1])
    x[:, 0], x[:, 1] = turned.real, turned.imag
    return msh


def function(msh, element, field):
    result = fem.Function(fem.functionspace(msh, element), dtype=msh.geometry.x.dtype)
    result.interpolate(field)
    return result


def tags_of(msh, dim, value_at):
    """Tags from a callable of the entities' midpoints. Those with a negative value get none."""
    msh.topology.create_entities(dim)
    msh.topology.create_connectivity(dim, msh.topology.dim)
    index_map = msh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = np.asarray(value_at(mesh.compute_midpoints(msh, dim, entities).T), np.int32)
    return mesh.meshtags(msh, dim, entities[values >= 0], values[values >= 0])


def integral(expression):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(expression)))
