"""Random transport problems whose maps are known, with peaks, jumps, holes and separate parts.

Both densities are products of *profiles*, one per axis, or both are profiles of the radius. The
map then takes each quantile of the source's profile to that of the target's.
"""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.random import Generator

_TICKS = np.linspace(0, 1, 2**16 + 1)
_MIDDLES = (_TICKS[1:] + _TICKS[:-1]) / 2
KINDS = ("smooth", "peaks", "jumps", "parts")


class Profile(NamedTuple):
    """A density on (0, 1): steps of the given heights, plus Gaussian peaks.

    Attributes:
        peaks: The height, the mean and the deviation of each.
    """

    kind: str
    edges: Any
    heights: Any
    peaks: Any

    def __call__(self, t: Any) -> Any:
        """Its values, which are 0 beyond 1."""
        values = self.heights[np.searchsorted(self.edges, t)]
        for height, mean, deviation in self.peaks:
            values = values + height * np.exp(-(((t - mean) / deviation) ** 2) / 2)
        return values * (t <= 1 + 1e-12)

    def distribution(self, power: int) -> Any:
        """The distribution function at the ticks, of the profile times t to the `power`."""
        sums = np.append(0, np.cumsum(self(_MIDDLES) * _MIDDLES**power))
        return sums / sums[-1]


def random_profile(rng: Generator) -> Profile:
    """One of the `KINDS`. No step is narrower than 0.06."""
    kind, count = KINDS[rng.integers(len(KINDS))], rng.integers(2, 6)
    edges, heights, peaks = (
        np.cumsum(0.06 + (1 - 0.06 * count) * rng.dirichlet([1] * count)),
        [],
        [],
    )
    if kind == "smooth":
        heights, peaks = [rng.uniform(0, 0.3)], [(1, rng.uniform(), rng.uniform(0.2, 0.6))]
    elif kind == "peaks":
        heights = [rng.choice([0, 10 ** rng.uniform(-4, -1)])]
        peaks = rng.uniform((0.3, 0.1, 0.02), (1, 0.9, 0.1), (rng.integers(1, 4), 3))
    elif kind == "jumps":
        heights = 10 ** rng.uniform(0, 3, count)
        heights[rng.permutation(count)[:2]] = 1, rng.choice([10, 100, 1000])
    else:
        heights = rng.uniform(1, 3, count) * ((np.arange(count) + rng.integers(2)) % 2)
    return Profile(kind, edges[: len(heights) - 1], np.array(heights, float), np.array(peaks))


class RandomTransport:
    """A pair of densities on the unit square or cube. Radial ones live on the inscribed ball."""

    def __init__(self, seed: int, dimension: int) -> None:
        rng, self._d = np.random.default_rng([seed, dimension]), dimension
        self.is_radial = bool(rng.integers(2))
        count = 1 if self.is_radial else dimension
        self._sources, self._targets = ([random_profile(rng) for _ in range(count)] for _ in "st")
        power = dimension - 1 if self.is_radial else 0
        self._distributions = [
            (source.distribution(power), target.distribution(power))
            for source, target in zip(self._sources, self._targets, strict=True)
        ]

    def __str__(self) -> str:
        """The kinds of its profiles."""
        kinds = (" × ".join(p.kind for p in side) for side in (self._sources, self._targets))
        return "radial " * self.is_radial + " to ".join(kinds)

    def _arguments(self, x: Any) -> Any:
        x = x[: self._d]
        return 2 * np.linalg.norm(x - 0.5, axis=0)[None] if self.is_radial else x

    def _density(self, profiles: list[Profile], x: Any) -> Any:
        return np.prod([p(t) for p, t in zip(profiles, self._arguments(x), strict=True)], axis=0)

    def source(self, x: Any) -> Any:
        """The first density."""
        return self._density(self._sources, x)

    def target(self, y: Any) -> Any:
        """The second density."""
        return self._density(self._targets, y)

    def _images(self, arguments: Any) -> Any:
        pairs = zip(self._distributions, arguments, strict=True)
        # Keep off 0 and 1, where the distribution function of the target may be flat.
        return np.array(
            [
                np.interp(np.interp(t, _TICKS, first).clip(1e-12, 1 - 1e-12), second, _TICKS)
                for (first, second), t in pairs
            ]
        )

    def map(self, x: Any) -> Any:
        """The optimal map, where the source is positive."""
        images = self._images(arguments := self._arguments(x))
        if not self.is_radial:
            return images
        return 0.5 + (x[: self._d] - 0.5) * images / np.maximum(arguments, 1e-300)

    def distance(self) -> float:
        """W₂ between the two."""
        squares = (self._images([_MIDDLES] * len(self._sources)) - _MIDDLES) ** 2
        masses = [np.diff(first) for first, _ in self._distributions]
        return float(np.sum(squares * masses) ** 0.5) / (2 if self.is_radial else 1)

    def regions(self, ticks: Any, masses: Any) -> tuple[Any, float]:
        """Divide a product source among a grid of points, given by each axis's ticks and masses.

        Return the coordinates of the regions' centroids along each axis, and W₂.
        """
        centroids, square = [], 0.0
        for (first, _), points, weights in zip(self._distributions, ticks, masses, strict=True):
            ends = np.append(0, np.cumsum(weights)) / weights.sum()
            means, squares = (
                np.diff(np.interp(ends, first, np.append(0, np.cumsum(np.diff(first) * powers))))
                for powers in (_MIDDLES, _MIDDLES**2)
            )
            centroids.append(means / np.diff(ends))
            square += np.sum(squares - 2 * points * means + points**2 * np.diff(ends))
        return centroids, float(square**0.5)

    def mean_error(self, computed: fem.Function, at_nodes: bool = False) -> float:
        """The mean distance of a P1 map from this one, weighted with the source. Collective.

        It is taken at the corners of each cell, or else at random points in it. It is NaN if the
        source vanishes at all of those.
        """
        V, d = computed.function_space, self._d
        cells = V.dofmap.list[: V.mesh.topology.index_map(d).size_local]
        corners = V.tabulate_dof_coordinates()[cells, :d]
        inside = (
            np.eye(d + 1) if at_nodes else np.random.default_rng(0).dirichlet([1] * (d + 1), 16)
        )
        x = (inside @ corners).reshape(-1, d).T
        y = (inside @ computed.x.array.reshape(-1, d)[cells]).reshape(-1, d).T
        sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        weights = np.repeat(sizes, len(inside)) * self.source(x)
        sums = np.array([weights @ np.linalg.norm(y - self.map(x), axis=0), weights.sum()])
        V.mesh.comm.Allreduce(MPI.IN_PLACE, sums)
        return float(sums[0] / sums[1]) if sums[1] else np.nan
