"""Monitors for moving meshes, and a measure of the result that is independent of the package."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
from dolfinx import mesh
from numpy.random import Generator

Field = Callable[[Any], Any]


def _sech2(t: Any) -> Any:
    return 1 - np.tanh(t) ** 2


def ring(
    height: float = 20, sharpness: float = 200, radius: float = 0.4, centre: Any = (0.5, 0.5)
) -> Field:
    """By default that of the demos of Firedrake's `movement`."""
    return lambda x: (
        1
        + height
        * _sech2(sharpness * (((x[: len(centre)].T - centre) ** 2).sum(axis=1) - radius**2))
    )


def bell(centre: Any = (0.5, 0.5)) -> Field:
    """Their other one."""
    return ring(50, 100, 0, centre)


def wavy_front(x: Any) -> Any:
    """Its contrast is 11."""
    return 1 + 10 * _sech2(15 * (x[1] - 0.5 - 0.15 * np.sin(2 * np.pi * x[0])))


def random_monitor(rng: Generator, d: int) -> Field:
    """Up to three rings, bells and fronts on the unit box, with a contrast of up to 100."""

    def feature() -> Field:
        centre, width, kind = rng.random(d), 10 ** rng.uniform(-1.7, -0.7), rng.integers(3)
        normal, radius = rng.normal(size=d), rng.uniform(0.1, 0.4) * (kind == 1)
        if kind == 0:
            return lambda x: _sech2((x[:d].T - centre) @ normal / np.linalg.norm(normal) / width)
        return lambda x: _sech2((np.linalg.norm(x[:d].T - centre, axis=1) - radius) / width)

    features, contrast = [feature() for _ in range(rng.integers(1, 4))], 10 ** rng.uniform(0.5, 2)
    return lambda x: 1 + (contrast - 1) * np.max([feature(x) for feature in features], axis=0)


def corners(msh: mesh.Mesh) -> Any:
    """Those of the owned cells, by cell, corner and axis."""
    d, geometry = msh.topology.dim, msh.geometry
    cells = geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap
    return geometry.x[cells[: msh.topology.index_map(d).size_local], :d].astype(float)


def growth(msh: mesh.Mesh, first: Any) -> Any:
    """Each owned cell's volume over that with its `first` corners. A flipped one is negative."""
    now, then = (np.linalg.det(x[:, 1:] - x[:, :1]) for x in (corners(msh), first))
    return now / then


def spread(msh: mesh.Mesh, first: Any, monitor: Field) -> float:
    """Deviation over mean, of the monitor's integral over a cell per first volume. Collective."""
    points, weights = basix.make_quadrature(msh.basix_cell(), 40 if msh.topology.dim == 2 else 12)
    x = np.column_stack([1 - points.sum(axis=1), points]) @ corners(msh)
    means = monitor(x.reshape(-1, x.shape[2]).T).reshape(-1, len(weights)) @ weights
    ratios = np.concatenate(msh.comm.allgather(means * growth(msh, first)))
    return float(ratios.std() / ratios.mean())
