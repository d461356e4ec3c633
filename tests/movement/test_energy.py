"""The mover's quadrature is accurate, and its gradient is that of its energy."""

import numpy as np
import pytest
from dolfinx import mesh
from moves import cube, quadrilaterals, ring_of

from dolfinx_sl_ma._base.parallel import reduced
from dolfinx_sl_ma._movement.energy import Energy
from dolfinx_sl_ma._movement.local_mesh import LocalMesh
from dolfinx_sl_ma._movement.monitor import read_monitor
from dolfinx_sl_ma._movement.parameters import Weights
from dolfinx_sl_ma._movement.regions import Regions
from dolfinx_sl_ma._movement.state import Parts, first_state
from helpers import WORLD, domain, everywhere, square
from support import monitors
from support.moved_meshes import FirstMesh


def energy_of(msh, monitor):
    local = LocalMesh(msh)
    parts = Parts(local, Regions(local, [], None))
    state = first_state(parts, local.positions())
    return Energy(parts, state, read_monitor(monitor, msh))


@pytest.mark.parametrize(
    "make",
    [
        lambda: domain("square"),
        lambda: quadrilaterals(5),
        lambda: cube(3),
        lambda: ring_of(mesh.create_unit_square(WORLD, 3, 24)),
    ],
)
@pytest.mark.parametrize("weights", [Weights(1.0), Weights(0.01, 3.0)], ids=str)
def test_the_gradient(make, weights):
    energy = energy_of(make(), lambda x: 3 + x[0] ** 2 - x[1] + x[2])
    local, levels = energy.parts.local, np.full(len(energy.parts.local.simplices), 2)

    def direction(x, projectors):
        owned = np.einsum(
            "nij,nj->ni", projectors, np.sin(x @ np.tri(len(x.T)) * 7)[: local.num_owned]
        )
        return local.ghosts.extended(owned)

    def after(start, step):
        return energy.at(*energy.placed(start.positions + step, start.placement), levels)

    first = energy.before
    at = after(
        first, 0.02 * direction(first.positions, energy.linearize(first, weights).projectors)
    )
    model = energy.linearize(at, weights)
    step = 1e-6 * direction(at.positions + 1, model.projectors)
    change = (after(at, step).energy(weights) - after(at, -step).energy(weights)) / 2
    slope = reduced(WORLD, np.vdot(model.gradient, step[: local.num_owned])) / local.num_cells
    assert slope == pytest.approx(change, rel=1e-3, abs=0)


def test_the_integrals_of_a_thin_ring():
    first, monitor = FirstMesh(msh := square(20)), monitors.ring()
    exact = first.integrals(monitor) / first.volumes()
    assert everywhere(energy_of(msh, monitor).before.ratios / exact - 1) < 0.02
