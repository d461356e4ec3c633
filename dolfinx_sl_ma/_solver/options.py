"""One problem's PETSc options, kept out of the global database except while PETSc reads them."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

from petsc4py import PETSc


def _is_option(word: str) -> bool:
    return word.startswith("-") and word.lstrip("-")[:1].isalpha() and word != "-inf"


class Options:
    """The options under one prefix. The dictionary overrides the command line, as in DOLFINx."""

    def __init__(self, prefix: str, options: Mapping[str, Any]) -> None:
        self.prefix = prefix
        # PETSc only sees the command line if the program passed it to petsc4py.init.
        self._options: dict[str, Any] = {
            word[1:]: None if _is_option(following) else following
            for word, following in pairwise([*sys.argv[1:], "-end"])
            if word.startswith(f"-{prefix}") and _is_option(word)
        }
        self._options |= {prefix + key.lstrip("-"): value for key, value in options.items()}

    @contextmanager
    def inserted(self) -> Iterator[None]:
        """Lend the options to the database. Nested solvers read theirs only when they first run."""
        database = PETSc.Options()
        before = {key: database.getString(key) for key in self._options if database.hasName(key)}
        try:
            for key, value in self._options.items():
                database[key] = value
            yield
        finally:
            for key in self._options:
                del database[key]
            for key, value in before.items():
                database[key] = value or None
