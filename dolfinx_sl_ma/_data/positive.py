"""Evaluate a density or monitor function at arbitrary points, and check that it is positive."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from .._base.arrays import Floats, format_point
from .._base.parallel import shared_errors
from .._mesh.evaluation import Evaluator, answer_of
from .domains import check_embedding, check_ranks
from .nodal import call_at, one_per_point


class NotPositiveError(ValueError):
    """Data is not positive where a method needs it to be."""


class PositiveField:
    """A positive number, callable, or Function on any mesh. All calls are collective.

    `msh` sets the ranks and the dimension, and `remedy` ends the message if a value is refused. In
    two dimensions a callable gets the `height` as its third coordinate. Further arguments go to
    `Evaluator.evaluate`, for a Function.
    """

    def __init__(
        self, name: str, data: Any, msh: mesh.Mesh, remedy: str, height: float = 0.0, **outside: Any
    ) -> None:
        self._name, self._data, self._remedy = name, data, remedy
        self._comm, self._height = msh.comm, height
        self._evaluate: Callable[[Floats], Floats] | None = None
        if isinstance(data, fem.Function):
            its_mesh = data.function_space.mesh
            with shared_errors(msh.comm):  # Each rank may have a mesh of its own.
                check_ranks(f"The {name}'s mesh", its_mesh, msh.comm)
                check_embedding(f"The {name}'s mesh", its_mesh, msh.topology.dim)
                evaluator = Evaluator(its_mesh)
            self._evaluate = partial(evaluator.evaluate, answer=answer_of(data), width=1, **outside)

    def at(self, points: Floats) -> Floats:
        """The values at the points. All must be finite and positive, or `NotPositiveError`."""
        if self._evaluate is not None:
            values = self._evaluate(points)[:, 0]
        with shared_errors(self._comm):
            if self._evaluate is None:
                x = np.full((3, len(points)), self._height)
                x[: points.shape[1]] = points.T
                raw = call_at(self._data, x.T) if callable(self._data) else self._data
                values = one_per_point(self._name, raw, len(points))
            if len(bad := np.flatnonzero(~((values > 0) & (values < np.inf)))):
                where = format_point(points[bad[0]])
                raise NotPositiveError(
                    f"{self._name} is {values[bad[0]]:.3g} at {where}, but must be finite and "
                    f"positive {self._remedy}"
                )
        return values
