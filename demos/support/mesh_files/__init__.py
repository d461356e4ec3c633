"""Read a mesh from a file, as whichever program wrote it. Rank 0 reads, checks and repairs it."""

from pathlib import Path

from mpi4py import MPI

from dolfinx import mesh

from ..meshes import Simplices, distribute
from . import msh, others, xdmf
from .pieces import assemble, merge_parts

_READERS = {".msh": msh.read, ".xdmf": xdmf.read, ".xmf": xdmf.read}


def read(path: Path, comm: MPI.Comm = MPI.COMM_WORLD) -> tuple[mesh.Mesh, list[str]]:
    """The mesh in a file, and remarks on it. Or else a ValueError on all ranks. Collective."""
    remarks: list[str] = []

    def arrays() -> Simplices:
        if not path.is_file():
            raise ValueError("there is no such file")
        if path.stat().st_size == 0:
            raise ValueError("it is empty")
        try:
            pieces = _READERS.get(path.suffix.lower(), others.read)(path, remarks)
        except ImportError as error:
            raise ValueError(f"{error}. Run: pip install meshio h5py") from None
        return merge_parts(*assemble(pieces), remarks)

    try:
        return distribute(arrays, comm), comm.bcast(remarks)
    except ValueError as error:
        raise ValueError(f"Cannot read the mesh {path}: {error}") from None
