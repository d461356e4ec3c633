"""Transfer functions to a moved mesh by projection in L², so that they keep their integrals."""

from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from .._base.arrays import Floats, Indices
from .._base.compat import quadrature_element
from .._base.parallel import largest, reduced, shared_errors
from .._mesh.evaluation import answer_of
from .._solver.matrix import empty_matrix, fill_matrix
from .carrying import OldMesh, moved_to, parts
from .local_mesh import LocalMesh

# The old function has kinks within the new cells, so the rule's degree exceeds that of the mass
# matrix by this.
_EXTRA_DEGREE = 6
_POINTS_PER_BATCH = 2**16
_MAX_ITERATIONS = 100_000


class _Columns(NamedTuple):
    global_index: Indices
    owned: slice


def _solve(matrix: la.MatrixCSR, right: Floats, comm: PETSc.Comm) -> Floats:
    """Solve with a mass matrix to rounding, for the owned dofs. Collective."""
    index_map, size = matrix.index_map(1), matrix.block_size[1]
    blocks = np.append(np.arange(*index_map.local_range), index_map.ghosts)
    columns = _Columns((size * blocks[:, None] + np.arange(size)).ravel(), slice(len(right)))
    mass, ksp = empty_matrix(comm, len(right)), PETSc.KSP().create(comm)
    fill_matrix(mass, matrix.to_scipy().tocsr().astype(np.float64), columns)
    x, b = mass.createVecs()
    scale = largest(comm, np.abs(right)) or 1.0
    b.array[:] = right / scale
    ksp.setOptionsPrefix("dolfinx_sl_ma_private_")
    ksp.setType(PETSc.KSP.Type.CG)
    ksp.getPC().setType(PETSc.PC.Type.SOR)
    ksp.setTolerances(rtol=1e-14, atol=1e-300, max_it=_MAX_ITERATIONS)
    ksp.setOperators(mass)
    ksp.solve(b, x)
    solution, reason = scale * x.array_r, ksp.getConvergedReason()
    for item in (ksp, mass, x, b):
        item.destroy()
    if reason < 0:
        raise ValueError(
            f"A function for move() could not be projected (KSP reason {reason}). Leave out "
            "conserve=True for its element."
        )
    return np.asarray(solution)


class _Rule:
    """A quadrature rule on the owned cells, wherever their nodes lie."""

    def __init__(self, local: LocalMesh, degree: int) -> None:
        cell, self._local = local.mesh.basix_cell(), local
        self.points, self.weights = basix.make_quadrature(cell, degree)
        element = basix.create_element(basix.ElementFamily.P, cell, 1)
        self._basis = element.tabulate(0, self.points)[0, ..., 0]

    def points_in(self, positions: Floats, cells: Indices) -> Floats:
        """The points in some cells, one cell after the other."""
        return (self._basis @ positions[self._local.cells[cells]]).reshape(-1, positions.shape[1])

    def measures(self, positions: Floats) -> Floats:
        """The volume that each point stands for, by cell and point."""
        local = self._local
        determinants = np.abs(np.linalg.det(local.sides(positions))).reshape(-1, len(local.corners))
        if len(local.corners) > 1:  # A quadrilateral's is linear, with those values at its corners.
            determinants = determinants @ self._basis.T
        return np.asarray(determinants * self.weights)


class _Projection:
    """The projection into one space that is not mixed. All methods are collective."""

    def __init__(self, local: LocalMesh, V: fem.FunctionSpace) -> None:
        msh, degree = local.mesh, V.ufl_element().embedded_superdegree
        self._local, self._space, dtype = local, V, msh.geometry.x.dtype
        self._exact, self._fine = _Rule(local, degree + 1), _Rule(local, 2 * degree + _EXTRA_DEGREE)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        components = ufl.as_vector([v[i] if i else v for i in np.ndindex(v.ufl_shape)])
        points, weights = (a.astype(dtype) for a in (self._fine.points, self._fine.weights))
        element = quadrature_element(msh, components.ufl_shape, points, weights)
        self._samples = fem.Function(fem.functionspace(msh, element), dtype=dtype)
        # The load takes its rule from the samples' element.
        mass = ufl.inner(u, v) * ufl.dx(degree=2 * degree + 2)
        forms = [mass, ufl.inner(self._samples, components) * ufl.dx]
        self._mass, self._load = fem.form(forms, dtype=dtype)

    def _sampled(self, old: fem.Function, positions: Floats, source: OldMesh) -> Floats:
        """The old function by new cell, point and component."""
        local, answer, size = self._local, answer_of(old), self._samples.ufl_shape[0]
        cells, count = np.arange(len(local.cells)), len(self._fine.weights)
        values = np.empty((len(cells), count, size))
        batches = int(largest(local.comm, 1.0 * len(cells) * count)) // _POINTS_PER_BATCH + 1
        for some in np.array_split(cells, batches):
            found = source.values(
                old, answer, self._fine.points_in(positions, some), np.repeat(some, count)
            )
            values[some] = found.reshape(-1, count, size)
        return values

    def _with_old_integrals(
        self, old: fem.Function, values: Floats, positions: Floats, regions: Indices | None
    ) -> Floats:
        """Change the samples so that they have the old function's integrals, in each region.

        What the rule has missed, or a curved boundary has cut off, goes where the function is.
        """
        local, before = self._local, self._local.positions()
        cells, count = np.arange(len(local.cells)), len(self._exact.weights)
        with shared_errors(local.comm):
            exact = answer_of(old)(self._exact.points_in(before, cells), np.repeat(cells, count))
        regions = np.zeros(len(cells), np.int64) if regions is None else regions
        num_regions = int(largest(local.comm, regions.astype(float))) + 1

        def integrals(measures: Floats, samples: Floats) -> Floats:
            sums = np.zeros((num_regions, values.shape[2]))
            np.add.at(sums, regions, np.einsum("cq,cqk->ck", measures, samples))
            return np.asarray(reduced(local.comm, sums))

        measures = self._fine.measures(positions)
        wanted = integrals(self._exact.measures(before), exact.reshape(-1, count, values.shape[2]))
        missing = wanted - integrals(measures, values)
        if not np.isfinite(missing).all():
            raise ValueError("A function for move() is not finite, so it has no integral to keep.")
        weights = np.abs(values) + (integrals(measures, np.abs(values)) == 0)[regions, None]
        return np.asarray(
            values + weights * (missing / integrals(measures, weights))[regions, None]
        )

    def apply(self, old: fem.Function, positions: Floats, source: OldMesh) -> Floats:
        """The owned dofs of a function's projection onto the mesh with its nodes there."""
        local, dofmap = self._local, self._space.dofmap
        values = self._sampled(old, positions, source)
        values = self._with_old_integrals(old, values, positions, source.regions_of(old))
        dofs = self._samples.function_space.dofmap.list[: len(values)]
        self._samples.x.array.reshape(-1, values.shape[2])[dofs] = values
        with moved_to(local.mesh, local.geometry(positions)):
            mass, load = fem.assemble_matrix(self._mass), fem.assemble_vector(self._load)
        mass.scatter_reverse()
        load.scatter_reverse(la.InsertMode.add)
        return _solve(
            mass, load.array[: dofmap.index_map.size_local * dofmap.index_map_bs], local.comm
        )


class Projector:
    """Projects the functions of one space, which may be mixed. All methods are collective."""

    def __init__(self, local: LocalMesh, function: fem.Function) -> None:
        self.space = V = function.function_space
        self._parts = []
        for part in parts(function):
            W, dofs = (V, None) if part is function else part.function_space.collapse()
            self._parts.append((_Projection(local, W), None if dofs is None else np.ravel(dofs)))

    def projected(self, function: fem.Function, positions: Floats, source: OldMesh) -> Floats:
        """The dof values of the projection onto the mesh with its nodes at these positions.

        The mesh and the function stay unchanged.
        """
        result = fem.Function(self.space, dtype=function.x.array.dtype)
        for part, (projection, dofs) in zip(parts(function), self._parts, strict=True):
            owned = projection.apply(part, positions, source)
            result.x.array[slice(len(owned)) if dofs is None else dofs[: len(owned)]] = owned
        result.x.scatter_forward()
        return result.x.array
