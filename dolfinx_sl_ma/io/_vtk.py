"""VTK's formats: what meshio needs changed in a file, and the lists of a parallel run's pieces."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from . import _meshio, _text
from ._contents import Contents, Piece

_LEGACY_TYPES = {
    **{"char": "i1", "short": "i2", "int": "i4", "long": "i8", "vtkidtype": "i4"},
    **{"float": "f4", "double": "f8"},
    **{f"vtktypeint{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
}
# The header of a legacy file's array with one component: as SCALARS, or within a FIELD.
_LEGACY_ARRAY = re.compile(
    rb"SCALARS +(\S+) +(\w+)(?: +1)?\s+LOOKUP_TABLE +\S+ *\r?\n"
    rb"|(?<!\S)(\S+) +1 +\d+ +([a-z]\w+) *\r?\n"
)


def _listed_files(path: Path) -> list[Path]:
    """The pieces in a .pvtu file, or those of the first time in a .pvd file."""
    root = _text.xml(path)
    sets = list(root.iter("DataSet"))
    times = [_text.numbers(entry.get("timestep", "")).tolist() for entry in sets]
    names = [entry.get("file") for entry, time in zip(sets, times, strict=True) if time == times[0]]
    names += [piece.get("Source") for piece in root.iter("Piece")]
    if not all(names):
        raise ValueError("one of its pieces has no file name")
    files = [path.parent / name.replace("\\", "/") for name in dict.fromkeys(names) if name]
    if missing := [file for file in files if not file.is_file()]:
        raise ValueError(f"its piece {missing[0]} is missing")
    if other := [file for file in files if file.suffix.lower() not in (".vtu", ".vtk", ".pvtu")]:
        raise ValueError(f"its piece {other[0]} is no unstructured grid. Save it as .vtu")
    if path.suffix.lower() == ".pvtu" and any(file.suffix.lower() == ".pvtu" for file in files):
        raise ValueError("its pieces are lists of pieces themselves")
    return files


def _vtu_pieces(data: bytes) -> list[bytes]:
    """A file for each piece that has cells, since meshio would read the last one alone."""
    # It also refuses later versions than 1.0, which differ only in hexahedra of high order.
    data = re.sub(rb'(<VTKFile[^>]* version=")2\.\d', rb"\g<1>1.0", data, count=1)
    pieces = list(re.finditer(rb"<Piece\b.*?</Piece>", data, re.S))
    if not pieces:
        return [data]
    head, tail = data[: pieces[0].start()], data[pieces[-1].end() :]
    empty = re.compile(rb'<Piece[^>]*NumberOfCells="0"')
    return [head + piece[0] + tail for piece in pieces if not empty.match(piece[0])]


def _legacy_fields(data: bytes, is_binary: bool) -> dict[str, Any]:
    """The scalar arrays in a legacy file's CELL_DATA."""
    if not (section := re.search(rb"CELL_DATA +(\d+)(.*?)(?:POINT_DATA +\d|\Z)", data, re.S)):
        return {}
    count, body, fields = int(section[1]), section[2], {}
    for header in _LEGACY_ARRAY.finditer(body):
        name, kind = (word.decode(errors="replace") for word in header.groups() if word)
        if not (dtype := _LEGACY_TYPES.get(re.sub(r"unsigned_|u(?=int)", "", kind.lower()))):
            continue
        dtype, rest = dtype.replace("i", "u") if "un" in kind else dtype, body[header.end() :]
        if is_binary:
            values = np.frombuffer(rest, f">{dtype}", min(count, len(rest) // int(dtype[1])))
        else:
            words = b" ".join(rest.split(None, count)[:count]).decode(errors="replace")
            values = _text.numbers(words).astype(dtype)
        if len(values) < count:
            raise ValueError(f"it is cut off in its field {name!r}. Export it again")
        fields[name] = values
    return fields


def _legacy(path: Path, data: bytes) -> Any:
    """The `meshio.Mesh` in a legacy file. We read the fields, as meshio fails on many."""
    if re.search(rb"DATASET +POLYDATA", data[:1000]):
        raise ValueError("it holds POLYDATA. Apply ParaView's Append Datasets, and save it again")
    found = _meshio.parsed(path, re.split(rb"(?:CELL|POINT)_DATA +\d", data, maxsplit=1)[0])
    ends = np.cumsum([len(block) for block in found.cells])
    is_binary = bool(re.match(rb".*\n.*\n *BINARY", data, re.I))
    for name, values in _legacy_fields(data, is_binary).items():
        found.cell_data[name] = np.split(values, ends[:-1])
    return found


def _meshes(path: Path) -> list[Any]:
    """A `meshio.Mesh` for each piece."""
    if path.suffix.lower() in (".pvd", ".pvtu"):
        return [found for file in _listed_files(path) for found in _meshes(file)]
    data = _meshio.plain(path.read_bytes())
    if path.suffix.lower() == ".vtk":
        return [_legacy(path, data)]
    return [_meshio.parsed(path, piece) for piece in _vtu_pieces(data)]


def _joined(meshes: list[Any]) -> list[Piece]:
    """The pieces of a parallel run. They become one if they give their nodes' global numbers."""
    pieces = [_meshio.piece(found) for found in meshes]
    numbers = [found.point_data.get("vtkOriginalPointIds") for found in meshes]
    if len(meshes) < 2 or any(part is None for part in numbers):
        return pieces
    points = np.concatenate([piece.points for piece in pieces])
    _, first, merged = np.unique(
        np.concatenate(numbers).ravel(), return_index=True, return_inverse=True
    )
    # The pieces of separate meshes each count from 0.
    if np.abs(points[first][merged] - points).max() > 1e-6 * np.ptp(points, axis=0).max():
        return pieces
    blocks, start = [], 0
    for piece in pieces:
        if any(b.cells.min() < 0 or b.cells.max() >= len(piece.points) for b in piece.blocks):
            return pieces  # The assembly names the fault.
        blocks += [block._replace(cells=merged[start + block.cells]) for block in piece.blocks]
        start += len(piece.points)
    return [Piece(points[first], blocks)]


def read(path: Path) -> Contents:
    """The mesh in a .vtu, .vtk, .pvtu or .pvd file."""
    meshes = _meshes(path)
    names = {name: tag for found in meshes for name, tag in _meshio.group_names(found).items()}
    return Contents(_joined(meshes), names)
