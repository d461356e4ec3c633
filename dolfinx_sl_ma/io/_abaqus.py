"""Abaqus's input files: nodes, elements, their sets and surfaces, and instances of parts.

meshio's reader stops at a comment or an *INCLUDE among the elements, and keeps only one *NODE card.
"""

import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from .._base.arrays import Floats, Indices
from ._abaqus_cards import Card, read_cards
from ._contents import Block, Contents, Piece
from ._tags import tagged_blocks

# A pattern for each family of element types, whose group gives the shape and the number of nodes.
_FAMILIES: dict[str, dict[int, tuple[str, int]]] = {
    r"(?:C|DCC?|AC|EC|EMC|FC|Q)3D(\d+)": {
        **{n: ("tetrahedron", n) for n in (4, 10)},
        **{n: ("hexahedron", n) for n in (8, 20, 27)},
        **{n: ("prism", n) for n in (6, 15)},
        5: ("pyramid", 5),
    },
    r"(?:CPS|CPEG?|(?:C|CG|DCC?|AC)AX|(?:DCC?|AC|EMC)2D|(?:SFM|M|R|F)3D|STRI|D?S)(\d)": {
        **{n: ("triangle", n) for n in (3, 6)},
        **{n: ("quadrilateral", n) for n in (4, 8, 9)},
    },
    r"(?:(?:T|RB?|CONN)[23]D|(?:DCC?|AC)1D|RAX)(\d)": {n: ("line", n) for n in (2, 3)},
    r"(?:(?:B|PIPE)[23]|[SM]AX)(\d)": {1: ("line", 2), 2: ("line", 3), 3: ("line", 2)},
}
# Masses, springs and the like are no part of a mesh.
_NOT_CELLS = re.compile("MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|GAP|DCOUP|JOINT")
# These make or move nodes or elements.
_REFUSED = ("elgen", "elcopy", "ngen", "nfill", "ncopy", "nmap", "import", "system")
_SIDES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 1, 2), (0, 1, 3), (1, 2, 3), (0, 2, 3)],
}
_AGAIN = "Export it again"


class _Elements(NamedTuple):
    """Those of one card, with the file's labels for them and for their nodes."""

    kind: str
    labels: Indices
    nodes: Indices


def _integers(numbers: Any) -> Indices:
    if len(wrong := numbers[~(np.abs(numbers) < 2**53) | (numbers != np.round(numbers))]):
        raise ValueError(f"the label {wrong[0]:g} is mistyped: it is not a whole number")
    return numbers.astype(np.int64)


def _element_type(name: str) -> tuple[str, int]:
    for pattern, shapes in _FAMILIES.items():
        if (found := re.match(pattern, name)) and int(found[1]) in shapes:
            return shapes[int(found[1])]
    raise ValueError(f"it has elements of the unknown type {name!r}. Export it with plain ones")


def _nodes(card: Card) -> Floats:
    """A row of the label and three coordinates for each node. Those that are left out are 0."""
    if card.parameters.get("system", "R").upper() != "R":
        raise ValueError("its nodes are not in Cartesian coordinates. Export it from Abaqus/CAE")
    numbers, lengths = card.numbers()
    if (lengths < 3).any():
        raise ValueError(f"it is cut off, or a node has fewer than two coordinates. {_AGAIN}")
    if not np.isin(lengths, (3, 4, 7)).all():  # A shell's normal may follow.
        raise ValueError("a node has a mistyped number: decimals need a point, and not a comma")
    index = np.minimum((np.cumsum(lengths) - lengths)[:, None] + np.arange(4), len(numbers) - 1)
    return np.where(np.arange(4) < lengths[:, None], numbers[index], 0)


class _Instance:
    """A part in its place, or what a file defines outside all parts. Labels count within it.

    Attributes:
        sets: The members of each element set by its name in lower case: instances, with labels.
    """

    def __init__(self, placement: Card | None = None) -> None:
        self._placement = placement
        self._nodes = [np.empty((0, 4))]
        self._elements: list[_Elements] = []
        self.sets: dict[str, list[tuple[_Instance, Indices]]] = {}

    def add_nodes(self, card: Card) -> None:
        """Read a *NODE card."""
        self._nodes.append(_nodes(card))

    def add_elements(self, card: Card) -> Indices:
        """Read an *ELEMENT card, and return its labels."""
        name = card.parameters.get("type", "").upper()
        if _NOT_CELLS.match(name):
            return np.empty(0, np.int64)
        kind, count = _element_type(name)
        table = _integers(card.table(1 + count))
        self._elements.append(_Elements(kind, table[:, 0], table[:, 1:]))
        return table[:, 0]

    def points(self) -> Floats:
        """The nodes in their place. An instance is first shifted, and then turned about an axis."""
        points = np.concatenate(self._nodes)[:, 1:]
        numbers = self._placement.numbers()[0] if self._placement else np.empty(0)
        if len(numbers) not in (0, 3, 10):
            raise ValueError(f"the position of an *INSTANCE is incomplete. {_AGAIN}")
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
                raise ValueError(f"it puts a node, such as {twice[0]}, in two places. {_AGAIN}")
        for kind, own, nodes in self._elements:
            nodes = nodes if labels is None else nodes[np.isin(own, labels)]
            if len(missing := nodes[~np.isin(nodes, known)]):
                raise ValueError(f"it lacks a node: an element names {missing[0]}. {_AGAIN}")
            blocks.append(Block(kind, start + order[np.searchsorted(known[order], nodes)]))
        return blocks


def _sides(block: Block, side: str) -> Block:
    """The facets that a surface names by "S1", "E2" or the like. For other names, the cells."""
    sides, found = _SIDES.get(block.kind), re.fullmatch(r"[SE](\d)", side.upper())
    if not (sides and found and 1 <= int(found[1]) <= len(sides) and len(block.cells)):
        return block._replace(cells=block.cells[:0]) if found else block
    kind = "triangle" if block.kind == "tetrahedron" else "line"
    return Block(kind, block.cells[:, sides[int(found[1]) - 1]])


class _Model:
    """The instances of a file, and its named groups of elements or of their sides."""

    def __init__(self, cards: list[Card]) -> None:
        self._instances = {"": _Instance()}
        # The name as first written, and the members, by the name in lower case.
        self._groups: dict[str, tuple[str, list[tuple[_Instance, Indices, str]]]] = {}
        self._remarks: list[str] = []
        # gmsh names a set after each geometric entity. Its physical groups then matter more.
        has_sets = any(card.keyword == "elset" for card in cards)
        self._hidden = re.compile(r"(Line|Surface|Volume)\d+" if has_sets else "")
        current = self._instances[""]
        for card in _with_instances_expanded(cards):
            if card.keyword == "instance":
                name = card.parameters.get("name", "").lower() or f" {len(self._instances)}"
                current = self._instances[name] = _Instance(card)
            elif card.keyword == "endinstance":
                current = self._instances[""]
            else:
                self._read(card, current)

    def _read(self, card: Card, instance: _Instance) -> None:
        keyword, parameters = card.keyword, card.parameters
        if keyword in _REFUSED and (keyword != "system" or card.words()):
            raise ValueError(
                f"it uses *{keyword.upper()}, which only Abaqus can evaluate. Import it into "
                "Abaqus/CAE, and write it out again"
            )
        if keyword == "node":
            instance.add_nodes(card)
        elif keyword == "element":
            self._add_to_set(card, instance, [(instance, instance.add_elements(card))])
        elif keyword == "elset":
            source = self._instances.get(parameters.get("instance", "").lower() or "?", instance)
            self._add_to_set(card, instance, self._set_members(card, source))
        elif keyword == "surface" and parameters.get("type", "element").lower() == "element":
            name = parameters.get("name", "")
            for word, side, *_ in ([*line, ""] for line in card.lines()):
                if not side:
                    self._remarks.append(f"The surface {name!r} names no sides, and has no tag.")
                    continue
                members = [(*member, side) for member in self._named(word, instance)]
                self._groups.setdefault(name.lower(), (name, []))[1].extend(members)

    def _set_members(self, card: Card, instance: _Instance) -> list[tuple[_Instance, Indices]]:
        if "generate" in card.parameters:
            ranges = ([int(word) for word in line if word] + [1] for line in card.lines())
            return [(instance, np.arange(a, b + 1, step or 1)) for a, b, step, *_ in ranges]
        words = card.words()
        labels = np.array([word for word in words if word.isdigit()], np.int64)
        named = (self._named(word, instance) for word in words if not word.isdigit())
        return [(instance, labels), *(member for members in named for member in members)]

    def _named(self, word: str, instance: _Instance) -> list[tuple[_Instance, Indices]]:
        """The elements that a label or a set's name stands for, perhaps after an instance's."""
        prefix, _, rest = word.lower().rpartition(".")
        if prefix and prefix in self._instances:
            instance, word = self._instances[prefix], rest
        if word.isdigit():
            return [(instance, np.array([int(word)]))]
        if word.lower() not in instance.sets:
            raise ValueError(f"it names the element set {word!r}, which is missing. {_AGAIN}")
        return instance.sets[word.lower()]

    def _add_to_set(
        self, card: Card, owner: _Instance, members: list[tuple[_Instance, Indices]]
    ) -> None:
        if not (name := card.parameters.get("elset")):
            return
        owner.sets[name.lower()] = owner.sets.get(name.lower(), []) + members
        is_hidden = card.keyword == "element" and self._hidden.fullmatch(name)
        if not (is_hidden or "internal" in card.parameters):
            self._groups.setdefault(name.lower(), (name, []))[1].extend((*m, "") for m in members)

    def contents(self) -> Contents:
        """One piece, in which the groups are numbered from 1."""
        instances = list(self._instances.values())
        points = [instance.points() for instance in instances]
        starts = dict(zip(instances, np.cumsum([0, *map(len, points)]).tolist(), strict=False))
        blocks = [block for instance in instances for block in instance.blocks(starts[instance])]
        sets = {}
        for name, members in self._groups.values():
            labels: dict[tuple[_Instance, str], list[Indices]] = {}
            for instance, some, side in members:
                labels.setdefault((instance, side), []).append(some)
            sets[name] = [
                _sides(block, side)
                for (instance, side), parts in labels.items()
                for block in instance.blocks(starts[instance], np.concatenate(parts))
            ]
        tagged, names = tagged_blocks(sets)
        return Contents([Piece(np.concatenate(points), blocks + tagged)], names, self._remarks)


def _with_instances_expanded(cards: list[Card]) -> list[Card]:
    """The cards, with those of a part after each of its instances. Without any, a part is one."""
    parts: dict[str, list[Card]] = {}
    result = current = list[Card]()
    counts = Counter(card.keyword for card in cards)
    if counts["part"] > counts["endpart"]:
        raise ValueError(f"it is cut off: an *END PART is missing. {_AGAIN}")
    for card in cards:
        name = card.parameters.get("part" if card.keyword == "instance" else "name", "").lower()
        if card.keyword == "part" and counts["instance"]:
            current = parts[name] = []
        elif card.keyword == "part":
            result.append(Card("instance", card.parameters, ""))
        elif card.keyword == "endpart":
            current = result
            result.append(Card("endinstance", {}, ""))
        elif card.keyword == "instance":
            if name not in parts:
                raise ValueError(f"it has an instance of the part {name!r}, which is missing")
            result += [card, *parts[name]]
        else:
            current.append(card)
    return result


def read(path: Path) -> Contents:
    """The mesh in an .inp file."""
    return _Model(read_cards(path)).contents()
