"""The nodes and elements of one instance of a part in an Abaqus file, under the file's labels."""

import re
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from .._base.arrays import Floats, Indices
from ._abaqus_cards import Card
from ._contents import Block

AGAIN = "Export it again"
# For each family of element types a pattern, whose group gives the shape and the number of nodes.
_FAMILIES: dict[str, dict[int, tuple[str, int]]] = {
    # Such as C3D4, C3D10M and DC3D8.
    r"(?:C|DCC?|AC|EC|EMC|FC|Q)3D(\d+)": {
        **{n: ("tetrahedron", n) for n in (4, 10)},
        **{n: ("hexahedron", n) for n in (8, 20, 27)},
        **{n: ("prism", n) for n in (6, 15)},
        5: ("pyramid", 5),
    },
    # Such as CPS3, CPE4R, M3D6 and S4.
    r"(?:CPS|CPEG?|(?:C|CG|DCC?|AC)AX|(?:DCC?|AC|EMC)2D|(?:SFM|M|R|F)3D|STRI|D?S)(\d)": {
        **{n: ("triangle", n) for n in (3, 6)},
        **{n: ("quadrilateral", n) for n in (4, 8, 9)},
    },
    # Trusses such as T3D2, and beams such as B31, whose last digit is their order.
    r"(?:(?:T|RB?)[23]D|(?:DCC?|AC)1D|RAX)(\d)": {n: ("line", n) for n in (2, 3)},
    r"(?:(?:B|PIPE)[23]|[SM]AX)(\d)": {1: ("line", 2), 2: ("line", 3), 3: ("line", 2)},
}
# Masses, springs and the like are no part of a mesh.
_NOT_CELLS = re.compile("MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|GAP|DCOUP|JOINT|CONN")


class _Elements(NamedTuple):
    """The elements of one card, with the file's labels for them and for their nodes."""

    kind: str
    labels: Indices
    nodes: Indices


def _integers(numbers: Any) -> Indices:
    if len(wrong := numbers[~(np.abs(numbers) < 2**53) | (numbers != np.round(numbers))]):
        raise ValueError(f"the label {wrong[0]:g} is mistyped: it is not a whole number")
    return numbers.astype(np.int64)


def element_type(name: str) -> tuple[str, int] | None:
    """The shape and the number of nodes of a type of element, if it is known."""
    for pattern, shapes in _FAMILIES.items():
        if (found := re.match(pattern, name.upper())) and int(found[1]) in shapes:
            return shapes[int(found[1])]
    return None


class Instance:
    """A part in its place, or what a file defines outside all parts.

    Attributes:
        name: As the file spells it, or "" outside the parts.
    """

    def __init__(self, placement: Card | None = None) -> None:
        """`placement` is the *INSTANCE card."""
        self._placement, self.name = placement, placement.parameters["name"] if placement else ""
        self._nodes, self._labels = [np.empty((0, 4))], [np.empty(0, np.int64)]
        self._elements: list[_Elements] = []

    def add_nodes(self, card: Card) -> None:
        """Read a *NODE card. Coordinates that are left out are 0."""
        if card.parameters.get("system", "R").upper() != "R":
            raise ValueError("its nodes are not in Cartesian coordinates. Export it from Abaqus")
        numbers, lengths = card.numbers()
        if (lengths < 3).any():
            raise ValueError(f"it is cut off, or a node has fewer than two coordinates. {AGAIN}")
        if not np.isin(lengths, (3, 4, 7)).all():  # A shell's normal may follow.
            raise ValueError("a node has a mistyped number: decimals need a point, and not a comma")
        index = np.minimum((np.cumsum(lengths) - lengths)[:, None] + np.arange(4), len(numbers) - 1)
        self._nodes.append(np.where(np.arange(4) < lengths[:, None], numbers[index], 0))

    def add_elements(self, card: Card) -> Indices:
        """Read an *ELEMENT card, and return its labels."""
        name = card.parameters.get("type", "").upper()
        if _NOT_CELLS.match(name):
            self._labels.append(np.array([line[0] for line in card.lines()], np.int64))
        elif known := element_type(name):
            table = _integers(card.table(1 + known[1]))
            self._elements.append(_Elements(known[0], table[:, 0], table[:, 1:]))
            self._labels.append(table[:, 0])
        else:
            raise ValueError(f"it has elements of the unknown type {name!r}. Export plain ones")
        return self._labels[-1]

    def missing(self, labels: Indices) -> Indices:
        """Those of the labels that no element has."""
        return labels[~np.isin(labels, np.concatenate(self._labels))]

    def points(self) -> Floats:
        """The nodes in their place. An instance is first shifted, and then turned about an axis."""
        points = np.concatenate(self._nodes)[:, 1:]
        numbers = self._placement.numbers()[0] if self._placement else np.empty(0)
        if len(numbers) not in (0, 3, 10):
            raise ValueError(f"the position of an *INSTANCE is incomplete. {AGAIN}")
        if len(numbers):
            points = points + numbers[:3]
        if len(numbers) == 10:
            origin, axis = numbers[3:6], numbers[6:9] - numbers[3:6]
            turn = Rotation.from_rotvec(numbers[9] * axis / np.linalg.norm(axis), degrees=True)
            points = origin + turn.apply(points - origin)
        return points

    def blocks(self, start: int, labels: Indices | None = None) -> list[Block]:
        """The elements with these labels, or all. The instance's nodes count from `start`."""
        known = _integers(np.concatenate(self._nodes)[:, 0])
        order, blocks = np.argsort(known), []
        if len(twice := known[order][1:][np.diff(known[order]) == 0]):
            _, first, which = np.unique(known, return_index=True, return_inverse=True)
            if not np.array_equal(self.points(), self.points()[first[which]]):
                raise ValueError(f"it puts a node, such as {twice[0]}, in two places. {AGAIN}")
        for kind, own, nodes in self._elements:
            nodes = nodes if labels is None else nodes[np.isin(own, labels)]
            if len(missing := nodes[~np.isin(nodes, known)]):
                raise ValueError(f"it lacks a node: an element names {missing[0]}. {AGAIN}")
            blocks.append(Block(kind, start + order[np.searchsorted(known[order], nodes)]))
        return blocks
