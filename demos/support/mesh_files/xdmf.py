"""XDMF: find the mesh among the grids, and fetch its arrays.

meshio's reader takes one plain grid only, so it lends just its tables of cell types here.
"""

import ctypes
import importlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from types import ModuleType
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from . import text
from .pieces import Piece, dimension_of

_INCLUDE = re.compile(r"\{.*XInclude\}include")
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
# In a mixed topology these types give their number of nodes: polyvertex, polyline and polygon.
_COUNTED = (1, 2, 3)
_VERTICES = {"line": 2, "tri": 3, "quad": 4, "tet": 4, "pyramid": 5, "wedge": 6, "hex": 8}


def import_h5py() -> ModuleType:
    """Bind h5py to its own HDF5, even if DOLFINx's has become visible to the whole process."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(
        flags | getattr(os, "RTLD_DEEPBIND", 0) * hasattr(ctypes.CDLL(None), "H5open")
    )
    try:
        return importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def _attribute(element: Element, *names: str, default: str = "") -> str:
    """The first of these that is given, in any case of letters."""
    given = {key.lower(): value.strip() for key, value in element.items()}
    return next((given[name.lower()] for name in names if name.lower() in given), default)


def _integer(element: Element, name: str) -> int:
    return int(text.numbers(_attribute(element, name) or "0")[0])


def _nodes_per_cell(kind: str) -> int:
    if digits := re.search(r"\d+$", kind):
        return int(digits[0])
    return next((count for name, count in _VERTICES.items() if name in kind.lower()), 1)


def _mixed_blocks(stream: Any) -> Iterator[tuple[str, Any]]:
    """Split a stream of types and nodes into runs of one type."""
    from meshio.xdmf.common import xdmf_idx_to_meshio_type

    # Looking no further ahead than twice the last run keeps the work linear.
    most = 16
    while len(stream):
        code, head = int(stream[0]), 2 if stream[0] in _COUNTED else 1
        kind = (xdmf_idx_to_meshio_type | {3: "polygon"}).get(code)
        if kind is None:
            raise ValueError(f"its mixed topology has a cell of the unknown type {code}")
        width = head + max(int(stream[:2][-1]) if head == 2 else _nodes_per_cell(kind), 1)
        rows = stream[: width * min(len(stream) // width, most)].reshape(-1, width)
        if len(rows) == 0:
            raise ValueError("its mixed topology ends in the middle of a cell")
        rows = rows[np.logical_and.accumulate((rows[:, :head] == rows[0, :head]).all(axis=1))]
        yield "triangle" if kind == "polygon" and width == 5 else kind, rows[:, head:]
        stream, most = stream[rows.size :], 2 * len(rows)


class _Document:
    """An XDMF file."""

    def __init__(self, path: Path) -> None:
        self._path, self.root = path, text.xml(path)

    def _at(self, xpath: str) -> list[Element]:
        top = Element("top")
        top.append(self.root)
        try:
            return top.findall(f".{xpath.strip()}")
        except (SyntaxError, KeyError, TypeError):  # More of XPath than ElementTree knows.
            return []

    def _followed(self, element: Element) -> Element:
        """What the element refers to, or else itself."""
        if not (reference := _attribute(element, "Reference")):
            return element
        xpath = (element.text or "") if reference == "XML" else reference
        if not (found := self._at(xpath)):
            raise ValueError(f"it refers to {xpath.strip()}, which is not in it")
        return found[0]

    def children(self, parent: Element, tag: str) -> list[Element]:
        """Those with this tag, also if they are included from elsewhere in the file."""
        found = []
        for child in parent:
            pointer = re.fullmatch(r"xpointer\((.*)\)", child.get("xpointer", ""))
            included = pointer and _INCLUDE.match(child.tag) and not child.get("href")
            found += self._at(pointer[1]) if included else [child]
        return [self._followed(element) for element in found if element.tag == tag]

    def uniform_grids(self, grid: Element) -> list[Element]:
        """The pieces of a grid that have cells. Of a time series, those of the first step."""
        if self.children(grid, "Topology"):
            return [grid]
        members = [found for g in self.children(grid, "Grid") if (found := self.uniform_grids(g))]
        series = _attribute(grid, "CollectionType").lower() == "temporal"
        return [piece for member in members[: 1 if series else None] for piece in member]

    def _data_file(self, name: str) -> Path:
        """The name may date from before the files were copied, or renamed together."""
        written = PureWindowsPath(name)
        names = [written.as_posix(), written.name]
        names += [f"{self._path.stem}.h5"] * (written.suffix == ".h5")
        folders = self._path.parent, self._path.resolve().parent
        for candidate in (folder / name for name in names for folder in folders):
            if candidate.is_file():
                return candidate
        raise ValueError(f"its data file {name} is missing. Put it beside the XDMF file")

    def _hdf5(self, address: str) -> Any:
        h5py = import_h5py()
        name, _, dataset = address.rpartition(":")
        try:
            with h5py.File(self._data_file(name.strip()), "r", locking=False) as file:
                return file[dataset.strip()][()]
        except (OSError, KeyError) as error:
            raise ValueError(f"its data {address} is damaged or missing ({error})") from None

    def _binary(self, item: Element, count: int) -> Any:
        kind = _attribute(item, "NumberType", "DataType", default="Float").lower()
        order = {"big": ">", "little": "<"}.get(_attribute(item, "Endian").lower(), "=")
        size = "1" if "char" in kind else _attribute(item, "Precision", default="4")
        path, offset = self._data_file(item.text.strip()), _integer(item, "Seek")
        return np.fromfile(path, f"{order}{_KINDS.get(kind, 'f')}{size}", count, offset=offset)

    def _values(self, item: Element) -> Any:
        """The numbers of a DataItem, in a row."""
        form, content = _attribute(item, "Format", default="XML").upper(), (item.text or "").strip()
        if len(item) or form not in ("XML", "HDF", "BINARY"):
            raise ValueError("its arrays are computed, or in an unknown format. Save them plainly")
        shape = text.numbers(_attribute(item, "Dimensions"))
        count = int(shape.prod()) if len(shape) else -1
        if form == "BINARY":
            values = self._binary(item, count)
        else:
            values = self._hdf5(content) if form == "HDF" else text.numbers(content)
        if count not in (-1, values.size):
            raise ValueError(
                f"an array of nodes or cells should have {count} numbers, but has {values.size}. "
                "It is cut off, or its Dimensions are wrong"
            )
        return values.ravel()

    def _arrays(self, grid: Element, tag: str) -> tuple[Element, list[Any]]:
        elements = self.children(grid, tag)
        if not (items := elements and self.children(elements[0], "DataItem")):
            raise ValueError(f"its grid has no {tag} with a DataItem. Save an unstructured mesh")
        return elements[0], [self._values(item) for item in items]

    def piece(self, grid: Element) -> Piece:
        """The arrays of a uniform grid."""
        geometry, arrays = self._arrays(grid, "Geometry")
        layout = _attribute(geometry, "GeometryType", "Type", default="XYZ").upper()
        if layout not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
            raise ValueError(f"its geometry has the type {layout}. Save an unstructured mesh")
        points = (
            np.column_stack(arrays) if "_" in layout else _rows(arrays[0], len(layout), "nodes")
        )

        topology, (stream, *_) = self._arrays(grid, "Topology")
        kind = _attribute(topology, "TopologyType", "Type")
        width = _integer(topology, "NodesPerElement") or _nodes_per_cell(kind)
        if kind.lower() == "mixed":
            blocks = list(_mixed_blocks(stream))
        else:
            kind = "triangle" if kind.lower() == "polygon" and width == 3 else kind
            blocks = [(kind, _rows(stream, width, "cells"))] if dimension_of(kind) > 1 else []
        base = _integer(topology, "BaseOffset")
        return Piece(points, [(kind, cells - base) for kind, cells in blocks])


def _rows(values: Any, width: int, name: str) -> Any:
    if len(values) % width:
        raise ValueError(f"its {name} need {width} numbers each, but have {len(values)} in all")
    return values.reshape(-1, width)


def read(path: Path, remarks: list[str]) -> list[Piece]:
    """The first grid of the highest dimension. Others hold tags, fields or further meshes."""
    document = _Document(path)
    best: list[Piece] = []
    dimension, seen = 1, []
    for grid in document.root.findall("Domain/Grid"):
        uniform = document.uniform_grids(grid)
        nodes = [item.text for g in uniform for item in g.findall("Geometry/DataItem")]
        # A grid that shares the nodes of an earlier mesh holds its tags or fields.
        if dimension > 1 and (not nodes or nodes in seen):
            continue
        pieces = [document.piece(piece) for piece in uniform]
        found = max((piece.dimension for piece in pieces), default=0)
        if found > dimension:
            best, dimension = pieces, found
        elif found == dimension > 1:
            remarks.append(f"Left out a further mesh, in the grid {grid.get('Name', '')!r}.")
        seen += [nodes] if found > 1 else []
    return best
