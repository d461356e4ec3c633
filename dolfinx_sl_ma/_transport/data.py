"""Read and check the source and the target of a transport problem, anew for each solve."""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from .._base.arrays import Floats
from .._base.parallel import largest
from .._data.densities import check_source
from .._data.domains import Domain
from .._data.nodal import NodalData
from .._data.picture import Picture
from .._data.pointwise import Pointwise, pointwise
from .._data.quadrature import NodeMasses, node_masses
from .._data.raster import Raster, picture_raster, sampled_raster
from .._data.sampling import Density
from .._mesh.nodes import Nodes

# By dimension: the pixels that a raster has for each cell, and the least number of them.
_PIXELS_PER_CELL = {2: 16, 3: 32}
_LEAST_PIXELS = {2: 2**16, 3: 2**17}
# Points are given exactly, so there the pixels are all that limits the accuracy.
_LEAST_PIXELS_FOR_POINTS = {2: 2**20, 3: 2**21}
_DEGREE_FOR_POINTS = 4
# More pixels than this are only laid to give each cell a few.
_MANY_PIXELS, _FEW_PER_CELL = 2**22, 4


class Source:
    """The source density on u's mesh. All of this is collective.

    Attributes:
        x: The owned nodes, relative to the centre of the domain's hull.
        at_nodes: Its values at the owned nodes, with 0 at any pole on the boundary.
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

    @cached_property
    def masses(self) -> NodeMasses:
        """Its integrals against the nodes' hat functions."""
        masses = node_masses(self.nodes, self._density.in_cells)
        self._density.check_sign()
        if masses is None:
            raise _no_mass("source", "refine the mesh around it")
        return masses

    def raster(self, num_points: int) -> Raster:
        """The density on enough pixels to be divided among so many points."""
        count = _num_pixels(num_points, self.nodes.dimension, _LEAST_PIXELS_FOR_POINTS)
        return _raster(self.nodes, self._density, count, "mesh a smaller domain around it")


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
        self.raster = _raster(nodes, density, count, "shrink target_domain around it")


def _num_pixels(num_cells: int, dimension: int, least: dict[int, int]) -> int:
    usual = min(_PIXELS_PER_CELL[dimension] * num_cells, _MANY_PIXELS)
    return max(usual, least[dimension], _FEW_PER_CELL * num_cells)


def _raster(nodes: Nodes, density: Density, count: int, remedy: str) -> Raster:
    if isinstance(density.data, Picture) and density.domain.contains_box(density.data.box):
        return picture_raster(density.data, count)
    raster = sampled_raster(nodes.comm, density.at, density.domain.hull, count)
    density.check_sign()
    if raster is None:
        raise _no_mass(density.name, remedy)
    return raster


def _no_mass(name: str, remedy: str) -> ValueError:
    return ValueError(
        f"{name} has no mass: it is 0 wherever it was sampled in its domain. Give one that is "
        f"positive there. If it has a very narrow peak, {remedy}."
    )


def _without_poles(field: Pointwise) -> Pointwise:
    """For a Function, a copy with 0 for the values that are not finite, as on the boundary."""
    if not isinstance(field, fem.Function):
        return field
    copy = field.collapse() if len(field.function_space.component()) else field.copy()
    copy.x.array[~np.isfinite(copy.x.array)] = 0
    return copy
