"""From the fields and the sets in a mesh file to one tag for each cell or facet."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.arrays import Indices
from ._contents import Block

# The field in which our own readers give the groups, and the value of a cell that is in none.
GROUPS, UNTAGGED = "groups", np.iinfo(np.int64).min
# The formats' own fields for tags, with the value that stands for none.
_OWN_FIELDS = {GROUPS: UNTAGGED, "gmsh:physical": 0, "CellEntityIds": -1, "medit:ref": UNTAGGED}
# Legacy FEniCS gives the largest unsigned integer to what it has not marked.
_UNSET = 2.0**63
_BOOKKEEPING = re.compile(r"^vtk|gmsh:|ghost|^(global|pedigree)?_?(cell|element)?_?ids?$", re.I)
_LIKE_TAGS = re.compile(
    r"tag|mark|material|region|domain|physical|label|group|mat_?id|name_to_read", re.I
)


def is_named_like_tags(name: str) -> bool:
    """Whether a field's name suggests tags."""
    return bool(_LIKE_TAGS.search(name))


def _can_be_tags(name: str, values: Any) -> bool:
    """Whether a field holds 32-bit integers. A field of floats needs a telling name too."""
    if _BOOKKEEPING.search(name) or values.size != len(values) or values.dtype.kind not in "iuf":
        return False
    if values.dtype.kind == "f" and not is_named_like_tags(name):
        return False
    return bool(
        ((values == np.round(values)) & ((np.abs(values) < 2**31) | (values >= _UNSET))).all()
    )


def _as_tags(values: Any) -> Indices:
    is_unset = np.ravel(values) >= _UNSET
    return np.where(is_unset, UNTAGGED, np.where(is_unset, 0, np.ravel(values)).astype(np.int64))


def _tag_field(blocks: Sequence[Block], noun: str, remarks: list[str]) -> str | None:
    """The name of the field that holds the blocks' tags, if any does."""
    fields = [field for block in blocks for field in block.fields.items()]
    names = list(dict.fromkeys(name for name, _ in fields))
    unfit = {name for name, values in fields if not _can_be_tags(name, values)} | {*_OWN_FIELDS}
    fit = [name for name in _OWN_FIELDS if name in names]
    fit += sorted((n for n in names if n not in unfit), key=lambda n: not is_named_like_tags(n))
    if len(fit) > 1:
        remarks.append(
            f"The {noun} tags are the field {fit[0]!r}. Left out {', '.join(map(repr, fit[1:]))}. "
            "To read another field, save the mesh with that one alone."
        )
    return fit[0] if fit else None


def listed_tags(blocks: Sequence[Block], noun: str, remarks: list[str]) -> Indices:
    """A tag or `UNTAGGED` for each row of the blocks. `noun` is "cell" or "facet"."""
    name = _tag_field(blocks, noun, remarks) or GROUPS
    parts = [block.fields.get(name, np.full(len(block.cells), UNTAGGED)) for block in blocks]
    tags = np.concatenate([np.empty(0, np.int64), *map(_as_tags, parts)])
    if len(tags) != sum(len(block.cells) for block in blocks):
        raise ValueError(f"its field {name!r} does not have one value for each cell")
    tags[tags == _OWN_FIELDS.get(name, UNTAGGED)] = UNTAGGED
    if name in ("gmsh:physical", "CellEntityIds"):  # gmsh negates the tag of a reversed curve.
        tags = np.where(tags == UNTAGGED, tags, np.abs(tags))
    if len(huge := tags[np.abs(tags) >= 2**31]):
        raise ValueError(f"its tag {huge[0]} is too large. Tags must be below 2³¹")
    # Medit's format has a number for every cell, which is 0 where nothing was tagged.
    return np.full_like(tags, UNTAGGED) if name == "medit:ref" and not tags.any() else tags


def single_tags(
    entities: Indices, tags: Indices, names: Mapping[int, str], noun: str, remarks: list[str]
) -> tuple[Indices, Indices]:
    """The tagged entities, each once, and their tags. Of several groups the smallest wins.

    Args:
        entities: The number of a cell or a facet for each entry of `tags`.
        tags: As from `listed_tags`.
        names: Those of the tags, for a remark.
        noun: "cell" or "facet".
        remarks: It gets one if groups overlap.
    """
    values, group = np.unique(tags[tags != UNTAGGED], return_inverse=True)
    count = max(len(values), 1)
    entities, group = np.divmod(np.unique(entities[tags != UNTAGGED] * count + group), count)
    order = np.lexsort((np.bincount(group)[group], entities))
    entities, tags = entities[order], values[group[order]]
    wins = np.diff(entities, prepend=-1) > 0
    if not wins.all():
        losers = ", ".join(repr(names.get(tag, tag)) for tag in np.unique(tags[~wins]).tolist())
        remarks.append(
            f"{len(np.unique(entities[~wins]))} {noun}(s) are in several groups, and have the tag "
            f"of the smallest. So these groups lack some: {losers}. Save only the "
            "groups that you need."
        )
    return entities[wins], tags[wins]


def tagged_blocks(
    sets: Mapping[str, Sequence[Block]],
) -> tuple[list[Block], dict[str, tuple[int, int]]]:
    """Number named sets of cells from 1. Return their blocks, and (dimension, value) by name.

    Sets of the same cells share their number.
    """
    blocks, names, numbers = [], {}, dict[bytes, int]()
    for name, members in sets.items():
        if members := [block for block in members if len(block.cells)]:
            key = b"|".join(np.unique(block.cells, axis=0).tobytes() for block in members)
            value = numbers.setdefault(key, len(numbers) + 1)
            names[name] = max(block.shape.dimension for block in members), value
            blocks += [b._replace(fields={GROUPS: np.full(len(b.cells), value)}) for b in members]
    return blocks, names
