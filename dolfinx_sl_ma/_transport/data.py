"""Read and check the source and the target of a transport problem, anew for each solve."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._base.arrays import Floats
from .._base.parallel import anywhere, largest, shared_errors
from .._data.densities import check_source
from .._data.domains import Domain
from .._data.nodal import NodalData, is_number
from .._data.picture import Picture
from .._data.pointwise import Pointwise, pointwise
from .._data.quadrature import NodeMasses, SimplexSampler, node_masses, pixel_sampler
from .._data.raster import Raster
from .._data.rasterize import masked, mesh_raster, picture_raster, sampled_raster
from .._data.sampling import Density
from .._mesh.nodes import Nodes

# By dimension: the pixels that a raster has for each cell, and the least number of them.
_PIXELS_PER_CELL = {2: 16, 3: 32}
_LEAST_PIXELS = {2: 2**16, 3: 2**17}
# Points are given exactly, so there the pixels are all that limits the accuracy.
_LEAST_PIXELS_FOR_POINTS = {2: 2**20, 3: 2**21}
_DEGREE_FOR_POINTS = 4  # The most for interpolating a UFL expression that holds functions.
# More pixels than this are only laid to give each cell a few.
_MANY_PIXELS, _FEW_PER_CELL = 2**22, 4
_FILLED = 1 / 8  # If under this fraction of the pixels would hold mass, more are laid.
_FEWEST_FILLED = 2**12  # If fewer than these still do, that draws a warning.


class Source:
    """The source density on u's mesh. All of this is collective.

    Attributes:
        x: The owned nodes, relative to the centre of the domain's hull.
        at_nodes: Its values at the owned nodes, with 0 at any pole on the boundary.
        masses: Its integrals against the nodes' hat functions.
    """

    def __init__(
        self, nodes: Nodes, data: Any, nodal: NodalData, domain: Domain, for_points: bool
    ) -> None:
        """`for_points` asks for an accuracy beyond that of the mesh, as a target of points does."""
        self.nodes, self.domain = nodes, domain
        self.x: Floats = nodes.x[: nodes.num_owned, : nodes.dimension] - domain.hull.centre
        self.at_nodes: Floats = check_source(nodal, nodes)
        field = _without_poles(
            pointwise("source", data, nodes.space.mesh, _DEGREE_FOR_POINTS if for_points else 1)
        )
        height = largest(nodes.comm, nodes.x[:, 2])
        self._density = Density(nodes.comm, "source", field, domain, height)
        masses = node_masses(nodes, self._sampler())
        self._density.check_sign()
        if masses is None:
            raise _no_mass(self._density)
        self.masses: NodeMasses = masses

    def _sampler(self) -> SimplexSampler:
        nodes, data = self.nodes, self._density.data
        if nodes.dimension != 2 or not isinstance(data, Picture):
            return self._density.on_simplices
        count = _num_pixels(nodes.num_global, 2, _LEAST_PIXELS)
        if (raster := picture_raster(data, self.domain.hull, count)) is None:
            raise _no_mass(self._density)
        return pixel_sampler(raster)

    def raster(self, num_points: int) -> Raster:
        """The density on enough pixels to be divided among so many points."""
        count = _num_pixels(num_points, self.nodes.dimension, _LEAST_PIXELS_FOR_POINTS)
        return _raster(self.nodes.comm, self._density, count)


class Target:
    """A target that has a density. Construction is collective.

    Attributes:
        data: The density as it was given.
        raster: The density on enough pixels to be divided among the nodes.
    """

    def __init__(self, nodes: Nodes, data: Any, domain: Domain) -> None:
        self.data, self.domain = pointwise("target", data, nodes.space.mesh), domain
        density = Density(nodes.comm, "target", self.data, domain)
        count = _num_pixels(nodes.num_global, nodes.dimension, _LEAST_PIXELS)
        if isinstance(data, fem.Function):  # Its own mesh may be finer than u's.
            dofs = largest(nodes.comm, float(data.function_space.dofmap.index_map.size_global))
            count = max(count, min(_FEW_PER_CELL * int(dofs), _MANY_PIXELS))
        self.raster = _raster(nodes.comm, density, count)


def _num_pixels(num_cells: int, dimension: int, least: dict[int, int]) -> int:
    usual = min(_PIXELS_PER_CELL[dimension] * num_cells, _MANY_PIXELS)
    return max(usual, least[dimension], _FEW_PER_CELL * num_cells)


def _raster(comm: MPI.Comm, density: Density, count: int) -> Raster:
    """A raster of about `count` pixels, or of more if few of them would hold mass."""
    raster = _rasterized(comm, density, count)
    wanted = _FILLED * count / max(raster.num_filled(), 1) * raster.masses.size
    if wanted > 2 * count and count < _MANY_PIXELS / 2:
        raster = _rasterized(comm, density, int(min(wanted, _MANY_PIXELS)))
    return raster


def _rasterized(comm: MPI.Comm, density: Density, count: int) -> Raster:
    data, domain = density.data, density.domain
    is_planar = len(domain.hull.centre) == 2
    if is_planar and isinstance(data, Picture):
        raster = picture_raster(data, domain.hull, count)
        if raster is not None and not domain.contains_box(data.box):
            raster = masked(comm, raster, domain)
    elif is_planar and not domain.is_convex and _is_positive_number(comm, data):
        with shared_errors(comm):  # Each rank may have a mesh of its own.
            raster = mesh_raster(domain, count)
    else:
        raster = sampled_raster(comm, density.at, domain.hull, count)
        density.check_sign()
    if raster is None:
        raise _no_mass(density)
    return raster


def _is_positive_number(comm: MPI.Comm, data: Any) -> bool:
    return not anywhere(comm, not (is_number(data) and 0 < data < np.inf))


def _no_mass(density: Density) -> ValueError:
    if isinstance(density.data, Picture):
        return ValueError(
            f"{density.name} has no mass in its domain: it is {density.data}, and 0 outside that "
            "box. Give the picture a box that lies in the domain."
        )
    return ValueError(
        f"{density.name} has no mass: it is 0 wherever it was sampled in its domain. Give one that "
        "is positive there. If all its mass lies in a tiny part, make the domain smaller."
    )


def coarseness_warnings(name: str, raster: Raster, num_cells: int) -> tuple[str, ...]:
    """What the user must be told if a raster has too few pixels with mass for so many cells."""
    if (filled := raster.num_filled()) >= max(num_cells / 2, _FEWEST_FILLED) or raster.is_picture:
        return ()
    return (
        f"The {name} fills so little of the box around it that only {filled:,} pixels resolve it. "
        "The map and W₂ may be far off. Move its parts closer together, widen them, or solve for "
        "each part alone.",
    )


def _without_poles(field: Pointwise) -> Pointwise:
    """For a Function, a copy with 0 for the values that are not finite, as on the boundary."""
    if not isinstance(field, fem.Function):
        return field
    copy = field.collapse() if len(field.function_space.component()) else field.copy()
    copy.x.array[~np.isfinite(copy.x.array)] = 0
    return copy
