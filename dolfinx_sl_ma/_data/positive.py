"""Evaluate a density or monitor function at arbitrary points, and check that it is positive."""

from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from .._base.arrays import Floats, format_point
from .._base.parallel import shared_errors
from .._mesh.evaluation import Evaluator, values_in_cells
from .domains import check_embedding, check_ranks
from .nodal import call_at, one_per_point


class NotPositiveError(ValueError):
    """Data is not positive where a method needs it to be."""


class PositiveField:
    """A positive number, callable, or Function on any mesh. All calls are collective.

    `msh` sets the ranks and the dimension, and `remedy` ends the message if a value is refused.
    `centre` and `far` are passed to the `Evaluator` of a Function.
    """

    def __init__(
        self, name: str, data: Any, msh: mesh.Mesh, centre: Floats, remedy: str, far: bool = False
    ) -> None:
        self._name, self._data, self._remedy = name, data, remedy
        self._comm, self._evaluator = msh.comm, None
        if isinstance(data, fem.Function):
            its_mesh = data.function_space.mesh
            check_ranks(f"The {name}'s mesh", its_mesh, msh.comm)
            check_embedding(f"The {name}'s mesh", its_mesh, msh.topology.dim)
            self._evaluator = Evaluator(its_mesh, centre, far=far)

    def at(self, points: Floats) -> Floats:
        """The values at the points. All must be finite and positive, or `NotPositiveError`."""
        if self._evaluator is not None:
            values = self._evaluator.evaluate(points, partial(values_in_cells, self._data), 1)[:, 0]
        with shared_errors(self._comm):
            if self._evaluator is None:
                x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
                raw = call_at(self._data, x) if callable(self._data) else self._data
                values = one_per_point(self._name, raw, len(x))
            if len(bad := np.flatnonzero(~((values > 0) & (values < np.inf)))):
                where = format_point(points[bad[0]])
                raise NotPositiveError(
                    f"{self._name} is {values[bad[0]]:.3g} at {where}, but must be finite and "
                    f"positive {self._remedy}"
                )
        return values
