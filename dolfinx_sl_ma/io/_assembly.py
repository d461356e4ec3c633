"""From the contents of a file to arrays that DOLFINx can be given without aborting."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices
from ._contents import Block, Contents, Piece, Shape
from ._merging import distinct_rows, facets_of, merged_nodes, parts_of
from ._tags import UNTAGGED, listed_tags, single_tags

_SUPPORTED = ("triangle", "quadrilateral", "tetrahedron")


class Tagged(NamedTuple):
    """The vertices of some cells or facets, and their tags."""

    vertices: Indices
    values: Indices


class Arrays(NamedTuple):
    """A mesh in which every point belongs to a cell. Cells and points are in the file's order."""

    cell_name: str
    points: Floats
    cells: Indices
    cell_tags: Tagged
    facet_tags: Tagged


def _checked(block: Block, num_points: int) -> Indices:
    """The block's nodes as integers."""
    cells = np.asarray(block.cells)
    if cells.ndim != 2 or cells.shape[1] < block.shape.num_vertices:
        raise ValueError(f"its {block.kind} cells have too few nodes")
    if (unknown := ~((cells >= 0) & (cells < num_points) & (cells == np.round(cells)))).any():
        cell, corner = np.argwhere(unknown)[0]
        raise ValueError(
            f"cell {cell} names node {cells[cell, corner]:.12g}, but the nodes are 0 to "
            f"{num_points - 1}. A node is missing, or the numbers are off by one. Export it again"
        )
    return cells.astype(np.int64)


def _blocks(pieces: Sequence[Piece], dimension: int) -> list[Block]:
    """The blocks of one dimension, with the nodes of all pieces numbered in a row."""
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    return [
        block._replace(cells=_checked(block, len(piece.points)) + start)
        for piece, start in zip(pieces, starts, strict=False)
        for block in piece.blocks
        if len(block.cells) and block.shape.dimension == dimension
    ]


def _only_shape(blocks: Sequence[Block]) -> Shape:
    shapes = sorted({block.shape for block in blocks})
    if len(shapes) == 1 and shapes[0].name in _SUPPORTED:
        return shapes[0]
    counts = (sum(len(block.cells) for block in blocks if block.shape == s) for s in shapes)
    found = " and ".join(f"{n} {s.name}" for n, s in zip(counts, shapes, strict=True))
    raise ValueError(
        f"it has {found} cells, but a mesh must have only triangles, only quadrilaterals or only "
        "tetrahedra. Mesh it without recombining, or apply ParaView's Tetrahedralize"
    )


def _in_space(points: Any) -> Floats:
    if np.ndim(points) != 2 or np.shape(points)[1] not in (2, 3):
        raise ValueError("its nodes do not have two or three coordinates each")
    return np.pad(np.asarray(points, np.float64), ((0, 0), (0, 3 - points.shape[1])))


def _rounding(points: Floats) -> float:
    """The relative precision of the points. Files do not always say that it is single."""
    with np.errstate(over="ignore"):
        is_single = np.allclose(points, points.astype(np.float32), 1e-14, 0, equal_nan=True)
    return float(np.finfo(np.float32 if is_single else np.float64).eps)


def _check_cells(points: Floats, cells: Indices) -> None:
    if len(bad := cells[~np.isfinite(points).all(axis=1)[cells]]):
        raise ValueError(f"node {bad[0]}, counting from 0, has the coordinates {points[bad[0]]}")
    if len(bad := cells[(np.diff(np.sort(cells, axis=1)) == 0).any(axis=1)]):
        raise ValueError(f"a cell names one node twice: {bad[0]}, counting from 0")


def _vertices(block: Block, is_vertex: Any, count: int) -> Indices:
    """The vertices of facets, or -1 for another shape than the mesh's facets have."""
    if block.shape.num_vertices != count or block.shape.name == "polygon":
        return np.full((len(block.cells), count), -1)
    # Programs differ on where a curved line lists its middle node.
    first = np.argsort(~is_vertex[block.cells], axis=1, kind="stable")[:, :count]
    return np.sort(np.take_along_axis(block.cells, first, axis=1), axis=1)


def _facet_tags(contents: Contents, cells: Indices, shape: Shape, merged: Indices) -> Tagged:
    """The tags of the file's cells of one dimension less than the mesh."""
    count, remarks = shape.dimension, contents.remarks
    blocks = [b._replace(cells=merged[b.cells]) for b in _blocks(contents.pieces, count - 1)]
    if not blocks:
        return Tagged(np.empty((0, count), np.int64), np.empty(0, np.int64))
    is_vertex = np.bincount(cells.ravel(), minlength=len(merged)) > 0
    listed = np.concatenate([_vertices(block, is_vertex, count) for block in blocks])
    facets = facets_of(cells, shape)
    facets = facets[np.isin(facets[:, 0], listed[:, 0])]
    first, which = distinct_rows(np.concatenate([facets, listed]))
    which, tags = which[len(facets) :], listed_tags(blocks, "facet", remarks)
    if (is_stray := first[which] >= len(facets)).any():
        tags[is_stray] = UNTAGGED
        remarks.append(
            f"Left out {is_stray.sum()} {'line' if count == 2 else 'surface cell'}(s) that are not "
            "facets of the mesh. If they should be, embed them in the domain before you mesh it."
        )
    which, tags = single_tags(which, tags, _names(contents, count - 1), "facet", remarks)
    return Tagged(facets[first[which]], tags)


def _names(contents: Contents, dimension: int) -> dict[int, str]:
    return {value: name for name, (dim, value) in contents.names.items() if dim == dimension}


def assembled(contents: Contents) -> Arrays:
    """The cells of the highest dimension, each once, with the tags. It adds to the remarks."""
    pieces, remarks = contents.pieces, contents.remarks
    dimension = max((piece.dimension for piece in pieces), default=0)
    if dimension < 2:
        raise ValueError(
            "it has no triangles, quadrilaterals or tetrahedra. If it has physical groups, put the "
            "domain in one"
        )
    points = np.concatenate([_in_space(piece.points) for piece in pieces])
    blocks = _blocks(pieces, dimension)
    shape = _only_shape(blocks)
    listed = np.concatenate([block.cells[:, : shape.num_vertices] for block in blocks])
    _check_cells(points, listed)

    first, which = distinct_rows(np.sort(listed, axis=1))
    merged = merged_nodes(points, listed[first], shape, _rounding(points))
    if count := np.count_nonzero(merged != np.arange(len(points))):
        remarks.append(f"Merged {count} node(s) that separate parts had in the same place.")
        _check_cells(points, listed := merged[listed])
        first, which = distinct_rows(np.sort(listed, axis=1))
        parts_of(listed[first], shape)  # It refuses cells that now overlap.
    cells, tags = listed[first], listed_tags(blocks, "cell", remarks)
    which, tags = single_tags(which, tags, _names(contents, dimension), "cell", remarks)
    facets = _facet_tags(contents, cells, shape, merged)

    present = {dimension: tags, dimension - 1: facets.values}
    if empty := [n for n, (d, v) in contents.names.items() if d in present and v not in present[d]]:
        remarks.append(f"No cell or facet has the tag of {', '.join(map(repr, empty))}.")

    is_used = np.bincount(cells.ravel(), minlength=len(points)) > 0
    points, number = points[is_used], np.cumsum(is_used) - 1
    # Geometry kernels leave a plane's third coordinate at 0 only up to rounding.
    if dimension == 2 and np.abs(points[:, 2]).max() <= 1e-14 * np.abs(points).max():
        points = points[:, :2]
    # DOLFINx numbers a quadrilateral's vertices row by row, and not around it.
    cells = number[cells[:, [0, 1, 3, 2]] if shape.name == "quadrilateral" else cells]
    facets = Tagged(number[facets.vertices], facets.values)
    return Arrays(shape.name, points, cells, Tagged(cells[which], tags), facets)
