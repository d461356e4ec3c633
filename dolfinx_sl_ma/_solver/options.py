"""One problem's PETSc options, kept out of the global database except while PETSc reads them."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from itertools import pairwise
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from .._base.parallel import warn_everywhere

_ABSENT = object()
_STEMS = ("snes_", "ksp_", "pc_", "mat_", "sub_", "npc_", "fine_", "coarse_", "high_order_")
# PETSc reads these once, when it starts, and without a prefix.
_GLOBAL = ("log_", "options_", "info", "help", "malloc_", "memory_view", "on_error_", "fp_trap")


def _is_option(word: str) -> bool:
    return word.startswith("-") and word.lstrip("-")[:1].isalpha() and word != "-inf"


def _database() -> dict[str, Any]:
    """All options in PETSc's database, in lower case. This does not mark them as used."""
    return {key.lower(): value for key, value in PETSc.Options().getAll().items()}


def _was_used(key: str) -> bool:
    database = PETSc.Options()
    return bool(database.used(key)) if hasattr(database, "used") else True  # Since PETSc 3.23.


@contextmanager
def _changed_database(changes: Mapping[str, Any]) -> Iterator[None]:
    """Set or hide entries for the length of a block."""
    database, present = PETSc.Options(), _database()
    before = {key: database.getString(key) for key in changes if key in present}
    try:
        for key, value in changes.items():
            del database[key]
            if value is not _ABSENT:
                database[key] = value
        yield
    finally:
        for key in changes:
            del database[key]
        for key, value in before.items():
            database[key] = value or None
            database.hasName(key)  # It has been dealt with, so -options_left must not list it.


def preferring(prefix: str, values: Mapping[str, Any]) -> AbstractContextManager[None]:
    """For the length of a block, set those of these options that the database lacks."""
    present = _database() if values else {}
    wanted = {(prefix + name).lower(): value for name, value in values.items()}
    return _changed_database({key: value for key, value in wanted.items() if key not in present})


class Options:
    """The options under one prefix. The dictionary overrides the command line, as in DOLFINx."""

    def __init__(self, prefix: str, options: Mapping[str, Any]) -> None:
        self.prefix, self._start = prefix, prefix.lower()
        # PETSc only sees the command line if the program passed it to petsc4py.init.
        self._lent: dict[str, Any] = {
            word[1:].lower().removeprefix(self._start): None if _is_option(value) else value
            for word, value in pairwise([*sys.argv[1:], "-end"])
            if word.lower().startswith(f"-{self._start}") and _is_option(word)
        }
        given = {key.lstrip("-").lower(): value for key, value in options.items()}
        self._lent |= given
        self._all = {
            key.removeprefix(self._start): value
            for key, value in _database().items()
            if key.startswith(self._start)
        } | self._lent
        # Options from outside may be meant for a solver with a longer prefix, or with none.
        ours = (name for name in self._all if prefix and name.startswith(_STEMS + _GLOBAL))
        self._unread = {*given, *ours}
        self._notes: set[str] = set()
        self._reported: set[str] = set()

    def under(self, prefix: str) -> dict[str, Any]:
        """The options that have this further prefix, without it."""
        return {k.removeprefix(prefix): v for k, v in self._all.items() if k.startswith(prefix)}

    def names(self) -> list[str]:
        """The names of the options that PETSc would find now."""
        return [*self._lent, *(key for key in _database() if key.startswith(self._start))]

    def withhold(self, name: str, reason: str | None) -> None:
        """Keep an option from PETSc. If there is a reason to give, warn of it."""
        self._lent[name] = _ABSENT
        self._unread.discard(name)
        if reason is not None:
            self.note(f"The PETSc option {name} has no effect: {reason}.")

    def prefer(self, name: str, value: Any) -> None:
        """Set an option, unless the user has, or it is already preferred."""
        if name not in self._all:
            self._lent.setdefault(name, value)

    def note(self, *warnings: str) -> None:
        """Keep warnings for the next `warn`."""
        self._notes.update(warnings)

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Put the options in the database during a block. Nested solvers read them only in use."""
        with _changed_database({self._start + name: value for name, value in self._lent.items()}):
            try:
                yield
            finally:
                self._unread = {name for name in self._unread if not _was_used(self._start + name)}

    def unread(self, comm: MPI.Comm) -> list[str]:
        """A warning for each option that no rank has read so far. Collective."""
        return [
            f"The PETSc option {name} has no effect: it is a global one. Pass -{name} to "
            "petsc4py.init, or put it in $PETSC_OPTIONS."
            if name.startswith(_GLOBAL)
            else f"The PETSc option {name} has no effect: nothing has read it. Check its spelling, "
            "and that its solver is in use."
            for name in sorted(set.intersection(*comm.allgather(self._unread | self._globals())))
        ]

    def _globals(self) -> set[str]:
        return {name for name in self._lent if self.prefix and name.startswith(_GLOBAL)}

    def warn(self, comm: MPI.Comm) -> None:
        """Issue the warnings that have not been issued yet. Collective."""
        new, self._reported = self._notes - self._reported, set(self._notes)
        warn_everywhere(comm, new)
