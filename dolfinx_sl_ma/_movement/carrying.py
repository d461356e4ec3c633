"""Transfer functions to a moved mesh by interpolation, so that they stay the same fields."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from .._base.arrays import Floats
from .._base.compat import geometry_dofmap
from .._base.parallel import shared_errors
from .._mesh.evaluation import Evaluator, answer_of


def parts(function: fem.Function) -> Iterator[fem.Function]:
    """The function itself, or if it is mixed, its sub-functions that are not."""
    element = function.function_space.ufl_element()
    if not element.is_mixed:
        yield function
    for index in range(element.num_sub_elements if element.is_mixed else 0):
        yield from parts(function.sub(index))


def check_carried(function: Any, msh: mesh.Mesh) -> None:
    """Raise unless this is a whole, real Function on `msh` that can be evaluated at any point."""
    if not isinstance(function, fem.Function) or np.iscomplexobj(function.x.array):
        raise TypeError(f"move() takes real fem.Function objects, not {type(function).__name__}.")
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


def _transfer(old: fem.Function, new: fem.Function, geometry: Floats, evaluator: Evaluator) -> None:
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
    inwards = np.repeat(centres, len(points) // max(len(centres), 1), axis=0) - points
    probes = points + np.finfo(geometry.dtype).eps ** 0.4 * inwards
    values = evaluator.evaluate(points, answer_of(old), size, np.inf, probes=probes)
    _interpolate(new, lambda x: np.ascontiguousarray(values.T), geometry)


def interpolated(function: fem.Function, geometry: Floats, evaluator: Evaluator) -> Floats:
    """The dof values of the function's interpolant on the mesh with this geometry. Collective.

    `evaluator` is for the mesh as it lies now. The mesh and the function stay unchanged.
    """
    result = fem.Function(function.function_space, dtype=function.x.array.dtype)
    for old, new in zip(parts(function), parts(result), strict=True):
        _transfer(old, new, geometry, evaluator)
    result.x.scatter_forward()
    return result.x.array
