"""Evaluate the monitor, which is large where cells are to be small, at arbitrary points."""

from typing import Any

from dolfinx import fem, mesh

from .._base.arrays import Floats
from .._data.expression import check_scalar_on_mesh
from .._data.nodal import check_data
from .._data.pointwise import pointwise
from .._data.positive import PositiveField

_REMEDY = (
    "everywhere. Add a constant to it, as in 1 + |grad(u)|. A Function must cover the domain, "
    "and be of degree 1 if a higher one undershoots."
)


def check_monitor(monitor: Any, V: fem.FunctionSpace) -> None:
    """Raise unless the monitor is scalar data. A Function may be on any mesh."""
    if isinstance(monitor, fem.Function):
        check_scalar_on_mesh("monitor", monitor, monitor.function_space.mesh)
    else:
        check_data("monitor", monitor, V)


def read_monitor(data: Any, msh: mesh.Mesh, centre: Floats) -> PositiveField:
    """The current field of a checked monitor. `centre` lies well inside the domain. Collective."""
    data = pointwise("monitor", data, msh)
    on_this_mesh = isinstance(data, fem.Function) and data.function_space.mesh is msh
    return PositiveField("monitor", data, msh, centre, _REMEDY, far=on_this_mesh)
