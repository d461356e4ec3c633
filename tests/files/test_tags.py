"""Each format's tags land on the right cells and facets, on any number of ranks."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from layouts import CELLS, LINES, SPACE, by_hand, item, read, uniform, written

from dolfinx_sl_ma import MeshMover
from dolfinx_sl_ma._base.extras import import_extra
from dolfinx_sl_ma.io import read_mesh
from helpers import WORLD, needs_gmsh, needs_meshio, square

pytestmark = [needs_gmsh, needs_meshio]
SHAPES = ["triangle", "quadrilateral", "tetrahedron"]
# The box (0, 2) × (0, 1)ᵈ⁻¹ is cut at x = ½. Each group has its codimension, tag and range of x.
GROUPS = {
    "Wärme": (0, 7, (0, 0.5)),
    "the rest": (0, 3, (0.5, 2)),
    "inlet": (1, 11, (0, 0)),
    "interface": (1, 12, (0.5, 0.5)),
}


def by_gmsh(shape, suffix=".msh", more=None, order=1, partitions=0, **options):
    def write(stem):
        import gmsh

        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ, dim = gmsh.model.occ, 3 if shape == "tetrahedron" else 2
        for x, width in ((0, 0.5), (0.5, 1.5)):
            occ.addBox(x, 0, 0, width, 1, 1) if dim == 3 else occ.addRectangle(x, 0, 0, width, 1)
        occ.removeAllDuplicates()
        occ.synchronize()
        for name, (codim, tag, (low, high)) in (GROUPS | (more or {})).items():
            box = low - 1e-3, -1, -1, high + 1e-3, 2, 2
            entities = gmsh.model.getEntitiesInBoundingBox(*box, dim - codim)
            if tag is not None:
                gmsh.model.addPhysicalGroup(dim - codim, [t for _, t in entities], tag, name)
        settings = {"MeshSizeMax": 0.3, "ElementOrder": order, "SaveElementTagType": 2}
        if shape == "quadrilateral":
            settings["SubdivisionAlgorithm"] = 1
        for key, value in (settings | options).items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(dim)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(f"{stem}{suffix}")
        gmsh.finalize()
        return stem.with_suffix(suffix)

    return write


def by_meshio(shape, suffix, field="gmsh:physical", dtype=int, **options):
    def write(stem):
        import meshio

        import_extra("h5py", "This test")
        first = meshio.read(by_gmsh(shape)(stem.with_name("first")), "gmsh")
        tags = [values.astype(dtype) for values in first.cell_data["gmsh:physical"]]
        fields = {field: tags, "pressure": [np.full(len(values), 1.0) for values in tags]}
        meshio.Mesh(first.points, first.cells, cell_data=fields).write(f"{stem}{suffix}", **options)
        return stem.with_suffix(suffix)

    return write


def by_dolfinx(shape, encoding):
    def write(stem):
        msh, *tags, _ = read_mesh(by_gmsh(shape)(stem.with_name("first")), MPI.COMM_SELF)
        kind = getattr(io.XDMFFile.Encoding, encoding)
        with io.XDMFFile(msh.comm, f"{stem}.xdmf", "w", kind) as file:
            file.write_mesh(msh)
            for each in tags:
                file.write_meshtags(each, msh.geometry)
            file.write_function(fem.Function(fem.functionspace(msh, ("DG", 0))))
        return stem.with_suffix(".xdmf")

    return write


NAMED = {
    "4.1": {},
    "4.1 binary, all saved": {"Binary": 1, "SaveAll": 1},
    "4.1 partitioned": {"partitions": 3},
    "4.1 curved": {"order": 2},
    "2.2": {"MshFileVersion": 2.2},
    "2.2 binary, partitioned": {"MshFileVersion": 2.2, "Binary": 1, "partitions": 2},
    "2.2 parametric": {"MshFileVersion": 2.2, "SaveParametric": 1},
}
WRITERS = {
    **{f"msh {name}": lambda s, o=o: by_gmsh(s, **o) for name, o in NAMED.items()},
    "inp": lambda s: by_gmsh(s, ".inp"),
    "inp curved": lambda s: by_gmsh(s, ".inp", order=2),
    "gmsh vtk": lambda s: by_gmsh(s, ".vtk"),
    "gmsh vtk binary": lambda s: by_gmsh(s, ".vtk", Binary=1),
    "gmsh medit": lambda s: by_gmsh(s, ".mesh"),
    "meshio 2.2 in one entity": lambda s: by_meshio(s, ".msh", file_format="gmsh22"),
    "meshio vtu": lambda s: by_meshio(s, ".vtu"),
    "meshio vtu, floats": lambda s: by_meshio(s, ".vtu", "Material", float),
    "meshio vtk": lambda s: by_meshio(s, ".vtk", "zone"),
    "meshio vtk, text": lambda s: by_meshio(s, ".vtk", "zone", np.uint8, binary=False),
    "meshio xdmf": lambda s: by_meshio(s, ".xdmf", "name_to_read"),
    "meshio xdmf, inline": lambda s: by_meshio(s, ".xdmf", "f", data_format="XML"),
    "dolfinx": lambda s: by_dolfinx(s, "HDF5"),
    "dolfinx, inline": lambda s: by_dolfinx(s, "ASCII"),
}


def extent(tags, value, msh):
    """The range of x that the entities with this tag cover, and how many each rank misses."""
    msh.topology.create_connectivity(tags.dim, msh.topology.dim)
    x = msh.geometry.x[mesh.entities_to_geometry(msh, tags.dim, tags.find(value)), 0]
    low = WORLD.allreduce(x.min(initial=np.inf), MPI.MIN)
    high = WORLD.allreduce(x.max(initial=-np.inf), MPI.MAX)
    inside = mesh.locate_entities(
        msh, tags.dim, lambda x: (x[0] > low - 1e-6) & (x[0] < high + 1e-6)
    )
    return low, high, WORLD.allreduce(len(np.setdiff1d(inside, tags.find(value))))


def check_groups(data, values):
    msh = data.mesh
    for name, (codim, _, ends) in GROUPS.items():
        tags = (data.cell_tags, data.facet_tags)[codim]
        assert tags.dim == msh.topology.dim - codim
        assert extent(tags, values[name], msh) == pytest.approx((*ends, 0), abs=1e-6), name


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        pytest.param(name, shape, marks=[pytest.mark.long] * (i % 3 != j))
        for i, name in enumerate(WRITERS)
        for j, shape in enumerate(SHAPES)
    ],
)
def test_tags_and_names(folder, name, shape):
    data, remarks = read(written(folder, WRITERS[name](shape)))
    msh, dim = data.mesh, data.mesh.topology.dim
    assert (msh.topology.cell_name(), msh.geometry.dim, remarks) == (shape, dim, [])
    volume = WORLD.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(msh))))
    assert volume == pytest.approx(2)
    names = {key: (dim - codim, tag) for key, (codim, tag, _) in GROUPS.items()}
    if name.startswith("inp"):  # Its sets have no numbers, and gmsh spells them without blanks.
        assert len(data.names) == len(GROUPS)
        names = {key: data.names[key.replace(" ", "_")] for key in GROUPS}
    elif name.startswith("msh"):
        assert data.names == names
    check_groups(data, {key: tag for key, (_, tag) in names.items()})


@pytest.mark.parametrize("suffix", [".msh", ".inp"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_names_survive_an_editor(folder, suffix, encoding):
    path = written(folder, by_gmsh("triangle", suffix), lambda b: b.decode().encode(encoding))
    assert "Wärme" in read_mesh(path).names


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_of_overlapping_groups_the_smallest_wins(folder, version):
    write = by_gmsh("triangle", more={"all": (0, 1, (0, 2))}, MshFileVersion=version)
    data, (remark, _) = read(written(folder, write))
    check_groups(data, {name: tag for name, (_, tag, _) in GROUPS.items()})
    assert re.search("several groups.*lack some: 'all'", remark)


def test_a_surface_that_gmsh_did_not_save_is_pointed_out(folder):
    _, remarks = read(written(folder, by_gmsh("triangle", more={"the rest": (0, None, (0, 0))})))
    assert "The surface 2 has no cells" in remarks[0]


def test_one_file_of_several_partitions_is_pointed_out(folder):
    def write(stem):
        by_gmsh("triangle", partitions=3, PartitionSplitMeshFiles=1, PartitionCreateGhostCells=1)(
            stem
        )
        return stem.with_name(f"{stem.name}_2.msh")

    assert "lacks 2 of its 3 partitions" in read(written(folder, write))[1][0]


def test_names_without_cells_are_pointed_out(folder):
    data, (remark,) = read(written(folder, by_gmsh("triangle", MshFileVersion=2.2, SaveAll=1)))
    assert data.cell_tags is None
    assert "No cell or facet has the tag of 'the rest'" in remark


def with_field(name, values, attributes=""):
    field = (
        f'<Attribute Name="{name}" Center="Cell">{item(np.array(values), attributes)}</Attribute>'
    )
    return by_hand(uniform(cells=CELLS[:3]).replace("</Grid>", f"{field}</Grid>"))


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("gmsh:physical", [-21, 21, 0], {21}),
        ("CellEntityIds", [-21, 22, -1], {21, 22}),
        ("material_cell_id", [0, 1, 1], {0, 1}),
        ("f", np.array([2**64 - 1, 3, 3], np.uint64), {3}),
    ],
)
def test_the_conventions_of_fields(folder, name, values, expected):
    tags = read_mesh(written(folder, with_field(name, values, 'NumberType="Int"'))).cell_tags
    assert set(WORLD.allreduce(tags.values.tolist())) == expected


def test_tags_for_too_few_cells_are_refused(folder):
    with pytest.raises(ValueError, match="one value for each cell"):
        read_mesh(written(folder, with_field("cell_tags", [1, 2])))


def test_a_function_of_dolfinx_gives_tags(folder):
    material = fem.Function(fem.functionspace(square(4), ("DG", 0)), name="material")
    material.interpolate(lambda x: 1 + (x[0] > 0.5))
    with io.XDMFFile(WORLD, folder / "m.xdmf", "w") as file:
        file.write_mesh(material.function_space.mesh)
        file.write_function(material)
    WORLD.barrier()
    data = read_mesh(folder / "m.xdmf")
    assert extent(data.cell_tags, 2, data.mesh) == pytest.approx((0.5, 1, 0))


def test_the_regions_of_legacy_fenics(folder):
    def write(stem):
        import meshio

        meshio.Mesh(SPACE[:, :2], [("triangle", CELLS)]).write(f"{stem}.xml")
        rows = "".join(f'<entity index="{i}" value="{5 + i % 2}"/>' for i in range(len(CELLS)))
        stem.with_name("mesh_physical_region.xml").write_text(
            f'<dolfin><mesh_function type="uint" dim="2" size="{len(CELLS)}">{rows}'
            "</mesh_function></dolfin>"
        )
        return stem.with_suffix(".xml")

    assert set(WORLD.allreduce(read(written(folder, write))[0].cell_tags.values.tolist())) == {5, 6}


def test_medit_files_with_more_and_with_less(folder):
    write = by_gmsh("tetrahedron", ".mesh")
    more = written(folder, write, lambda data: data.replace(b"End", b"RequiredEdges\n1\n1\nEnd"))
    assert read_mesh(more).mesh.topology.dim == 3
    with pytest.raises(ValueError, match="cut off"):
        read_mesh(written(folder, write, lambda data: data.partition(b"Tetrahedra")[0]))


def test_a_file_without_tags_has_none(folder):
    assert read_mesh(written(folder, by_hand(uniform())))[1:] == (None, None, {})


def test_lines_that_are_no_facets_are_pointed_out(folder):
    lines = uniform(cells=np.vstack([LINES, (0, 40)]), topology='Type="Polyline"')
    _, (remark,) = read(written(folder, by_hand(uniform() + lines)))
    assert "Left out 1 line(s)" in remark


def test_xdmf_sets_have_names(folder):
    left = np.flatnonzero(SPACE[CELLS, 0].mean(axis=1) < 0.25)
    grid = uniform().replace(
        "</Grid>", f'<Set Name="left" SetType="Cell">{item(left)}</Set></Grid>'
    )
    data = read_mesh(written(folder, by_hand(grid)))
    assert data.names == {"left": (2, 1)}
    assert WORLD.allreduce(
        np.sum(data.cell_tags.indices < data.mesh.topology.index_map(2).size_local)
    ) == len(left)


@pytest.mark.parametrize("shape", SHAPES[:2])
def test_the_mover_takes_what_was_read(folder, shape):
    data = read_mesh(written(folder, by_gmsh(shape)))
    with MeshMover(data.mesh, lambda x: 1 + 5 * x[1] + x[0], tags=data[1:3]) as mover:
        mover.move()
    assert mover.report.spread_after < mover.report.spread_before / 2
    check_groups(data, {name: tag for name, (_, tag) in data.names.items()})
