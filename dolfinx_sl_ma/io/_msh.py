"""gmsh's own format.

gmsh reads version 4, since meshio fails on its parametric nodes, partitions and overlapping groups.
meshio reads version 2, where each element names its group: gmsh would give the whole entity that.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .._base.extras import import_extra
from . import _meshio, _text
from ._contents import Block, Contents, Piece
from ._tags import GROUPS, UNTAGGED

_CHILD = Path(__file__).with_name("_msh_child.py")
# The nodes of the supported cells and their facets, of the first two orders, by gmsh's type.
_NODES_OF_TYPE = {1: 2, 2: 3, 3: 4, 4: 4, 8: 3, 9: 6, 10: 9, 11: 10, 16: 8}
_AGAIN = "Export it again"


def _section(content: str, name: str) -> tuple[Any, Any]:
    """The numbers in a section, and how many are in each line."""
    found = re.search(rf"^ *\$(?:Parametric)?{name}$(.*?)^ *\$End", content, re.S | re.M)
    if not found or not found[1].strip():
        raise ValueError(f"its section ${name} is missing or cut off. {_AGAIN}")
    first_line = content.count("\n", 0, found.start()) + 1
    return _text.numbers(found[1], first_line), _text.words_per_line(found[1])


def _check_count(name: str, announced: float, listed: float) -> None:
    if announced != listed:
        raise ValueError(f"it announces {announced:.0f} {name}, but lists {listed:.0f}. {_AGAIN}")


def _check_node_blocks(nodes: Any, version: float) -> None:
    """A block has a header of four numbers, and each node a tag, x, y, z and perhaps parameters."""
    position, dimension_at = (4, 0) if version > 4 else (2, 1)
    while position + 4 <= len(nodes) and nodes[position + 3] >= 0:
        parameters = nodes[position + dimension_at] if nodes[position + 2] == 1 else 0
        position += 4 + max(int(nodes[position + 3] * (4 + parameters)), 0)
    if position != len(nodes):
        raise ValueError(f"a node has a number too many or too few. {_AGAIN}")


def _check_text(content: str, version: float) -> None:
    """Find the slips on which gmsh would crash, or which it would read as another mesh."""
    nodes, node_lines = _section(content, "Nodes")
    elements, lengths = _section(content, "Elements")
    if version >= 4:
        _check_node_blocks(nodes, version)
        _check_count("elements", elements[1], len(lengths) - 1 - elements[0])
        return
    _check_count("nodes", nodes[0], len(node_lines) - 1)
    _check_count("elements", elements[0], len(lengths) - 1)
    if min(node_lines[1:].min(initial=4), lengths[1:].min(initial=4)) < 4:
        raise ValueError(f"the line of a node or of an element is incomplete. {_AGAIN}")
    tags, starts = nodes[np.cumsum(node_lines)[:-1]], np.cumsum(lengths)[:-1]
    for kind, count in _NODES_OF_TYPE.items():
        first, length = (array[elements[starts + 1] == kind] for array in (starts, lengths[1:]))
        if len(wrong := first[length != 3 + elements[first + 2] + count]):
            raise ValueError(f"element {elements[wrong[0]]:.0f} does not have {count} nodes")
        named = elements[(first + length)[:, None] - 1 - np.arange(count)]
        if len(missing := named[~np.isin(named, tags)]):
            raise ValueError(f"an element names node {missing[0]:.12g}, which is missing. {_AGAIN}")


def _checked(data: bytes) -> tuple[bytes, float]:
    """The file as gmsh needs it, and its version."""
    if len(re.findall(rb"(?m)^ *\$Elements\b", plain := _meshio.plain(data))) > 1:
        raise ValueError("it has several sections $Elements. Open it in gmsh, and save it again")
    if binary := re.match(rb"\$MeshFormat\s+(\d(?:\.\d)?)\s+1\s", data):
        if b"$EndElements" not in data:
            raise ValueError(f"it is cut off before the end of its elements. {_AGAIN}")
        return data, float(binary[1])
    content = plain.decode(errors="replace")
    # gmsh would run any other file as a script.
    header = re.match(r"(\$Comments.*?\$EndComments\s*)*\$MeshFormat\s+(\d(\.\d)?)", content, re.S)
    if not header:
        raise ValueError(
            "it does not begin with $MeshFormat. Export it as MSH 2.2 or 4.1, or from FreeFEM as "
            ".mesh"
        )
    _check_text(content, float(header[2]))
    return re.sub(r"\n\s+", "\n", content).encode(), float(header[2])


def _run_gmsh(path: Path, data: bytes) -> dict[str, Any]:
    """The arrays that `_msh_child.py` saves for these contents of the file."""
    import_extra("gmsh", f"Reading {path.name}")
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "mesh.msh"), Path(folder, "arrays.npz")
        source.write_bytes(data)
        # Without -P this folder's modules would hide others of their names.
        command = [sys.executable, "-P", str(_CHILD), str(source), str(target)]
        run = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if error := re.search(r"^Error *: (.*)", run.stderr, re.M):
            cause = error[1].replace(str(source), path.name)
            raise ValueError(f"{cause}. If it is damaged, export it again")
        if run.returncode > 0:
            raise ValueError(f"gmsh failed: {run.stderr.strip().rpartition(chr(10))[2]}")
        if run.returncode:
            raise ValueError(f"gmsh crashed on it, as it does if a node is missing. {_AGAIN}")
        with np.load(target) as stored:
            return dict(stored)


def _read_with_gmsh(path: Path, data: bytes) -> Contents:
    arrays = _run_gmsh(path, data)
    index, order = json.loads(str(arrays["index"])), np.argsort(arrays["tags"])
    tags, blocks = arrays["tags"][order], []
    for i, (kind, groups) in enumerate(index["blocks"]):
        cells = np.searchsorted(tags, arrays[f"arr_{i}"])
        blocks += [
            Block(kind, cells, {GROUPS: np.full(len(cells), g)}) for g in groups or [UNTAGGED]
        ]
    contents = Contents([Piece(arrays["points"][order], blocks)])
    _add_names(contents, index["names"])
    if (missing := index["partitions"] - len(index["found"])) > 0:
        contents.remarks.append(
            f"It lacks {missing} of its {index['partitions']} partitions. Save them in one file."
        )
    dimension = contents.pieces[0].dimension
    if dimension > 1 and (empty := [(d, tag) for d, tag in index["empty"] if d >= dimension]):
        contents.remarks.append(
            f"The {'volume' if max(empty)[0] == 3 else 'surface'} {max(empty)[1]} has no cells. If "
            "it belongs to the domain, mesh it and put it in a physical group, or gmsh omits it."
        )
    return contents


def _add_names(contents: Contents, groups: list[tuple[str, int, int]]) -> None:
    """Note each group's name, dimension and tag. Of two with one name, the higher one keeps it."""
    for name, dimension, tag in sorted(groups, key=lambda group: -group[1]):
        if name in contents.names:
            contents.remarks.append(
                f"The name {name!r} stands for {contents.names[name]}, and not for the group of "
                f"that name with the dimension {dimension} and the tag {tag}."
            )
        elif name:
            contents.names[name] = dimension, tag


def _read_with_meshio(path: Path, data: bytes) -> Contents:
    """Give meshio the nodes and the elements alone, since it fails on some other sections."""
    pattern = rb"(?ms)^\$(MeshFormat|Nodes|Elements)\b.*?\$End\1\s"
    kept = b"".join(section[0] for section in re.finditer(pattern, data + b"\n"))
    contents = Contents([_meshio.piece(_meshio.parsed(path, kept, "gmsh"))])
    if section := re.search(rb"(?s)\$PhysicalNames(.*?)\$EndPhysicalNames", data):
        lines = re.findall(r'(?m)^(\d) +(\d+) +"(.*)"', _text.decode(section[1]) or "")
        _add_names(contents, [(name, int(dim), int(tag)) for dim, tag, name in lines])
    return contents


def read(path: Path) -> Contents:
    """All elements of a .msh file, with their physical groups."""
    data, version = _checked(path.read_bytes())
    suits_meshio = version < 3 and b"$ParametricNodes" not in data
    return (_read_with_meshio if suits_meshio else _read_with_gmsh)(path, data)
