"""The formats that meshio reads, and VTK's lists of pieces."""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from xml.etree import ElementTree

from . import text
from .pieces import Piece


def _listed_files(path: Path) -> list[Path]:
    """The pieces in a .pvtu file, or those of the first time in a .pvd file."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"{path.name} is cut off, or is not XML ({error})") from None
    sets = list(root.iter("DataSet"))
    names = [s.get("file") for s in sets if s.get("timestep") == sets[0].get("timestep")]
    names += [piece.get("Source") for piece in root.iter("Piece")]
    files = [path.parent / name for name in dict.fromkeys(names) if name]
    if missing := [file for file in files if not file.is_file()]:
        raise ValueError(f"its piece {missing[0]} is missing")
    return files


def _plain(path: Path) -> bytes:
    """The file as meshio needs it."""
    data = path.read_bytes()
    if (content := text.decode(data)) is not None:
        data = re.sub(r"^\s*(<\?xml.*?\?>)?", "", content).encode()
    # meshio refuses later versions than 1.0, which differ only in hexahedra of high order.
    return re.sub(rb'(<VTKFile[^>]* version=")2\.\d', rb"\g<1>1.0", data, count=1)


def _read_with_meshio(path: Path) -> Piece:
    import meshio

    if path.suffix.lower() not in meshio.extension_to_filetypes:
        raise ValueError(
            "its name must end in .msh, .xdmf, .vtu, .vtk, .inp, .mesh or another suffix that "
            "meshio knows"
        )
    said, data = io.StringIO(), _plain(path)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, path.name)).write_bytes(data)
        # Some formats include other files, or spread over several.
        for other in path.parent.iterdir():
            if other.name != path.name and (other.stem == path.stem or _includes(data, other)):
                Path(folder, other.name).symlink_to(other.resolve())
        try:
            with redirect_stdout(said), redirect_stderr(said), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = meshio.read(copy)
        except ImportError:
            raise
        except (Exception, SystemExit) as error:
            # meshio prints what it refuses, and then exits.
            printed = said.getvalue().partition("Error:")[0].strip()
            cause = printed if isinstance(error, SystemExit) else f"{type(error).__name__}: {error}"
            raise ValueError(
                f"it is cut off, has a mistyped number or lacks a node (meshio: "
                f"{cause or 'not this format'}). Export it again"
            ) from None
    return Piece(found.points, [(block.type, block.data) for block in found.cells])


def _includes(data: bytes, other: Path) -> bool:
    return any(other.name.encode() in line for line in re.findall(rb"(?im)^\*include.*", data))


def read(path: Path, remarks: list[str]) -> list[Piece]:
    """The pieces of the mesh."""
    if path.suffix.lower() in (".pvd", ".pvtu"):
        return [piece for file in _listed_files(path) for piece in read(file, remarks)]
    return [_read_with_meshio(path)]
