"""Read with meshio, and count the cells, since some of its readers skip unknown ones."""

import gzip
import io
import re
import signal
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._base.extras import import_extra
from . import _text
from ._contents import Block, Contents, Piece

# Some readers never return from a file that is cut off.
_SECONDS, _SECONDS_PER_BYTE = 10, 1e-5
_NASTRAN = (".bdf", ".nas", ".fem")
_MEDIT_SECTIONS = (
    rb"Dimension|Vertices|Edges|Triangles|Quadrilaterals|(Tetra|Hexa)h?edra|Prisms|Pyramids"
)
_IN_HDF5 = (".med", ".cgns", ".h5m", ".hmf")


def _sum_of(pattern: bytes) -> Callable[[bytes], int]:
    return lambda data: sum(map(int, re.findall(pattern, data)))


def _count_of(pattern: bytes) -> Callable[[bytes], int]:
    return lambda data: len(re.findall(pattern, data))


# How many cells a file has at least, by its format's own description.
_NUM_CELLS = {
    ".vtu": _sum_of(rb"<Piece\b[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)"),
    ".vtk": _sum_of(rb"(?i)CELL_TYPES +(\d+)"),
    ".mesh": _sum_of(rb"(?m)^ *(?:Edges|Triangles|Quadrilaterals|Tetrahedra)\s+(\d+)"),
    ".obj": _count_of(rb"(?m)^ *f "),
    ".stl": _count_of(rb"(?im)^ *outer loop"),
    ".ply": _sum_of(rb"(?m)^element (?:face|tristrips) (\d+)"),
    ".su2": _sum_of(rb"(?m)^ *NELEM *= *(\d+)"),
    **dict.fromkeys((".dat", ".tec"), _sum_of(rb"(?i)\b(?:E|ELEMENTS) *= *(\d+)")),
    **dict.fromkeys(_NASTRAN, _count_of(rb"(?im)^C(?:TRI|QUAD|TETRA|PYRA|PENTA|HEXA|SHEAR)")),
}


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    """Raise a `TimeoutError` in a block that takes too long. Only the main thread has signals."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def give_up(*_: object) -> None:
        raise TimeoutError("it does not come to an end")

    start, handler = time.monotonic(), signal.signal(signal.SIGALRM, give_up)
    left, interval = signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler or signal.SIG_DFL)
        if left:  # The user's own alarm goes on.
            signal.setitimer(
                signal.ITIMER_REAL, max(left + start - time.monotonic(), 1e-3), interval
            )


def _unreadable(cause: str) -> ValueError:
    return ValueError(
        f"meshio cannot read it ({cause}). It may be cut off, have a mistyped number or lack a "
        "node. If it is intact, export it in another format, with straight cells"
    )


def plain(data: bytes) -> bytes:
    """Text as meshio expects it. Binary data stays as it is."""
    content = _text.decode(data)
    return data if content is None else _text.without_declaration(content).lstrip().encode()


def _companions(path: Path) -> list[Path]:
    """The further files of a mesh: TetGen's is a pair, and legacy FEniCS keeps its tags apart."""
    if path.suffix.lower() in (".node", ".ele"):
        return list({path.with_suffix(".node"), path.with_suffix(".ele")} - {path})
    regions = path.with_name(f"{path.stem}_physical_region.xml")
    return [regions] if path.suffix.lower() == ".xml" and regions.is_file() else []


def parsed(path: Path, data: bytes, file_format: str | None = None) -> Any:
    """The `meshio.Mesh` in `data`, which takes the place of the file's own contents."""
    meshio, said = import_extra("meshio", f"Reading {path.name}"), io.StringIO()
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, path.name)).write_bytes(data)
        for other in _companions(path):
            Path(folder, other.name).write_bytes(plain(other.read_bytes()))
        size = sum(file.stat().st_size for file in Path(folder).iterdir())
        try:
            with (
                _time_limit(_SECONDS + _SECONDS_PER_BYTE * size),
                redirect_stdout(said),
                redirect_stderr(said),
                warnings.catch_warnings(action="ignore"),
            ):
                found = meshio.read(copy, file_format)
        except ImportError as error:
            package = error.name or "meshio[all]"
            raise ImportError(f"Reading {path.name} needs more: pip install {package}") from None
        except MemoryError:
            raise _unreadable("it announces more than fits in memory") from None
        except SystemExit:  # meshio prints what it refuses, and then exits.
            printed = " ".join(said.getvalue().partition("Error:")[0].split())
            raise _unreadable(printed or "it is not in this format") from None
        except Exception as error:
            raise _unreadable(f"{type(error).__name__}: {error}") from None
    expected = _NUM_CELLS.get(path.suffix.lower(), lambda data: 0)(data)
    if (count := sum(map(len, found.cells))) < expected:
        printed = " ".join(said.getvalue().split())
        raise _unreadable(f"only {count} of its {expected} cells were found. {printed}".strip())
    return found


def piece(found: Any) -> Piece:
    """The arrays of a `meshio.Mesh`."""
    fields = found.cell_data.items()
    blocks = [
        Block(block.type, block.data, {name: np.asarray(arrays[i]) for name, arrays in fields})
        for i, block in enumerate(found.cells)
    ]
    return Piece(found.points, blocks)


def group_names(found: Any) -> dict[str, tuple[int, int]]:
    """The names in a `meshio.Mesh`, which keeps each group's value and dimension as field data."""
    names = {}
    for name, numbers in found.field_data.items():
        with suppress(TypeError, ValueError):
            value, dimension = np.ravel(numbers).astype(np.int64, casting="safe").tolist()
            if dimension in range(4):
                names[name] = dimension, value
    return names


def read(path: Path) -> Contents:
    """The mesh in a format that needs no reader of ours."""
    data = path.read_bytes()
    if path.name.lower().endswith(".xml.gz"):
        path, data = path.with_suffix(""), gzip.decompress(data)
    suffix = path.suffix.lower()
    known = import_extra("meshio", f"Reading {path.name}").extension_to_filetypes
    if suffix not in known and "".join(path.suffixes[-2:]).lower() not in known:
        remedy = ". Mesh it first: gmsh -2 or -3" if suffix in (".geo", ".step", ".stp") else ""
        raise ValueError(
            "its name must end in .msh, .xdmf, .vtu, .vtk, .inp, .mesh or another suffix that "
            f"meshio knows{remedy}"
        )
    if suffix in _IN_HDF5:
        import_extra("h5py", f"Reading {path.name}")
    data = _medit(plain(data)) if suffix == ".mesh" else plain(data)
    if suffix in _NASTRAN and b"BEGIN BULK" not in data:
        data = b"BEGIN BULK\n" + data
    found = parsed(path, data)
    contents = Contents([piece(found)], group_names(found))
    if suffix != ".mesh":
        count = sum(len(block) for block in found.cells)
        contents.remarks.append(
            f"meshio found {count} cells of all dimensions. Check that number: in a {suffix} file, "
            "damage may go unnoticed."
        )
    facets = path.with_name(f"{path.stem}_facet_region.xml")
    if suffix == ".xml" and (b"<mesh_value_collection" in data or facets.is_file()):
        contents.remarks.append("Left out its facet regions and <domains>. Read the .msh file.")
    return contents


def _medit(data: bytes) -> bytes:
    """The sections of a Medit file that hold the mesh, as meshio needs them."""
    _, *parts = re.split(rb"(?<!\S)([A-Z][A-Za-z]{2}\w*)", re.sub(rb'#.*|".*"', b"", data))
    sections = list(zip(parts[::2], parts[1::2], strict=True))
    if not {b"End", b"Tetrahedra"} & set(parts[::2]) and not re.search(rb"Dimension\s+2", data):
        raise ValueError("it is cut off, or lacks its last line, End. Export it again")
    kept = [b"MeshVersionFormatted 2\n"]  # With 1, meshio would round to single precision.
    for keyword, body in sections:
        if re.fullmatch(rb"(Tri|Quad|Tetra|Hexa|Prism|Pyramid)\w*[PQ]\d", keyword):
            raise ValueError(f"it has curved cells, {keyword.decode()}. Export it as .msh")
        if re.fullmatch(_MEDIT_SECTIONS, keyword):
            kept.append(b"\n".join([keyword, *body.split(None, 1), b""]))
    return b"".join(kept)
