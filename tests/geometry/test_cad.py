import json
import math
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from models import MM, drawn, heated, model, plain_mesh, revolved, sizes_of, write_stl
from support import T0, command, shipped_case

import femihcp as f
from femihcp.geometry.cad import meshing, process, survey
from femihcp.geometry.listing import listed_faces, listed_solids
from femihcp.geometry.mesh import tangled_cells
from femihcp.geometry.own import model_warnings, named_parts, parts_of
from femihcp.inverse.experiment import Experiment
from femihcp.problem.shipped import shipped
from femihcp.problem.verdict import Doubt

DISC = math.pi * 9


@pytest.fixture(scope="module")
def assembly(tmp_path_factory):
    """A plate of 24 × 16 × 4 mm with a pin standing on it, which only touches it."""

    def draw(occ):
        occ.addBox(0, 0, 0, 24, 16, 4)
        occ.addCylinder(12, 8, 4, 0, 0, 6, 3)

    return drawn(tmp_path_factory.mktemp("cad") / "model.step", draw)


def edited(path, folder, *changes):
    text = path.read_text()
    for pattern, new in changes:
        text, count = re.subn(pattern, new, text, count=0 if "UNIT" in pattern else 1, flags=re.DOTALL)
        assert count, pattern
    (folder / "edited.step").write_text(text)
    return folder / "edited.step"


def test_solids_that_touch_are_joined_curved_and_named_and_meshed_once(assembly, monkeypatch):
    groups = {"pin": f.Group(solids=((12, 8, 7),)), "side": f.Group(faces=((15, 8, 7),))}
    body = model(assembly, ("pin", "body"), groups=groups)
    mesh = plain_mesh(body)
    expected = {"pin": 6 * DISC, "body": 24 * 16 * 4, "side": 36 * math.pi, "outside": 2 * 24 * 16 + 320}
    assert sizes_of(mesh) == pytest.approx(expected, rel=5e-4)
    shared = np.intersect1d(*(mesh.cells[mesh.cell_regions == index] for index in (0, 1)))
    assert np.ptp(mesh.points[shared], axis=0) == pytest.approx([6 * MM, 6 * MM, 0], abs=0.1 * MM)
    assert list(model_warnings(body)) == []
    monkeypatch.setattr(meshing, "run_worker", lambda *_: pytest.fail("it was meshed again"))
    assert len(plain_mesh(replace(body, regions={"body": "glue", "pin": "glue"})).cells) == len(mesh.cells)


def test_parts_bodies_and_faces_keep_their_names(assembly, tmp_path):
    path = edited(
        assembly,
        tmp_path,
        (r"'[^']*\d\.1','',", r"'Tr\\X2\\00E4\\X0\\ger','',"),
        (r"(.*)MANIFOLD_SOLID_BREP\(''", r"\1MANIFOLD_SOLID_BREP('pin'"),
        (r"ADVANCED_FACE\(''", "ADVANCED_FACE('end'"),
        (r"ADVANCED_FACE\(''", "ADVANCED_FACE('NONE'"),
        (r"(ADVANCED_FACE\('',.*?){4}", lambda found: found[0].removesuffix("'',") + "'top',"),
        (r"ADVANCED_FACE\(''", "ADVANCED_FACE('#1790'"),
    )
    (insulated,) = model_warnings(model(path), ["outside", "top"])
    assert '("end") are not part of "outside"' in insulated
    parts, names = named_parts(model(path, ("pin", "Träger")))
    assert parts.volumes[np.argsort(names.regions)] / MM**3 == pytest.approx([6 * DISC, 1536], rel=1e-3)
    assert list(names.boundaries) == ["end", "top", "outside"]
    areas = [parts.areas[np.isin(parts.patches, names.boundaries[name])].sum() for name in ("end", "top")]
    assert np.array(areas) / MM**2 == pytest.approx([64, 384 - DISC], rel=1e-3)


def test_a_step_files_own_unit_holds_against_length_unit(assembly, tmp_path):
    inch = r"CONVERSION_BASED_UNIT('INCH',#9001) LENGTH_UNIT() NAMED_UNIT(#9003)"
    more = """#9001=LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE(25.4),#9002);
#9002=(LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.MILLI.,.METRE.));
#9003=DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.);
ENDSEC;\nEND-"""
    path = edited(assembly, tmp_path, (r"LENGTH_UNIT\(\) NAMED[^;]*METRE.\)", inch), ("ENDSEC;\nEND-", more))
    agreed, other = (parts_of(model(path, length_unit=unit)) for unit in (0.0254, MM))
    assert (agreed.extent, other.extent) == pytest.approx((24 * 0.0254,) * 2)
    assert not agreed.notes
    assert 'says that it is in "in", and so is 609.6 mm across' in other.notes[0]


def test_a_model_drawn_in_metres_by_a_program_without_units_follows_length_unit(tmp_path):
    path = drawn(tmp_path / "a.step", lambda occ: occ.addBox(0, 0, 0, 0.05, 0.02, 0.01))
    parts = parts_of(model(path, length_unit=1.0))
    assert parts.extent == pytest.approx(0.05)
    assert "as length_unit says" in parts.notes[0]


def test_an_overlap_goes_to_the_smaller_solid_and_a_narrow_gap_is_doubted(tmp_path):
    def draw(occ):
        occ.addBox(0, 0, 0, 40, 20, 5)
        occ.addBox(10, 5, 3, 10, 10, 2)
        occ.addBox(0, 0, -3.02, 40, 20, 3)

    body = model(drawn(tmp_path / "a.brep", draw))
    assert parts_of(body).volumes / MM**3 == pytest.approx([3800, 200, 2400])
    overlap, gap = model_warnings(body)
    assert "by 200 mm³" in overlap
    assert isinstance(gap, Doubt) and "is 0.02 mm from" in gap


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: "", "is empty"),
        (lambda text: 'System "echo";', "not a STEP, BREP or STL"),
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: re.sub(r"#100 = [^;]*;", "", text), "item #100, which is not in it"),
        (lambda text: text.replace("DATA;", "DATA;#9000=DOCUMENT_FILE('a.stp','',$,#1,'',$);"), "other files"),
        (lambda text: re.sub(r"CLOSED_SHELL\('',\(#\d+,", "CLOSED_SHELL('',(", text, count=1), "solid"),
        (lambda text: "DBRep_DrawableShape\n\nCASCADE Topology V1, (c) Matra-Datavision\nLocations 0\n", "export it"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(damage, words, assembly, tmp_path):
    (tmp_path / "a.step").write_text(damage(assembly.read_text()))
    with pytest.raises(f.InputError, match=f"body.file = .*{words}"):
        parts_of(model(tmp_path / "a.step"))


@pytest.mark.parametrize(("program", "words"), [("import os; os._exit(139)", "crashed"), ("while 1: 0", "not finish")])
def test_a_crash_or_a_hang_of_gmsh_is_an_error(program, words, assembly, tmp_path, monkeypatch):
    run = subprocess.run
    monkeypatch.setattr(process.subprocess, "run", lambda words, **more: run([words[0], "-c", program], **more))
    monkeypatch.setattr(survey, "SECONDS", 0.0 if "while" in program else 60.0)
    with pytest.raises(f.InputError, match=words):
        parts_of(model(edited(assembly, tmp_path)))


def test_a_cad_file_is_no_mesh_and_is_never_axisymmetric(assembly):
    with pytest.raises(f.InputError, match='shape = "cad"'):
        parts_of(f.MeshBody(**vars(model(assembly))))
    with pytest.raises(f.InputError, match=r"body\.axisymmetric"):
        f.simulate(heated(model(assembly, axisymmetric=True), "outside", [(1, 1, 1)], [1.0]))


@pytest.mark.slow
def test_the_mesh_follows_the_stated_size_and_is_finer_at_a_sensor(assembly):
    def edges_near(mesh, point):
        corners = mesh.points[mesh.boundaries["floor"][:, :3]] / MM
        near = corners[np.argsort(np.linalg.norm(corners.mean(axis=1) - point, axis=1))[:6]]
        return np.linalg.norm(near - np.roll(near, 1, axis=1), axis=2).mean()

    body = model(assembly, groups={"floor": f.Group(faces=((12, 8, 0),))})
    mesh = Experiment(heated(body, "floor", [(4, 4, 0)], [20.0], mesh=f.Resolution(size=1.5 * MM))).mesh
    assert edges_near(mesh, (18, 8, 0)) == pytest.approx(1.5, rel=0.15)
    assert edges_near(mesh, (4, 4, 0)) < 0.9


def test_a_sharp_cone_is_meshed_to_its_tip(tmp_path):
    path = drawn(tmp_path / "a.step", lambda occ: occ.addCone(0, 0, 0, 0, 0, 100, 0, 12))
    mesh = plain_mesh(model(path, groups={"cone": f.Group(faces=((6, 0, 50),), extend=False)}))
    expected = {"body": math.pi * 4800, "cone": math.pi * 12 * math.hypot(12, 100), "outside": math.pi * 144}
    assert sizes_of(mesh) == pytest.approx(expected, rel=1e-3)
    assert mesh.points[mesh.boundaries["cone"], 2].min() == pytest.approx(0, abs=1e-9)


def surface_error(body, wall, time):
    """Of the rise all over the boundary "front", against the one-dimensional body with a fine mesh."""
    exact = Experiment(heated(wall, "front", [0.0], [time])).predict({})[0].item() - T0
    experiment = Experiment(replace(heated(body, "front", [], []), end=time))
    found = experiment.elements(experiment.nominal).snapshot(experiment.nominal.boundaries, time).final
    return (found[np.unique(experiment.mesh.boundaries["front"])] - T0) / exact - 1


@pytest.mark.slow
def test_a_thin_curved_wall_has_the_right_temperature_everywhere(tmp_path):
    def draw(occ):
        occ.cut([(3, occ.addSphere(0, 0, 0, 30))], [(3, occ.addSphere(0, 0, 0, 29.7))])

    body = model(drawn(tmp_path / "a.brep", draw), groups={"front": f.Group(faces=((0, 30, 0),))})
    wall = f.Sphere(radius=30 * MM, layers=(f.Layer(0.3 * MM, "steel"),), initial_temperature=T0)
    errors = surface_error(body, wall, 0.5)
    assert errors.std() < 0.002 and np.abs(errors).max() < 0.01


@pytest.mark.slow
def test_the_long_triangles_of_an_stl_file_give_the_right_temperature_everywhere(tmp_path):
    ends = np.vstack([revolved([(0, 0), (10, 0)], 72), revolved([(10, 40), (0, 40)], 72)])
    path = write_stl(tmp_path / "a.stl", {"front": revolved([(10, 0), (10, 40)], 72), "": ends})
    wall = f.Cylinder(radius=10 * MM, layers=(f.Layer(10 * MM, "steel"),), initial_temperature=T0)
    assert np.abs(surface_error(model(path), wall, 5.0)).max() < 0.005


@pytest.mark.slow
def test_a_binary_stl_keeps_its_tip_crease_and_cavity(tmp_path):
    outer = revolved([(0, 0), (12, 60), (25, 90), (0, 90)], 48)
    cavity = revolved([(0, 70), (5, 70), (5, 80), (0, 80)], 48)[:, ::-1]
    records = np.zeros(len(outer) + len(cavity), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
    records["corners"] = np.vstack([outer, cavity])
    (tmp_path / "a.stl").write_bytes(b"solid".ljust(80) + len(records).to_bytes(4, "little") + records.tobytes())
    mesh = plain_mesh(model(tmp_path / "a.stl"))
    volume = 24 * math.sin(math.pi / 24) * (144 * 20 + (144 + 300 + 625) * 10 - 250)
    assert sizes_of(mesh)["body"] == pytest.approx(volume, rel=3e-3)
    assert not tangled_cells(mesh)


CAN = revolved([(0, 0), (10, 0), (10, 10), (0, 10)], 12)


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        ({"a": np.delete(CAN, 15, axis=0)}, "not closed: 3 edges"),
        ({"a": CAN, "b": CAN + np.array([0, 0, 10])}, "solids touch"),
        ({"a": CAN, "b": CAN / 2 + np.array([0, 0, 10])}, "touch or overlap"),
        ({"a": CAN, "b": CAN / 2 + np.array([0, 0, 2])}, "inside another"),
        ({"a": CAN * np.nan}, "not a number"),
        ({"a": CAN[:0]}, "no triangles"),
    ],
)
def test_an_stl_file_that_is_not_of_separate_closed_solids_is_refused(blocks, words, tmp_path):
    with pytest.raises(f.InputError, match=words):
        plain_mesh(model(write_stl(tmp_path / "a.stl", blocks)))


@pytest.mark.slow
def test_the_shipped_step_file_is_what_its_source_draws(tmp_path):
    import gmsh

    again = drawn(tmp_path / "a.brep", lambda _: gmsh.merge(str(shipped("meshes") / "cone_flare.geo")))
    body = shipped_case("cone_flare").body
    parts, names = named_parts(body)
    assert parts_of(model(again)).volumes == pytest.approx(parts.volumes, rel=1e-3)
    # The insert is a sixth of a ring, 40 mm long and 5 mm deep.
    radius = (
        4 * math.cos(math.radians(7)) + 136.4875 * math.tan(math.radians(7)) + 30 * math.tan(math.radians(20)) - 2.5
    )
    assert parts.volumes[names.regions == 0] / MM**3 == pytest.approx([math.pi / 3 * radius * 200], rel=1e-3)
    # The nose and the cone are one smooth face, and so are the flare and the insert.
    assert (len(listed_solids(parts)), len(listed_faces(parts))) == (3, 10)


@pytest.mark.slow
def test_the_commands_list_the_parts_even_of_a_case_with_a_wrong_point(tmp_path):
    assert command("new", "cone_flare", tmp_path).returncode == 0
    case = tmp_path / "cone_flare.toml"
    refused = command("mesh", case, "--set", "body.groups.insert.solids=[[0, 90, 170]]", cwd=tmp_path)
    assert refused.returncode == 2
    assert "body.groups.insert.solids.0 = [0.0, 90.0, 170.0]: lies in no solid" in refused.stderr
    assert re.search(r"has 3 solids:\n.*volume \(mm3\).*\n.*\n +6,105 +\[", refused.stdout)
    coarse = ("--set", "mesh.refinement=0.4", "--set", "maps.0.camera.image_size=[40, 50]")
    assert command("check", case, *coarse, "--out", tmp_path / "out").returncode == 0
    listed = json.loads((tmp_path / "out" / "check.json").read_text())["parts"]
    assert [solid["in_case"] for solid in listed["solids"]] == [["body"], ["insert"], ["body"]]
