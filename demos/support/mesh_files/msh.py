"""gmsh's own format, read by gmsh: meshio fails on files with parametric nodes or partitions."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from . import text
from .pieces import Piece

_CHILD = Path(__file__).with_name("msh_child.py")
# The nodes of triangles and tetrahedra of the first two orders, by gmsh's number for their type.
_NODES_OF_TYPE = {2: 3, 4: 4, 9: 6, 11: 10}
_AGAIN = "Export it again"


def _section(content: str, name: str) -> tuple[Any, Any]:
    """The numbers in a section, and how many are in each line."""
    found = re.search(rf"^ *\$(?:Parametric)?{name}$(.*?)^ *\$End", content, re.S | re.M)
    if not found or not found[1].strip():
        raise ValueError(f"its section ${name} is missing or cut off. {_AGAIN}")
    first_line = content.count("\n", 0, found.start()) + 1
    return text.numbers(found[1], first_line), text.words_per_line(found[1])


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


def _checked(data: bytes) -> bytes:
    """The file as gmsh needs it."""
    binary = re.match(rb"\$MeshFormat\s+\S+\s+1\s", data)
    if binary and b"$EndElements" not in data:
        raise ValueError(f"it is cut off before the end of its elements. {_AGAIN}")
    if binary:
        return data
    content = text.decode(data) or ""
    # gmsh would run any other file as a script.
    header = re.match(
        r"\s*(\$Comments.*?\$EndComments\s*)*\$MeshFormat\s+(\d(\.\d)?)", content, re.S
    )
    if not header:
        raise ValueError("it does not begin with $MeshFormat. Export it as MSH 2.2 or 4.1")
    _check_text(content, float(header[2]))
    return re.sub(r"\n\s+", "\n", content.lstrip()).encode()


def read(path: Path, remarks: list[str]) -> list[Piece]:
    """All elements, whatever the version and the physical groups."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "mesh.msh"), Path(folder, "arrays.npz")
        source.write_bytes(_checked(path.read_bytes()))
        # Without -P this folder's modules would hide others of their names.
        command = [sys.executable, "-P", _CHILD, source, target]
        run = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if error := re.search(r"^Error *: (.*)", run.stderr, re.M):
            cause = error[1].replace(str(source), path.name)
            raise ValueError(f"{cause}. If it is damaged, export it again")
        if run.returncode:
            raise ValueError(f"gmsh crashed on it, as it does if a node is missing. {_AGAIN}")
        with np.load(target) as stored:
            blocks = dict(stored)
    tags, points = blocks.pop("tags"), blocks.pop("points")
    order = np.argsort(tags)
    cells = [(kind, np.searchsorted(tags[order], named)) for kind, named in blocks.items()]
    return [Piece(points[order], cells)]
