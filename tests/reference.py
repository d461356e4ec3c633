"""The scheme written plainly, on DOLFINx's own point location and Function.eval. Serial only."""

import numpy as np
from dolfinx import fem, geometry, mesh


def cross(a, b):
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def first_touch(x, e, segments):
    """The distance from each point along e to the nearest segment, by trying all of them."""
    tail, edge = segments[None, :, 0] - x[:, None], segments[None, :, 1] - segments[None, :, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        distance, share = cross(tail, edge) / cross(e, edge), cross(tail, e) / cross(e, edge)
    parallel = np.abs(cross(e, edge)) < 1e-9 * np.linalg.norm(edge, axis=-1)
    hit = ~parallel & (distance > 0) & (share > -1e-9) & (share < 1 + 1e-9)
    nearest = np.where(hit, distance, np.inf).min(axis=1)
    # A segment along the ray is touched at one of its ends.
    ends = segments.reshape(-1, 2)[None] - x[:, None]
    on_ray = (ends @ e > 0) & (np.abs(cross(ends, e)) < 1e-9 * (ends @ e))
    return np.minimum(nearest, np.where(on_ray, ends @ e, np.inf).min(axis=1))


class Reference:
    def __init__(self, V, width, num_directions, clipping="one-sided"):
        msh = V.mesh
        msh.topology.create_connectivity(1, 2)
        facets = mesh.exterior_facet_indices(msh.topology)
        segments = msh.geometry.x[mesh.entities_to_geometry(msh, 1, facets)][:, :, :2]
        self.V, self.x = V, V.tabulate_dof_coordinates()
        self.boundary = fem.locate_dofs_topological(V, 1, facets)
        self.interior = np.setdiff1d(np.arange(len(self.x)), self.boundary)

        x = self.x[self.interior, :2]
        angles = np.pi * np.arange(num_directions) / num_directions
        lines = np.column_stack([np.cos(angles), np.sin(angles)])
        arms = np.array([lines, -lines])
        # Indexed by sign, line and node.
        self.lengths = np.minimum(width, [[first_touch(x, e, segments) for e in es] for es in arms])
        if clipping == "symmetric":
            self.lengths[:] = self.lengths.min(axis=0)
        ends = (x + self.lengths[..., None] * arms[:, :, None]).reshape(-1, 2)
        self.ends = np.pad(ends, ((0, 0), (0, 1)))
        # Look a little before the end, which is then on the node's side of a slit.
        probes = (x + (1 - 1e-5) * self.lengths[..., None] * arms[:, :, None]).reshape(-1, 2)
        clipped = (self.lengths < width).ravel() & (clipping == "one-sided")
        probes = np.where(clipped[:, None], np.pad(probes, ((0, 0), (0, 1))), self.ends)
        tree = geometry.bb_tree(msh, 2, padding=1e-9)
        candidates = geometry.compute_collisions_points(tree, probes)
        colliding = geometry.compute_colliding_cells(msh, candidates, probes)
        assert np.all(np.diff(colliding.offsets) > 0)
        self.cells = colliding.array[colliding.offsets[:-1]]

    def differences(self, values):
        """δ for each line and interior node."""
        u = fem.Function(self.V)
        u.x.array[:] = values
        at_ends = u.eval(self.ends, self.cells).reshape(self.lengths.shape)
        slopes = (at_ends - values[self.interior]) / self.lengths
        return 2 * slopes.sum(axis=0) / self.lengths.sum(axis=0)

    def residual(self, values, f):
        """H at the interior nodes, for f there."""
        a, b = np.split(self.differences(values), 2)
        return np.max(np.sqrt((a - b) ** 2 + f**2) - a - b, axis=0) / 2

    def solve(self, f, g):
        """Howard's algorithm with dense matrices, for callables f and g."""
        f, u = f(self.x[self.interior].T), g(self.x.T)
        delta = np.stack([self.differences(unit) for unit in np.eye(len(u))], axis=-1)
        first, second = np.split(delta, 2)
        rows = np.arange(len(self.interior))
        for _ in range(100):
            a, b = first @ u, second @ u
            r = np.sqrt((a - b) ** 2 + f**2)
            frame = np.argmax(r - a - b, axis=0)
            a, b, r = a[frame, rows], b[frame, rows], r[frame, rows]
            lam = (1 - np.divide(a - b, r, out=np.zeros_like(r), where=r > 0))[:, None] / 2
            jacobian = -lam * first[frame, rows] - (1 - lam) * second[frame, rows]
            step = np.linalg.solve(jacobian[:, self.interior], (r - a - b) / 2)
            u[self.interior] -= step
            if np.abs(step).max() < 1e-12 * np.ptp(u):
                return u
        raise AssertionError("The reference did not converge.")
