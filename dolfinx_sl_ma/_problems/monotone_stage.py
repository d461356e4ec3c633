"""The first stage of a solve: choose the stencil, and solve the monotone scheme on it."""

import numpy as np

from .._base.arrays import Floats
from .._base.parallel import anywhere
from .._data.dependent import Coupling
from .._data.nodal import NodalData
from .._data.units import Plane, Units
from .._equations import frame_defaults
from .._equations.coupled import CoupledScheme, solve_by_continuation
from .._equations.frames import MonotoneScheme
from .._mesh.nodes import Nodes
from .._solver.newton import Newton, Progress
from .._solver.options import Options
from .._stencils.fans import Stencil, check_memory


class MonotoneStage:
    """Owns the stage's SNES, and its stencil for as long as that fits the data. All collective."""

    def __init__(
        self,
        nodes: Nodes,
        options: Options,
        width: NodalData | None,
        num_directions: int | None,
        symmetric: bool,
    ) -> None:
        if num_directions is not None:
            check_memory(nodes, num_directions, len(nodes.interior))
        self._width, self._num_directions, self._symmetric = width, num_directions, symmetric
        self.newton = Newton(nodes.comm, options)
        self._stencil: Stencil | None = None
        self._scheme: MonotoneScheme | None = None

    def stencil(self, nodes: Nodes, f: Floats | None, plane: Plane) -> Stencil:
        """The last stencil if it still fits, or a new one. `f` is None if it depends on u."""
        ratio = 1.0 if f is None else frame_defaults.stretch(nodes, f, plane.curvature)
        num_directions = self._num_directions or frame_defaults.default_directions(nodes, ratio)
        if self._width is None:
            f = np.ones(nodes.num_owned) if f is None else f
            widths = frame_defaults.default_widths(nodes, f, ratio)
        else:
            widths = self._width.read(nodes, nodes.interior, keep_negative=True)
            nodes.refuse(
                nodes.interior[~(widths > 0)],
                "stencil_width is not positive at {count} interior node(s), one of them at "
                "{where}. Give a positive length, or None.",
            )
        widths = np.minimum(np.atleast_2d(widths), nodes.diameter)
        if self._stencil is not None and anywhere(
            nodes.comm, not self._stencil.matches(widths, num_directions)
        ):
            self.drop_stencil()
        if self._stencil is None:
            self._stencil = Stencil(nodes, widths, num_directions, self._symmetric)
        return self._stencil

    def solve(
        self,
        nodes: Nodes,
        stencil: Stencil,
        units: Units,
        source: Floats | Coupling,
        guess: Floats | None,
        progress: Progress,
    ) -> Floats:
        """Return the last iterate v, and record the outcome in `progress`."""
        g = units.plane.remainder / units.scale
        # A plane has no range to measure steps against, so it is not approached but started from.
        if units.is_plane and not callable(source):
            guess = None
        start = g if guess is None else np.where(nodes.boundary, g, units.to_v(guess))
        self._drop_scheme()
        if callable(source):
            self._scheme = CoupledScheme(nodes, stencil, source, g)
            return solve_by_continuation(self.newton, self._scheme, start, progress, guess is None)
        self._scheme = MonotoneScheme(nodes, stencil, source, g)
        return self.newton.solve(self._scheme, start, progress, guess is None)

    def _drop_scheme(self) -> None:
        if self._scheme is not None:
            self.newton.release()
            self._scheme.destroy()
            self._scheme = None

    def drop_stencil(self) -> None:
        """Free the stencil."""
        self._drop_scheme()
        if self._stencil is not None:
            self._stencil.destroy()
            self._stencil = None

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.drop_stencil()
        self.newton.destroy()
