"""Mesh files in the dialects of their programs. Each name must come out with its true volume, or area and place."""

import math
from itertools import product

import h5py
import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file

import femihcp as f
from femihcp.conduction.assembly import patch
from femihcp.geometry import simplices
from femihcp.geometry.formats.reading import files_of
from femihcp.geometry.imported import read_cells
from femihcp.geometry.mesh import elevate, from_quadratic
from femihcp.inverse.experiment import Experiment

#: A box of 2 by 1 by 1: node 1 + x + 3y + 6z is at (x, y, z). A hexahedron fills x < 1, and two wedges the rest.
POINTS = np.array([(x, y, z) for z, y, x in product((0, 1), (0, 1), (0, 1, 2))], dtype=float)
HEXAHEDRON, WEDGES = [1, 2, 5, 4, 7, 8, 11, 10], [[2, 3, 6, 8, 9, 12], [2, 6, 5, 8, 12, 11]]
FLOOR, END = (2, 1, 0.5, 0), (1, 2, 0.5, 0.5)


def measured(path):
    """By name, each solid's and each face's size and centroid."""
    found = read_cells(path)
    build = from_quadratic if found.cells.shape[1] > found.points.shape[1] + 1 else elevate
    mesh = build(found.points, found.cells, np.zeros(len(found.cells), dtype=int), ("",), found.faces)

    def measure(cells):
        rule = patch(mesh.points, cells, np.ones_like)
        return pytest.approx(
            (rule.weights.sum(), *(rule.weights @ rule.points / rule.weights.sum())), rel=1e-3, abs=1e-6
        )

    solids = {name: measure(mesh.cells[members]) for name, members in found.solids.items()}
    return solids, {name: measure(facets) for name, facets in mesh.boundaries.items()}


def written(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    return path


def rows(table, first=1):
    return "".join(f"{number}, {', '.join(map(str, row))}\n" for number, row in enumerate(table, first))


NODES = "*Node\n" + rows(POINTS.tolist())
BOX = f"{NODES}*Element, type=DC3D8, elset=Cube\n{rows([HEXAHEDRON])}*ELEMENT,TYPE=DC3D6\n{rows(WEDGES, 11)}"


def test_abaqus_sets_span_blocks_and_stand_between_them(tmp_path):
    deck = f"""*Heading
 a job, with commas
** a comment
{NODES}*Element, type=DC3D8, elset=Cube
1, 1, 2, 5, 4,
7, 8, 11, 10
*Elset, elset=all
CUBE,
*Element, type=DS4, elset=floor
21, 1, 2, 5, 4
*ELEMENT,
 TYPE=DC3D6
{rows(WEDGES, 11)}*Element, type=DS3, elset=FLOOR
{rows([[2, 3, 6], [2, 6, 5]], 31)}*Element, type=MASS
40, 1
*Elset, elset="the wedges", generate
9, 14, 1
*Elset, elset=ALL
"the wedges"
*Nset, nset=end
3, 6, 9, 12
*Solid Section, elset=all, material=Copper
,
"""
    solids, faces = measured(path := written(tmp_path / "a.inp", deck))
    whole = (2, 1, 0.5, 0.5)
    assert solids == {"Cube": (1, 0.5, 0.5, 0.5), "the wedges": (1, 1.5, 0.5, 0.5), "all": whole, "Copper": whole}
    assert faces == {"floor": FLOOR, "end": END}
    assert "1 MASS" in read_cells(path).notes[0]


def test_every_side_of_abaqus_elements(tmp_path):
    elements = {"C3D8R": HEXAHEDRON, "C3D6T": WEDGES[0], "DC3D4": [1, 2, 4, 7]}
    sides = {
        "C3D8R": [
            (1, 0.5, 0.5, 0),
            (1, 0.5, 0.5, 1),
            (1, 0.5, 0, 0.5),
            (1, 1, 0.5, 0.5),
            (1, 0.5, 1, 0.5),
            (1, 0, 0.5, 0.5),
        ],
        "C3D6T": [(0.5, 5 / 3, 1 / 3, 0), (0.5, 5 / 3, 1 / 3, 1), (1, 1.5, 0, 0.5), END, (2**0.5, 1.5, 0.5, 0.5)],
        "DC3D4": [(0.5, 1 / 3, 1 / 3, 0), (0.5, 1 / 3, 0, 1 / 3), (0.75**0.5, *[1 / 3] * 3), (0.5, 0, 1 / 3, 1 / 3)],
    }
    for kind, nodes in elements.items():
        expected = {f"side{number}": side for number, side in enumerate(sides[kind], 1)}
        surfaces = "".join(f"*Surface, name={name}\n1, S{name[-1]}\n" for name in expected)
        deck = f"{NODES}*Element, type={kind}\n{rows([nodes])}{surfaces}"
        assert measured(written(tmp_path / "a.inp", deck))[1] == expected


ASSEMBLY = """*Part, name=Box
*Include, input="parts\\box one.inp"
*Elset, elset=_floor_S1, internal
1, 11, 12
*Surface, type=ELEMENT, name=floor
_floor_S1, S1
*End Part
*Part, name=Unused
*End Part
*Assembly, name=Assembly
*Instance, name=Box-1, part=Box
*End Instance
*Instance, name=Box-2, part=BOX
10., 0., 0.
10., 0., 0., 10., 0., 1., 90.
*End Instance
*Node
1, 1D2, 50., 7.
*Elset, elset=_end, internal, instance=Box-2
11,
*Surface, name=end
_end, S4
*Surface, name=skin
Box-1.Cube
*Surface, name=both, combine=UNION
end, Box-1.floor
*Tie, name=a
*End Assembly
"""


def test_abaqus_instances_are_translated_and_then_rotated(tmp_path):
    included = written(tmp_path / "parts" / "box one.inp", BOX)
    solids, faces = measured(path := written(tmp_path / "a.inp", ASSEMBLY))
    assert set(solids) == {"Box-1", "Box-2", "Cube", "Box-1.Cube", "Box-2.Cube"}
    assert (solids["Box-2"], solids["Cube"]) == ((2, 9.5, 1, 0.5), (2, 5, 0.5, 0.5))
    assert (faces["Box-2.floor"], faces["floor"]) == ((2, 9.5, 1, 0), (4, 5.25, 0.75, 0))
    assert (faces["end"], faces["skin"]) == ((1, 9.5, 2, 0.5), (5, 0.4, 0.5, 0.5))
    assert faces["both"] == (3, 11.5 / 3, 1, 0.5 / 3)
    assert files_of(path) == (path, included)
    assert "*Tie is not read" in read_cells(path).notes[0]


def test_a_changed_include_is_read_again_and_recorded(tmp_path):
    body = 'format = 1\nend = 1\n[body]\nshape = "mesh"\nfile = "a.inp"\nlength_unit = "m"\n'
    case = written(tmp_path / "case.toml", body + 'regions = { body = "copper" }\ninitial_temperature = "300 K"\n')
    written(tmp_path / "a.inp", f"*Node, input=nodes.txt\n*Element, type=DC3D8\n{rows([HEXAHEDRON])}")
    for scale in (1.0, 10.0):
        written(tmp_path / "nodes.txt", rows((scale * POINTS).tolist()))
        assert Experiment(problem := f.load_case(case)).mesh.extent == scale
    assert "nodes.txt" in problem.source.hashes


def test_a_collapsed_hexahedron_is_a_wedge(tmp_path):
    elements = rows([HEXAHEDRON, [2, 3, 6, 6, 8, 9, 12, 12]])
    deck = f"{NODES}*Element, type=C3D8, elset=a\n{elements}*Surface, name=b\na, S1\n"
    solids, faces = measured(written(tmp_path / "a.inp", deck))
    assert (solids["a"], faces["b"]) == ((1.5, 8 / 9, 4 / 9, 0.5), (1.5, 8 / 9, 4 / 9, 0))


def test_nodes_of_two_faces_do_not_take_the_corner_of_a_third(tmp_path):
    cells = simplices.split("hexahedron", np.array([[2, 5, 4, 1, 8, 11, 10, 7]]))[0]
    for nodes in ([1, 2, 7, 8, 4, 10], [1, 2, 7, 8, 5, 11]):
        deck = f"{NODES}*Element, type=C3D4\n{rows(cells.tolist())}*Nset, nset=two\n{str(nodes)[1:-1]}\n"
        assert measured(written(tmp_path / "a.inp", deck))[1]["two"].expected[0] == pytest.approx(2)


def test_axisymmetric_elements_need_an_axisymmetric_body(tmp_path):
    path = written(
        tmp_path / "a.inp", f"{NODES}*Element, type=DCAX4, elset=a\n1, 2, 3, 6, 5\n*Surface, name=b\na, S2\n"
    )
    assert measured(path) == ({"a": (1, 1.5, 0.5)}, {"b": (1, 2, 0.5)})
    body = f.MeshBody(file=path, length_unit=1.0, regions={"a": "copper"}, initial_temperature=300.0)
    with pytest.raises(f.InputError, match="axisymmetric = true"):
        assert Experiment(f.Problem(body=body, end=1.0)).mesh


def card(*fields, width=8):
    return f"{fields[0]:<8}" + "".join(f"{field:>{width}}" for field in fields[1:]) + "\n"


def test_nastran_in_every_field_format(tmp_path):
    grids = [card("GRID", number, "", *point) for number, point in enumerate(POINTS.tolist(), 1)]
    grids[1] = card("GRID*", 2, "", "10.-1", "0.", width=16) + card("*", "0.", width=16)
    grids[2] = "grid,3,,.2D+1\n"
    # At radius 1 and 90 degrees about an upright axis through (2, 0, 0).
    grids[5] = card("GRID", 6, 7, "1.", "90.", "0.") + "CORD2C,7,,2.,0.,0.,2.,0.,1.,+A\n+A,3.,0.,0.\n"
    written(tmp_path / "grids.blk", "".join(grids))
    deck = f"""SOL 153
CEND
TITLE = GRID of a box
BEGIN BULK
INCLUDE 'grids.blk'
$ Elements and Element Properties for region : cube
PSOLID         1       1
$ Femap Property 2 : wedges
$HMNAME PROP                   5"end" 4
{card("CHEXA", 1, 1, *HEXAHEDRON[:6], "+C1")}{card("+C1", *HEXAHEDRON[6:])}{card("CPENTA", 11, 2, *WEDGES[0])}\
CPENTA,12,2,2,6,5,8,12,11 $ free
CQUAD4\t20\t5\t3\t6\t12\t9\t0.\t0.
CHBDYE,31,1,1
CHBDYE,32,11,1
CHBDYG,33,,AREA3
,2,6,5
CHBDYE,34,1,5
QBDY1,9,1.+5,31,THRU,33
CONV,34,4
SET3,8,GRID,7,THRU,12
RBE2,90,1,123,2
ENDDATA
"""
    solids, faces = measured(path := written(tmp_path / "a.bdf", deck))
    cube, wedges = (1, 0.5, 0.5, 0.5), (1, 1.5, 0.5, 0.5)
    assert solids == {"1": cube, "cube": cube, "2": wedges, "wedges": wedges}
    assert faces.pop("CHBDY") == (3, 2 / 3, 0.5, 1 / 6)
    assert faces == {"5": END, "end": END, "QBDY1 9": FLOOR, "CONV 4": (1, 0, 0.5, 0.5), "SET 8": (2, 1, 0.5, 1)}
    assert "1 RBE2" in read_cells(path).notes[0]


def write_exodus(path, arrays, types, classic=True):
    arrays = {
        key: np.array(value, dtype="S33").view("S1").reshape(-1, 33) if key.endswith("names") else np.array(value)
        for key, value in arrays.items()
    }
    with netcdf_file(path, "w", version=2) if classic else h5py.File(path, "w") as file:
        for key, value in arrays.items():
            if not classic:
                file.create_dataset(key, data=value).attrs["elem_type"] = np.bytes_(types.get(key, "none"))
                continue
            for axis, size in enumerate(value.shape):
                file.createDimension(f"{key}_{axis}", size)
            kind = {"i": "i", "f": "d", "S": "c"}[value.dtype.kind]
            variable = file.createVariable(key, kind, [f"{key}_{axis}" for axis in range(value.ndim)])
            variable[:] = value
            variable.elem_type = types.get(key, "none")
    return path


@pytest.mark.parametrize("classic", [True, False])
def test_exodus_blocks_side_sets_and_node_sets(classic, tmp_path):
    arrays = dict(zip(("coordx", "coordy", "coordz"), POINTS.T, strict=True)) if classic else {"coord": POINTS.T}
    arrays |= {"connect1": [HEXAHEDRON], "connect2": WEDGES, "eb_prop1": [10, 20], "eb_names": ["cube", ""]}
    arrays |= {"elem_ss1": [3, 1, 2], "side_ss1": [4, 5, 4], "elem_ss2": [2], "side_ss2": [2]}
    arrays |= {"ss_prop1": [3, 1], "ss_names": ["floor", ""], "node_ns1": [1, 4, 7, 10], "ns_prop1": [1]}
    solids, faces = measured(
        write_exodus(tmp_path / "a.exo", arrays, {"connect1": "HEX8", "connect2": "wedge"}, classic)
    )
    assert solids == {"cube": (1, 0.5, 0.5, 0.5), "20": (1, 1.5, 0.5, 0.5)}
    assert faces == {"floor": FLOOR, "1": END, "node set 1": (1, 0, 0.5, 0.5)}


@pytest.mark.parametrize("order", [range(21), [*range(13), 17, 18, 19, 20, 13, 14, 15, 16]], ids=["its own", "VTK's"])
def test_exodus_with_the_nodes_of_edges_in_either_order(order, tmp_path):
    """A unit cube whose top is the dome z = 1 + 0.4 x (1 − x)."""
    corners = POINTS[np.array(HEXAHEDRON) - 1]
    edges = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 4), (1, 5), (2, 6), (3, 7), (4, 5), (5, 6), (6, 7), (7, 4)]
    x, y, z = np.vstack([corners, corners[edges].mean(axis=1)]).T
    arrays = {"coord": [x, y, z * (1 + 0.4 * x * (1 - x))], "connect1": [order[1:]]}
    solids, _ = measured(write_exodus(tmp_path / "a.e", arrays, {"connect1": "HEX20"}))
    assert solids["1"].expected[0] == pytest.approx(1 + 0.4 / 6)


@pytest.fixture(scope="module")
def tube(tmp_path_factory):
    """A quarter of a tube of radii 1 and 2, as Gmsh saves it: hexahedra, then wedges, and pyramids under tetrahedra."""
    gmsh = pytest.importorskip("gmsh")
    folder = tmp_path_factory.mktemp("tube")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        geo = gmsh.model.geo
        start = geo.addLine(geo.addPoint(1, 0, 0), geo.addPoint(2, 0, 0))
        geo.mesh.setTransfiniteCurve(start, 3)
        faces = [geo.extrude([(1, start)], 0, 0, height, [1], recombine=height > 0)[1] for height in (0.5, -0.5)]
        swept = geo.revolve(faces, 0, 0, 0, 0, 0, 1, math.pi / 2, [6], recombine=True)
        above = geo.extrude([(2, _face_at(gmsh, geo, 0.5))], 0, 0, 0.5)
        geo.synchronize()
        gmsh.model.addPhysicalGroup(3, [tag for dimension, tag in swept if dimension == 3], 1, "tube")
        gmsh.model.addPhysicalGroup(3, [above[1][1]], 2, "cap")
        gmsh.model.addPhysicalGroup(2, [_face_at(gmsh, geo, -0.5)], 1, "floor")
        gmsh.model.addPhysicalGroup(2, [_face_at(gmsh, geo, -0.5), above[0][1]], 2, "ends")
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)
        gmsh.model.mesh.generate(3)
        for stem, incomplete in (("serendipity", 1), ("complete", 0)):
            gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
            gmsh.model.mesh.setOrder(1)
            gmsh.model.mesh.setOrder(2)
            for name, (version, binary, everything) in SAVED.items():
                for option, value in (("MshFileVersion", version), ("Binary", binary), ("SaveAll", everything)):
                    gmsh.option.setNumber(f"Mesh.{option}", value)
                gmsh.write(str(folder / f"{stem}-{name}"))
    finally:
        gmsh.finalize()
    return folder


def _face_at(gmsh, geo, height):
    geo.synchronize()
    return gmsh.model.getEntitiesInBoundingBox(-9, -9, height - 1e-3, 9, 9, height + 1e-3, 2)[0][1]


SAVED = {f"{one}.msh": one for one in product((2.2, 4.1), (0, 1), (0, 1))}
SAVED |= {f"a.{suffix}": (4.1, 0, 0) for suffix in ("med", "vtk")}
AREA, ARM = 3 * math.pi / 4, 28 / (9 * math.pi)


@pytest.mark.slow
@pytest.mark.parametrize("stem", ["serendipity", "complete"])
@pytest.mark.parametrize("name", SAVED)
def test_curved_cells_of_every_shape_keep_their_volume_and_their_names(stem, name, tube):
    path = tube / f"{stem}-{name}"
    if SAVED[name][::2] == (2.2, 1):
        with pytest.raises(f.InputError, match="version 2 with SaveAll"):
            read_cells(path)
        return
    solids, faces = measured(path)
    numbered = name.endswith("vtk")
    assert solids["1" if numbered else "tube"] == (AREA, ARM, ARM, 0)
    if (stem, name) == ("complete", "a.med"):
        # MED has no pyramid of 14 nodes, so Gmsh writes the cap without them.
        return
    assert solids["2" if numbered else "cap"] == (AREA / 2, ARM, ARM, 0.75)
    assert faces["1" if numbered else "floor"] == (AREA, ARM, ARM, -0.5)
    assert numbered or faces["ends"] == (2 * AREA, ARM, ARM, 0.25)
    found = read_cells(path)
    corners = simplices.vertices_of(found.cells)
    labels = simplices.row_labels(sides := simplices.faces_of(corners))
    skin = simplices.measures(found.points, sides[np.bincount(labels)[labels] == 1]).sum()
    assert skin == pytest.approx(2 * AREA + 1.5 * (2 + 1.5 * math.pi), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_vtk_tags_in_several_arrays(suffix, tmp_path):
    cells = [("hexahedron", np.array([HEXAHEDRON]) - 1), ("wedge", np.array(WEDGES) - 1), ("quad", [[2, 5, 11, 8]])]
    tags = {"T": [[0.5], [1.5, 2.5], [0.1]], "material": [[4.0], [4.0, 4.0], [0.0]], "part": [[1], [2, 2], [7]]}
    meshio.write(tmp_path / f"a.{suffix}", meshio.Mesh(POINTS, cells, cell_data=tags))
    solids, faces = measured(tmp_path / f"a.{suffix}")
    assert set(solids) == {"1", "2", "part 1", "part 2", "material 4"}
    assert (solids["2"], solids["material 4"], faces["7"]) == ((1, 1.5, 0.5, 0.5), (2, 1, 0.5, 0.5), END)


def piece(kind, nodes, name="a"):
    def array(form, key, values, more=""):
        return f'<DataArray type="{form}" Name="{key}" {more} format="ascii">{" ".join(map(str, values))}</DataArray>'

    cells = {"connectivity": nodes, "offsets": [len(nodes)], "types": [kind]}
    return f"""<Piece NumberOfPoints="12" NumberOfCells="1">
<Points>{array("Float64", "points", POINTS.ravel(), 'NumberOfComponents="3"')}</Points>
<Cells>{"".join(array("Int32", key, values) for key, values in cells.items())}</Cells>
<CellData>{array("String", "part", [*name.encode(), 0]).replace("DataArray", "Array")}</CellData></Piece>"""


def vtu(*pieces):
    grid = f"<UnstructuredGrid>{''.join(pieces)}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid" version="0.1">{grid}</VTKFile>'


@pytest.mark.slow
def test_vtk_in_pieces_with_voxels_and_texts_for_tags(tmp_path):
    text = vtu(piece(11, [0, 1, 3, 4, 6, 7, 9, 10], "left"), piece(11, [1, 2, 4, 5, 7, 8, 10, 11], "right"))
    assert measured(written(tmp_path / "a.vtu", text))[0] == {"left": (1, 0.5, 0.5, 0.5), "right": (1, 1.5, 0.5, 0.5)}


GRIDS = "".join(card("GRID", number, "", *point) for number, point in enumerate(POINTS.tolist(), 1))


LEGACY = """# vtk DataFile Version 2.0
two triangles
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 4 double
0 0 0 1 0 0 1 1 0 0 1 0
CELLS 2 8
3 0 1 2
3 0 2 3
CELL_TYPES 2
5 5
"""
REFUSED = [
    ("a.inp", BOX + "*Element, type=U1\n5, 1, 2\n", "the type U1, which is not read"),
    ("a.inp", BOX + "*Element, type=C3D8\n5, 1, 2, 3\n", 'line 20 of a.inp, "5, 1, 2, 3", does not end an element'),
    ("a.inp", BOX + "*Element, type=C3D4\n5, 1, 2, 3, 99\n", "uses node 99"),
    ("a.inp", BOX + "*Element, type=C3D4\n1, 1, 2, 4, 7\n", "defines element 1 twice"),
    ("a.inp", BOX + "*Element, type=C3D10\n5, 1, 2, 4, 7, 12, 9, 6, 3, 5, 8\n", "far from its edge"),
    ("a.inp", BOX + "*Elset, elset=a\n1, 2\n", "1 members that the file does not define"),
    ("a.inp", BOX + "*Elset, elset=a\nb\n", 'uses the elset "b"'),
    ("a.inp", BOX + "*Surface, name=a\n11, S6\n", "side 6 of a wedge"),
    ("a.inp", BOX + "*Ngen\n1, 5\n", "makes or moves nodes"),
    ("a.inp", BOX + "*Include, input=b.inp\n", "includes a file that is not there"),
    ("a.inp", "*Include, input=a.inp\n", "includes files without end"),
    ("a.inp", "*Part, name=a\n" + BOX, "has no end"),
    ("a.inp", BOX.replace("2, 1.0", "2, <a>"), "must hold only numbers"),
    ("a.inp", "Some notes\n", r"no \*Node"),
    ("a.bdf", "BEGIN BULK\n" + GRIDS, "no ENDDATA"),
    ("a.bdf", GRIDS + "CTRIAX6,1,1,1,2,3,4,5,6\n", "the type CTRIAX6"),
    ("a.bdf", GRIDS + "CTETRA 1 1 1 2 4 7\n", "neither fields of 8"),
    ("a.bdf", GRIDS + "GRID,20,3,1.,1.,1.\n", "coordinate system 3"),
    ("a.nas", GRIDS + "CHEXA,1,1,1,2,5,4,7,8\n", "uses GRID 0"),
    ("a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 2 1 2\n", r"\$Nodes is missing or not whole"),
    ("a.exo", "text", "not a netCDF file"),
    ("a.med", "text", "not an HDF5 file"),
    ("a.vtu", "text", r"cannot be read as a .vtu mesh \(\w"),
    ("a.vtu", vtu(piece(15, range(10))), "number 15 of VTK"),
    ("a.vtu", vtu(piece(10, [0, 1, 3, 60])), "a node that the file does not define"),
    ("a.xdmf", "<a/>", "its content is not of that format"),
    ("a.vtk", LEGACY + "CELL_DATA 2\nSCALARS tag int\nLOOKUP_TABLE default\n1\n", "Error reading"),
    ("a.cdb", "text", 'its suffix ".cdb"'),
    ("a.unv", "text", "export MED"),
    ("a.inp", "", "is empty"),
]


@pytest.mark.parametrize(("name", "text", "words"), REFUSED, ids=[words for _, _, words in REFUSED])
def test_the_rest_is_refused_with_its_cause(name, text, words, tmp_path):
    with pytest.raises(f.InputError, match=words):
        read_cells(written(tmp_path / name, text))
