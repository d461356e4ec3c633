import faulthandler

from mpi4py import MPI

import pytest

# A test that takes this long is deadlocked. Show where, and end the run.
TIME_LIMIT = 300


@pytest.fixture(autouse=True)
def time_limit():
    faulthandler.dump_traceback_later(TIME_LIMIT, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture
def folder(tmp_path):
    """A temporary folder, the same on all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
