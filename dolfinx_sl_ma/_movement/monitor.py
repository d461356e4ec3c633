"""Evaluate the monitor, which is large where cells are to be small, at arbitrary points."""

from typing import Any

import numpy as np
from dolfinx import fem, mesh

from .._base.parallel import largest
from .._data.expression import check_scalar_on_mesh
from .._data.nodal import check_data
from .._data.pointwise import pointwise
from .._data.positive import PositiveField
from .._mesh.evaluation import NEARBY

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


def read_monitor(data: Any, msh: mesh.Mesh) -> PositiveField:
    """The current field of a checked monitor. Collective."""
    data, height = pointwise("monitor", data, msh), largest(msh.comm, msh.geometry.x[:, 2])
    # A moved cell may reach beyond a curved boundary. It then gets the nearest values inside.
    on_this_mesh = isinstance(data, fem.Function) and data.function_space.mesh is msh
    reach = np.inf if on_this_mesh else NEARBY
    return PositiveField("monitor", data, msh, _REMEDY, height, reach=reach, extrapolate=False)
