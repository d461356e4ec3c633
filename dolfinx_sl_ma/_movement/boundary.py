"""Keep the nodes of boundaries and interfaces on them, and measure what the moved facets cut off.

Every rank holds all these nodes, and does the same work on them.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices, Mask
from .._mesh.topology import components
from .affine import AffineMap
from .boundary_nodes import BoundaryNodes
from .parameters import BARRIER, FOLLOWING, FOLLOWING_LIMITS
from .pieces import Pieces, cut_into_pieces, nearest_on_pieces


class Placement(NamedTuple):
    """Where the boundary's nodes lie.

    Attributes:
        x: Their positions.
        holders: For each, the corners of the simplex of the first polygon that holds it.
        nearest: For each, the corners of the moved simplex that is nearest to its first place.
        weights: The weights of those corners in the nearest point.
        gaps: The vector from that point to the first place, in units of what is allowed.
    """

    x: Floats
    holders: Indices
    nearest: Indices
    weights: Floats
    gaps: Floats

    def is_allowed(self) -> bool:
        """Whether the moved facets are near enough to all first places."""
        return bool(np.all(np.einsum("ni,ni->n", self.gaps, self.gaps) < 1))

    def barrier(self) -> tuple[Floats, Floats]:
        """For each gap a residual that is infinite at the length 1, and its gradient per gap."""
        squares = np.einsum("ni,ni->n", self.gaps, self.gaps)
        room = np.sqrt(1 - squares)
        return BARRIER * squares / room, BARRIER * (2 - squares) / room**3


def _combined(x: Floats, corners: Indices, weights: Floats) -> Floats:
    """Points from barycentric coordinates. A coordinate that all corners have stays exact."""
    origins = x[corners[:, 0]]
    return np.asarray(origins + np.einsum("nk,nki->ni", weights, x[corners] - origins[:, None]))


class Boundary:
    """The regions' boundaries in the shape that is to be kept.

    Attributes:
        x: The first positions of the nodes. They are the vertices of that shape.
        allowed: How far the moved facets may be from each.
    """

    def __init__(
        self,
        nodes: BoundaryNodes,
        x: Floats,
        allowed: Floats,
        rounding: float,
        kept: tuple[Pieces, Mask] | None = None,
    ) -> None:
        """`rounding` bounds the error in x. `kept` is as for `cut_into_pieces`."""
        self._nodes, self.x, self.allowed = nodes, x, allowed
        facets, once = np.unique(np.sort(nodes.facets, axis=1), axis=0, return_index=True)
        self._pieces = cut_into_pieces(x, facets, nodes.labels[once], allowed, rounding, kept)
        self._slides = (self._pieces.of_nodes >= 0) & ~nodes.fixed
        self._is_bent = self._pieces.is_bent & self._slides

    def _nearest(
        self, chosen: Mask, x: Floats, targets: Floats, starts: Indices | None
    ) -> tuple[Indices, Floats]:
        """The corners and weights of the points nearest to the targets, if the pieces lie at x.

        The search starts in the simplices `starts`. A node that is not chosen gets itself.
        """
        nodes, corners = np.flatnonzero(chosen), np.repeat(np.arange(len(x))[:, None], 3, axis=1)
        weights, starts = np.full(corners.shape, 1 / 3), corners if starts is None else starts
        corners[nodes], weights[nodes] = nearest_on_pieces(
            self._pieces, x, nodes, targets[nodes], starts[nodes, 0]
        )
        return corners, weights

    def place(self, targets: Floats, last: Placement | None = None) -> Placement:
        """Put each node on its piece, as near to its target as one gets from the last place."""
        holders, along = self._nearest(self._slides, self.x, targets, last and last.holders)
        x = _combined(self.x, holders, along)
        nearest, weights = self._nearest(self._is_bent, x, self.x, last and last.nearest)
        gaps = (self.x - _combined(x, nearest, weights)) * (self._is_bent / self.allowed)[:, None]
        return Placement(x, holders, nearest, weights, gaps)

    def deformed(
        self, last: Placement, x: Floats, affine: AffineMap | None, allowed: Floats, rounding: float
    ) -> tuple["Boundary", Placement]:
        """The boundary and the placement after the user has shifted the nodes to x.

        Each vertex follows the `affine` map of the whole mesh if there is one, and else the facet
        next to it. Where the nodes have got more detail than the vertices can
        show, they become the vertices of their pieces, and take their part of `allowed`.
        """
        nodes = self._nodes
        nearest, weights = self._nearest(self._slides, last.x, self.x, last.nearest)
        vertices = affine(self.x) if affine else self.x + _combined(x - last.x, nearest, weights)
        vertices[~self._slides] = x[~self._slides]
        scaled = self.allowed * (np.linalg.norm(affine.matrix, 2) if affine else 1)
        following = Boundary(
            nodes, vertices, scaled, rounding, (self._pieces, np.ones(len(x), bool))
        )
        placement = following.place(x, last._replace(nearest=nearest))

        tails, heads = nodes.facets.ravel(), np.roll(nodes.facets, 1, axis=1).ravel()
        links = self._slides[tails] & self._slides[heads]
        parts, shifts = components(tails[links], heads[links], len(x)), np.zeros(len(x))
        np.maximum.at(shifts, parts, np.linalg.norm(x - last.x, axis=1))
        bounds = np.clip(FOLLOWING * shifts[parts], *np.outer(FOLLOWING_LIMITS, scaled))
        bounds += 4 * rounding
        strays = (np.linalg.norm(placement.x - x, axis=1) > bounds) | ~(
            np.linalg.norm(placement.gaps, axis=1) < 1
        )
        if not strays.any():
            return following, placement
        is_kept = self._slides & ~np.isin(parts, parts[strays])
        # The corners of the pieces that are kept stay corners.
        is_new = ~is_kept
        is_new[tails[is_kept[heads]]] = is_new[heads[is_kept[tails]]] = False
        vertices, allowed = (
            np.where(is_kept[:, None], vertices, x),
            np.where(is_new, allowed, scaled),
        )
        boundary = Boundary(nodes, vertices, allowed, rounding, (self._pieces, ~is_new))
        holders, nearest = (
            np.where(is_kept[:, None], simplices, np.arange(len(x))[:, None])
            for simplices in (placement.holders, placement.nearest)
        )
        return boundary, boundary.place(x, placement._replace(holders=holders, nearest=nearest))

    def tangents(self, placement: Placement) -> Floats:
        """For each node, the orthogonal projector onto the directions in which it may move."""
        a, b, c = self.x[placement.holders.T]
        projectors = np.zeros((*self.x.shape, self.x.shape[1]))
        for side in (b - a, c - b):  # A segment's second side is 0, and a corner's first too.
            side = side - np.einsum("nij,nj->ni", projectors, side)
            squares = np.einsum("ni,ni->n", side, side)[:, None, None]
            projectors += side[:, None] * side[..., None] / np.where(squares > 0, squares, 1)
        return projectors

    def barrier_rows(self, placement: Placement) -> tuple[Floats, Indices, Floats]:
        """The barrier's residuals, three nodes' global numbers for each, and its slopes there."""
        (residuals, slopes), some = placement.barrier(), placement.gaps.any(axis=1)
        by_nearest = -(slopes / self.allowed)[some, None] * placement.gaps[some]
        gradients = placement.weights[some, :, None] * by_nearest[:, None]
        return residuals[some], self._nodes.numbers[placement.nearest[some]], gradients
