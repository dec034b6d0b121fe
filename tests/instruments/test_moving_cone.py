"""From a FLIR sequence of a cone that pitches, with painted marks, to its flux. The pictures are ray-traced here."""

import numpy as np
import pytest
from flir_files import black_body, fff
from scipy.spatial.transform import Rotation
from scipy.special import erfc
from support import cone, problem

import femihcp as f
from femihcp.geometry.pinhole import pinhole_of
from femihcp.inverse.experiment import Experiment
from femihcp.problem.radiometry import emissivity_at
from femihcp.results.marks import mark_warnings

SHAPE, NOSE, HALF_ANGLE, LENGTH = (84, 120), 0.02, 0.3, 0.12
LENS = pinhole_of(f.Camera(position=(0.45, 0.0, -0.08), look_at=(0, 0, 0.06), up=(0, 1, 0), focal_length=360.0), SHAPE)
TIMES = np.linspace(-0.15, 1.0, 24)
#: So poor a conductor that each point is the face of its own half-space, to 0.3%.
EFFUSIVITY = np.sqrt(0.02 * 1.8e6)
CASE = """
format = 1
start = "0.15 s"
[body]
shape = "blunted_cone"
nose_radius = "20 mm"
half_angle = 0.3
length = "120 mm"
material = "plastic"
initial_temperature = "300 K"
[materials.plastic]
conductivity = 0.02
volumetric_heat_capacity = 1.8e6
[boundaries.surface]
flux = { estimate = "movie" }
[mesh]
size = "3 mm"
[[maps]]
boundary = "surface"
file = "run.seq"
camera = { marks = "marks.csv", length_unit = "m" }
[maps.radiometry]
emissivity = { refractive_index = 1.7 }
"""


def flux_at(z):
    return 4e3 * (1 + 0.4 * np.sin(z / 0.008))


def on_flank(z, azimuth):
    r = (NOSE + (z - NOSE) * np.sin(HALF_ANGLE)) / np.cos(HALF_ANGLE)
    return r * np.cos(azimuth), r * np.sin(azimuth), z


PLACES = [(0.035, -0.5), (0.035, 0.5), (0.055, 0), (0.07, -0.7), (0.07, 0.7), (0.085, 0), (0.1, -0.5), (0.1, 0.5)]
MARKS = np.array([on_flank(*place) for place in PLACES])


def outside(points):
    """The distance from the surface, and the normal."""
    axis = np.maximum(points[:, 2] - NOSE + np.hypot(*points[:, :2].T) * np.tan(HALF_ANGLE), 0)
    away = points - np.outer(NOSE + axis, [0, 0, 1])
    lengths = np.linalg.norm(away, axis=1)
    return lengths - NOSE - axis * np.sin(HALF_ANGLE), away / lengths[:, None]


def counts_at(time, random):
    amount = (time > 0) * (1 + 0.2 * np.sin(40 * time))
    back = Rotation.from_rotvec([-0.02 * amount, -0.04 * amount, 0])
    pixels = np.indices(SHAPE).reshape(2, -1).T
    rays = np.column_stack([pixels - LENS.principal_point, np.full(len(pixels), LENS.focal_length)]) @ LENS.axes
    rays = back.apply(rays / np.linalg.norm(rays, axis=1, keepdims=True))
    points = back.apply(LENS.position - [0, 0, 0.003 * amount]) + 0.35 * rays
    for _ in range(40):
        points += np.minimum(outside(points)[0], 0.05)[:, None] * rays
    distances, normals = outside(points)
    angles = np.arccos(np.abs(np.sum(normals * rays, axis=1)).clip(0, 1))
    paint = sum(erfc((np.linalg.norm(points - mark, axis=1) - 2.6e-3) / 9e-4) / 2 for mark in MARKS)
    emissivity = emissivity_at(f.Dielectric(1.7), angles) * (1 - 0.5 * paint)
    emissivity *= (distances < 1e-4) & (points[:, 2] < LENGTH)
    kelvin = 300 + 2 * flux_at(points[:, 2]) * np.sqrt(max(time, 0) / np.pi) / EFFUSIVITY
    counts = emissivity * black_body(kelvin) + (1 - emissivity) * black_body(290.0)
    return counts.reshape(SHAPE) + 5 * random.standard_normal(SHAPE)


def write_run(folder):
    random = np.random.default_rng(0)
    frames = (fff(counts_at(time, random), time=time, emissivity=0.95) for time in TIMES.round(9))
    (folder / "run.seq").write_bytes(b"".join(frames))
    marks = np.hstack([MARKS, LENS.project(MARKS)[0].round()])
    np.savetxt(folder / "marks.csv", marks, delimiter=",", header="x,y,z,row,column", comments="")
    (folder / "case.toml").write_text(CASE)
    return folder / "case.toml"


def errors_of(result):
    """The rms error and sd as shares of the peak, and the coverage; clear of the start and of the unseen base."""
    data = result.boundaries["surface"].sel(time=slice(0.4, None))
    error = abs(data["flux"] - flux_at(data["z"])).where((data["seen"] == 1) & (data["z"] < LENGTH - 0.01))
    inside = float((error <= 1.96 * data["flux_sd"]).sum() / error.count())
    return *(float(np.sqrt((part**2).mean())) / 5.6e3 for part in (error, data["flux_sd"] + 0 * error)), inside


@pytest.mark.parametrize(("planar", "focal_length", "doubted"), [(1, None, True), (1, 360.0, False), (0, None, False)])
def test_marks_on_one_plane_leave_the_rest_of_a_cone_in_doubt(planar, focal_length, doubted):
    points = np.array([on_flank(z, side) for z in (0.035, 0.07, 0.1) for side in (-0.4, 0.4)]) if planar else MARKS
    marks = np.hstack([points, LENS.project(points)[0] + 0.2 * np.random.default_rng(0).normal(size=(len(points), 2))])
    seen = f.Map(
        boundary="surface", time=1.0, camera=f.Camera(marks=marks, focal_length=focal_length, image_size=SHAPE)
    )
    body = cone(nose_radius=NOSE, length=LENGTH)
    case = problem(body, seen, settings={"mesh": f.Resolution(size=0.01)}, surface=f.Boundary(1.0))
    assert ["misplaced" in warning for warning in mark_warnings(Experiment(case).observations[0])] == [True] * doubted


@pytest.mark.slow
def test_a_flir_sequence_of_a_pitching_cone_gives_its_flux(tmp_path):
    result = f.estimate(f.load_case(write_run(tmp_path)))
    error, sd, inside = errors_of(result)
    assert error < 0.01
    assert sd < 0.02
    assert inside > 0.85
    assert any("the model moves by" in warning for warning in result.warnings)
