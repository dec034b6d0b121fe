"""Conductivity that differs with direction, against series and an independent finite-difference solution."""

from dataclasses import replace

import meshio
import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from scipy.special import j0, jn_zeros
from support import CASE, T0, cone, predicted, problem, ring, sensor, write_case

import femihcp as f
from femihcp.conduction.kernels.laplace import invert
from femihcp.conduction.recursion import respond
from femihcp.inverse.experiment import Experiment
from femihcp.inverse.histories.problem import HistoryProblem
from femihcp.inverse.movies import separable
from femihcp.inverse.movies.problem import MovieProblem
from femihcp.problem.validation import problem_faults
from femihcp.studies.virtual import with_readings

K, CAPACITY, THICKNESS = (7.0, 1.5, 0.7), 1.4e6, 2e-3
SIZE = (0.012, 0.008)
PLIES = (f.Layer(THICKNESS, "carbon"),)
TIMES = np.linspace(0, 3, 7)


def carbon(conductivity=K, **more):
    return {"carbon": f.Material(conductivity, volumetric_heat_capacity=CAPACITY, **more)}


def laminate(*size, layers=PLIES):
    return f.Block(size=size, layers=layers, initial_temperature=T0)


def at(*position, times=TIMES, **more):
    return f.Sensor(name=str(position), position=position, times=times, **more)


def mode_rise(times, depth, sink, through=K[2]):
    """In an insulated plate under a unit flux, with the extra sink kx κx² + ky κy²."""
    n = np.arange(1, 20_000)
    rates = (sink + through * (n * np.pi / THICKNESS) ** 2) / CAPACITY
    terms = -np.expm1(-np.outer(times, rates)) / rates @ (2 * np.cos(n * np.pi * depth / THICKNESS))
    return (terms + (-np.expm1(-sink / CAPACITY * times) * CAPACITY / sink if sink else times)) / CAPACITY / THICKNESS


def close(found, exact, share):
    return np.abs(np.ravel(found) - T0 - exact).max() < share * np.abs(exact).max()


@pytest.mark.parametrize(
    "material", [carbon(), carbon((1.5, 0.7, 7.0), axes=[[0, 2, 0], [0, 0, -1], [1, 0, 0]])], ids=["body", "axes"]
)
def test_a_block_follows_the_series(material):
    law = f.Boundary(f.Formula("1e4 * cos(pi * x / 0.012) * cos(pi * y / 0.008)"))
    (found,) = predicted(problem(laminate(*SIZE), at(0.0, 0.0, 5e-4), materials=material, front=law), size=1.5e-3)
    assert close(
        found, 1e4 * mode_rise(TIMES, 5e-4, K[0] * (np.pi / SIZE[0]) ** 2 + K[1] * (np.pi / SIZE[1]) ** 2), 4e-3
    )


@pytest.mark.parametrize("analytic", [True, False])
def test_a_wall_conducts_as_the_tensor_does_along_its_depth(analytic):
    tilted = carbon((7.0, 0.7), axes=[[0.8, 0, 0.6], [-0.6, 0, 0.8]])
    body = f.Plate(layers=(f.Layer(THICKNESS, "carbon"),), initial_temperature=T0)
    (found,) = predicted(
        problem(body, sensor(5e-4, 3.0, 7), materials=tilted, front=f.Boundary(1e4)), analytic=analytic
    )
    assert close(found, 1e4 * mode_rise(TIMES, 5e-4, 0.0, 7.0 * 0.36 + 0.7 * 0.64), 1e-3)


def section(path, angle=0.0, **more):
    """A rectangle of triangles, 12 mm by 2 mm, with its "front" at y = 0, and then turned."""
    x, y = np.meshgrid(np.linspace(0, SIZE[0], 13), THICKNESS * np.linspace(0, 1, 9) ** 1.5, indexing="ij")
    turn = Rotation.from_euler("z", angle)
    numbers = np.arange(x.size).reshape(x.shape)
    quads = np.column_stack(
        [part.ravel() for part in (numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:])]
    )
    cells = [("quad", quads), ("line", np.column_stack([numbers[:-1, 0], numbers[1:, 0]]))]
    points = turn.apply(np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]))
    meshio.write(path, meshio.Mesh(points, cells, cell_data={"tag": [np.full(len(quads), 1), np.full(12, 2)]}))
    return f.MeshBody(file=path, length_unit=1.0, regions={"1": "carbon"}, initial_temperature=T0, **more), turn


def test_axes_turn_with_a_mesh(tmp_path):
    body, turn = section(tmp_path / "a.vtu", 0.5)
    law = f.Boundary(f.Formula("1e4 * cos(pi * (x * cos(0.5) + y * sin(0.5)) / 0.012)"))
    material = carbon((K[0], K[2], 99.0), axes=turn.apply(np.eye(3)))
    reading = at(*turn.apply([1e-3, 5e-4, 0.0])[:2])
    (found,) = predicted(problem(body, reading, materials=material, **{"2": law}))
    assert close(found, 1e4 * np.cos(np.pi / 12) * mode_rise(TIMES, 5e-4, K[0] * (np.pi / SIZE[0]) ** 2), 3e-3)
    with pytest.raises(f.InputError, match=r"materials.carbon.conductivity: needs three values"):
        predicted(problem(body, reading, materials=carbon((7.0, 0.7)), **{"2": law}))


@pytest.mark.parametrize("conductivity", [(7.0, 0.7), (7.0, 7.0, 0.7)])
def test_an_axisymmetric_body_follows_bessels_mode(conductivity, tmp_path):
    body, _ = section(tmp_path / "a.vtu", axisymmetric=True)
    wavenumber, radii = jn_zeros(1, 1)[0] / SIZE[0], np.linspace(0, SIZE[0], 400)
    law = f.Boundary(f.Profile("r", radii, 1e4 * j0(wavenumber * radii)))
    (found,) = predicted(problem(body, at(2e-3, 5e-4), materials=carbon(conductivity), **{"2": law}))
    assert close(found, 1e4 * j0(wavenumber * 2e-3) * mode_rise(TIMES, 5e-4, 7.0 * wavenumber**2), 3e-3)


WARMING = (f.Polynomial((7.0, -0.012), T0), 1.5, f.Table([T0, T0 + 500], [0.7, 2.2]))


def by_finite_volumes(flux, across=30, down=20):
    """The rise at the end in the corner x = 0, at half the depth, with k taken at the mean of two cells."""
    dx, dz = SIZE[0] / across, THICKNESS / down

    def rate(_, rise):
        rise = rise.reshape(across, down)
        along = -(7.0 - 0.012 * (rise[1:] + rise[:-1]) / 2) * np.diff(rise, axis=0) / dx
        through = np.pad(
            -(0.7 + 0.003 * (rise[:, 1:] + rise[:, :-1]) / 2) * np.diff(rise, axis=1) / dz, ((0, 0), (1, 1))
        )
        through[:, 0] = flux((np.arange(across) + 0.5) * dx)
        return (
            -(np.diff(np.pad(along, ((1, 1), (0, 0))), axis=0) / dx + np.diff(through, axis=1) / dz).ravel() / CAPACITY
        )

    pattern = sparse.diags_array([1.0] * 5, offsets=[-down, -1, 0, 1, down], shape=(across * down,) * 2)
    end = solve_ivp(rate, (0, 3), np.zeros(across * down), "BDF", jac_sparsity=pattern, rtol=1e-5, atol=1e-4).y[:, -1]
    return end.reshape(across, down)[0, down // 2 - 1 : down // 2 + 1].mean()


def test_each_conductivity_has_its_own_function_of_temperature():
    law = f.Boundary(f.Formula("1e5 * (1 + cos(pi * x / 0.012))"))
    (found,) = predicted(problem(laminate(SIZE[0]), at(2e-4, 1e-3), materials=carbon(WARMING), front=law), size=1e-3)
    exact = by_finite_volumes(lambda x: 1e5 * (1 + np.cos(np.pi * x / SIZE[0])))
    assert found[-1, 0] - T0 == pytest.approx(exact, rel=2e-3)


def test_the_linear_model_along_a_nonlinear_history():
    laws = {"front": f.Boundary(f.Unknown("history", true=1e5)), "sides": f.Boundary(h=3e3, fluid_temperature=T0)}
    reading = at(2e-3, 5e-4, times=np.linspace(0, 3, 31))
    settings = {"mesh": f.Resolution(size=4e-3, first_layer=3e-4)}
    posed = problem(laminate(SIZE[0]), reading, materials=carbon(WARMING), settings=settings, **laws)
    record = HistoryProblem(Experiment(replace(posed, sensors=(replace(reading, readings=T0 + 30 * reading.times),))))
    base, change = record.under(np.full((len(record.times), 1), 1e5)), np.sin(2 * record.times)[:, None]
    answer = respond(record.linear_model(base)[0], change)[0]
    above, below = (record.under(base.values + size * change).predicted for size in (2e3, -2e3))
    assert np.linalg.norm((above - below) / 4e3 - answer) < 0.01 * np.linalg.norm(answer)


def filmed(body, materials, sinks_and_responses):
    """A movie of a steady flux of three modes, from their exact responses."""
    times = np.linspace(0, 3, 31)
    y, x = np.meshgrid(*((np.arange(count) + 0.5) * 5e-4 for count in (16, 24)), indexing="ij")
    flux, rise = 0.0, 0.0
    for level, (m, n) in ((1e4, (0, 0)), (5e3, (3, 0)), (5e3, (0, 2)), (4e3, (2, 1))):
        shape = level * np.cos(m * np.pi * x / SIZE[0]) * np.cos(n * np.pi * y / SIZE[1])
        flux = flux + shape
        rise = rise + sinks_and_responses(times, m * np.pi / SIZE[0], n * np.pi / SIZE[1])[:, None, None] * shape
    readings = T0 + rise + np.random.default_rng(0).normal(0, 0.02, rise.shape)
    movie = f.Map(boundary="front", time=times, readings=readings, pixel_size=5e-4, noise=f.Noise(0.02))
    return problem(body, movie, materials=materials, front=f.Boundary(f.Unknown("movie"))), flux


def under_copper(times, along_x, along_y):
    """By Laplace inversion, for 20 µm of copper on the laminate."""

    def image(s):
        rate = np.sqrt((CAPACITY * s + K[0] * along_x**2 + K[1] * along_y**2) / K[2])
        foil = 2e-5 * (3.4e6 * s + 400 * (along_x**2 + along_y**2))
        return (1 / s / (K[2] * rate * np.tanh(rate * THICKNESS) + foil))[:, None]

    return np.append(0.0, invert(image, times[1:]))


@pytest.mark.slow
@pytest.mark.parametrize("foil", [False, True])
def test_cosine_modes_take_each_layers_own_anisotropy(foil):
    layers = (f.Layer(2e-5, "foil"),) * foil + (f.Layer(THICKNESS, "carbon"),)
    materials = carbon() | {"foil": f.Material(400.0, volumetric_heat_capacity=3.4e6)}
    exact = under_copper if foil else lambda times, a, b: mode_rise(times, 0.0, K[0] * a**2 + K[1] * b**2)
    posed, flux = filmed(laminate(*SIZE, layers=layers), materials, exact)
    result = f.estimate(posed)
    data = result.boundaries["front"]
    error, sd = data["flux"].values[3:] - flux.reshape(data["flux"].shape[1:]), data["flux_sd"].values[3:]
    assert result.summary["route"] == "separable"
    assert np.sqrt(np.mean(error**2)) < 0.004 * flux.max()
    assert np.sqrt(np.mean(sd**2)) < 0.004 * flux.max()
    assert np.mean(np.abs(error) < 1.96 * sd) > 0.8


def test_cosines_are_not_the_modes_of_turned_plies():
    turned = carbon(axes=[[1, 1, 0], [-1, 1, 0], [0, 0, 1]])
    posed, _ = filmed(laminate(*SIZE), turned, lambda times, *_: times / 1e4)
    assert not separable.applies(MovieProblem(Experiment(posed)))


def test_two_conductivities_are_estimated_together():
    times = np.linspace(0, 3, 31)
    law = f.Boundary(f.Formula("1e4 * (1 + cos(pi * x / 0.012))"))
    noise = np.random.default_rng(1).normal(0, 0.02, (2, 31))
    sensors = [
        at(x, 5e-4, times=times, noise=f.Noise(0.02), readings=T0 + error + 1e4 * rise)
        for x, sign, error in zip((0.0, SIZE[0]), (1, -1), noise, strict=True)
        for rise in [mode_rise(times, 5e-4, 0.0) + sign * mode_rise(times, 5e-4, 7.0 * (np.pi / SIZE[0]) ** 2)]
    ]
    material = carbon([f.Unknown(guess=3.0), f.Unknown(guess=1.0)])
    posed = problem(
        laminate(SIZE[0]), *sensors, materials=material, settings={"mesh": f.Resolution(size=1e-3)}, front=law
    )
    found = f.estimate(posed).summary["parameters"]
    for index, truth in enumerate((7.0, 0.7)):
        own = found[f"materials.carbon.conductivity.{index}"]
        assert abs(own["value"] - truth) < 3 * own["sd"] < 0.02 * truth


@pytest.mark.slow
def test_the_sd_of_one_conductivity_from_a_case_file_widens_the_band(tmp_path):
    def flux(conductivity):
        text = CASE.replace("conductivity = 16", f"conductivity = {conductivity}").replace(
            '"1 mm"', '"1 mm"\nnoise = "0.01 K"'
        )
        return f.estimate(f.load_case(write_case(tmp_path, text))).summary["parameters"]["boundaries.front.flux"]

    alone, third = (flux(text) for text in ('{ value = 16, sd = "5%" }', '["1 W/cm/K", 3, { value = 16, sd = "5%" }]'))
    assert (third["value"], third["sd"]) == pytest.approx((alone["value"], alone["sd"]), rel=1e-6)
    assert third["sd"] > 0.005 * third["value"]


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("[16, -1, 16]", r"conductivity\.1 = -1: must be finite and positive"),
        ("[1, 2, 3, 4]", "a list of two or three"),
        ("[[1, 0], [0, 1]]", "cannot be a matrix"),
        ("16\naxes = [[1, 0, 0], [0, 1, 0]]", "axes: needs a conductivity for each direction"),
        ("[1, 2, 3]\naxes = [[1, 0, 0], [0, 1, 0]]", "needs 3 directions"),
        ("[1, 2]\naxes = [[1, 0, 0], [1, 1, 0]]", "45.0 deg apart"),
        ("[1, 2]\naxes = [[1, 0, 0], [0, 0, 0]]", "not zero"),
        ("[1, 2]\naxes = 45", "must be a list of directions"),
        ('[{ estimate = "constant" }, 2, 3]', r"conductivity\.0: cannot be estimated, as heat .* only along depth"),
    ],
)
def test_faults_are_named(written, words, tmp_path):
    with pytest.raises(f.InputError, match=words):
        f.load_case(write_case(tmp_path, CASE.replace("conductivity = 16", f"conductivity = {written}")))


ROD = f.Rod(layers=(f.Layer(0.01, "steel"),), diameter=1e-3, initial_temperature=T0)


@pytest.mark.parametrize(
    ("body", "material", "words"),
    [
        (cone(), carbon(), "must be equal and exact"),
        (ring(), carbon((7.0, 0.7)), "needs three values"),
        (ROD, carbon((7.0, 0.7), axes=[[1, 0, 1], [-1, 0, 1]]), "one must lie along the depth"),
    ],
)
def test_a_body_refuses_what_its_model_cannot_hold(body, material, words):
    (fault,) = problem_faults(problem(body, materials={"steel": material["carbon"]}, settings={"end": 1.0}))
    assert words in str(fault)
    assert fault.key.startswith("materials.steel.")


def test_the_ring_kernel_gives_way_to_finite_elements():
    """So early, each point of the face rises as a half-space with the conductivity along its normal."""
    sensors = [at(*place, times=np.array([0.0, 2e-3])) for place in ((5e-3, 0.0), (0.0, 5e-3))]
    found = predicted(problem(ring(), *sensors, materials={"steel": carbon()["carbon"]}, outer=f.Boundary(1e4)))
    exact = [2e4 * np.sqrt(2e-3 / (np.pi * conductivity * CAPACITY)) for conductivity in K[:2]]
    assert [readings[-1, 0] - T0 for readings in found] == pytest.approx(exact, rel=0.03)


def test_a_map_is_sized_by_the_depth_that_ripples_reach():
    posed = problem(
        laminate(0.04), f.Map(boundary="front", time=300.0, spacing=5e-4), front=f.Boundary(f.Unknown("map", true=1.0))
    )

    def first_layer(conductivity):
        experiment = Experiment(with_readings(replace(posed, materials=carbon(conductivity))))
        return np.unique(experiment.mesh.points[:, 1])[2]

    assert first_layer((70.0, 0.7)) < 0.2 * first_layer(0.7)
