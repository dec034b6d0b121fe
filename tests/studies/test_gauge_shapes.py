"""The shipped gauges against exact solutions, and against finite volumes on a far finer grid."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

import femihcp as f
from femihcp.inverse.experiment import Experiment
from tests.support import shipped_case

CONSTANTAN, COPPER = (21.0, 8900 * 390.0), (390.0, 8930 * 385.0)


def steadily_heated(name):
    case = shipped_case(name)
    return replace(case, boundaries={**case.boundaries, "front": f.Boundary(1e5)})


def responses(case, count=4):
    """(s, G(s)) at some frequencies all over the stated band, and the summary."""
    result = f.design(case)
    (name,) = result.summary["dynamics"]
    data = result.to_xarray()[f"frequency/{name}"].to_dataset()
    data = data.isel(frequency=np.linspace(0, data.sizes["frequency"] - 1, count).astype(int))
    found = data["amplitude"].values * np.exp(1j * data["phase"].values)
    return 2j * np.pi * data["frequency"].values, found, result.summary["dynamics"][name]


def graded(edges, count=36):
    """Nodes that crowd to every edge."""
    shares = (1 - np.cos(np.pi * (1 - np.cos(np.pi * np.arange(count) / count)) / 2)) / 2
    shares = 0.8 * shares + 0.2 * (1 - np.cos(np.pi * np.arange(count) / count)) / 2
    return np.append(np.concatenate([a + (b - a) * shares for a, b in pairwise(edges)]), edges[-1])


def by_finite_volumes(r, z, properties, s, point, is_held=lambda r, z: r < 0):
    """G(s) of a body of revolution that is heated at z = 0. `properties` gives (k, ρc) at the middles of cells."""
    middles, index = (r[1:] + r[:-1]) / 2, np.arange(len(r) * len(z)).reshape(len(r), len(z))
    k, c = properties(middles[:, None], (z[1:] + z[:-1])[None] / 2)
    halves = (middles**2 - r[:-1] ** 2) / 2, (r[1:] ** 2 - middles**2) / 2
    capacity, load, links = np.zeros(index.shape), np.zeros(index.shape), []
    for side, (ends, area) in enumerate(zip((slice(None, -1), slice(1, None)), halves, strict=True)):
        load[ends, 0] += area
        links.append((index[ends, :-1], index[ends, 1:], k * area[:, None] / np.diff(z)))
        links.append((index[:-1, ends], index[1:, ends], k * (middles / np.diff(r))[:, None] * np.diff(z) / 2))
        for levels in (slice(None, -1), slice(1, None)):
            capacity[ends, levels] += c * halves[side][:, None] * np.diff(z) / 2
    one, other, weights = (np.concatenate([part.ravel() for part in parts]) for parts in zip(*links, strict=True))
    coupling = sparse.coo_array((weights, (one, other)), shape=(index.size,) * 2)
    stiffness = sparse.diags_array((coupling + coupling.T).sum(axis=1)) - coupling - coupling.T
    free = np.flatnonzero((capacity > 0) & ~is_held(r[:, None] + 0 * z, z + 0 * r[:, None]))
    read = np.searchsorted(free, index[np.abs(r - point[0]).argmin(), np.abs(z - point[1]).argmin()])
    matrices = (sparse.csr_array(stiffness + sparse.diags_array(one * capacity.ravel()))[free][:, free] for one in s)
    return np.array([spsolve(matrix, load.ravel()[free] + 0j)[read] for matrix in matrices])


def filled(parts):
    """From (where, (k, ρc)) pairs; the first that holds counts, and the rest is empty."""
    return tuple(np.select([where for where, _ in parts], [pair[i] for _, pair in parts]) for i in (0, 1))


def assert_close(found, expected, within):
    assert np.abs(found / expected - 1).max() < within


def test_a_thin_film_on_its_layers():
    s, found, facts = responses(steadily_heated("thin_film"), 30)
    impedance = 1 / np.sqrt(170 * 2700 * 900 * s)
    for width, k, c in ((20e-6, 0.2, 1.8e6), (50e-6, 0.2, 1470 * 1130), (4e-8, 70, 21450 * 133)):
        own, tangent = 1 / np.sqrt(k * c * s), np.tanh(width * np.sqrt(s * c / k))
        impedance = own * (impedance + own * tangent) / (own + impedance * tangent)
    assert_close(found, impedance, 0.005)
    assert facts["constant"] == pytest.approx(np.sqrt(0.2 * 1470 * 1130), rel=0.01)
    assert not facts["settled"]
    assert 0.01 < facts["holds_until"] < 0.03


def test_a_gardon_gauge_without_a_wire_follows_the_bessel_series():
    case = steadily_heated("gardon_gauge")
    bare = replace(case.body, wire_radius=None, wire_length=None, regions={"foil": "foil_alloy"})
    (k, c), times, zeros = CONSTANTAN, case.sensors[0].times, special.jn_zeros(0, 200)
    decays = np.exp(-np.outer(times, zeros**2) * k / c / 1e-6)
    exact = 1e5 * 1e-6 / (4 * k * 25e-6) * (1 - decays @ (8 / zeros**3 / special.j1(zeros)))
    found = Experiment(replace(case, body=bare)).predict({})[0][:, 0] - 293.15
    assert found == pytest.approx(exact, abs=2e-3 * exact[-1])


@pytest.mark.slow
def test_a_gardon_gauge_with_its_wire():
    s, found, facts = responses(steadily_heated("gardon_gauge"))
    r, z = graded([0, 12e-6, 1e-4, 1e-3]), graded([0, 25e-6, 3e-4, 3.025e-3])

    def properties(r, z):
        return filled([(z + 0 * r < 25e-6, CONSTANTAN), (r + 0 * z < 12e-6, COPPER)])

    expected = by_finite_volumes(r, z, properties, s, (0, 25e-6), lambda x, y: (x == r[-1]) | (y == z[-1]))
    assert_close(found, expected, 0.01)
    assert facts["reading"] == "temperature"


@pytest.mark.slow
def test_a_null_point_calorimeter():
    s, found, facts = responses(steadily_heated("null_point_calorimeter"))

    def on_grid(count):
        r, z = graded([0, 0.33e-3, 2.4e-3], count), graded([0, 0.3e-3, 2e-3, 10e-3], count)
        return by_finite_volumes(r, z, lambda r, z: filled([((r > 0.33e-3) | (z < 0.3e-3), COPPER)]), s, (0, 0.3e-3))

    # The highest frequency fades a hundredfold in the nose, which takes Richardson's extrapolation.
    expected = (4 * on_grid(50) - on_grid(25)) / 3
    assert_close(found, expected, 0.01)
    assert (facts["reading"], facts["settled"]) == ("half_space", True)
    assert facts["constant"] == pytest.approx(np.sqrt(np.prod(COPPER)), rel=0.03)


@pytest.mark.slow
def test_a_coaxial_thermocouple():
    s, found, facts = responses(steadily_heated("coaxial_thermocouple"))
    edges, layers = [0, 0.25e-3, 0.26e-3, 0.8e-3, 2e-3], (CONSTANTAN, (0.2, 1.8e6), (19, 8700 * 450), (16, 3.95e6))

    def properties(r, z):
        return filled([(r + 0 * z < edge, pair) for edge, pair in zip(edges[1:], layers, strict=True)])

    expected = by_finite_volumes(graded(edges), graded([0, 1e-5, 2e-4, 2e-3]), properties, s, (0.25e-3, 0))
    assert_close(found, expected, 0.01)
    assert facts["constant"] == pytest.approx(np.sqrt(np.prod(CONSTANTAN)), rel=0.04)


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("coaxial_thermocouple", "tube_radius", 2e-4),
        ("null_point_calorimeter", "length", 2e-4),
        ("gardon_gauge", "wire_length", None),
    ],
)
def test_impossible_dimensions_are_named(name, key, value):
    case = shipped_case(name)
    with pytest.raises(f.InputError, match=f"body.{key}"):
        f.design(replace(case, body=replace(case.body, **{key: value})))
