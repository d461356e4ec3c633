"""No order of calls crashes, hangs, leaks or shows an old report."""

import gc
import itertools
import tracemalloc
from contextlib import suppress

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_sl_ma import ConvergenceError, MongeAmpereProblem
from helpers import DIRECT, SMOOTH, WORLD, p1, parallel, solved, square

CALLS = {
    "solve": lambda problem: problem.solve(),
    "gap": lambda problem: problem.boundary_gap(),
    "solver": lambda problem: problem.solver.getKSP().getIterationNumber(),
    "destroy the solver": lambda problem: problem.solver.destroy(),
    "reset the solver": lambda problem: problem.solver.reset(),
    "destroy": lambda problem: problem.destroy(),
}


@pytest.mark.long
def test_any_order_of_calls_works_or_is_explained():
    msh = square(4)
    for names in itertools.product(CALLS, repeat=3):
        with MongeAmpereProblem(p1(msh), f=1, g=0, num_directions=4) as problem:
            for i, name in enumerate(names):
                if "destroy" in names[:i] and name != "destroy":
                    with pytest.raises(ValueError, match="destroyed"):
                        CALLS[name](problem)
                elif name == "gap" and "solve" not in names[:i]:
                    with pytest.raises(ValueError, match="first"):
                        CALLS[name](problem)
                else:
                    CALLS[name](problem)


def test_a_solver_that_the_user_holds_outlives_the_problem():
    with MongeAmpereProblem(p1(square(6)), f=1, g=0) as problem:
        snes = problem.solver
        assert problem.solver is snes
        problem.solve()
    assert snes.getIterationNumber() == problem.report.newton_iterations
    assert snes.getKSP().getType() == "bcgs"


@pytest.mark.parametrize("name", ["solve", "destroy"])
def test_a_monitor_cannot_pull_the_problem_away(name):
    with MongeAmpereProblem(p1(square(6)), f=1, g=0) as problem:
        problem.solver.setMonitor(lambda *_: CALLS[name](problem))
        with pytest.raises(ValueError, match="middle of a solve"):
            problem.solve()
        problem.solver.monitorCancel()
        assert problem.solve().x.array.min() <= 0


def test_a_monitor_may_look_at_the_last_solution():
    with MongeAmpereProblem(p1(square(6)), f=1, g=0) as problem:
        problem.solve()
        report, seen = problem.report, []
        problem.solver.setMonitor(lambda *_: seen.append((problem.report, problem.boundary_gap())))
        problem.solve()
    assert seen[0][0] is report


@pytest.mark.parametrize("fault", ["data", "monitor", "warning"])
def test_a_solve_that_is_cut_short_leaves_no_report(fault):
    msh = square(6)
    f = fem.Constant(msh, 1.0)
    with MongeAmpereProblem(p1(msh), f=f, g=0) as problem:
        before = problem.solve().x.array.copy()
        f.value = -1 if fault == "data" else 2
        if fault == "monitor":
            problem.solver.setMonitor(lambda *_: int("no number"))
        elif fault == "warning":
            problem.solver.setTolerances(stol=0.5)
        with pytest.raises(UserWarning if fault == "warning" else ValueError):
            problem.solve()
        assert problem.report is None
        np.testing.assert_array_equal(problem.u.x.array, before)


@parallel
def test_an_exception_leaves_the_block_without_waiting_for_other_ranks():
    with (
        suppress(OSError),
        MongeAmpereProblem(p1(square(8)), f=1, g=0, petsc_options=DIRECT) as problem,
    ):
        problem.solve()
        if WORLD.rank > 0:
            WORLD.barrier()
        raise OSError
    if WORLD.rank == 0:
        WORLD.barrier()
    with pytest.raises(ValueError, match="destroyed"):
        problem.solve()
    problem.destroy()


@parallel
def test_a_handle_that_one_rank_keeps_does_not_deadlock_the_next_problem():
    msh = square(6)
    with MongeAmpereProblem(p1(msh), f=1, g=0) as problem:
        kept = problem.solver.getKSP() if WORLD.rank == 0 else None
    assert solved(msh, f=1, g=0)[1].converged
    assert kept is None or kept.getType() == "bcgs"


def end_by_destroy(problem):
    problem.destroy()


def end_by_exception(problem):
    with suppress(OSError), problem:
        raise OSError


def end_after_failure(problem):
    problem.solver.setTolerances(max_it=1)
    problem.u.x.array[:] = 0
    with pytest.raises(ConvergenceError):
        problem.solve()


def end_in_a_cycle(problem):
    problem.itself = problem


def end_with_parts_held_on_one_rank(problem):
    snes = problem.solver
    parts = [snes.getKSP(), snes.getSolution()] if WORLD.rank == 0 else []
    del snes
    problem.destroy()
    return parts


def end_with_the_solver_held(problem):
    snes = problem.solver
    problem.destroy()
    return snes


@pytest.mark.parametrize("options", [{}, DIRECT], ids=["default", "direct"])
@pytest.mark.parametrize(
    "end",
    [
        end_by_destroy,
        end_by_exception,
        end_after_failure,
        end_in_a_cycle,
        end_with_the_solver_held,
        end_with_parts_held_on_one_rank,
        id,
    ],
)
def test_every_petsc_object_is_freed_however_a_problem_ends(end, options):
    """PETSc frees a communicator with its last object. MPICH has only 2,048 of them."""
    freed = []
    key = MPI.Comm.Create_keyval(delete_fn=lambda *_: freed.append(True))
    data = {"det": SMOOTH.det, "g": SMOOTH.u, "high_order": True, "petsc_options": options}
    problem = MongeAmpereProblem(p1(square(36)), **data)
    problem.solve()
    problem.solver.comm.tompi4py().Set_attr(key, 1)
    assert not freed
    end(problem)
    del problem
    gc.collect()
    if end is not end_by_destroy:
        solved(square(2), f=1, g=0)
    assert freed


@pytest.mark.parametrize("fresh", [False, True], ids=["one problem", "a problem each time"])
@pytest.mark.long
def test_memory_stays_flat(fresh):
    msh = square(36)
    f = fem.Constant(msh, 1.0)
    data = {"f": f, "g": 0, "high_order": True}

    def held_after(steps):
        for f.value in [1.0, 2.0] * steps:
            solved(msh, **data) if fresh else problem.solve()
        gc.collect()
        objects = sum(isinstance(item, PETSc.Object) for item in gc.get_objects())
        arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        return objects, len(tracemalloc.take_snapshot().filter_traces([arrays]).traces)

    with MongeAmpereProblem(p1(msh), **data) as problem:
        problem.solve()
        tracemalloc.start()
        try:
            assert held_after(1) == held_after(2)
        finally:
            tracemalloc.stop()
