"""XDMF: find the mesh and its tags among the grids.

meshio's reader takes one plain grid only, so it lends just its table of cell types here.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from .._base.extras import import_extra
from ._contents import Block, Contents, Piece, shape_named
from ._tags import GROUPS, is_named_like_tags
from ._xdmf_document import Document, attribute, integer

# In a mixed topology these types give their number of nodes: polyvertex, polyline and polygon.
_COUNTED = (1, 2, 3)


def _nodes_per_cell(kind: str) -> int:
    digits = re.search(r"\d+$", kind)
    return int(digits[0]) if digits else shape_named(kind).num_vertices


def _mixed_blocks(stream: Any) -> Iterator[tuple[str, Any]]:
    """Split a stream of types and nodes into runs of one type."""
    kinds = import_extra("meshio.xdmf.common", "Reading mixed cells").xdmf_idx_to_meshio_type
    # Looking no further ahead than twice the last run keeps the work linear.
    most = 16
    while len(stream):
        code, head = int(stream[0]), 2 if stream[0] in _COUNTED else 1
        kind = (kinds | {3: "polygon"}).get(code)
        if kind is None:
            raise ValueError(f"its mixed topology has a cell of the unknown type {code}")
        width = head + max(int(stream[:2][-1]) if head == 2 else _nodes_per_cell(kind), 1)
        rows = stream[: width * min(len(stream) // width, most)].reshape(-1, width)
        if len(rows) == 0:
            raise ValueError("its mixed topology ends in the middle of a cell")
        rows = rows[np.logical_and.accumulate((rows[:, :head] == rows[0, :head]).all(axis=1))]
        yield kind, rows[:, head:]
        stream, most = stream[rows.size :], 2 * len(rows)


def _rows(values: Any, width: int, name: str) -> Any:
    if len(values) % width:
        raise ValueError(f"its {name} need {width} numbers each, but have {len(values)} in all")
    return values.reshape(-1, width)


def _part(document: Document, grid: Element, tag: str) -> tuple[Element, list[Any]]:
    """A grid's Geometry or Topology, and its arrays."""
    elements = document.children(grid, tag)
    if not (arrays := elements and document.arrays(elements[0])):
        raise ValueError(f"its grid has no {tag} with a DataItem. Save an unstructured mesh")
    return elements[0], arrays


def _points(document: Document, grid: Element) -> Any:
    geometry, arrays = _part(document, grid, "Geometry")
    layout = attribute(geometry, "GeometryType", "Type", default="XYZ").upper()
    if layout not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
        raise ValueError(f"its geometry has the type {layout}. Save an unstructured mesh")
    return np.column_stack(arrays) if "_" in layout else _rows(arrays[0], len(layout), "nodes")


def _cell_fields(document: Document, grid: Element) -> dict[str, Any]:
    """The grid's plain scalar arrays with a value for each cell."""
    fields = {}
    for field in document.children(grid, "Attribute"):
        is_scalar = attribute(field, "AttributeType", "Type", default="Scalar").lower() == "scalar"
        items = document.children(field, "DataItem")
        is_plain = len(items) == 1 and not len(items[0])
        if attribute(field, "Center").lower() == "cell" and is_scalar and is_plain:
            name, values = attribute(field, "Name"), document.arrays(field)[0]
            # The values of a function on a borrowed mesh may be whole by chance.
            fields[name] = values if grid.find("Topology") is not None else values.astype(float)
    return fields


def _blocks(document: Document, grid: Element) -> list[Block]:
    topology, (stream, *_) = _part(document, grid, "Topology")
    kind = attribute(topology, "TopologyType", "Type")
    if kind.lower() == "mixed":
        runs = list(_mixed_blocks(stream))
    else:
        width = integer(topology, "NodesPerElement") or _nodes_per_cell(kind)
        runs = [(kind, _rows(stream, width, "cells"))]
    starts = np.cumsum([0, *(len(cells) for _, cells in runs)])
    if integer(topology, "NumberOfElements") not in (0, starts[-1]):
        announced = integer(topology, "NumberOfElements")
        raise ValueError(f"it announces {announced} cells, but lists {starts[-1]}. Export it again")
    base = integer(topology, "BaseOffset")
    fields = _cell_fields(document, grid)
    for name in [name for name, values in fields.items() if len(values) != starts[-1]]:
        if is_named_like_tags(name):
            raise ValueError(f"its field {name!r} does not have one value for each cell")
        del fields[name]
    return [
        Block(kind, cells - base, {name: values[start:end] for name, values in fields.items()})
        for (kind, cells), start, end in zip(runs, starts, starts[1:], strict=False)
    ]


def _sets(document: Document, grid: Element, blocks: list[Block]) -> Iterator[tuple[str, Block]]:
    """Yield the name and the members of the grid's sets of cells, block by block."""
    for members in document.children(grid, "Set"):
        if attribute(members, "SetType", "Type").lower() == "cell":
            indices, start = np.concatenate([[], *document.arrays(members)]), 0
            for kind, cells, _ in blocks:
                if (is_member := np.isin(start + np.arange(len(cells)), indices)).any():
                    yield attribute(members, "Name"), Block(kind, cells[is_member])
                start += len(cells)


def _uniform_grids(document: Document, grid: Element, depth: int = 0) -> list[Element]:
    """The pieces of a grid that have cells. Of a time series, those of the first step."""
    if document.children(grid, "Topology"):
        return [grid]
    if depth > 20:
        raise ValueError("one of its grids includes itself")
    members = (_uniform_grids(document, g, depth + 1) for g in document.children(grid, "Grid"))
    if attribute(grid, "CollectionType").lower() == "temporal":
        return next(filter(None, members), [])
    return [piece for member in members for piece in member]


def _group_names(document: Document) -> dict[str, tuple[int, int]]:
    """The names that meshio's format keeps as XML within an Information element."""
    names = {}
    for information in document.root.iter("Information"):
        pattern = r'<map key="([^"]*)" dim="(\d)">\s*(\d+)'
        for name, dimension, value in re.findall(pattern, information.text or ""):
            names[name] = int(dimension), int(value)
    return names


def _with_points(pieces: list[Piece], points: Any) -> Piece | None:
    return next((p for p in pieces if np.array_equal(p.points, points, equal_nan=True)), None)


def read(path: Path) -> Contents:
    """The first grid of the highest dimension, with all grids that share its nodes."""
    document, found = Document(path), []
    for domain in document.children(document.root, "Domain"):
        for top in document.children(domain, "Grid"):
            for grid in _uniform_grids(document, top):
                found.append((top, grid, Piece(_points(document, grid), _blocks(document, grid))))
    if not found:
        return Contents([])
    main, _, highest = max(found, key=lambda entry: entry[2].dimension)

    contents = Contents([], _group_names(document))
    for top, grid, (points, blocks) in sorted(found, key=lambda entry: entry[0] is not main):
        if (piece := _with_points(contents.pieces, points)) is None and top is main:
            contents.pieces.append(piece := Piece(points, []))
        if piece is not None:
            piece.blocks.extend(blocks)
            for name, block in _sets(document, grid, blocks):
                new = block.shape.dimension, len(contents.names) + 1
                tags = np.full(len(block.cells), contents.names.setdefault(name, new)[1])
                piece.blocks.append(block._replace(fields={GROUPS: tags}))
        elif Piece(points, blocks).dimension >= highest.dimension - 1:
            name = attribute(top, "Name")
            contents.remarks.append(f"Left out a further mesh, in the grid {name!r}.")
    return contents
