"""Every layout of a mesh file gives one solution, and every broken file one plain message."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dolfinx import fem, io, mesh
from layouts import (
    BINARY,
    CELLS,
    LAYOUTS,
    POINTS,
    TEXT,
    by_hand,
    by_meshio,
    collection,
    document,
    read,
    uniform,
    written,
)

import demo_own_mesh
from dolfinx_sl_ma.io import read_mesh
from helpers import SELF, WORLD, from_arrays, needs_gmsh, needs_meshio, p1, serial, solved, wavy
from support.measures import minimum, num_dofs

pytestmark = [needs_gmsh, needs_meshio]


def solution(msh):
    u, _ = solved(msh, det=1, g=wavy, num_directions=8)
    return num_dofs(u), minimum(u), msh.comm.allreduce(u.x.array[: u.x.index_map.size_local].sum())


@pytest.fixture(scope="module")
def expected():
    return pytest.approx(solution(from_arrays(POINTS, CELLS, SELF)), rel=1e-5)


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(folder, expected, name):
    data, remarks = read(written(folder, LAYOUTS[name]))
    assert solution(data.mesh) == expected
    assert remarks == ["Merged 9 node(s) that separate parts had in the same place."] * (
        "pieces" in name
    )


@serial
@pytest.mark.long
@pytest.mark.parametrize("name", TEXT)
@pytest.mark.parametrize(
    ("encoding", "newline", "space"),
    [
        ("utf-8-sig", "\r\n", " "),
        ("utf-16", "\r", "\t"),
        ("utf-16-be", "\n", " "),
        ("cp1252", " \n", "  "),
    ],
)
def test_files_that_an_editor_has_saved(folder, expected, name, encoding, newline, space):
    def resave(data):
        return (
            re.sub(r"(?<=\d) (?=[-\d])", space, data.decode())
            .replace("\n", newline)
            .encode(encoding)
        )

    assert solution(read_mesh(written(folder, TEXT[name], resave)).mesh) == expected


def refusal(path):
    with pytest.raises(ValueError, match=re.escape(path.name)) as error:
        read_mesh(path)
    return str(error.value)


@pytest.mark.parametrize("name", TEXT | BINARY)
@pytest.mark.parametrize("share", [0.1, 0.6])
def test_a_file_that_is_cut_off(folder, name, share):
    path = written(folder, LAYOUTS[name], lambda data: data[: int(share * len(data))])
    assert re.search("cut off|no triangles", refusal(path))


@pytest.mark.parametrize("name", TEXT)
def test_a_mistyped_number(folder, name):
    path = written(
        folder, TEXT[name], lambda data: re.sub(rb"0\.375|3\.75", b"0.3y5", data, count=1)
    )
    assert re.search("0.3y5.* not a number|mistyped", refusal(path))


def replacing(pattern, new):
    return lambda data: re.sub(pattern, new, data, count=1, flags=re.S)


def with_cell(*nodes):
    return by_hand(uniform(cells=np.vstack([CELLS, nodes])))


@pytest.mark.parametrize(
    ("write", "change", "message"),
    [
        (with_cell(0, 1, len(POINTS)), None, f"names node {len(POINTS)}"),
        (with_cell(0, 1, -1), None, "names node -1"),
        (with_cell(0, 1, 2.5), None, "names node 2.5"),
        (with_cell(0, 1, 1), None, "one node twice"),
        (with_cell(0, 10, 40), None, "overlap"),
        (by_hand(uniform(np.where(POINTS == 1, np.nan, POINTS))), None, "nan"),
        (by_hand(uniform(cells=CELLS[:8].T, topology='Type="Hexahedron"')), None, "3 hexahedron"),
        (
            by_hand(uniform(cells=np.r_[4, 0, 1, 9, 5, 1, 2, 11, 10], topology='Type="Mixed"')),
            None,
            "1 quadrilateral and 1 triangle",
        ),
        (
            by_hand(uniform(topology='Type="Triangle" NumberOfElements="130"')),
            None,
            "announces 130",
        ),
        (TEXT["meshio vtu ascii"], replacing(rb'(Name="types".*)5\n', rb"\g<1>6\n"), "type 6"),
        (
            by_meshio(".dat", others=False),
            lambda data: data + data[data.index(b"ZONE") :],
            "of its 256",
        ),
        (by_meshio(".nas", others=False), replacing(rb"CTRIA3 ", b"CTRIAR9"), "of its 128"),
        (by_hand(uniform(cells=CELLS[:, :2], topology='Type="Polyline"')), None, "no triangles"),
        (by_hand(uniform(cells=np.array([4, 0, 1]), topology='Type="Mixed"')), None, "middle"),
        (TEXT["plain xdmf"], replacing(rb"  0 9 10\n", b""), "should have 384 numbers"),
        (TEXT["plain xdmf"], lambda data: b"", "empty"),
        (LAYOUTS["meshio gzip"], replacing(rb"mesh\.h5", b"lost.hdf"), "lost.hdf is missing"),
        (LAYOUTS["meshio gzip"], replacing(rb"data0", b"lost"), "damaged or missing"),
        (LAYOUTS["meshio gzip"], replacing(rb"mesh\.h5", b"mesh.xdmf"), "damaged or missing"),
        (TEXT["gmsh 2.2"], replacing(rb"\d+\n\$EndEl", b"999\n$EndEl"), "names node 999"),
        (TEXT["gmsh 2.2"], replacing(rb" \d+\n\$EndEl", b"\n$EndEl"), "does not have 3 nodes"),
        (TEXT["gmsh 2.2"], replacing(rb"\$Elements\n\d+", b"$Elements\n100"), "announces 100"),
        (TEXT["gmsh 4.1"], replacing(rb"\d+ \n\$EndEl", b"999\n$EndEl"), "node"),
        (TEXT["gmsh 4.1"], replacing(rb"0\.375", b"0.3 75"), "too many or too few"),
        (TEXT["gmsh vtk"], lambda data: data[:-40], "cut off"),
        (by_meshio(".off", others=False), lambda data: data[:4], "cut off"),
        (TEXT["gmsh 4.1"], lambda data: b"Hello", "Export it as MSH"),
        (TEXT["gmsh inp"], replacing(rb"\n2, [^\n]*", b""), "lacks a node"),
        (lambda stem: stem.with_suffix(".msh"), None, "no such file"),
        (
            lambda stem: TEXT["plain xdmf"](stem).rename(stem.with_suffix(".txt")),
            None,
            "must end in",
        ),
    ],
)
@pytest.mark.long
def test_broken_files(folder, write, change, message):
    assert message in refusal(written(folder, write, change))


@pytest.mark.parametrize(("shift", "message"), [((0.4, 0.1), "overlap"), ((1, 0.05), "touch")])
def test_the_demo_refuses_what_it_cannot_repair(folder, shift, message):
    path = written(folder, by_hand(collection("Spatial", uniform(), uniform(POINTS + shift))))
    with pytest.raises(ValueError, match=f"mesh.xdmf.*{message}"):
        demo_own_mesh.main([str(path), "--output", str(folder)])


def test_the_pieces_of_a_parallel_run_keep_their_slit(folder, expected):
    with io.VTKFile(WORLD, folder / "u.pvd", "w") as file:
        file.write_function(p1(from_arrays(POINTS, CELLS)))
    WORLD.barrier()
    data, remarks = read(folder / "u.pvd")
    assert (solution(data.mesh), remarks) == (expected, [])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shift", [0, 100])
def test_the_cells_of_a_discontinuous_function_are_joined(folder, dtype, shift):
    msh = mesh.create_box(WORLD, [[shift] * 3, [shift + 1] * 3], [5] * 3, dtype=dtype)
    with io.VTKFile(WORLD, folder / "u.pvd", "w") as file:
        file.write_function(fem.Function(fem.functionspace(msh, ("DG", 1)), dtype=dtype))
    WORLD.barrier()
    data, remarks = read(folder / "u.pvd")
    assert [data.mesh.topology.index_map(d).size_global for d in (0, 3)] == [6**3, 6 * 5**3]
    assert "Merged" in remarks[0]


def test_a_missing_file_is_both_kinds_of_error(folder):
    with pytest.raises(FileNotFoundError, match="no such file") as error:
        read_mesh(folder / "missing.msh")
    assert isinstance(error.value, ValueError)


@serial
def test_a_thread_may_read(folder, expected):
    with ThreadPoolExecutor(1) as pool:
        data = pool.submit(read_mesh, written(folder, BINARY["meshio vtu"])).result()
    assert solution(data.mesh) == expected


def test_a_second_mesh_is_pointed_out(folder, expected):
    data, remarks = read(written(folder, by_hand(uniform() + uniform(2 * POINTS))))
    assert solution(data.mesh) == expected
    assert "further mesh" in remarks[0]


@serial
@pytest.mark.long
def test_a_broken_file_ends_all_ranks_with_one_message(folder):
    (path := folder / "broken.xdmf").write_text(
        document(uniform()).replace("0.375", "0.3y5"), "utf-8"
    )
    command = [
        "mpirun",
        "-n",
        "2",
        sys.executable,
        demo_own_mesh.__file__,
        path,
        "--output",
        folder,
    ]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert run.returncode != 0
    assert run.stderr.count("broken.xdmf: '0.3y5' is not a number") == 1
    assert "Traceback" not in run.stderr
