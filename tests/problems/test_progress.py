"""`progress=True` shows the stage, the step and the time on rank 0, and changes nothing else."""

import io
import re
import sys

import numpy as np
import pytest

from dolfinx_sl_ma import (
    ConvergenceError,
    MeshMover,
    MongeAmpereProblem,
    TransportProblem,
    solve_adaptively,
)
from helpers import WORLD, p1, square


def bowl(u, **more):
    return MongeAmpereProblem(u, det=lambda x: 1 + x[0], g=lambda x: x[0] ** 2 + x[1] ** 2, **more)


def dirichlet(**more):
    return lambda **flag: bowl(p1(square(8)), **more).solve(**flag).x.array


def transport(**flag):
    target = lambda y: 1 + 9.0 * (y[0] > 0.5)  # noqa: E731
    return TransportProblem(p1(square(8)), source=1, target=target).solve(**flag).x.array


def move(**flag):
    MeshMover(msh := square(8), lambda x: 1 + 5 * x[0]).move(**flag)
    return msh.geometry.x


def adaptive(**flag):
    return [
        record.nodes for record in solve_adaptively(square(4), bowl, tolerance=0.02, **flag).history
    ]


CALLS = {
    "adapting the stencil": dirichlet(),
    "Poisson step": dirichlet(scheme="frames"),
    "fourth order": dirichlet(high_order=True),
    "sharpening the densities": transport,
    "moving the nodes": move,
    "25 nodes, error estimate": adaptive,
}


@pytest.mark.parametrize("stage", CALLS)
def test_it_is_shown_if_asked_for(capfd, stage):
    quiet = CALLS[stage]()
    assert capfd.readouterr() == ("", "")
    np.testing.assert_allclose(CALLS[stage](progress=True), quiet, atol=1e-6)
    out, err = capfd.readouterr()
    assert out == ""
    if WORLD.rank == 0:
        assert re.search(rf"^ +\d+\.\d s  {stage}.*, step \d+$", err, re.MULTILINE)
        assert re.search(r"done after \d+ steps\n$", err)
    else:
        assert err == ""


def test_a_failure_ends_the_display(capfd):
    with pytest.raises(ConvergenceError):
        dirichlet(petsc_options={"snes_max_it": 2})(progress=True)
    assert ("stopped after 2 steps" in capfd.readouterr().err) == (WORLD.rank == 0)
    dirichlet()()
    assert capfd.readouterr().err == ""


def test_neither_a_closed_stream_nor_a_flag_on_one_rank_stops_the_solve(monkeypatch):
    monkeypatch.setattr(sys, "stderr", closed := io.StringIO())
    closed.close()
    assert np.isfinite(dirichlet()(progress=WORLD.rank == 0)).all()


@pytest.mark.parametrize("call", [dirichlet(), transport, move, adaptive])
def test_only_true_and_false_are_taken(call):
    with pytest.raises(TypeError, match="progress must be True or False"):
        call(progress="no")
