"""One mesh, written as various programs write it. Each writer gets a path without a suffix."""

import shutil
import warnings

from mpi4py import MPI

import numpy as np
from dolfinx import io, mesh

from dolfinx_sl_ma._base.extras import import_extra
from dolfinx_sl_ma.io import read_mesh
from helpers import WORLD, from_arrays, p1, slit

POINTS, CELLS = slit(8, jitter=0.2)
SPACE = np.pad(POINTS, ((0, 0), (0, 1)))
LINES = np.column_stack([np.arange(8), np.arange(1, 9)])


def written(folder, write, change=None):
    """Rank 0 writes the file, and then passes its bytes through `change`."""
    path = None
    if WORLD.rank == 0:
        path = write(folder / "mesh")
        if change:
            path.write_bytes(change(path.read_bytes()))
    return WORLD.bcast(path)


def read(path):
    """The file's `MeshData`, and the warnings about it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = read_mesh(path)
    return data, [str(w.message).removeprefix(f"{path}: ") for w in caught]


def by_gmsh(suffix, groups=(), order=1, partitions=0, **options):
    def write(stem):
        import gmsh

        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        for dim in (1, 2):
            gmsh.model.addDiscreteEntity(dim, 1)
        gmsh.model.mesh.addNodes(2, 1, 3 * np.arange(len(SPACE)) + 2, SPACE.ravel())
        gmsh.model.mesh.addElementsByType(1, 2, [], 3 * CELLS.ravel() + 2)
        gmsh.model.mesh.addElementsByType(1, 1, [], 3 * LINES.ravel() + 2)
        for dim in groups:
            gmsh.model.addPhysicalGroup(dim, [1], name=f"Fläche {dim}" * (dim == 1))
        gmsh.model.mesh.setOrder(order)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.write(f"{stem}{suffix}")
        gmsh.finalize()
        return stem.with_suffix(suffix)

    return write


def by_meshio(suffix, others=True, **options):
    def write(stem):
        import meshio

        import_extra("h5py", "This test")
        blocks = [("vertex", [[0], [3]]), ("line", LINES)] * others
        blocks += [("triangle", CELLS[:50])] * others + [("triangle", CELLS)]
        meshio.write(stem.with_suffix(suffix), meshio.Mesh(SPACE, blocks), **options)
        return stem.with_suffix(suffix)

    return write


def series_by_meshio(stem):
    import meshio

    with meshio.xdmf.TimeSeriesWriter(stem.with_suffix(".xdmf"), data_format="XML") as writer:
        writer.write_points_cells(POINTS, [("triangle", CELLS)])
        for time in (0, 1):
            writer.write_data(time, point_data={"u": POINTS[:, 0]})
    return stem.with_suffix(".xdmf")


def by_dolfinx(encoding):
    def write(stem):
        msh = from_arrays(POINTS, CELLS, MPI.COMM_SELF)
        msh.name, entities = "any name", np.arange(5, dtype=np.int32)
        msh.topology.create_connectivity(1, 2)
        with io.XDMFFile(
            msh.comm, f"{stem}.xdmf", "w", getattr(io.XDMFFile.Encoding, encoding)
        ) as file:
            file.write_mesh(msh)
            xpath = "/Xdmf/Domain/Grid[@Name='any name']/Geometry"
            for dim in (1, 2):
                tags = mesh.meshtags(msh, dim, entities, entities)
                tags.name = f"tags{dim}"
                file.write_meshtags(tags, msh.geometry, xpath)
            for time in (0, 1):
                file.write_function(p1(msh), time)
        return stem.with_suffix(".xdmf")

    return write


def vtk_by_dolfinx(stem):
    with io.VTKFile(MPI.COMM_SELF, f"{stem}.pvd", "w") as file:
        for time in (0, 1):
            file.write_function(p1(from_arrays(POINTS + time, CELLS, MPI.COMM_SELF)), time)
    return stem.with_suffix(".pvd")


def renamed_pair(stem):
    path = by_dolfinx("HDF5")(stem.with_name("first"))
    path.with_suffix(".h5").rename(stem.with_suffix(".h5"))
    return path.rename(stem.with_suffix(".xdmf"))


def vtu_pieces(stem):
    import meshio

    path, texts = stem.with_suffix(".vtu"), []
    for cells in (CELLS[_LEFT], CELLS[~_LEFT]):
        meshio.write(path, meshio.Mesh(SPACE, [("triangle", cells)]))
        texts.append(path.read_text())
    path.write_text(
        texts[0].partition("</Piece>")[0] + "</Piece><Piece" + texts[1].partition("<Piece")[2]
    )
    return path


def moved(write):
    """The files go to another folder, and the XDMF file gets another name."""

    def move(stem):
        (old := stem.with_name("old")).mkdir()
        path = write(old / "first")
        shutil.copytree(old, stem.with_name("new"))
        shutil.rmtree(old)
        return stem.with_name("new").joinpath(path.name).rename(stem.with_name("new") / "a b.XDMF")

    return move


def item(array, attributes=""):
    rows = "\n".join("  " + " ".join(map(str, np.atleast_1d(row))) for row in array)
    shape = " ".join(map(str, array.shape))
    return f'<DataItem Dimensions="{shape}" {attributes}>\n{rows}\n</DataItem>'


def uniform(points=POINTS, cells=CELLS, topology='TopologyType="Triangle"', geometry=None):
    geometry = geometry or f'<Geometry GeometryType="XY">{item(points)}</Geometry>'
    return f"<Grid>{geometry}<Topology {topology}>{item(cells)}</Topology></Grid>"


def document(body):
    head = '<?xml version="1.0" encoding="utf-8"?>\n<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>\n'
    return f'{head}<Xdmf Version="3.0"><Domain><!-- Fläche -->{body}</Domain></Xdmf>\n'


def by_hand(body):
    def write(stem):
        POINTS.astype(">f8").tofile(stem.with_name("points.bin"))
        stem.with_suffix(".xdmf").write_text(document(body), encoding="utf-8")
        return stem.with_suffix(".xdmf")

    return write


def collection(kind, *grids):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'


def piece(cells):
    used, renumbered = np.unique(cells, return_inverse=True)
    return uniform(POINTS[used], renumbered.reshape(-1, 3))


_LEFT = POINTS[CELLS, 0].mean(axis=1) < 0.25
_POLYGONS = np.concatenate([[1, 1, 0, 2, 3, 0, 1, 2], np.insert(CELLS, [0, 0], 3, axis=1).ravel()])
_BIG_ENDIAN = (
    f'<DataItem Dimensions="{POINTS.size}" Format="Binary" Precision="8" Endian="Big">'
    r"C:\meshes\points.bin</DataItem>"
)
_REFERENCE = '<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="x"]</DataItem>'
_XI = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
_SAME_NODES = (
    '<Geometry Reference="XML">/Xdmf/Domain/Grid[1]/Geometry</Geometry>',
    f'<xi:include {_XI} xpointer="xpointer(/Xdmf/Domain/Grid[1]/Geometry)"/>',
)


def with_included_half(stem):
    by_hand(uniform(cells=CELLS[~_LEFT]))(stem.with_name("right"))
    include = f'<xi:include {_XI} href="right.xdmf" xpointer="xpointer(//Xdmf/Domain/Grid)"/>'
    return by_hand(collection("Spatial", uniform(cells=CELLS[_LEFT]), include))(stem)


TEXT = {
    "gmsh 2.2": by_gmsh(".msh", groups=[2, 1], MshFileVersion=2.2),
    "gmsh 4.1": by_gmsh(".msh", groups=[1], SaveAll=1),
    "gmsh vtk": by_gmsh(".vtk"),
    "gmsh inp": by_gmsh(".inp"),
    "gmsh medit": by_gmsh(".mesh"),
    "meshio vtu ascii": by_meshio(".vtu", binary=False),
    "plain xdmf": by_hand(uniform()),
}
BINARY = {
    "gmsh 2.2 binary": by_gmsh(".msh", MshFileVersion=2.2, Binary=1),
    "gmsh 4.1 binary": by_gmsh(".msh", Binary=1),
    "gmsh vtk binary": by_gmsh(".vtk", Binary=1),
    "meshio vtu": by_meshio(".vtu"),
    "meshio vtk": by_meshio(".vtk"),
}
LAYOUTS = (
    TEXT
    | BINARY
    | {
        "gmsh second order": by_gmsh(".msh", order=2),
        "gmsh inp, second order": by_gmsh(".inp", order=2),
        "gmsh vtk with groups": by_gmsh(".vtk", groups=[2], Binary=1),
        "vtu pieces": vtu_pieces,
        "dolfinx hdf5, renamed": renamed_pair,
        "gmsh 4.0": by_gmsh(".msh", MshFileVersion=4.0),
        "gmsh partitions": by_gmsh(".msh", partitions=3),
        "gmsh parametric": by_gmsh(".msh", SaveParametric=1),
        "meshio gzip": by_meshio(".xdmf"),
        "meshio triangles": by_meshio(".xdmf", others=False, compression=None),
        "meshio inline": by_meshio(".xdmf", data_format="XML"),
        "meshio binary, moved": moved(by_meshio(".xdmf", data_format="Binary")),
        "meshio gzip, moved": moved(by_meshio(".xdmf")),
        "meshio series": series_by_meshio,
        "meshio inp": by_meshio(".inp", others=False),
        "meshio medit": by_meshio(".mesh"),
        "dolfinx hdf5, moved": moved(by_dolfinx("HDF5")),
        "dolfinx ascii": by_dolfinx("ASCII"),
        "dolfinx vtk": vtk_by_dolfinx,
        "series": by_hand(collection("Temporal", uniform(), uniform(2 * POINTS))),
        "pieces": by_hand(collection("Spatial", piece(CELLS[_LEFT]), piece(CELLS[~_LEFT]))),
        "outline first": by_hand(uniform(cells=LINES, topology='Type="Polyline"') + uniform()),
        "flat cells from 1": by_hand(
            uniform(cells=CELLS.ravel() + 1, topology='Type="triangle" BaseOffset="1"')
        ),
        "polygons": by_hand(uniform(cells=_POLYGONS, topology='Type="Mixed"')),
        "separate coordinates": by_hand(
            uniform(geometry=f'<Geometry Type="X_Y_Z">{"".join(map(item, SPACE.T))}</Geometry>')
        ),
        "big-endian": by_hand(uniform(geometry=f'<Geometry Type="XY">{_BIG_ENDIAN}</Geometry>')),
        "halves that refer to the same nodes": by_hand(
            uniform(cells=CELLS[_LEFT]) + uniform(cells=CELLS[~_LEFT], geometry=_SAME_NODES[0])
        ),
        "halves that include the same nodes": by_hand(
            uniform(cells=CELLS[_LEFT]) + uniform(cells=CELLS[~_LEFT], geometry=_SAME_NODES[1])
        ),
        "halves that repeat the nodes": by_hand(
            collection("Spatial", uniform(cells=CELLS[_LEFT]), uniform(cells=CELLS[~_LEFT]))
        ),
        "a half in another file": with_included_half,
        "reference": by_hand(
            item(SPACE, 'Name="x"') + uniform(geometry=f"<Geometry>{_REFERENCE}</Geometry>")
        ),
    }
)
