import faulthandler
import os

from mpi4py import MPI

import pytest

# A test that takes this long is deadlocked. Show where, and end the run.
TIME_LIMIT = int(os.environ.get("TEST_TIME_LIMIT", 300))


def pytest_configure(config):
    config.uncaptured_stderr = os.dup(2)


@pytest.fixture(autouse=True)
def time_limit(pytestconfig):
    faulthandler.dump_traceback_later(TIME_LIMIT, exit=True, file=pytestconfig.uncaptured_stderr)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture
def folder(tmp_path):
    """A temporary folder, the same on all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
