"""The formats that meshio reads, and VTK's lists of pieces."""

import io
import re
import signal
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from . import text
from .pieces import Piece

# Some readers of meshio never return from a file that is cut off.
_SECONDS, _SECONDS_PER_BYTE = 3, 1e-5
# The formats in which damage is known to be noticed.
_WELL_CHECKED = (".vtu", ".vtk", ".inp", ".mesh")


def _listed_files(path: Path) -> list[Path]:
    """The pieces in a .pvtu file, or those of the first time in a .pvd file."""
    root = text.xml(path)
    sets = list(root.iter("DataSet"))
    names = [s.get("file") for s in sets if s.get("timestep") == sets[0].get("timestep")]
    names += [piece.get("Source") for piece in root.iter("Piece")]
    files = [path.parent / name for name in dict.fromkeys(names) if name]
    if missing := [file for file in files if not file.is_file()]:
        raise ValueError(f"its piece {missing[0]} is missing")
    return files


def _vtu_contents(data: bytes) -> list[bytes]:
    """One for each piece, since meshio would read the last one alone."""
    # It also refuses later versions than 1.0, which differ only in hexahedra of high order.
    data = re.sub(rb'(<VTKFile[^>]* version=")2\.\d', rb"\g<1>1.0", data, count=1)
    pieces = list(re.finditer(rb"<Piece\b.*?</Piece>", data, re.S))
    return [data[: pieces[0].start()] + p[0] + data[pieces[-1].end() :] for p in pieces] or [data]


def _vtk_contents(data: bytes) -> list[bytes]:
    """Without the fields, on which meshio may fail."""
    return [re.split(rb"(?:CELL|POINT)_DATA \d+", data, maxsplit=1)[0]]


def _inp_contents(data: bytes) -> list[bytes]:
    """With names for the triangles that meshio knows."""
    if len(re.findall(rb"(?im)^\*part\b", data)) > 1:
        raise ValueError("it is an assembly of several parts. Export it as one, without parts")
    data = re.sub(rb"(?i)(type *= *)(?:CPE|CAX|DC2D|M3D)3\w*", rb"\1CPS3", data)
    return [re.sub(rb"(?i)(type *= *)(?:CPS|CAX|DC2D|M3D)6\w*", rb"\1CPE6", data)]


def _contents(path: Path) -> list[bytes]:
    """What to give meshio in the file's place."""
    data = path.read_bytes()
    if (content := text.decode(data)) is not None:
        data = text.without_declaration(content).lstrip().encode()
    adapters = {".vtu": _vtu_contents, ".vtk": _vtk_contents, ".inp": _inp_contents}
    return adapters.get(path.suffix.lower(), lambda data: [data])(data)


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    def give_up(*_: object) -> None:
        raise TimeoutError("it does not come to an end")

    before = signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def _unreadable(cause: str) -> ValueError:
    return ValueError(
        f"it is cut off, has a mistyped number or lacks a node ({cause}). If it is intact, it is a "
        "variant that meshio does not read: export it as .msh or .vtu"
    )


def _read_with_meshio(path: Path, data: bytes) -> Any:
    """The `meshio.Mesh` in these contents of the file."""
    import meshio

    said, included = io.StringIO(), b" ".join(re.findall(rb"(?im)^\*include.*", data))
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, path.name)).write_bytes(data)
        # Some formats include other files, or spread over several.
        for other in path.parent.iterdir():
            if other != path and (other.stem == path.stem or other.name.encode() in included):
                Path(folder, other.name).symlink_to(other.resolve())
        size = sum(file.stat().st_size for file in Path(folder).iterdir() if file.exists())
        try:
            with (
                _time_limit(_SECONDS + _SECONDS_PER_BYTE * size),
                redirect_stdout(said),
                redirect_stderr(said),
                warnings.catch_warnings(action="ignore"),
            ):
                found = meshio.read(copy)
        except ImportError:
            raise
        except SystemExit:  # meshio prints what it refuses, and then exits.
            printed = said.getvalue().partition("Error:")[0].strip()
            raise _unreadable(printed or "it is not in this format") from None
        except Exception as error:
            raise _unreadable(f"{type(error).__name__}: {error}") from None
    announced = re.search(rb"CELL_TYPES +(\d+)", data)
    if announced and int(announced[1]) != sum(map(len, found.cells)):
        raise _unreadable(f"it does not have the {int(announced[1])} cells that it announces")
    return found


def _meshes(path: Path) -> list[Any]:
    if path.suffix.lower() in (".pvd", ".pvtu"):
        return [found for file in _listed_files(path) for found in _meshes(file)]
    return [_read_with_meshio(path, data) for data in _contents(path)]


def _joined(meshes: list[Any]) -> Piece | None:
    """The pieces of a parallel run as one, if they give their nodes' numbers in the whole."""
    numbers = [found.point_data.get("vtkOriginalPointIds") for found in meshes]
    if len(meshes) < 2 or any(part is None for part in numbers):
        return None
    points = np.concatenate([found.points for found in meshes])
    _, first, merged = np.unique(
        np.concatenate(numbers).ravel(), return_index=True, return_inverse=True
    )
    if np.abs(points[first][merged] - points).max() > 1e-9 * np.ptp(points, axis=0).max():
        return None
    renumbered = np.split(merged, np.cumsum([len(found.points) for found in meshes]))
    pairs = zip(meshes, renumbered, strict=False)
    return Piece(
        points[first], [(b.type, new[b.data]) for found, new in pairs for b in found.cells]
    )


def read(path: Path, remarks: list[str]) -> list[Piece]:
    """The pieces of the mesh."""
    from meshio import extension_to_filetypes

    suffix = path.suffix.lower()
    if suffix not in (".pvd", ".pvtu", *_WELL_CHECKED):
        if suffix not in extension_to_filetypes:
            raise ValueError(
                "its name must end in .msh, .xdmf, .vtu, .vtk, .inp, .mesh or another suffix that "
                "meshio knows"
            )
        remarks.append(f"Damage to a {suffix} file may go unnoticed. Check the picture.")
    meshes = _meshes(path)
    if whole := _joined(meshes):
        return [whole]
    return [Piece(found.points, [(b.type, b.data) for b in found.cells]) for found in meshes]
