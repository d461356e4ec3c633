"""The discrete Bellman operator: its policy, its value and its derivatives.

Fan i is the arms around the node `nodes[i]`. With n lines, arms a and a + n make line a, and lines
j and j + n/2 make frame j. Its arms have the length `widths[i]`, but for the short ones, which
come as in `short_arms`.
"""

import math

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import helper, kernel
from .._stencils.short_arms import unpack


@helper
def hamiltonian(a: float, b: float, f: float) -> float:
    """H: the supremum over λ in [0, 1] of −λa − (1−λ)b + f √(λ(1−λ))."""
    return (math.sqrt((a - b) ** 2 + f * f) - a - b) / 2


@helper
def eigenvalue(a: float, b: float, f: float) -> float:
    """The λ that attains H."""
    r = math.sqrt((a - b) ** 2 + f * f)
    return min(max((1 - (a - b) / r) / 2, 0.0), 1.0) if r > 0 else 0.5


@helper
def _weights(points: Floats, p: int, q: int, r: int, x: float, y: float) -> tuple[float, ...]:
    """Barycentric coordinates, kept non-negative for the sake of monotonicity."""
    ax, ay = points[p, 0] - x, points[p, 1] - y
    bx, by = points[q, 0] - x, points[q, 1] - y
    cx, cy = points[r, 0] - x, points[r, 1] - y
    wp, wq = max(bx * cy - by * cx, 0.0), max(cx * ay - cy * ax, 0.0)
    wr = max(ax * by - ay * bx, 0.0)
    scale = 1 / (wp + wq + wr)
    return wp * scale, wq * scale, wr * scale


@kernel
def cell_planes(points: Floats, cells: Indices, u: Floats) -> Floats:
    """The coefficients of u = c₀ + c₁x + c₂y on each cell."""
    planes = np.empty((len(cells), 3))
    for c in range(len(cells)):
        p, q, r = cells[c, 0], cells[c, 1], cells[c, 2]
        qx, qy, qu = points[q, 0] - points[p, 0], points[q, 1] - points[p, 1], u[q] - u[p]
        rx, ry, ru = points[r, 0] - points[p, 0], points[r, 1] - points[p, 1], u[r] - u[p]
        scale = 1 / (qx * ry - qy * rx)
        ux, uy = (qu * ry - ru * qy) * scale, (ru * qx - qu * rx) * scale
        planes[c, 0] = u[p] - ux * points[p, 0] - uy * points[p, 1]
        planes[c, 1], planes[c, 2] = ux, uy
    return planes


@kernel
def best_frames(
    points: Floats,
    nodes: Indices,
    widths: Floats,
    offsets: Indices,
    runs: Indices,
    short_lengths: Floats,
    symmetric: bool,
    end_cells: Indices,
    directions: Floats,
    planes: Floats,
    u: Floats,
    f: Floats,
) -> tuple[Indices, Floats]:
    """For each fan, the frame with the largest H, and that H."""
    num_lines = directions.shape[1] // 2
    num_frames = num_lines // 2
    frames, maxima = np.empty(len(nodes), np.int32), np.empty(len(nodes))
    rise, delta, value = np.empty(2 * num_lines), np.empty(num_lines), np.empty(num_frames)
    forward, backward, across = rise[:num_lines], rise[num_lines:], delta[num_frames:]
    flat, lengths = planes.reshape(-1), np.empty(2 * num_lines)
    ahead, behind = lengths[:num_lines], lengths[num_lines:]
    for i in range(len(nodes)):
        x, y, centre, k = points[nodes[i], 0], points[nodes[i], 1], u[nodes[i]], widths[i]
        clipped = offsets[i, 0] < offsets[i + 1, 0]
        if clipped:
            unpack(i, k, offsets, runs, short_lengths, symmetric, lengths)
        for a in range(2 * num_lines):
            length = lengths[a] if clipped else k
            c = 3 * end_cells[i, a]
            rise[a] = (
                (flat[np.uint64(c)] - centre)
                + flat[np.uint64(c + 1)] * (x + length * directions[0, a])
                + flat[np.uint64(c + 2)] * (y + length * directions[1, a])
            )
        if clipped:
            for j in range(num_lines):
                p, q = ahead[j], behind[j]
                delta[j] = 2 * (forward[j] * q + backward[j] * p) / (p * q * (p + q))
        else:
            scale = 1 / (k * k)
            for j in range(num_lines):
                delta[j] = (forward[j] + backward[j]) * scale
        for j in range(num_frames):
            value[j] = hamiltonian(delta[j], across[j], f[nodes[i]])
        best, largest = 0, value[0]
        for j in range(1, num_frames):
            best = j if value[j] > largest else best
            largest = max(value[j], largest)
        frames[i], maxima[i] = best, largest
    return frames, maxima


@kernel
def frame_slopes(
    points: Floats,
    cells: Indices,
    nodes: Indices,
    widths: Floats,
    offsets: Indices,
    runs: Indices,
    short_lengths: Floats,
    symmetric: bool,
    end_cells: Indices,
    directions: Floats,
    fans: Indices,
    frames: Indices,
    rows: Indices,
    vertices: Indices,
    weights: Floats,
    arm_lengths: Floats,
) -> None:
    """Describe the four arms of frame `frames[i]` of fan `fans[i]`, anticlockwise, for i in `rows`.

    Fills `vertices`, `weights` and the arms' lengths ℓ, such that along arm q
    (u(x + ℓe) − u(x)) / ℓ is the sum over v of `weights[i, q, v] * (u[vertices[i, q, v]] - u(x))`.
    """
    quarter, lengths = directions.shape[1] // 4, np.empty(directions.shape[1])
    for i in rows:
        fan = fans[i]
        clipped = offsets[fan, 0] < offsets[fan + 1, 0]
        if clipped:
            unpack(fan, widths[fan], offsets, runs, short_lengths, symmetric, lengths)
        for q in range(4):
            a = frames[i] + q * quarter
            c = end_cells[fan, a]
            length = arm_lengths[i, q] = lengths[a] if clipped else widths[fan]
            x = points[nodes[fan], 0] + length * directions[0, a]
            y = points[nodes[fan], 1] + length * directions[1, a]
            barycentric = _weights(points, cells[c, 0], cells[c, 1], cells[c, 2], x, y)
            scale = 1 / length
            for v in range(3):
                vertices[i, q, v], weights[i, q, v] = cells[c, v], barycentric[v] * scale


@kernel
def slopes(nodes: Indices, vertices: Indices, weights: Floats, u: Floats) -> Floats:
    """The outward slope of u along the four arms that `frame_slopes` described."""
    slope = np.empty((len(nodes), 4))
    for i in range(len(nodes)):
        for q in range(4):
            total = 0.0
            for v in range(3):
                total += weights[i, q, v] * (u[vertices[i, q, v]] - u[nodes[i]])
            slope[i, q] = total
    return slope


@kernel
def linearize(
    slope: Floats, arm_lengths: Floats, f: Floats, poisson: bool
) -> tuple[Floats, Floats, Floats]:
    """H of each row's frame, and its derivatives by the four slopes and by f.

    With `poisson`, B is I/2 instead of the maximizer.
    """
    value, by_slope, by_f = np.empty(len(f)), np.empty((len(f), 4)), np.empty(len(f))
    for i in range(len(f)):
        first = 2 / (arm_lengths[i, 0] + arm_lengths[i, 2])
        second = 2 / (arm_lengths[i, 1] + arm_lengths[i, 3])
        a, b = first * (slope[i, 0] + slope[i, 2]), second * (slope[i, 1] + slope[i, 3])
        lam = 0.5 if poisson else eigenvalue(a, b, f[i])
        value[i] = (f[i] - a - b) / 2 if poisson else hamiltonian(a, b, f[i])
        by_slope[i, 0] = by_slope[i, 2] = -lam * first
        by_slope[i, 1] = by_slope[i, 3] = -(1 - lam) * second
        by_f[i] = math.sqrt(lam * (1 - lam))
    return value, by_slope, by_f
