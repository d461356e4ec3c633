"""What the description of Abaqus's input files allows, beyond what gmsh and meshio write."""

import numpy as np
import pytest
from dolfinx import mesh
from layouts import read, written

from dolfinx_sl_ma.io import read_mesh
from helpers import WORLD, grid

POINTS, CELLS = grid(4)
NODES = [f"{10 * n}, {x}, {y}\n" for n, (x, y) in enumerate(POINTS, 1)]
ELEMENTS = [f"{n}, {a}, {b}, {c}\n" for n, (a, b, c) in enumerate(10 * CELLS + 10, 1)]
N, E = "".join(NODES), "".join(ELEMENTS)
FIRST, REST = "".join(ELEMENTS[:9]), "".join(ELEMENTS[9:])
HEAD = "*ELEMENT, TYPE=CPS3\n"
PLAIN = f"*NODE\n{N}{HEAD}{E}"
PART = f"*Part, name=Plate\n{PLAIN}*Elset, elset=All, generate\n1, 32, 1\n*End Part\n"
BESIDE = {
    "nodes.inp": f"*NODE\n{N}",
    "rest.inp": REST,
    "Data.txt": N,
    "loop.inp": "*INCLUDE,INPUT=loop.inp",
}


def inp(text):
    def write(stem):
        for name, content in BESIDE.items():
            stem.with_name(name).write_text(content)
        stem.with_suffix(".inp").write_text(text)
        return stem.with_suffix(".inp")

    return write


def sizes(msh):
    return [msh.topology.index_map(dim).size_global for dim in (0, msh.topology.dim)]


def midpoints(msh, tags, value):
    """Those of the entities with a tag, sorted."""
    own = tags.find(value)[tags.find(value) < msh.topology.index_map(tags.dim).size_local]
    msh.topology.create_connectivity(tags.dim, msh.topology.dim)
    x = np.concatenate(WORLD.allgather(mesh.compute_midpoints(msh, tags.dim, own))).round(9)
    return x[np.lexsort(x.T)]


INTACT = {
    "lower case": PLAIN.lower(),
    "two node cards": f"*NODE, NSET=A\n{''.join(NODES[:5])}*NODE\n{''.join(NODES[5:])}{HEAD}{E}",
    "elements first": f"{HEAD}{E}*NODE\n{N}",
    "a comment among the elements": f"*NODE\n{N}{HEAD}{FIRST}** The rest\n\n{REST}",
    "included nodes": f"*INCLUDE, INPUT=nodes.inp\n{HEAD}{E}",
    "included elements": f'*NODE\n{N}{HEAD}{FIRST}*Include, input="C:\\job\\rest.inp"\n',
    "input of another case": f"*NODE, INPUT=data.TXT\n{HEAD}{E}",
    "a keyword over two lines": f"*NODE\n{N}*ELEMENT,\n TYPE=S3R\n{E}",
    "elements over two lines": f"*NODE\n{N}{HEAD}"
    + "".join(e.replace(", ", ",\n", 1) for e in ELEMENTS),
    "Fortran's numbers, and blanks for 0": PLAIN.replace("0.25", "2.5D-1").replace(" 0.0,", ","),
    "a heading and a step": f"*Heading\nA plate, 4x4\n{PLAIN}*Step\n*Node Output\nU\n",
    "a mass": f"{PLAIN}*ELEMENT, TYPE=MASS, ELSET=m\n99, 10\n",
    "a part alone": PART,
    "an assembly": f"{PART}*Assembly\n*Instance, name=a, part=plate\n*End Instance\n"
    "*Node\n10, 5., 5., 0.\n*End Assembly\n",
}


@pytest.mark.parametrize("name", INTACT)
def test_all_cells_are_read(folder, name):
    data, remarks = read(written(folder, inp(INTACT[name])))
    assert (sizes(data.mesh), remarks) == ([25, 32], [])
    x = np.concatenate(WORLD.allgather(data.mesh.geometry.x[:, :2]))
    np.testing.assert_array_equal(np.unique(x, axis=0), np.unique(POINTS, axis=0))


def test_instances_are_shifted_then_turned_and_joined(folder):
    text = PART.replace("elset=All", "elset=All, internal") + (
        "*Instance, name=a, part=Plate\n*End Instance\n"
        "*Instance, name=b, part=Plate\n0., -1., 0.\n1., 0., 0., 1., 0., 1., 180.\n*End Instance\n"
        "*Elset, elset=Second\nb.All\n*Elset, elset=One, instance=a\n1,\n"
    )
    data, (remark,) = read(written(folder, inp(text)))
    assert sizes(data.mesh) == [45, 64]
    assert "Merged 5" in remark
    second, one = (
        midpoints(data.mesh, data.cell_tags, data.names[n][1]) for n in ("Second", "One")
    )
    np.testing.assert_allclose(second.mean(axis=0), [1.5, 0.5, 0], atol=1e-9)
    np.testing.assert_allclose(one[:, :2], [POINTS[CELLS[0]].mean(axis=0)], atol=1e-9)


def test_each_instance_has_names_of_its_own(folder):
    part = PART.replace("elset=All", "elset=_Picked, internal").replace(
        "*End Part", "*Solid Section, elset=_Picked\n*Surface, name=Top\n1, S1\n*End Part"
    )
    text = part + "*Instance, name=a, part=Plate\n*End Instance\n"
    text += "*Instance, name=b, part=Plate\n2., 0., 0.\n*End Instance\n"
    data = read_mesh(written(folder, inp(text)))
    assert list(data.names) == ["a._Picked", "a.Top", "b._Picked", "b.Top"]
    second = midpoints(data.mesh, data.cell_tags, data.names["b._Picked"][1])
    np.testing.assert_allclose(second.mean(axis=0), [2.5, 0.5, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        (PLAIN + "*Elset, elset=a\n1, 77\n", "missing, such as 77"),
        (PART + PART.replace("Plate", "b") + "*Instance, part=b\n*End Instance\n", "part 'plate'"),
    ],
    ids=range(2),
)
def test_what_may_be_lost_is_pointed_out(folder, text, remark):
    assert remark in read(written(folder, inp(text)))[1][0]


def test_sets_of_the_same_cells_share_their_tag(folder):
    data, remarks = read(written(folder, inp(PART + "*Elset, elset=Steel, instance=plate\nall\n")))
    assert (data.names, remarks) == ({"All": (2, 1), "Steel": (2, 1)}, [])


@pytest.mark.parametrize(
    ("kind", "corners", "sides"),
    [
        ("CPE3", [(0, 0, 0), (1, 0, 0), (0, 1, 0)], ["12", "23", "31"]),
        ("CPS4R", [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)], ["12", "23", "34", "41"]),
        ("C3D4", [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], ["123", "142", "243", "341"]),
    ],
)
def test_surfaces_are_facet_tags(folder, kind, corners, sides):
    text = "*Node\n" + "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(corners, 1))
    text += f"*Element, type={kind}\n1, {', '.join('1234'[: len(corners)])}\n"
    text += "*Elset, elset=_e, internal\n1\n"
    for n, side in enumerate(sides, 1):
        text += f"*Surface, type=ELEMENT, name=f{side}\n_e, S{n}\n"
    data = read_mesh(written(folder, inp(text)))
    assert data.cell_tags is None
    for side in sides:
        expected = np.mean([corners[int(n) - 1] for n in side], axis=0)
        found = midpoints(data.mesh, data.facet_tags, data.names[f"f{side}"][1])
        np.testing.assert_allclose(found, [expected], atol=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "*ELGEN\n1, 3\n", r"\*ELGEN"),
        (PLAIN + "*ELEMENT, TYPE=U1\n40, 10, 20, 30\n", "unknown type 'U1'"),
        (PLAIN + "*INCLUDE, INPUT=lost.inp\n", "'lost.inp' that it includes is missing"),
        (PLAIN + "*INCLUDE, INPUT=loop.inp\n", "includes itself"),
        (PLAIN + "*NODE\n10, 3., 3.\n", "two places"),
        (PLAIN + "*ELSET, ELSET=a\nb\n", "set 'b', which is missing"),
        (PLAIN[:-5], "cut off"),
        (PART + "*Instance, part=other\n*End Instance\n", "part 'other', which is missing"),
        (PART + 2 * "*Instance, name=a, part=plate\n*End Instance\n", "two instances"),
        (PART + "*Assembly\n*Instance, part=plate\n*End Instance\n", "END ASSEMBLY"),
        (PLAIN + "*Elemnt, type=CPS3\n40, 10, 20, 30\n", "ELEMNT"),
        (PLAIN + "*Surface, name=a\n1, S4\n", "side S4"),
        (PART.removesuffix("*End Part\n"), "cut off"),
        (PLAIN.replace("0.25", "0,25"), "decimals need a point"),
    ],
    ids=range(14),
)
def test_what_cannot_be_read_is_refused(folder, text, message):
    with pytest.raises(ValueError, match=message):
        read_mesh(written(folder, inp(text)))
