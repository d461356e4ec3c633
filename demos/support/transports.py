"""Transport problems whose maps are known. The first three are Benamou, Froese and Oberman's."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.integrate import quad
from scipy.stats import truncnorm

from . import gmsh_meshes, meshes
from .measures import maximum


class Transport(NamedTuple):
    """A mesh by the size of its cells, the arguments, and the map where the source is positive."""

    mesh: Callable[[float], mesh.Mesh]
    data: dict[str, Any]
    map: Callable[[Any], Any]

    def error(self, computed: fem.Function) -> float:
        """The largest error of any component of a map, at the nodes. Collective."""
        x, source = computed.function_space.tabulate_dof_coordinates().T, self.data["source"]
        errors = np.abs(computed.x.array.reshape(x.shape[1], -1).T - self.map(x))
        return maximum(computed, errors[:, source(x) > 0] if callable(source) else errors)


def _mapped(msh: mesh.Mesh, matrix: Any, shift: float = 0.0) -> mesh.Mesh:
    msh.geometry.x[:, :2] = msh.geometry.x[:, :2] @ np.transpose(matrix) + shift
    return msh


def _wave(z: Any) -> tuple[Any, Any, Any]:
    """A function whose slope vanishes at ±½, and its first two derivatives."""
    cos, sin, pi = np.cos(8 * np.pi * z), np.sin(8 * np.pi * z), np.pi
    value = (-(z**2) / (8 * pi) + 1 / (256 * pi**3) + 1 / (32 * pi)) * cos + z * sin / (32 * pi**2)
    return value, (z**2 - 0.25) * sin, 2 * z * sin + 8 * pi * (z**2 - 0.25) * cos


def _wavy_source(x: Any) -> Any:
    (p, dp, ddp), (q, dq, ddq) = _wave(x[0]), _wave(x[1])
    return (1 + 4 * ddp * q) * (1 + 4 * p * ddq) - (4 * dp * dq) ** 2


def _wavy_map(x: Any) -> Any:
    (p, dp, _), (q, dq, _) = _wave(x[0]), _wave(x[1])
    return x[:2] + 4 * np.array([dp * q, p * dq])


WAVY = Transport(
    lambda size: _mapped(gmsh_meshes.unit_square(size), np.eye(2), -0.5),
    {"source": _wavy_source},
    _wavy_map,
)


def _ellipses() -> Transport:
    first, second = np.diag([0.8, 0.4]), np.array([[0.6, 0.2], [0.2, 0.8]])
    left, _, right = np.linalg.svd(second @ first)
    matrix = second @ left @ right @ np.linalg.inv(first)
    angles = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    outline = np.column_stack([np.cos(angles), np.sin(angles)]) @ second
    data = {"source": 1.0, "target_domain": outline}
    return Transport(
        lambda size: _mapped(gmsh_meshes.disc(size), first), data, lambda x: matrix @ x[:2]
    )


ELLIPSES = _ellipses()


def _split_disc() -> Transport:
    radius, angles = 0.85, np.linspace(0, 2 * np.pi, 1000, endpoint=False)

    def shifted(x: Any) -> Any:
        return np.array([x[0] + np.where(x[0] < -0.05, 0.2, -0.1), x[1]])

    def source(x: Any) -> Any:
        return 1.0 * (np.abs(x[0] + 0.05) > 0.15 - 1e-9) * (np.hypot(*shifted(x)) < radius + 1e-9)

    corners = [(0.1, -1), (0.1 + radius, 0), (0.1, 1), (-0.2, 1), (-0.2 - radius, 0), (-0.2, -1)]
    corners = [(x, radius * y) for x, y in corners]
    centres = [(0.1, 0), (0.1, 0), None, (-0.2, 0), (-0.2, 0), None]
    data = {
        "source": source,
        "target_domain": radius * np.column_stack([np.cos(angles), np.sin(angles)]),
    }
    return Transport(lambda size: gmsh_meshes.outlined(corners, centres, size), data, shifted)


SPLIT_DISC = _split_disc()

_SHEAR = np.array([[1.5, 0.6], [0.6, 0.8]])
PARALLELOGRAM = Transport(
    gmsh_meshes.unit_square,
    {"source": 1.0, "target_domain": np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) @ _SHEAR + [3, -1]},
    lambda x: _SHEAR @ x[:2] + np.array([[3], [-1]]),
)


def _gaussian(low: float, high: float, mean: float, deviation: float) -> Any:
    return truncnorm((low - mean) / deviation, (high - mean) / deviation, mean, deviation)


# Along each axis: the source's distribution on (0, 1), and the target's.
_FACTORS = [
    (_gaussian(0, 1, 0.4, 0.3), _gaussian(1, 2.5, 1.9, 0.5)),
    (_gaussian(0, 1, 0.55, 0.35), _gaussian(-0.5, 0.3, -0.2, 0.3)),
    (_gaussian(0, 1, 0.5, 0.4), _gaussian(0, 1.2, 0.5, 0.45)),
]


def gaussians(d: int, widening: float = 1) -> Transport:
    """Truncated Gaussians, from the unit square or cube onto another box."""
    sources, targets = (
        [_gaussian(*g.support(), g.args[2], widening * g.args[3]) for g in side]
        for side in zip(*_FACTORS[:d], strict=True)
    )

    def density(factors: Any) -> Callable[[Any], Any]:
        means, deviations = np.array([factor.args[2:] for factor in factors]).T[..., None]
        return lambda x: np.exp(-(((x[:d] - means) / deviations) ** 2).sum(axis=0) / 2)

    def cube(size: float) -> mesh.Mesh:
        square = [(0, 0), (1, 0), (1, 1), (0, 1)]
        return meshes.distribute(
            lambda: gmsh_meshes.prism_tetrahedra([square], size), MPI.COMM_WORLD
        )

    box = np.stack(np.meshgrid(*(target.support() for target in targets)), axis=-1).reshape(-1, d)
    return Transport(
        gmsh_meshes.unit_square if d == 2 else cube,
        {"source": density(sources), "target": density(targets), "target_domain": box},
        lambda x: np.array([t.ppf(s.cdf(z)) for s, t, z in zip(sources, targets, x, strict=False)]),
    )


def gaussians_distance(d: int) -> float:
    """Their W₂."""
    squares = (
        quad(lambda p, s=s, t=t: (s.ppf(p) - t.ppf(p)) ** 2, 0, 1)[0] for s, t in _FACTORS[:d]
    )
    return sum(squares) ** 0.5
