"""Abaqus's input files: the instances of parts, and the sets and surfaces that become tags.

meshio's reader stops at a comment or an *INCLUDE among the elements, and keeps only one *NODE card.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.arrays import Indices
from ._abaqus_cards import Card, read_cards
from ._abaqus_instance import AGAIN, Instance, element_type
from ._contents import Block, Contents, Piece
from ._tags import tagged_blocks

# These make or move nodes or elements.
_REFUSED = ("elgen", "elcopy", "ngen", "nfill", "ncopy", "nmap", "import", "system")
# The corners of the sides S1, S2 and so on.
_SIDES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 1, 2), (0, 1, 3), (1, 2, 3), (0, 2, 3)],
}


class _Members(NamedTuple):
    """Some elements of one instance. In a surface, `side` says which of their facets is meant."""

    instance: Instance
    labels: Indices
    side: str = ""


@dataclass
class _Group:
    """An element set or a surface. Each instance has names of its own for both kinds."""

    owner: Instance
    kind: str
    name: str
    is_tag: bool
    members: list[_Members] = field(default_factory=list)


def _sides(block: Block, side: str) -> Block:
    """The facets that a surface names by "S1", "E2" or the like. For other names, the cells."""
    found, sides = re.fullmatch(r"[SE](\d)", side.upper()), _SIDES.get(block.kind)
    if not (found and sides and len(block.cells)):
        return block
    if not 1 <= int(found[1]) <= len(sides):
        raise ValueError(f"a surface names the side {side} of a {block.kind}, which has none such")
    kind = "triangle" if block.kind == "tetrahedron" else "line"
    return Block(kind, block.cells[:, sides[int(found[1]) - 1]])


class _Model:
    """The instances of a file and their groups. Names are looked up in lower case."""

    def __init__(self, cards: list[Card]) -> None:
        self._remarks: list[str] = []
        self._instances, self._groups = {"": Instance()}, dict[tuple[Instance, str, str], _Group]()
        # gmsh names a set after each geometric entity. Its physical groups then matter more.
        has_sets = any(card.keyword == "elset" for card in cards)
        self._hidden = re.compile(r"(Line|Surface|Volume)\d+" if has_sets else "")
        current = self._instances[""]
        for card in _with_instances_expanded(cards, self._remarks):
            if card.keyword == "instance":
                name = card.parameters.setdefault("name", f"{len(self._instances)}")
                if name.lower() in self._instances:
                    raise ValueError(f"it has two instances named {name!r}. Rename one")
                current = self._instances[name.lower()] = Instance(card)
            elif card.keyword == "endinstance":
                current = self._instances[""]
            else:
                self._read(card, current)

    def _read(self, card: Card, owner: Instance) -> None:
        keyword, parameters = card.keyword, card.parameters
        if keyword in _REFUSED and (keyword != "system" or card.words()):
            raise ValueError(
                f"it uses *{keyword.upper()}, which only Abaqus can evaluate. Import it into "
                "Abaqus/CAE, and write it out again"
            )
        if keyword == "node":
            owner.add_nodes(card)
        elif keyword == "element":
            self._add_to_set(card, owner, [_Members(owner, owner.add_elements(card))])
        elif keyword == "elset":
            name = parameters.get("instance", owner.name)
            if name.lower() not in self._instances:
                raise ValueError(f"a set names the instance {name!r}, which is missing. {AGAIN}")
            self._add_to_set(card, owner, self._set_members(card, self._instances[name.lower()]))
        elif keyword == "surface" and parameters.get("type", "element").lower() == "element":
            self._add_surface(card, owner)
        elif keyword.endswith("section"):  # CAE hides the set of a material that was picked.
            if group := self._groups.get((owner, "set", parameters.get("elset", "").lower())):
                group.is_tag = True
        elif element_type(parameters.get("type", "")):
            raise ValueError(f"*{keyword.upper()} has a type of element. Write *ELEMENT")

    def _group(self, owner: Instance, kind: str, name: str, is_tag: bool) -> _Group:
        return self._groups.setdefault(
            (owner, kind, name.lower()), _Group(owner, kind, name, is_tag)
        )

    def _add_to_set(self, card: Card, owner: Instance, members: list[_Members]) -> None:
        if name := card.parameters.get("elset"):
            is_hidden = card.keyword == "element" and self._hidden.fullmatch(name)
            is_tag = not (is_hidden or "internal" in card.parameters)
            self._group(owner, "set", name, is_tag).members += members

    def _add_surface(self, card: Card, owner: Instance) -> None:
        group = self._group(owner, "surface", card.parameters.get("name", ""), True)
        for word, side, *_ in ([*line, ""] for line in card.lines()):
            if side:
                group.members += [found._replace(side=side) for found in self._named(word, owner)]
            else:
                self._remarks.append(f"The surface {group.name!r} names no sides, and has no tag.")

    def _set_members(self, card: Card, instance: Instance) -> list[_Members]:
        if "generate" in card.parameters:
            ranges = [[int(word) for word in line if word] for line in card.lines()]
            if any(len(numbers) < 2 for numbers in ranges):
                raise ValueError(f"a set's range lacks its last label. {AGAIN}")
            steps = ([*numbers, 1][:3] for numbers in ranges)
            return [_Members(instance, np.arange(a, b + 1, step or 1)) for a, b, step in steps]
        words = card.words()
        labels = np.array([word for word in words if word.isdigit()], np.int64)
        named = (self._named(word, instance) for word in words if not word.isdigit())
        return [_Members(instance, labels), *(found for members in named for found in members)]

    def _named(self, word: str, instance: Instance) -> list[_Members]:
        """The elements that a label or a set's name stands for, perhaps after an instance's."""
        prefix, _, rest = word.lower().rpartition(".")
        if prefix and prefix in self._instances:
            instance, word = self._instances[prefix], rest
        if word.isdigit():
            return [_Members(instance, np.array([int(word)]))]
        if (group := self._groups.get((instance, "set", word.lower()))) is None:
            raise ValueError(f"it names the element set {word!r}, which is missing. {AGAIN}")
        return list(group.members)

    def _blocks(self, group: _Group, starts: dict[Instance, int]) -> list[Block]:
        joined: dict[tuple[Instance, str], list[Indices]] = {}
        for instance, labels, side in group.members:
            joined.setdefault((instance, side), []).append(labels)
        blocks = []
        for (instance, side), parts in joined.items():
            if len(missing := instance.missing(labels := np.concatenate(parts))):
                self._remarks.append(
                    f"The {group.kind} {group.name!r} names {len(missing)} element(s) that are "
                    f"missing, such as {missing[0]}. Is the file cut off?"
                )
            blocks += [_sides(block, side) for block in instance.blocks(starts[instance], labels)]
        return blocks

    def contents(self) -> Contents:
        """One piece, in which the groups are numbered from 1."""
        instances = list(self._instances.values())
        points = [instance.points() for instance in instances]
        starts = dict(zip(instances, np.cumsum([0, *map(len, points)]).tolist(), strict=False))
        blocks = [block for instance in instances for block in instance.blocks(starts[instance])]
        groups = [group for group in self._groups.values() if group.is_tag]
        sets = {_full_name(group, groups): self._blocks(group, starts) for group in groups}
        tagged, names = tagged_blocks(sets)
        return Contents([Piece(np.concatenate(points), blocks + tagged)], names, self._remarks)


def _full_name(group: _Group, groups: list[_Group]) -> str:
    """A group's name, with its instance's before it and its kind after it if those are needed."""
    others = [g for g in groups if g.name.lower() == group.name.lower() and g is not group]
    has_prefix = group.owner.name and any(g.owner is not group.owner for g in others)
    has_suffix = group.kind == "surface" and any(g.owner is group.owner for g in others)
    return f"{group.owner.name}." * bool(has_prefix) + group.name + " (surface)" * has_suffix


def _with_instances_expanded(cards: list[Card], remarks: list[str]) -> list[Card]:
    """The cards, with those of a part after each of its instances. Without any, a part is one."""
    counts, parts, used = Counter(card.keyword for card in cards), dict[str, list[Card]](), set()
    for keyword in ("part", "instance", "assembly"):
        if counts[keyword] > counts[f"end{keyword}"]:
            raise ValueError(f"it is cut off: an *END {keyword.upper()} is missing. {AGAIN}")
    result = current = list[Card]()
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
            used.add(name)
        else:
            current.append(card)
    remarks += [
        f"Left out the part {name!r}, which has no instance." for name in parts.keys() - used
    ]
    return result


def read(path: Path) -> Contents:
    """The mesh in an .inp file."""
    return _Model(read_cards(path)).contents()
