"""Count what each rank holds and exchanges. Counts do not need a core for every rank."""

from pathlib import Path

from mpi4py import MPI

import numpy as np

import harness
from cases import CASES, paper_stencil, solved, unknown
from dolfinx_sl_ma import MongeAmpereProblem
from harness import Page, isolated
from support import meshes

# MPICH's waiting ranks otherwise keep the cores busy.
_GIVE_WAY = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "1",
}


def count(name: str, m: int | None) -> tuple[list[list[int]], int, int]:
    """Each rank's owned dofs, halo dofs, neighbours and added MB; the iterations."""
    comm = MPI.COMM_WORLD
    # Partition the fine mesh itself, as a user's mesh would be, not the 58 nodes behind it.
    msh = meshes.distribute(lambda: _arrays(6))
    small, data = CASES[name].mesh(4 if m else 6), CASES[name].data
    # This loads the kernels, those of the coarse start among them.
    solved(unknown(small), **data, **paper_stencil(small, m and 2))
    u, stencil = unknown(msh), paper_stencil(msh, m)
    with harness.added_memory() as peak, MongeAmpereProblem(u, **data, **stencil) as problem:
        problem.solve()
        patch, megabytes = problem._scheme.stencil.patch, round(peak() / 1e6)
    index_map = problem.u.function_space.dofmap.index_map
    halo = np.delete(patch.global_index, patch.owned)
    owners = np.searchsorted(comm.allgather(index_map.local_range[1]), halo, side="right")
    counts = comm.allgather([index_map.size_local, len(halo), len(np.unique(owners)), megabytes])
    return counts, problem.report.newton_iterations, problem.report.linear_iterations


def _arrays(level: int) -> meshes.Simplices:
    V = unknown(meshes.lshape(level, MPI.COMM_SELF)).function_space
    return V.tabulate_dof_coordinates()[:, :2], V.dofmap.list


def per_rank(page: Page, folder: Path) -> None:
    """The least and the most on any rank, at 168,961 dofs."""
    header = "ranks", "owned dofs", "halo dofs", "neighbours", "MB", "Newton", "Krylov"
    for name, m in (("quartic_lshape", None), ("nonconvex_lshape", None), ("quartic_lshape", 8)):
        page.table(f"{name}, " + (f"frames with m = {m}" if m else "defaults"), *header)
        for ranks in (1, 2, 4, 8, 16) if (name, m) == ("quartic_lshape", None) else (1, 4, 16):
            counts, *iterations = isolated(count, name, m, ranks=ranks, env=_GIVE_WAY)
            columns = np.transpose(counts)
            page.row(ranks, *(f"{c.min():,}–{c.max():,}" for c in columns), *iterations)


if __name__ == "__main__":
    harness.main(__doc__, per_rank)
