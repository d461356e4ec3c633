"""Mirebeau's `agd` package, which solves the same equation on Cartesian grids."""

import inspect

import numpy as np
from agd import AutomaticDifferentiation as ad
from agd import Domain, Selling
from agd.ExportedCode.Notebooks_NonDiv import MongeAmpere

from support.standard import Standard

# Version 0.2.16 spends most of its time in one accidental conversion. Mend it, to be fair.
_source = inspect.getsource(MongeAmpere.ConstrainedMaximize)
if "rm_ad = np.array" not in _source:
    raise ImportError("agd has changed. Check whether ConstrainedMaximize still needs mending.")
exec(_source.replace("rm_ad = np.array", "rm_ad = ad.remove_ad"), vars(MongeAmpere))


def errors(problem: Standard, points_per_side: int, conditioning: int = 15) -> tuple[float, float]:
    """Solve on the unit square. Return the largest error at nodes, and at the edges' midpoints."""
    axis = np.linspace(0, 1, points_per_side)
    grid = np.array(np.meshgrid(axis, axis, indexing="ij"))
    bc = Domain.Dirichlet(Domain.Box([[0, 1], [0, 1]]), problem.u, grid)
    with np.errstate(all="ignore"):
        det = np.where(bc.interior, problem.det(grid), 0)
        u = ad.Optimization.newton_root(
            MongeAmpere.SchemeUniform_Opt,
            np.zeros(det.shape),
            (Selling.SuperbasesForConditioning(conditioning), det, bc),
            stop={"verbosity": 0, "niter_max": 200},
        )
        u = np.where(bc.interior, u, problem.u(grid))
    between = (
        (v[1:] + v[:-1]) / 2 - problem.u((x[:, 1:] + x[:, :-1]) / 2)
        for v, x in ((u, grid), (u.T, grid.swapaxes(1, 2)))
    )
    return float(np.abs(u - problem.u(grid)).max()), max(float(np.abs(e).max()) for e in between)
