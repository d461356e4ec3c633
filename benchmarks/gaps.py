"""Round holes at which g is too high: the error of u − gap, at all nodes."""

from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI  # noqa: F401 (the pip wheel of DOLFINx needs it first)

import numpy as np
from dolfinx import mesh

import harness
from harness import Page, isolated
from support import gmsh_meshes, meshes, survey
from support import rough_problems as rough
from support.measures import Field, num_dofs

RADIUS = 0.4
SHEAR = np.array([[1.0, 0.0], [2.0, 1.0]])
NODES = {2: (1_000, 3_500, 13_000, 50_000), 3: (1_000, 4_000, 16_000, 50_000)}


def _unstructured(num_nodes: int, box: bool = False) -> meshes.Simplices:
    size = (3 / num_nodes) ** 0.5
    outer, inner = (
        gmsh_meshes.regular_polygon((0, 0), r, int(2 * np.pi * r / size) + 1) for r in (1, RADIUS)
    )
    rectangle = [(-0.7, -0.9), (1.1, -0.9), (1.1, 0.8), (-0.7, 0.8)]
    return gmsh_meshes.polygon_triangles([rectangle if box else outer, inner], size)


def _polar(num_nodes: int, grading: float = 1.0, d: int = 2) -> meshes.Simplices:
    layers = round((num_nodes / (7 if d == 2 else 17)) ** (1 / d))
    radii = RADIUS + (1 - RADIUS) * np.linspace(0, 1, layers + 1) ** grading
    return meshes.shell(radii, num_nodes // len(radii), d)


def _sheared(num_nodes: int) -> meshes.Simplices:
    points, cells = _unstructured(num_nodes)
    return points @ SHEAR, cells


def _refined_at_a_point(num_nodes: int) -> mesh.Mesh:
    """The hole's new nodes lie on the edges of its polygon."""
    msh = meshes.distribute(lambda: _unstructured(num_nodes * 2 // 3))
    for reach in (0.3, 0.15):
        msh.topology.create_entities(1)
        near = mesh.locate_entities(msh, 1, lambda x, r=reach: np.hypot(x[0] - RADIUS, x[1]) < r)
        msh = mesh.refine(msh, near)[0]
    return msh


def _refined_twice(num_nodes: int) -> mesh.Mesh:
    return meshes.refined(meshes.distribute(lambda: _unstructured(num_nodes // 16)), 2)


def _from(make: Callable[..., meshes.Simplices], **arguments: float) -> Callable[[int], mesh.Mesh]:
    return lambda num_nodes: meshes.distribute(lambda: make(num_nodes, **arguments))


# The mesh, the dimension, and the power of r in det.
CASES = {
    "annulus, unstructured": (_from(_unstructured), 2, 0),
    "annulus, polar grid": (_from(_polar), 2, 0),
    "hole in a box, det = r": (_from(_unstructured, box=True), 2, 1),
    "sheared annulus": (_from(_sheared), 2, 0),
    "graded towards the hole": (_from(_polar, grading=2), 2, 0),
    "refined at a point of the hole": (_refined_at_a_point, 2, 0),
    "refined twice": (_refined_twice, 2, 0),
    "spherical shell": (_from(_polar, d=3), 3, 0),
}


def measure(name: str) -> list[tuple[int, float, int]]:
    """For each mesh its nodes, the error in interpolation errors, and the steps."""
    (make_mesh, d, power), figures = CASES[name], []
    hole = rough.hole(np.zeros(d), RADIUS, power)

    def unsheared(function: Field) -> Field:
        to_round = np.linalg.inv(SHEAR).T if "sheared" in name else np.eye(d)
        return lambda x: function(to_round @ x[:d])

    arguments = {key: unsheared(function) for key, function in hole.arguments.items()}
    for num_nodes in NODES[d]:
        problem = survey.Problem(name, "", "", make_mesh(num_nodes), unsheared(hole.u), arguments)
        u, report, error = survey.solve(problem)
        figures.append((num_dofs(u), error, report.newton_iterations))
    return figures


def holes(page: Page, folder: Path) -> None:
    """Each figure is the worse of those on one rank and on two."""
    page.table("u − gap", "mesh", "nodes", "interpolation errors", "steps")
    for name in CASES:
        nodes, errors, steps = np.max([isolated(measure, name, ranks=n) for n in (1, 2)], axis=0).T
        columns = (nodes, "{:,.0f}"), (errors, "{:.1f}"), (steps, "{:.0f}")
        page.row(name, *("; ".join(map(form.format, values)) for values, form in columns))


if __name__ == "__main__":
    harness.main(__doc__, holes)
