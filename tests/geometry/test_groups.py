"""Names, joining and contacts, on small meshes."""

from dataclasses import replace

import numpy as np
import pytest
from models import MM, bricks, drawn, heated, model, plain_mesh, sizes_of
from support import CASE, T0, write_case

import femihcp as f
from femihcp.geometry.export import write_named
from femihcp.geometry.listing import listed_faces, listed_solids
from femihcp.geometry.own import model_warnings, named_parts, parts_of
from femihcp.inverse.experiment import Experiment
from femihcp.results.doubts import input_warnings

SKIN, CORE = ("skin", (0, 0, 0), (6, 4, 1), (3, 2, 2)), ("core", (0, 0, 1), (6, 4, 5), (3, 2, 4))
TOP = {"top": f.Group(faces=((3, 2, 0),))}
TIMES = np.linspace(0.2, 3, 15)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    return bricks(tmp_path_factory.mktemp("mesh") / "stack.msh", SKIN, CORE)


def rises(problem):
    return np.hstack(Experiment(problem).predict({})) - T0


def wall(resistance=None, **more):
    layers = f.Layer(MM, "steel", contact_resistance=resistance), f.Layer(4 * MM, "steel")
    return f.Plate(layers=layers, initial_temperature=T0, **more)


def test_points_name_the_solids_and_smooth_faces_of_a_mesh_without_names(tmp_path):
    path = bricks(tmp_path / "a.msh", SKIN, CORE, named=False)
    groups = TOP | {"skin": f.Group(solids=((1, 1, 0),)), "side": f.Group(faces=((0, 1, 3),))}
    body = model(path, ("skin", "body"), groups=groups)
    assert sizes_of(plain_mesh(body)) == pytest.approx({"skin": 24, "body": 96, "top": 24, "side": 20, "outside": 104})


def test_groups_share_a_smooth_face_by_its_solids_and_may_keep_to_one(stack):
    def areas(**groups):
        body = model(stack, ("skin", "core"), groups=groups)
        return [sizes_of(plain_mesh(body))[name] for name in groups], " ".join(model_warnings(body))

    near, far = f.Group(faces=((0, 1, 0.5),)), f.Group(faces=((0, 1, 3),))
    assert areas(near=near, far=far)[0] == pytest.approx([4, 16])
    assert areas(near=replace(near, extend=False))[0] == pytest.approx([4])
    assert "extend = false" in areas(near=near)[1] and "extend" not in areas(far=far)[1]


def test_every_listed_point_names_its_own_solid_or_face(stack):
    parts = parts_of(model(stack))
    solids, faces = listed_solids(parts), listed_faces(parts)
    assert [(item.names, round(item.size / MM**3, 6)) for item in solids] == [(("core",), 96), (("skin",), 24)]
    assert [item.size / MM**2 for item in faces] == pytest.approx([30, 30, 24, 24, 20, 20])
    groups = {f"solid {item.index}": f.Group(solids=(item.coordinates(MM),)) for item in solids}
    regions = sorted(groups)
    groups |= {f"face {item.index}": f.Group(faces=(item.coordinates(MM),)) for item in faces}
    names = named_parts(model(stack, regions, groups=groups))[1]
    assert names.regions.tolist() == [0, 1]
    for item in faces:
        assert set(names.boundaries[f"face {item.index}"]) == set(parts.patches[parts.faces == item.index])


@pytest.mark.parametrize(
    ("groups", "regions", "words"),
    [
        (
            {"a": f.Group(solids=((0.003, 0.002, -1),))},
            "a body",
            r"a.solids.0 = .*no solid.*\[0, 0, 0\] to \[6, 4, 5\]",
        ),
        ({"a": f.Group(solids=((3, 2, 1),))}, "a body", 'between the solid "(skin|core)" at'),
        ({"a": f.Group(faces=((3, 2, 1),))}, "body", "is 1 from the nearest outer face"),
        ({"a": f.Group(faces=((3, 0, 0),))}, "body", "as near to the face at"),
        ({"a": f.Group(faces=((3, 2),))}, "body", "needs 3 coordinates"),
        (TOP | {"a": f.Group(faces=((1, 1, 0),))}, "body", "the same face as the group"),
        ({"a": f.Group(solids=((3, 2, 3),))}, "body", r"regions\.a: is missing"),
        (dict.fromkeys("ab", f.Group(solids=((3, 2, 3),))), "a b body", 'in both "a" and "b"'),
        ({}, "skin", 'no material is given for the solid "core" at'),
        ({}, "skin core body", r"regions\.body: has no solid"),
    ],
)
def test_names_that_lead_nowhere_or_to_two_things_are_refused(groups, regions, words, stack):
    with pytest.raises(f.InputError, match=words):
        plain_mesh(model(stack, regions.split(), groups=groups))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("groups = { a = { face = [[1, 2, 3]] } }", 'groups.a.face: is not a key here. Did you mean "faces"'),
        ('groups = { a = { faces = [["1 mm", 2, 3]] } }', "must be a list of points"),
        ("groups = { a = {} }", "names nothing"),
        ('contacts = [{ between = ["skin", "cor"], resistance = 1 }]', 'Did you mean "core"'),
        ('contacts = [{ between = ["skin", "skin"], resistance = 1 }]', "two different regions"),
        ('contacts = [{ between = ["skin", "core"], resistance = -1 }]', r"contacts\.0\.resistance"),
    ],
)
def test_the_case_file_refuses_wrong_groups_and_contacts(line, words, stack, tmp_path):
    body = f'shape = "mesh"\nfile = "{stack.as_posix()}"\nlength_unit = "mm"\n{line}\n'
    body += 'regions = { skin = "steel", core = "steel" }\n#'
    with pytest.raises(f.InputError, match=words):
        f.load_case(write_case(tmp_path, CASE.replace('shape = "plate"\n', body)))


def test_pieces_whose_faces_match_are_joined_with_a_warning(stack):
    body = model(stack, ("skin", "core"), groups=TOP)
    found = rises(heated(body, "top", [(3, 2, 0), (3, 2, 2)], TIMES))
    assert found == pytest.approx(rises(heated(wall(), "front", [0, 2], TIMES)), abs=0.002 * found.max())
    (warning,) = model_warnings(body)
    assert '"skin" and "core" touch but share no nodes' in warning


@pytest.mark.parametrize(("low", "counts"), [(1, (4, 3, 2)), (1, (6, 4, 2)), (0.9, (3, 2, 2))])
def test_pieces_that_touch_or_overlap_without_matching_are_refused_by_name(low, counts, tmp_path):
    path = bricks(tmp_path / "a.msh", SKIN, ("core", (0, 0, low), (6, 4, 5), counts))
    with pytest.raises(f.InputError, match='"skin" and "core" touch or overlap'):
        plain_mesh(model(path, ("skin", "core")))


def test_a_gap_between_pieces_is_left_open_and_told_of(tmp_path):
    body = model(bricks(tmp_path / "a.msh", SKIN, ("core", (0, 0, 1.1), (6, 4, 5), (4, 3, 2))), ("skin", "core"))
    assert sizes_of(plain_mesh(body))["outside"] == pytest.approx(4 * 24 + 20 * 4.9)
    (warning,) = model_warnings(body)
    assert "is 0.1 mm from" in warning.reason


def test_a_contact_gives_the_exact_jump_on_a_mesh_and_on_a_wall(stack):
    exact = rises(heated(wall(3e-4), "front", [0, 0.9, 1.1], TIMES))
    assert exact[-1, 1] - exact[-1, 2] > 15
    body = model(stack, ("skin", "core"), groups=TOP, contacts=(f.Contact(("core", "skin"), 3e-4),))
    assert rises(heated(body, "top", [(3, 2, z) for z in (0, 0.9, 1.1)], TIMES)) == pytest.approx(exact, abs=0.1)
    assert list(model_warnings(body)) == []
    layered = wall(contacts=(f.Contact(("layer 1", "layer 0"), 3e-4),))
    assert rises(heated(layered, "front", [0, 0.9, 1.1], TIMES)) == pytest.approx(exact)
    on_joint = input_warnings(Experiment(heated(body, "top", [(3, 2, 1)], TIMES)))
    assert ["has two values" in warning for warning in on_joint] == [True]


def test_a_third_region_does_not_short_a_contact_that_ends_on_it(tmp_path):
    cover = [("cover", (6, 0, low), (8, 4, high), (1, 2, count)) for low, high, count in ((0, 1, 2), (1, 5, 4))]
    path = bricks(tmp_path / "a.msh", SKIN, CORE, *cover)
    groups = {"top": f.Group(faces=((3, 2, 0),), extend=False)}
    contacts = (f.Contact(("skin", "core"), 2e-3),)
    body = model(path, {"skin": "steel", "core": "steel", "cover": "air"}, groups=groups, contacts=contacts)
    problem = heated(body, "top", [(5.5, 2, 0), (5.5, 2, 2)], TIMES)
    problem = replace(problem, materials={**problem.materials, "air": f.Material(1e-3, 1.0, 1e3)})
    assert rises(problem) == pytest.approx(rises(heated(wall(2e-3), "front", [0, 2], TIMES)), abs=0.15)
    with pytest.raises(f.InputError, match=r'contacts\.0\.between: "a" does not touch "core"'):
        apart = bricks(tmp_path / "b.msh", ("a", (0, 0, -1), (6, 4, 0), (3, 2, 1)), SKIN, CORE)
        body = model(apart, ("a", "skin", "core"), contacts=(f.Contact(("a", "core"), 1e-4),))
        rises(heated(body, "outside", [(3, 2, 2)], TIMES))


def measured(problem, noise=0.02):
    """With the exact readings of the wall whose contact is 3e-4 m² K/W, at the depths 0 and 2 mm."""
    readings = T0 + rises(heated(wall(3e-4), "front", [0, 2], TIMES))
    readings += noise * np.random.default_rng(1).standard_normal(readings.shape)
    sensors = zip(problem.sensors, readings.T, strict=True)
    return replace(problem, sensors=tuple(replace(item, readings=own, noise=f.Noise(noise)) for item, own in sensors))


@pytest.mark.parametrize(
    "shape", ["plate", pytest.param("mesh", marks=pytest.mark.slow), pytest.param("cad", marks=pytest.mark.slow)]
)
def test_a_contacts_resistance_is_estimated_and_its_sd_is_in_the_band(shape, stack, tmp_path):
    def problem(resistance, flux):
        if shape == "plate":
            body = wall(contacts=(f.Contact(("layer 0", "layer 1"), resistance),))
            return measured(heated(body, "front", [0, 2], TIMES, flux))
        groups = TOP | {"skin": f.Group(solids=((3, 2, 0.5),))}
        body = model(path, ("skin", "body"), groups=groups, contacts=(f.Contact(("skin", "body"), resistance),))
        return measured(heated(body, "top", [(3, 2, 0), (3, 2, 2)], TIMES, flux))

    path = stack
    if shape == "cad":
        path = drawn(tmp_path / "a.step", lambda occ: (occ.addBox(0, 0, 0, 6, 4, 1), occ.addBox(0, 0, 1, 6, 4, 4)))
    found = f.estimate(problem(f.Unknown("constant"), 1e5)).parameters["body.contacts.0.resistance"]
    assert abs(found.value - 3e-4) < 3 * found.sd < 0.02 * 3e-4
    flux = f.estimate(problem(f.Uncertain(3e-4, 3e-5), f.Unknown("constant"))).parameters[
        "boundaries.front.flux" if shape == "plate" else "boundaries.top.flux"
    ]
    # The surface's rise is about half due to the contact, which is known to 10%.
    assert abs(flux.value - 1e5) < flux.sd and 2e3 < flux.sd < 7e3


@pytest.mark.slow
def test_a_contact_on_a_drawn_shape_acts_like_a_thin_layer_of_glue(tmp_path):
    sizes = {"slug_radius": MM, "slug_thickness": 0.3 * MM, "host_radius": 4 * MM, "host_depth": 3 * MM}
    regions = {"slug": "steel", "glue": "glue", "host": "steel"}
    glued = f.Calorimeter(**sizes, glue_thickness=0.004 * MM, regions=regions, initial_temperature=T0)
    bare = replace(glued, regions=regions | {"glue": "steel"})
    jointed = replace(bare, contacts=(f.Contact(("slug", "glue"), 0.004 * MM / 0.2),))
    with_glue, with_contact, without = (
        rises(heated(body, "front", [(0, 0.15)], [0.2])) for body in (glued, jointed, bare)
    )
    assert abs(with_contact - with_glue) < 0.05 * (with_glue - without)
    write_named(tmp_path / "a.msh", Experiment(heated(jointed, "front", [(0, 0.15)], [0.2])).mesh)
    again = model(tmp_path / "a.msh", jointed.regions, length_unit=1.0, axisymmetric=True, contacts=jointed.contacts)
    assert rises(heated(again, "front", [(0, 0.15)], [0.2])) == pytest.approx(with_contact, rel=1e-3)
    assert "outside" not in plain_mesh(again).boundaries
