"""Lines on standard error that show how a long call gets on.

As with logging, any code may report its `stage` and its `step`s. They appear only within `shown`.
Nothing here communicates, so only rank 0 needs to know whether they are.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from time import perf_counter
from typing import Any

from mpi4py import MPI

from numba.core import event

# After its first step, a stage gets at most one line in so many seconds.
_PAUSE = 0.5


class _Display(event.Listener):  # type: ignore[misc]
    """The state of one call's lines. It also listens to numba, since compiling takes long."""

    def __init__(self) -> None:
        self.stages: list[str] = []
        self._steps, self._start = 0, perf_counter()
        self._last_time, self._last_stages = -_PAUSE, list[str]()
        self._has_compiled = False

    def write(self, text: str) -> None:
        self._last_time = perf_counter() - self._start
        with suppress(OSError, ValueError):  # A closed stream must not stop this rank alone.
            print(f"{self._last_time:7.1f} s  {text}", file=sys.stderr, flush=True)

    def count_step(self) -> None:
        self._steps += 1
        is_due = perf_counter() - self._start > self._last_time + _PAUSE
        if is_due or self.stages != self._last_stages:
            self._last_stages = list(self.stages)
            self.write(", ".join([*self.stages, f"step {self._steps}"]))

    def finish(self, word: str) -> None:
        self.write(f"{word} after {self._steps} step{'' if self._steps == 1 else 's'}")

    def on_start(self, _: Any) -> None:
        if not self._has_compiled:
            self._has_compiled = True
            self.write("compiling kernels, which later runs find in the cache")

    def on_end(self, _: Any) -> None:
        pass


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def shown(comm: MPI.Comm, wanted: bool) -> Iterator[None]:
    """Show a block's progress on rank 0 if that is `wanted`. An outer block's display goes on."""
    if not wanted or comm.rank > 0 or _display.get():
        yield
        return
    token, word = _display.set(display := _Display()), "stopped"
    try:
        with event.install_listener("numba:compile", display):
            yield
        word = "done"
    finally:
        display.finish(word)
        _display.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Name the steps in a block, after the names of the blocks around it."""
    stages = display.stages if (display := _display.get()) else []
    stages.append(name)
    try:
        yield
    finally:
        stages.pop()


def step() -> None:
    """Count a step of an iteration."""
    if display := _display.get():
        display.count_step()


def note(text: str) -> None:
    """Show a line at once."""
    if display := _display.get():
        display.write(", ".join([*display.stages, text]))
