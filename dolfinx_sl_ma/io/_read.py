"""The public function: rank 0 reads and checks a file, and DOLFINx distributes its mesh."""

import os
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, io, mesh

from .._base.compat import cell_partitioner
from .._base.parallel import deferred_interrupts, shared_errors, warn_everywhere
from . import _abaqus, _meshio, _msh, _vtk, _xdmf
from ._assembly import Arrays, Tagged, assembled
from ._contents import Contents

_READERS = {
    ".msh": _msh.read,
    ".inp": _abaqus.read,
    **dict.fromkeys((".xdmf", ".xmf"), _xdmf.read),
    **dict.fromkeys((".vtu", ".vtk", ".pvd", ".pvtu"), _vtk.read),
}


class MeshData(NamedTuple):
    """A mesh from a file.

    Attributes:
        mesh: It has straight cells, and a layer of ghost cells.
        cell_tags: `None` if the file tags no cell.
        facet_tags: `None` if it tags no facet.
        names: The dimension and the tag of each group that has a name.
    """

    mesh: mesh.Mesh
    cell_tags: mesh.MeshTags | None
    facet_tags: mesh.MeshTags | None
    names: dict[str, tuple[int, int]]


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Read a mesh of triangles, quadrilaterals or tetrahedra, with its tags. Collective.

    Args:
        path: A .msh, .xdmf, .vtu, .pvd, .vtk, .inp or .mesh file, or another that meshio knows.
            Only rank 0 opens it.
        comm: The ranks that are to share the mesh.

    Raises:
        ValueError: On every rank, if the file is missing, is damaged or holds no such mesh. For a
            missing file it is also a `FileNotFoundError`.
        ImportError: If the format needs a package that is not installed.

    Warns:
        UserWarning: If cells or tags were left out, or nodes were merged.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(
            f"comm must be an MPI communicator, not {type(comm).__name__}. The call is "
            "read_mesh(path, comm)."
        )
    with deferred_interrupts():
        summary, remarks = None, []
        with shared_errors(comm):
            if not isinstance(path, str | os.PathLike):
                raise TypeError(f"path must be a str or a Path, not {type(path).__name__}.")
            if comm.rank == 0:
                contents, arrays = _read(Path(path).expanduser())
                summary = _emptied(arrays), contents.names
                remarks = [f"{path}: {remark}" for remark in contents.remarks]
        warn_everywhere(comm, remarks)
        empty, names = comm.bcast(summary)
        return MeshData(*_distributed(arrays if comm.rank == 0 else empty, comm), names)


class _MissingFileError(FileNotFoundError, ValueError):
    """One `except ValueError` is to catch every file that cannot be read."""


def _read(path: Path) -> tuple[Contents, Arrays]:
    cannot = f"Cannot read the mesh {path}"
    if not path.exists():
        raise _MissingFileError(f"{cannot}: there is no such file in {path.parent.resolve()}.")
    try:
        if not path.is_file() or path.stat().st_size == 0:
            raise ValueError("it is a folder" if path.is_dir() else "it is empty")
        contents = _READERS.get(path.suffix.lower(), _meshio.read)(path)
        return contents, assembled(contents)
    except (ValueError, OSError) as error:
        raise ValueError(f"{cannot}: {error}.") from None


def _emptied(arrays: Arrays) -> Arrays:
    """What the other ranks pass to DOLFINx: arrays of the same widths, without rows."""
    name, points, cells, *tags = arrays
    return Arrays(name, points[:0], cells[:0], *(Tagged(a[:0], b[:0]) for a, b in tags))


def _distributed(
    arrays: Arrays, comm: MPI.Comm
) -> tuple[mesh.Mesh, mesh.MeshTags | None, mesh.MeshTags | None]:
    """The mesh and its tags of cells and of facets, from rank 0's arrays. Collective."""
    points, cells = np.ascontiguousarray(arrays.points), np.ascontiguousarray(arrays.cells)
    element = basix.ufl.element("Lagrange", arrays.cell_name, 1, shape=points.shape[1:])
    partitioner = cell_partitioner(has_ghosts=True) if comm.size > 1 else None
    msh = mesh.create_mesh(
        comm, cells=cells, x=points, e=ufl.Mesh(element), partitioner=partitioner
    )
    tdim = msh.topology.dim
    msh.topology.create_connectivity(tdim - 1, tdim)
    return (
        msh,
        _mesh_tags(msh, tdim, arrays.cell_tags, "cell_tags"),
        _mesh_tags(msh, tdim - 1, arrays.facet_tags, "facet_tags"),
    )


def _mesh_tags(msh: mesh.Mesh, dim: int, tagged: Tagged, name: str) -> mesh.MeshTags | None:
    if not msh.comm.bcast(len(tagged.values)):
        return None
    vertices, values = io.distribute_entity_data(
        msh, dim, np.ascontiguousarray(tagged.vertices), tagged.values.astype(np.int32)
    )
    entities = graph.adjacencylist(vertices.astype(np.int32))
    tags = mesh.meshtags_from_entities(msh, dim, entities, values)
    tags.name = name
    return tags
