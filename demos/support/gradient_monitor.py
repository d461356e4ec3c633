"""A monitor that follows the gradient of a solution."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la


def _assembled(form: fem.Form) -> Any:
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array


class GradientMonitor:
    """The P1 `function` √(1 + length · |∇u|), smoothed. All methods are collective.

    The root keeps cells in a front's tails, where u bends most. The smoothing lets the cells' sizes
    change gradually, and keeps the mesh from chasing the solution's wiggles.
    """

    def __init__(self, u: fem.Function, length: float, smoothings: int = 2) -> None:
        self.function = fem.Function(fem.functionspace(u.function_space.mesh, ("Lagrange", 1)))
        v, dx = ufl.TestFunction(self.function.function_space), ufl.dx(degree=2)
        steepness = ufl.sqrt(1 + length * ufl.sqrt(ufl.dot(ufl.grad(u), ufl.grad(u))))
        self._mass, first, again = fem.form([v * dx, steepness * v * dx, self.function * v * dx])
        self._loads = [first] + smoothings * [again]
        self.update()

    def update(self) -> None:
        """Read u anew. Each pass is a projection with a lumped mass, which does not overshoot."""
        mass = np.array(_assembled(self._mass))
        for load in self._loads:
            self.function.x.array[:] = _assembled(load) / mass
