"""Text as editors and other systems save it."""

import codecs
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_A_NUMBER = re.compile(r"(?<!\S)(?![-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?!\S))\S+", re.ASCII)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if re.match(rb"([^\0]\0){4}", data):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){4}", data) else "utf-8-sig"


def decode(data: bytes) -> str | None:
    """The text, with plain spaces and line ends. None if the data is binary."""
    try:
        text = data.decode(encoding := _encoding(data))
    except UnicodeDecodeError:  # Only names and comments can hold letters that this garbles.
        text = data.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    if "\0" in text:
        return None
    text = re.sub(r"[\t\xa0]", " ", re.sub(r"\r+\n|\r", "\n", text))
    return re.sub(r" +\n", "\n", text).rstrip("\x1a \n") + "\n"


def without_declaration(text: str) -> str:
    """XML without its declaration, which may name an encoding that the file has since lost."""
    return re.sub(r"^\s*<\?xml.*?\?>", "", text)


def xml(path: Path) -> ElementTree.Element:
    """The root of an XML file."""
    try:
        return ElementTree.fromstring(without_declaration(decode(path.read_bytes()) or ""))
    except ElementTree.ParseError as error:
        raise ValueError(f"it is cut off, or is not XML ({error})") from None


def numbers(text: str, first_line: int | None = None) -> Any:
    """The numbers in a text. An error names the line, if the number of the first is given."""
    try:
        return np.array(text.split(), np.float64)
    except ValueError:
        word = _NOT_A_NUMBER.search(text)
        assert word is not None
        lines_before = text.count("\n", 0, word.start())
        where = "" if first_line is None else f" in line {first_line + lines_before}"
        raise ValueError(f"{word[0][:40]!r}{where} is not a number") from None


def words_per_line(text: str) -> Any:
    """The number of words in each line that has any."""
    codes = np.frombuffer(b"\n" + text.encode(), np.uint8)
    starts = np.flatnonzero((codes[:-1] <= ord(" ")) & (codes[1:] > ord(" ")))
    lines = np.searchsorted(np.flatnonzero(codes == ord("\n")), starts, side="right")
    return np.unique(lines, return_counts=True)[1]
