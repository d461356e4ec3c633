"""The XML of an XDMF file: its references and includes, and the arrays that its items point to."""

import re
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from .._base.extras import import_extra
from . import _text

_INCLUDE = re.compile(r"\{.*XInclude\}include")
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_MAX_DEPTH = 20


def attribute(element: Element, *names: str, default: str = "") -> str:
    """The first of these attributes that an element has, in any case of letters."""
    given = {key.lower(): value.strip() for key, value in element.items()}
    return next((given[name.lower()] for name in names if name.lower() in given), default)


def integer(element: Element, name: str) -> int:
    """An attribute that is a number, or 0 if it is not given."""
    return int(_text.numbers(attribute(element, name) or "0")[0])


def _at(root: Element, xpath: str) -> list[Element]:
    """The elements at an XPath, or none if it has more than ElementTree understands."""
    top = Element("top")
    top.append(root)
    try:
        return top.findall(f".{xpath.strip()}")
    except (SyntaxError, KeyError, TypeError):
        return []


class Document:
    """An XDMF file."""

    def __init__(self, path: Path) -> None:
        self._path, self.root = path, _text.xml(path)
        self._arrays: dict[Element, Any] = {}
        self._includes: dict[str, Element] = {}

    def _followed(self, element: Element) -> Element:
        """What the element refers to, or else itself."""
        for _ in range(_MAX_DEPTH):
            if not (reference := attribute(element, "Reference")):
                return element
            xpath = (element.text or "") if reference == "XML" else reference
            if not (found := _at(self.root, xpath)):
                raise ValueError(f"it refers to {xpath.strip()}, which is not in it")
            element = found[0]
        raise ValueError("its references go round in a circle")

    def _included(self, include: Element) -> list[Element]:
        root, name = self.root, include.get("href")
        if name and Path(name).name != self._path.name:
            if name not in self._includes:
                self._includes[name] = _text.xml(self._data_file(name))
            root = self._includes[name]
        if not (pointer := include.get("xpointer")):
            return [root]
        if steps := re.fullmatch(r"element\(/1((?:/\d+)*)\)", pointer):
            for step in steps[1].split("/")[1:]:
                root = [*root[int(step) - 1 :], Element("nothing")][0]
            return [root]
        if not (xpath := re.fullmatch(r"xpointer\((.*)\)", pointer)):
            return []
        # So DOLFINx and meshio lend a function the mesh of another grid.
        if both := re.fullmatch(r"(.*)\*\[self::Topology or self::Geometry]", xpath[1]):
            return _at(root, f"{both[1]}Topology") + _at(root, f"{both[1]}Geometry")
        return _at(root, xpath[1])

    def children(self, parent: Element, tag: str) -> list[Element]:
        """Those with this tag, also if they are included from elsewhere."""
        found = []
        for child in parent:
            members = self._included(child) if _INCLUDE.match(child.tag) else [child]
            # Elsewhere it can only lend a grid the cells of another, so none are lost.
            is_list = (
                parent.tag == "Domain" or "collection" in attribute(parent, "GridType").lower()
            )
            if is_list and not members:
                raise ValueError(f"its include {child.attrib} cannot be followed. Save it plainly")
            found += members
        return [self._followed(element) for element in found if element.tag == tag]

    def _data_file(self, name: str) -> Path:
        """The name may date from before the files were copied, or renamed together."""
        written = PureWindowsPath(name)
        names = [written.as_posix(), written.name]
        names += [f"{self._path.stem}.h5"] * (written.suffix == ".h5")
        folders = self._path.parent, self._path.resolve().parent
        for candidate in (folder / name for name in names for folder in folders):
            if candidate.is_file():
                return candidate
        raise ValueError(f"its data file {name} is missing. Put it beside the XDMF file")

    def _hdf5(self, address: str) -> Any:
        h5py = import_extra("h5py", f"Reading {self._path.name}")
        name, _, dataset = address.rpartition(":")
        try:
            with h5py.File(self._data_file(name.strip()), "r", locking=False) as file:
                return file[dataset.strip()][()]
        except (OSError, KeyError, TypeError) as error:
            raise ValueError(f"its data {address} is damaged or missing ({error})") from None

    def _binary(self, item: Element, name: str, count: int) -> Any:
        kind = attribute(item, "NumberType", "DataType", default="Float").lower()
        order = {"big": ">", "little": "<"}.get(attribute(item, "Endian").lower(), "=")
        size = "1" if "char" in kind else attribute(item, "Precision", default="4")
        dtype, offset = f"{order}{_KINDS.get(kind, 'f')}{size}", integer(item, "Seek")
        return np.fromfile(self._data_file(name), dtype, count, offset=offset)

    def _read(self, item: Element) -> Any:
        form, content = attribute(item, "Format", default="XML").upper(), (item.text or "").strip()
        if len(item) or form not in ("XML", "HDF", "BINARY"):
            raise ValueError("its arrays are computed, or in an unknown format. Save them plainly")
        shape = _text.numbers(attribute(item, "Dimensions"))
        count = int(shape.prod()) if len(shape) else -1
        if form == "XML":
            values = _text.numbers(content)
            # DOLFINx does not say that its tags are integers.
            is_float = attribute(item, "NumberType", "DataType").lower() == "float"
            if not is_float and not re.search(r"[.eEnN]", content):
                is_huge = values.max(initial=0) >= 2**63
                values = np.minimum(values, 2.0**63).astype(np.uint64 if is_huge else np.int64)
        else:
            values = self._hdf5(content) if form == "HDF" else self._binary(item, content, count)
        if count not in (-1, values.size):
            raise ValueError(
                f"an array should have {count} numbers, but has {values.size}. It is cut off, or "
                "its Dimensions are wrong"
            )
        return values.ravel()

    def arrays(self, parent: Element) -> list[Any]:
        """The numbers of each DataItem in an element, in a row."""
        items = self.children(parent, "DataItem")
        self._arrays |= {item: self._read(item) for item in items if item not in self._arrays}
        return [self._arrays[item] for item in items]
