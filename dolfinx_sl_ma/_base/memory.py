"""Refuse a stencil that cannot fit, before the operating system kills the program."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from .parallel import reduced, shared_errors

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class _StencilTooLargeError(ValueError, MemoryError):
    """It is both a bad argument and a lack of memory, and may be caught as either."""


def available_bytes() -> float:
    """The memory that this machine can still give, or its total where that is not known."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with suppress(OSError, IndexError):
        limits.append(
            1024.0 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        )
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(float(Path(path).read_text()))
    return min(limits)


def require_memory(comm: MPI.Comm, num_bytes: float, num_directions: int) -> None:
    """Raise unless each machine has the bytes that its ranks ask for. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = reduced(machine, num_bytes)
    machine.Free()
    with shared_errors(comm):
        if needed > (available := available_bytes()):
            raise _StencilTooLargeError(
                f"A stencil with {num_directions} directions needs at least {needed / 1e9:.3g} GB "
                f"of memory on one machine, which has {available / 1e9:.3g} GB available. "
                "Lower num_directions or stencil_width, or use a coarser mesh or more machines."
            )
