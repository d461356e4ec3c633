"""Sample a density in the cells of a mesh or anywhere in its domain, and check its values."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._base.arrays import Floats, Indices, format_point
from .._base.parallel import largest, shared_errors
from .._mesh.evaluation import NEARBY, Evaluator, values_in_cells
from .domains import Domain, check_embedding, check_ranks
from .nodal import call_at, one_per_point
from .pointwise import Pointwise

# Negative values down to this fraction of the peak are taken for rounding errors.
NEGATIVE_ROUNDING = 1e-6


class Density:
    """A density on a domain. Its samples are cut off at 0, so call `check_sign` after them.

    Construction is collective.
    """

    def __init__(
        self, comm: MPI.Comm, name: str, data: Pointwise, domain: Domain, height: float = 0.0
    ) -> None:
        """In two dimensions a callable gets the `height` as its third coordinate."""
        self._comm, self.name, self.data, self.domain = comm, name, data, domain
        self._height, self._peak, self._least = height, 0.0, (0.0, "")
        self._may_undershoot = False
        if isinstance(data, fem.Function):
            its_mesh = data.function_space.mesh
            with shared_errors(comm):  # Each rank may have a mesh of its own.
                check_ranks(f"The {name}'s mesh", its_mesh, comm)
                check_embedding(f"The {name}'s mesh", its_mesh, len(domain.hull.centre))
            # A higher degree dips below 0 beside a jump, which is not the user's mistake.
            dofs = np.nan_to_num(data.x.array)
            self._may_undershoot = largest(comm, -dofs) <= NEGATIVE_ROUNDING * largest(comm, dofs)

    def on_simplices(self, corners: Floats, cells: Indices, rule: Floats) -> tuple[Floats, Floats]:
        """A `SimplexSampler` for the cells of u's mesh. A Function must be on that mesh.

        It compares the values at the rule's points with the plane through those at the corners.
        """
        points = rule @ corners
        inner = self._checked(points.reshape(-1, points.shape[2]), self._in_cells(points, cells))
        outer = self._in_cells(corners, cells).reshape(corners.shape[:2])
        # A pole at a corner is as bad as the values near it.
        inner, outer = inner.reshape(points.shape[:2]), np.where(np.isfinite(outer), outer, 0)
        return inner, np.abs(inner - outer @ rule.T).max(axis=1)

    def _in_cells(self, points: Floats, cells: Indices) -> Floats:
        """The values at a row of points in each cell, flattened."""
        cells, points = np.repeat(cells, points.shape[1]), points.reshape(-1, points.shape[2])
        if isinstance(self.data, fem.Function):
            return values_in_cells(self.data, points, cells)[:, 0]
        return self._call(points)

    def at(self, points: Floats) -> Floats:
        """The values at any points, or NaN outside the domain. Collective."""
        data, domain, values = self.data, self.domain, np.full(len(points), np.nan)
        if isinstance(data, fem.Function) and data.function_space.mesh is domain.mesh:
            found, inside = self._locate(data, points, reach=0)
            found = found[inside]
        else:
            inside = domain.contains(points)
            if isinstance(data, fem.Function):
                found, covered = self._locate(data, points[inside], reach=NEARBY)
        with shared_errors(self._comm):
            points = points[inside]
            if not isinstance(data, fem.Function):
                found = self._call(points)
            elif data.function_space.mesh is not domain.mesh and not covered.all():
                where = format_point(points[~covered][0])
                raise ValueError(
                    f"The {self.name}'s mesh does not cover {where}, which is in its domain. "
                    f"Shrink {self.name}_domain, or leave it out."
                )
            values[inside] = self._checked(points, found)
        return values

    def _locate(
        self, function: fem.Function, points: Floats, reach: float
    ) -> tuple[Floats, np.ndarray]:
        """A function's values, and which of the points its mesh holds."""

        def answer(x: Floats, cells: Indices) -> Floats:
            return np.column_stack([values_in_cells(function, x, cells), np.ones(len(x))])

        evaluator = Evaluator(function.function_space.mesh)
        rows = evaluator.evaluate(points, answer, 2, reach)
        return rows[:, 0], rows[:, 1] == 1

    def _call(self, points: Floats) -> Floats:
        raw = self.data
        if callable(raw):
            x = np.full((len(points), 3), self._height)
            x[:, : points.shape[1]] = points
            raw = call_at(raw, x)
        return one_per_point(self.name, raw, len(points))

    def _checked(self, points: Floats, values: Floats) -> Floats:
        """Refuse values that are not finite, note the extremes, and cut off at 0."""
        if not len(values):
            return values
        if not (is_finite := np.isfinite(values)).all():
            value, where = values[~is_finite][0], format_point(points[~is_finite][0])
            raise ValueError(
                f"{self.name} is {value} at {where}, but must be finite inside its domain. "
                "Let it be 0 where there is no mass."
            )
        self._peak, lowest = max(self._peak, values.max()), values.argmin()
        self._least = min(self._least, (values[lowest], format_point(points[lowest])))
        return np.maximum(values, 0)

    def check_sign(self) -> None:
        """Refuse the density if a sample has been negative. Collective."""
        (value, where), peak = (
            min(self._comm.allgather(self._least)),
            largest(self._comm, self._peak),
        )
        if value < -NEGATIVE_ROUNDING * peak and not self._may_undershoot:
            raise ValueError(
                f"{self.name} is negative: it is {value:.3g} at {where}. A density cannot be: "
                "correct its sign, or cut it off at 0."
            )
