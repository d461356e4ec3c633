"""Transfer functions to a moved mesh by interpolation, so that they stay the same fields."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from .._base.arrays import Floats, Indices
from .._base.compat import geometry_dofmap
from .._base.exchange import Ghosts
from .._base.parallel import anywhere, reduced, shared_errors
from .._mesh.evaluation import Answer, Evaluator, answer_of, has_values_at_corners
from .affine import fit_affine
from .local_mesh import LocalMesh
from .regions import Regions


class OldMesh:
    """A mesh as it lies before a move, in which its functions are looked up. All collective."""

    def __init__(self, local: LocalMesh, regions: Regions) -> None:
        self.local, self._regions = local, regions
        self._evaluator = Evaluator(local.mesh, regions.of_cells)
        cells = Ghosts.of(local.comm, local.mesh.topology.index_map(local.dimension))
        self._with_ghosts = cells.extended(regions.of_cells)

    def regions_of(self, function: fem.Function) -> Indices | None:
        """The region of each owned cell, if the function may jump between regions.

        A moved cell may reach a little way across a curved interface. It must then not get the
        values of the other side.
        """
        jumps = function.ufl_element().sobolev_space != ufl.H1
        return self._regions.of_cells if jumps and self._regions.count > 1 else None

    def values(
        self,
        function: fem.Function,
        answer: Answer,
        points: Floats,
        cells: Indices,
        probes: Floats | None = None,
    ) -> Floats:
        """A function's values at points of these moved cells. `answer` is its `answer_of`."""
        size, regions = int(np.prod(function.ufl_shape)), self.regions_of(function)
        labels = None if regions is None else self._with_ghosts[cells]
        return self._evaluator.evaluate(points, answer, size, np.inf, probes=probes, labels=labels)


def parts(function: fem.Function) -> Iterator[fem.Function]:
    """The function itself, or if it is mixed, its sub-functions that are not."""
    element = function.function_space.ufl_element()
    if not element.is_mixed:
        yield function
    for index in range(element.num_sub_elements if element.is_mixed else 0):
        yield from parts(function.sub(index))


def check_carried(function: Any, msh: mesh.Mesh) -> None:
    """Raise unless this is a whole, real Function on `msh` that can be evaluated at any point."""
    if not isinstance(function, fem.Function):
        raise TypeError(f"move() takes fem.Function objects, not {type(function).__name__}.")
    if np.iscomplexobj(function.x.array):
        raise TypeError("A function for move() is complex. Pass its two parts as real functions.")
    if function.function_space.mesh is not msh:
        raise ValueError(
            "A function for move() is on another mesh. Leave it out: it stays as it is."
        )
    if len(function.function_space.component()):
        raise ValueError("A function for move() is a part of another. Pass the whole one.")
    if any(part.ufl_element().is_quadrature for part in parts(function)):
        raise ValueError("A function for move() is on a quadrature element. Project it first.")


@contextmanager
def moved_to(msh: mesh.Mesh, geometry: Floats) -> Iterator[None]:
    """Give a mesh another `geometry.x` for the length of a block."""
    before = msh.geometry.x.copy()
    try:
        msh.geometry.x[:] = geometry
        yield
    finally:
        msh.geometry.x[:] = before


def _interpolate(function: fem.Function, f: Callable[[Floats], Floats], geometry: Floats) -> None:
    """Interpolate f as if the mesh had this geometry. Collective."""
    msh = function.function_space.mesh
    with shared_errors(msh.comm), moved_to(msh, geometry):
        function.interpolate(f)


def _transfer(old: fem.Function, new: fem.Function, geometry: Floats, source: OldMesh) -> None:
    """Interpolate `old`, which is not mixed, into `new` on the moved mesh. Collective."""
    msh, size = old.function_space.mesh, int(np.prod(old.ufl_shape))
    d, asked = msh.topology.dim, []

    def record(x: Floats) -> Floats:
        asked.append(x[:d].T.astype(np.float64))
        return np.zeros((size, x.shape[1]))

    # A first interpolation only finds out at which points the values are wanted.
    _interpolate(new, record, geometry)
    # The function may jump between cells or across a slit, so each cell's points are looked up a
    # little way inside it.
    points, centres = asked[0], geometry[geometry_dofmap(msh), :d].mean(axis=1)
    cells = np.repeat(np.arange(len(centres)), len(points) // max(len(centres), 1))
    probes = points + source.local.eps**0.4 * (centres[cells] - points)
    found = source.values(old, answer_of(old), points, cells, probes)
    values = _limited(old, found, source.local)
    _interpolate(new, lambda x: np.ascontiguousarray(values.T), geometry)


def _limited(old: fem.Function, values: Floats, local: LocalMesh) -> Floats:
    """Keep new values of a piecewise linear function within the range of its old ones. Collective.

    Beyond a curved boundary they are extrapolated, which only an affine function can bear.
    """
    if not has_values_at_corners(old.function_space):
        return values
    cells = old.function_space.dofmap.list[: len(local.cells)]
    at_corners = old.x.array.reshape(-1, values.shape[1])[cells.ravel()].astype(np.float64)
    low = reduced(local.comm, at_corners.min(axis=0, initial=np.inf), MPI.MIN)
    high = reduced(local.comm, at_corners.max(axis=0, initial=-np.inf), MPI.MAX)
    limited = np.clip(values, low, high)
    if not anywhere(local.comm, (limited != values).any()) or not np.isfinite([low, high]).all():
        return values
    x = local.positions()[local.cells].reshape(-1, local.dimension)
    # The allowance is for the rounding of many moves.
    return values if fit_affine(local.comm, x, at_corners, local.eps**0.75).is_exact else limited


def interpolated(function: fem.Function, geometry: Floats, source: OldMesh) -> Floats:
    """The dof values of the function's interpolant on the mesh with this geometry. Collective.

    The mesh and the function stay unchanged.
    """
    result = fem.Function(function.function_space, dtype=function.x.array.dtype)
    for old, new in zip(parts(function), parts(result), strict=True):
        _transfer(old, new, geometry, source)
    result.x.scatter_forward()
    return result.x.array
