"""What a reader finds in a mesh file, before anything is checked or joined."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Shape(NamedTuple):
    """A type of cell, whatever its order. `pattern` matches the programs' names for it."""

    name: str
    dimension: int
    num_vertices: int
    pattern: str


# Other patterns match parts of the solids' names, so those come first.
_SHAPES = (
    Shape("tetrahedron", 3, 4, "tet"),
    Shape("hexahedron", 3, 8, "hex|voxel"),
    Shape("prism", 3, 6, "wedge|prism"),
    Shape("pyramid", 3, 5, "pyramid"),
    Shape("polyhedron", 3, 4, "hedron"),
    Shape("quadrilateral", 2, 4, "quad"),
    Shape("triangle", 2, 3, "tri"),
    Shape("polygon", 2, 3, "polygon"),
    Shape("line", 1, 2, "line|curve|edge"),
    Shape("point", 0, 1, "vertex|point"),
)


def shape_named(kind: str) -> Shape:
    """The shape that any program means by this name."""
    for shape in _SHAPES:
        if re.search(shape.pattern, kind, re.I):
            return shape
    raise ValueError(f"it has cells of the unknown type {kind!r}. Save an unstructured mesh")


class Block(NamedTuple):
    """Cells of one type.

    Attributes:
        kind: The file's name for the type.
        cells: A row of nodes for each cell. It begins with the vertices, in order around a face.
        fields: The arrays with a value for each cell, by name. One of them may be the tags. A cell
            that is in several groups is listed once for each.
    """

    kind: str
    cells: Any
    fields: Mapping[str, Any] = {}

    @property
    def shape(self) -> Shape:
        """The cells' shape. A polygon with three or four corners counts as what it is."""
        shape = shape_named(self.kind)
        if shape.name == "polygon" and (corners := np.shape(self.cells)[1]) in (3, 4):
            return shape_named("triangle" if corners == 3 else "quadrilateral")
        return shape


class Piece(NamedTuple):
    """Points, and the cells that name them by their rows."""

    points: Any
    blocks: list[Block]

    @property
    def dimension(self) -> int:
        """The highest dimension of a cell."""
        return max((block.shape.dimension for block in self.blocks if len(block.cells)), default=0)


@dataclass
class Contents:
    """The pieces of one mesh, its groups' (dimension, value) by name, and warnings for the user."""

    pieces: list[Piece]
    names: dict[str, tuple[int, int]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
