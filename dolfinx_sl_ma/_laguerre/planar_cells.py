"""Laguerre cells in the plane: clip a rectangle by half-planes, and integrate along the edges."""

import numpy as np

from .._base.arrays import Floats, Indices, Rows
from .._base.jit import helper, kernel
from .._mesh.polygons import pixel_at
from .running_sums import RunningSums, add_moments
from .search import Search, Sites, begin_search, cuts, next_cut

_GAUSS_POINT = 0.5 / 3**0.5  # From the middle of an interval of length 1.
_RECTANGLE = np.array([(0.0, 0.0), (1.0, 0.0), (1.0, 1.0), (0.0, 1.0)])


def max_vertices(num_sites: int) -> int:
    """A bound on a cell's vertices, with room for the clipped cell behind them."""
    return 4 * (num_sites + 4)


@helper
def set_box(vertices: Floats, across: Indices) -> int:
    """Make the polygon the unit square, and return the number of its vertices."""
    for k in range(len(_RECTANGLE)):
        vertices[k, 0], vertices[k, 1], across[k] = _RECTANGLE[k, 0], _RECTANGLE[k, 1], -1
    return len(_RECTANGLE)


@helper
def clip(vertices: Floats, across: Indices, count: int, excess: Floats, site: int) -> int:
    """Cut off the vertices with a positive excess, and return how many there are then.

    `across[k]` is the site beyond the edge that leaves vertex k, or -1 for the rectangle's sides.
    """
    end = count
    for k in range(count):
        after = k + 1 if k + 1 < count else 0
        here, there = excess[k], excess[after]
        if here <= 0:
            vertices[end, 0], vertices[end, 1], across[end] = (
                vertices[k, 0],
                vertices[k, 1],
                across[k],
            )
            end += 1
        if (here <= 0) != (there <= 0):
            t = here / (here - there)
            for axis in range(2):
                vertices[end, axis] = (1 - t) * vertices[k, axis] + t * vertices[after, axis]
            across[end] = site if here <= 0 else across[k]
            end += 1
    for k in range(end - count):
        vertices[k, 0], vertices[k, 1] = vertices[count + k, 0], vertices[count + k, 1]
        across[k] = across[count + k]
    return end - count


@helper
def _integrate_edge(
    sums: RunningSums, vertices: Floats, tail: int, head: int, moments: Floats
) -> tuple[float, float]:
    """The flux of the running sum through an edge, and the density's integral along it."""
    (shape, pitch, table), columns, rows = sums, sums.shape[0], sums.shape[1]
    x, y = vertices[tail, 0] / pitch[0], vertices[tail, 1] / pitch[1]
    dx, dy = vertices[head, 0] / pitch[0] - x, vertices[head, 1] / pitch[1] - y
    i, j = pixel_at(x, columns), pixel_at(y, rows)
    last_i, last_j = pixel_at(x + dx, columns), pixel_at(y + dy, rows)
    per_x, per_y = 1 / dx, 1 / dy
    start = flux = mean = 0.0
    while start < 1:
        leaves_column = (i + (dx > 0) - x) * per_x if i != last_i else 1.0
        leaves_row = (j + (dy > 0) - y) * per_y if j != last_j else 1.0
        end, pixel = min(leaves_column, leaves_row, 1.0), i * shape[1] + j
        middle, length = (start + end) / 2, end - start
        flux += length * (table[pixel, 1] + table[pixel, 0] * (x + middle * dx - i))
        mean += length * table[pixel, 0]
        if len(moments):
            for t in (middle - _GAUSS_POINT * length, middle + _GAUSS_POINT * length):
                add_moments(table, pixel, i, (x + t * dx, y + t * dy), length * dy / 2, moments)
        if leaves_column < leaves_row:
            i += 1 if dx > 0 else -1
        else:
            j += 1 if dy > 0 else -1
        start = end
    return flux * dy, mean * np.sqrt(dx * dx + dy * dy)


@helper
def _remember(neighbours: Indices, i: int, across: Indices, count: int) -> None:
    """Note the sites beyond a cell's edges, as many as there is room for."""
    found = 0
    for k in range(count):
        found += across[k] >= 0
        if across[k] >= 0 and found < neighbours.shape[1]:
            neighbours[i, found] = across[k]
    neighbours[i, 0] = found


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
    vertices, across = np.empty((room, 2)), np.empty(room, np.int64)
    entry = facets.offsets[0] = 0
    for row in range(len(chosen)):
        i, count = chosen[row], set_box(vertices, across)
        site, height = (tree.sites[i, 0], tree.sites[i, 1]), heights[row]
        for k in range(count):
            for axis in range(2):
                vertices[k, axis] *= sums.shape[axis] * pitch[axis]
        known, width = sites.neighbours[i, 0], sites.neighbours.shape[1] - 1
        for k in range(min(known, width)):
            j = sites.neighbours[i, 1 + k]
            if count and cuts(tree, j, site, height, vertices, count, search.excess):
                count = clip(vertices, across, count, search.excess, j)
        if not (sites.is_unchanged and 0 < known <= width):
            begin_search(search, tree, i)
            while count:
                j = next_cut(search, sites, site, height, vertices, count)
                if j < 0:
                    break
                count = clip(vertices, across, count, search.excess, j)
            _remember(sites.neighbours, i, across, count)

        for k in range(count):
            head, j = k + 1 if k + 1 < count else 0, across[k]
            flux, integral = _integrate_edge(sums, vertices, k, head, moments[row])
            masses[row] += flux
            if j >= 0 and integral > 0:
                if entry < len(facets.columns):
                    a, b = tree.sites[j, 0] - site[0], tree.sites[j, 1] - site[1]
                    distance = np.sqrt((a * pitch[0]) ** 2 + (b * pitch[1]) ** 2)
                    facets.columns[entry] = sites.columns[j]
                    facets.values[entry] = integral / distance
                entry += 1
        facets.offsets[row + 1] = entry
