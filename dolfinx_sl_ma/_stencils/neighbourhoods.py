"""Polynomial fits to the values near each of some nodes."""

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Mask
from .._mesh.halo import Patch
from . import fitting, rings


class Neighbourhoods:
    """For each centre, at least `wanted` eligible nodes in plain sight, if `max_rings` hold them.

    Centres and nodes are those of the patch, which must reach `max_rings` rings around the centres.
    """

    def __init__(
        self, patch: Patch, centres: Indices, eligible: Mask, wanted: int, max_rings: int
    ) -> None:
        self._patch = patch
        self.starts, self.found = rings.ring_neighbours(
            patch.arrays, centres, eligible, wanted, max_rings
        )
        self.counts: Indices = np.diff(self.starts) - 1
        self._axes = fitting.local_axes(patch.arrays, centres)

    def extrapolate(self, values: Floats, degree: int) -> tuple[Floats, Indices]:
        """The value at each centre of a fit to its neighbours alone, and the degree of that fit."""
        weights, degrees = self._fit(degree, 0, False)
        return self.matrix(weights[0]) @ values, degrees

    def derivatives(self, degree: int, decay: int) -> tuple[Floats, Indices]:
        """Weights for ∂x, ∂y, ∂xx, ∂xy and ∂yy at the centres, and the degrees of the fits."""
        return self._fit(degree, decay, True)

    def _fit(self, degree: int, decay: int, through_centre: bool) -> tuple[Floats, Indices]:
        return fitting.fit_weights(
            self._patch.points, self.starts, self.found, self._axes, degree, decay, through_centre
        )

    def matrix(self, weights: Floats) -> csr_array:
        """The matrix with these weights, from the patch's nodes to the centres."""
        shape = (len(self.counts), len(self._patch.points))
        return csr_array((weights, self.found, self.starts.astype(np.int32)), shape=shape)
