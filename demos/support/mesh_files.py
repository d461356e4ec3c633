"""Read a triangle mesh from a .msh or .xdmf file."""

from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

from dolfinx import io, mesh

from . import gmsh_meshes


def read(path: Path, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """The mesh in a file, or a ValueError on all ranks. Collective."""
    readers = {".msh": gmsh_meshes.read, ".xdmf": _read_xdmf, ".xmf": _read_xdmf}
    try:
        if path.suffix.lower() not in readers:
            raise ValueError("its name must end in .msh or .xdmf")
        if not path.is_file():
            raise ValueError("there is no such file")
        return readers[path.suffix.lower()](path, comm)
    except (ValueError, RuntimeError, ElementTree.ParseError) as error:
        raise ValueError(f"Cannot read the mesh {path}: {error}") from None


def _read_xdmf(path: Path, comm: MPI.Comm) -> mesh.Mesh:
    # DOLFINx needs to be told the grid's name and encoding, and writers differ in both.
    for grid in ElementTree.parse(path).findall("Domain/Grid"):
        topology = grid.find("Topology")
        if topology is not None and "triangle" in str(topology.attrib).lower():
            in_hdf5 = any(item.get("Format") == "HDF" for item in grid.iter("DataItem"))
            encoding = io.XDMFFile.Encoding.HDF5 if in_hdf5 else io.XDMFFile.Encoding.ASCII
            with io.XDMFFile(comm, path, "r", encoding) as file:
                return file.read_mesh(name=grid.get("Name", ""))
    raise ValueError("it has no grid that consists of triangles only")
