"""Laguerre cells in space: clip a box by half-spaces, and integrate over the facets.

A polyhedron is a graph in which three edges meet at each vertex. Clipping only asks on which side
each vertex lies, so rounding cannot leave the graph inconsistent.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices, Rows
from .._base.jit import helper, inlined, kernel
from .._mesh.marching import Vector, cross, minus, position
from .._mesh.polygons import pixel_range, split
from .running_sums import RunningSums, add_moments
from .search import Search, Sites, begin_search, next_cut

# The corners of a box, and the neighbours of each in the order that `Polyhedron` asks for.
_CORNERS = np.array([[(k >> axis) & 1 for axis in range(3)] for k in range(8)], np.float64)
_BOX = np.array(
    [[k ^ step for step in ((1, 2, 4) if k.bit_count() % 2 else (1, 4, 2))] for k in range(8)]
)

# Stands in `across` for a facet that has been dealt with.
_TAKEN = -2


class Polyhedron(NamedTuple):
    """Seen from outside, the `neighbours` of a vertex run anticlockwise.

    `across[v, s]` is the site beyond the facet to the left of the edge from v to its neighbour s,
    or -1 for the box's sides.
    """

    vertices: Floats
    neighbours: Indices
    across: Indices


def max_vertices(num_sites: int) -> int:
    """A bound on a cell's vertices, with room for those that a cut adds."""
    return 16 * (num_sites + 8)


@inlined
def _next_edge(neighbours: Indices, tail: int, slot: int) -> tuple[int, int]:
    """The next edge around the facet on the left of this one."""
    head = neighbours[tail, slot]
    return head, 2 if neighbours[head, 0] == tail else 0 if neighbours[head, 1] == tail else 1


@helper
def set_box(cell: Polyhedron) -> int:
    """Make the polyhedron the unit cube, and return the number of its vertices."""
    for k in range(len(_CORNERS)):
        for axis in range(3):
            cell.vertices[k, axis] = _CORNERS[k, axis]
            cell.neighbours[k, axis], cell.across[k, axis] = _BOX[k, axis], -1
    return len(_CORNERS)


@inlined
def take_facet(cell: Polyhedron, first: int, slot: int) -> Vector:
    """The outward vector area of the facet to the left of an edge, or 0 if it was taken before."""
    vertices, neighbours, across = cell
    origin, vertex, x, y, z = position(vertices, first), first, 0.0, 0.0, 0.0
    while across[vertex, slot] != _TAKEN:
        across[vertex, slot], tail = _TAKEN, minus(position(vertices, vertex), origin)
        vertex, slot = _next_edge(neighbours, vertex, slot)
        dx, dy, dz = cross(tail, minus(position(vertices, vertex), origin))
        x, y, z = x + dx / 2, y + dy / 2, z + dz / 2
    return x, y, z


@helper
def clip(cell: Polyhedron, count: int, excess: Floats, site: int) -> int:
    """Cut off the vertices with a positive excess, and return how many there are then."""
    (vertices, neighbours, across), end = cell, count
    for outer in range(count):
        for back in range(3 if excess[outer] > 0 else 0):
            inner = neighbours[outer, back]
            if excess[inner] > 0:
                continue
            slot = (_next_edge(neighbours, outer, back)[1] + 1) % 3
            t = excess[inner] / (excess[inner] - excess[outer])
            for axis in range(3):
                vertices[end, axis] = (1 - t) * vertices[inner, axis] + t * vertices[outer, axis]
            neighbours[inner, slot], neighbours[end, 0] = end, inner
            across[end, 0], across[end, 1] = across[outer, back], site
            across[end, 2], excess[end] = across[inner, slot], 0.0
            end += 1
    # Each cut facet is closed by an edge between the two new vertices on it.
    for new in range(count, end):
        vertex, slot = _next_edge(neighbours, new, 0)
        while vertex < count:
            vertex, slot = _next_edge(neighbours, vertex, slot)
        neighbours[vertex, 2], neighbours[new, 1] = new, vertex
    # Move the last vertices into the places of those that were cut off.
    for place in range(count - 1, -1, -1):
        if excess[place] > 0:
            end -= 1
            for slot in range(3 if place < end else 0):
                other, before = _next_edge(neighbours, end, slot)
                neighbours[other, (before + 1) % 3] = place
                vertices[place, slot], across[place, slot] = vertices[end, slot], across[end, slot]
                neighbours[place, slot] = other
    return end


@helper
def _integrate_piece(
    table: Floats, voxel: int, side: int, piece: Floats, count: int, moments: Floats
) -> tuple[float, float, float, float]:
    """The flux of the running sum through a polygon within one voxel, and its vector area."""
    flux = area_x = area_y = area_z = 0.0
    x, y, z = piece[0, 0], piece[0, 1], piece[0, 2]
    for k in range(1, count - 1):
        a = piece[k, 0] - x, piece[k, 1] - y, piece[k, 2] - z
        b = piece[k + 1, 0] - x, piece[k + 1, 1] - y, piece[k + 1, 2] - z
        shadow = (a[1] * b[2] - a[2] * b[1]) / 2
        area_x += shadow
        area_y += (a[2] * b[0] - a[0] * b[2]) / 2
        area_z += (a[0] * b[1] - a[1] * b[0]) / 2
        flux += shadow * (table[voxel, 1] + table[voxel, 0] * (x - side + (a[0] + b[0]) / 3))
        if len(moments):  # This rule is exact for cubics.
            for s, t, w in ((5, 5, -27), (3, 3, 25), (9, 3, 25), (3, 9, 25)):
                y_1, y_2 = x + (s * a[0] + t * b[0]) / 15, y + (s * a[1] + t * b[1]) / 15
                point = y_1, y_2, z + (s * a[2] + t * b[2]) / 15
                add_moments(table, voxel, side, point, shadow * w / 48, moments)
    return flux, area_x, area_y, area_z


@helper
def _integrate_facet(
    sums: RunningSums, polygons: Floats, count: int, moments: Floats
) -> tuple[float, float]:
    """The flux of the running sum through the first polygon, and the density's integral over it.

    It is cut into slabs, those into strips, and those into pieces. The other polygons hold these.
    """
    shape, _, table = sums
    facet, slab, strip, piece = polygons[0], polygons[1], polygons[2], polygons[3]
    flux = integral = 0.0
    first_i, last_i = pixel_range(facet, count, 0, shape[0])
    for i in range(first_i, last_i + 1):
        count, in_slab = split(facet, count, 0, i + 1.0 if i < last_i else np.inf, slab)
        first_j, last_j = pixel_range(slab, in_slab, 1, shape[1])
        for j in range(first_j, last_j + 1):
            in_slab, in_strip = split(slab, in_slab, 1, j + 1.0 if j < last_j else np.inf, strip)
            first_k, last_k = pixel_range(strip, in_strip, 2, shape[2])
            for k in range(first_k, last_k + 1):
                part, size = strip, in_strip
                if k < last_k:
                    part, (in_strip, size) = piece, split(strip, in_strip, 2, k + 1.0, piece)
                voxel = (i * shape[1] + j) * shape[2] + k
                through, a, b, c = _integrate_piece(table, voxel, i, part, size, moments)
                flux += through
                integral += table[voxel, 0] * np.sqrt(a * a + b * b + c * c)
    return flux, integral


@kernel
def integrate_cells(
    sites: Sites,
    chosen: Indices,
    heights: Floats,
    sums: RunningSums,
    search: Search,
    masses: Floats,
    moments: Floats,
    facets: Rows,
) -> None:
    """Find the mass, the moments and the facets of the chosen sites' cells, at these heights."""
    tree, pitch, room = sites.tree, sums.pitch, len(search.excess)
    vertices, polygons = np.empty((room, 3)), np.empty((4, room, 3))
    neighbours, across = np.empty((room, 3), np.int64), np.empty((room, 3), np.int64)
    cell = Polyhedron(vertices, neighbours, across)
    entry = facets.offsets[0] = 0
    for row in range(len(chosen)):
        i, count = chosen[row], set_box(cell)
        site, height = (tree.sites[i, 0], tree.sites[i, 1], tree.sites[i, 2]), heights[row]
        for k in range(count):
            for axis in range(3):
                vertices[k, axis] *= sums.shape[axis] * pitch[axis]
        begin_search(search, tree, i)
        while count:
            cutter = next_cut(search, sites, site, height, vertices, count)
            if cutter < 0:
                break
            count = clip(cell, count, search.excess, cutter)

        for edge in range(3 * count):
            vertex, slot, size = edge // 3, edge % 3, 0
            j = across[vertex, slot]
            if j == _TAKEN:
                continue
            while across[vertex, slot] != _TAKEN:
                for axis in range(3):
                    polygons[0, size, axis] = vertices[vertex, axis] / pitch[axis]
                across[vertex, slot], size = _TAKEN, size + 1
                vertex, slot = _next_edge(neighbours, vertex, slot)
            flux, integral = _integrate_facet(sums, polygons, size, moments[row])
            masses[row] += flux
            if j >= 0 and integral > 0:
                if entry < len(facets.columns):
                    square = 0.0
                    for axis in range(3):
                        square += ((tree.sites[j, axis] - site[axis]) * pitch[axis]) ** 2
                    facets.columns[entry] = sites.columns[j]
                    facets.values[entry] = integral / np.sqrt(square)
                entry += 1
        facets.offsets[row + 1] = entry
