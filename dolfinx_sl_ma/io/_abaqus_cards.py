"""The syntax of Abaqus's input files: keyword lines, each followed by its data lines."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import _text

_MAX_DEPTH = 20


class Card(NamedTuple):
    """A keyword and its parameters' names, in lower case and without blanks, and its data lines."""

    keyword: str
    parameters: dict[str, str]
    data: str

    def words(self) -> list[str]:
        """The entries of all data lines, in a row."""
        return [word for line in self.lines() for word in line if word]

    def lines(self) -> list[list[str]]:
        """The entries of each data line."""
        lines = filter(None, map(str.strip, self.data.splitlines()))
        return [[word.replace('"', "").strip() for word in line.split(",")] for line in lines]

    def numbers(self) -> tuple[Any, Any]:
        """The numbers of all data lines, and how many each line has. An empty entry is 0."""
        text = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", self.data)  # Fortran's exponents.
        text = re.sub(r",(?= *,[, ]*[^, \n])", ",0", text).replace(",", " ")
        return _text.numbers(text), _text.words_per_line(text)

    def table(self, width: int) -> Any:
        """The numbers in rows of this width. A row may go on in the next line."""
        numbers, lengths = self.numbers()
        if not np.isin(np.arange(width, len(numbers) + width, width), np.cumsum(lengths)).all():
            raise ValueError(
                f"it is cut off, or a line under *{self.keyword.upper()} does not have {width} "
                "numbers. Export it again"
            )
        return numbers.reshape(-1, width)


def _keyword_line(line: str) -> tuple[str, dict[str, str]]:
    keyword, *entries = re.findall(r'(?:"[^"]*"|[^,])+', line.lstrip(" *")) or [""]
    pairs = (entry.partition("=") for entry in entries)
    parameters = {name.replace(" ", "").lower(): value.strip(' "') for name, _, value in pairs}
    return keyword.replace(" ", "").lower(), parameters


def _included(name: str, folders: list[Path]) -> Path:
    """The file of this name, which may come from a system that ignores the case of letters."""
    written = Path(name.replace("\\", "/"))
    for candidate in (folder / path for path in (written, written.name) for folder in folders):
        if candidate.is_file():
            return candidate
        for file in candidate.parent.glob("*"):
            if file.name.lower() == written.name.lower():
                return file
    raise ValueError(f"the file {name!r} that it includes is missing. Put it beside it")


def _expanded(path: Path, folders: list[Path]) -> str:
    """The text without comments, with each INPUT file in its place."""
    if len(folders) > _MAX_DEPTH:
        raise ValueError(f"{path.name} includes itself")
    if (text := _text.decode(path.read_bytes())) is None:
        raise ValueError(f"{path.name} is not text")
    text, folders = re.sub(r"(?m)^ *\*\*.*\n", "", text), [*folders, path.parent]
    # A keyword line that ends in a comma goes on in the next.
    text = re.sub(
        r"(?m)^ *\*(?:.*,\n(?= *[A-Za-z][^,\n]*=))+", lambda m: m[0].replace("\n", ""), text
    )

    def expand(line: re.Match[str]) -> str:
        keyword, parameters = _keyword_line(line[0])
        if keyword not in ("include", "node", "element") or "input" not in parameters:
            return line[0]
        kept = "" if keyword == "include" else f"{line[0]}\n"
        return kept + _expanded(_included(parameters["input"], folders), folders)

    return re.sub(r"(?m)^ *\*.*", expand, text)


def read_cards(path: Path) -> list[Card]:
    """All cards of a file and of those that it includes, in order."""
    _, *parts = re.split(r"(?m)^ *(\*.*)", _expanded(path, []))
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return [Card(*_keyword_line(line), data) for line, data in pairs]
