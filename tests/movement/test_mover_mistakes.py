"""A mistake gets an error that names its cause, and leaves the mesh and the functions alone."""

import numpy as np
import pytest
from dolfinx import mesh
from moves import PEAK, function, mild, moved, quadrilaterals, tags_of
from petsc4py import PETSc

from dolfinx_sl_ma import ConvergenceError, MeshMover
from helpers import WORLD, everywhere, grid, p1, parallel, square, with_curved_edges
from support.monitors import bell


def failing_after(calls):
    remaining = iter(range(calls))
    return lambda x: PEAK(x) * (1 if next(remaining, None) is not None or WORLD.rank else 1 / 0)


def flip_a_cell(msh, u):
    x = msh.geometry.x
    x[:, 0] = np.where(np.hypot(x[:, 0] - 0.5, x[:, 1] - 0.5) < 0.1, 0.99, x[:, 0])


def spoil(msh, u):
    u.x.array[:] = np.nan


FAULTS = {
    "negative monitor": (ValueError, "Add a constant", {"monitor": lambda x: 0.9 - x[0]}),
    "monitor that fails later": (ZeroDivisionError, "zero", {"monitor": failing_after(2)}),
    "flipped cell": (ValueError, "has been flipped", {"spoil": flip_a_cell}),
    "function without an integral": (ValueError, "not finite", {"spoil": spoil, "conserve": True}),
    "flag": (TypeError, "True or False", {"conserve": "yes"}),
    "function on another mesh": (ValueError, "another mesh", {"other": True}),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failure_changes_nothing(fault):
    error, message, details = FAULTS[fault]
    u, v = (function(msh, ("P", 1), mild) for msh in 2 * [square(8)])
    msh = u.function_space.mesh
    with MeshMover(msh, lambda x: 1 + x[0] * x[1]) as mover:
        mover.move()
        sound, shift = msh.geometry.x.copy(), mover.displacement().x.array.copy()
        details.get("spoil", lambda *_: None)(msh, v)
        before = [array.copy() for array in (msh.geometry.x, u.x.array, v.x.array)]
        mover.monitor = details.get("monitor", PEAK)
        with pytest.raises(error, match=message):
            last = p1(square(2)) if "other" in details else v
            mover.move(u, last, conserve=details.get("conserve", False))
        for array, kept in zip((msh.geometry.x, u.x.array, v.x.array), before, strict=True):
            np.testing.assert_array_equal(array, kept)
        assert mover.report is None
        assert everywhere(mover.displacement().x.array - shift) == 0

        msh.geometry.x[:], mover.monitor = sound, PEAK
        mover.move(u)
        assert mover.report.spread_after < 0.15


def test_too_few_steps():
    first = (msh := square(20)).geometry.x.copy()
    with pytest.raises(ConvergenceError, match="snes_max_it"):
        moved(msh, bell(), petsc_options={"snes_max_it": 1})
    assert everywhere(msh.geometry.x - first) == 0
    with pytest.warns(UserWarning, match="Move again"):
        report = moved(msh, bell(), petsc_options={"snes_max_it": 10})
    assert (report.newton_iterations, report.converged) == (10, False)
    assert report.spread_after < 0.2 * report.spread_before


def test_a_linear_solver_that_leads_nowhere():
    options = {"ksp_type": "richardson", "ksp_richardson_scale": -1, "pc_type": "jacobi"}
    with pytest.raises(ConvergenceError, match="linear solver"):
        moved(square(6), PEAK, petsc_options=options)


@pytest.mark.skipif(not hasattr(PETSc.Options, "used"), reason="needs PETSc 3.23")
def test_a_misspelt_option_draws_a_warning():
    with pytest.warns(UserWarning, match="ksp_rtoll has no effect"):
        moved(square(6), PEAK, petsc_options={"ksp_rtoll": 0.1})


def test_a_bad_monitor_is_refused_and_the_last_one_stays():
    with MeshMover(square(4), mild) as mover:
        with pytest.raises(TypeError, match="monitor must be"):
            mover.monitor = "1 + x"
        assert mover.monitor is mild
        for name in ("monitor_function", "tags", "fixed"):
            with pytest.raises(AttributeError, match=name):
                setattr(mover, name, 1.0)
        mover.label = "The user's own attributes do no harm."


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (lambda msh: {"tags": 1}, TypeError, "MeshTags"),
        (lambda msh: {"tags": np.zeros(3)}, TypeError, "MeshTags"),
        (lambda msh: {"tags": tags_of(square(4), 2, lambda x: x[0])}, ValueError, "another mesh"),
        (
            lambda msh: {"tags": mesh.meshtags(msh, 2, np.int32([999]), 1)},
            ValueError,
            "does not have",
        ),
        (lambda msh: {"fixed": [0, 1]}, TypeError, "callable"),
        (lambda msh: {"fixed": lambda x: x[0]}, ValueError, "True or False"),
        (lambda msh: {"fixed": lambda x: x < 0.5}, ValueError, "for each point"),
    ],
)
def test_bad_arguments(arguments, error, message):
    given = arguments(msh := square(4))
    with pytest.raises(error, match=message):
        MeshMover(msh, 1, **given)


def test_meshes_that_cannot_be_moved():
    dented, flat = quadrilaterals(2), square(2)
    dented.geometry.x[np.isclose(dented.geometry.x[:, :2], 0.5).all(axis=1), :2] = 0.1
    flat.geometry.x[:, 0] = np.minimum(flat.geometry.x[:, 0], 0.5)
    for msh, message in [
        (with_curved_edges(*grid(4)), "degree 1"),
        (mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType.hexahedron), "hexahedron cells"),
        (dented, "is not convex"),
        (flat, "is flat"),
    ]:
        with pytest.raises(ValueError, match=message):
            MeshMover(msh, 1)


@parallel
def test_arguments_that_differ_between_the_ranks():
    tags, mine = tags_of(msh := square(4), 2, lambda x: x[0]), WORLD.rank == 0
    for arguments in {"tags": tags if mine else ()}, {"fixed": np.isnan if mine else None}:
        with pytest.raises(ValueError, match="The ranks differ"):
            MeshMover(msh, 1, **arguments)
    with MeshMover(msh, 1) as mover:
        with pytest.raises(ValueError, match="differ in conserve"):
            mover.move(conserve=mine)
        with pytest.raises(ValueError, match="differ in monitor"):
            mover.monitor = 1 if mine else mild
