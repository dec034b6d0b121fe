"""Quenches by finite volumes, which share nothing with the product's elements."""

import numpy as np
from scipy.linalg import solve_banded

import femihcp as f
from tests.support import MATERIALS

HOT, RADIUS = 1100.0, 8e-3
#: The flux that is removed, against the wall's temperature: with a floor at 800 K, and with no film stage.
WITH_FILM = ([300, 380, 560, 800, 1100], [0, 2e5, 1.8e6, 2e5, 3.2e5])
NO_FILM = ([300, 380, 800, 1100], [0, 2e5, 1.8e6, 9e5])


def cooled_cylinder(removed, times, depth, cells=80, substeps=10):
    """(wall, sensor, flux removed) of a steel cylinder under removed(wall, t), by Crank-Nicolson steps."""
    radii = np.linspace(0, RADIUS, cells + 1)
    faces = np.concatenate([[0], (radii[1:] + radii[:-1]) / 2, [RADIUS]])
    step = (times[1] - times[0]) / substeps
    capacity, links = 3.95e6 * np.diff(faces**2) / 2 / step, 16.0 * faces[1:-1] / radii[1]
    bands = np.array([np.append(0, -links), np.append(links, 0) + np.append(0, links), np.append(-links, 0)]) / 2
    field, rows = np.full(cells + 1, HOT), []
    for time in times:
        rows.append((field[-1], np.interp(RADIUS - depth, radii, field), removed(field[-1], time)))
        for middle in time + step * (np.arange(substeps) + 0.5):
            flux = removed(field[-1], middle)
            right = np.diff(links * np.diff(field), prepend=0, append=0)
            right[-1] -= RADIUS * flux
            matrix = bands.copy()
            matrix[1] += capacity
            matrix[1, -1] += RADIUS * (removed(field[-1] + 0.01, middle) - flux) / 0.02
            field = field + solve_banded((1, 1), matrix, right, check_finite=False)
    return np.transpose(rows)


def probe(times, readings, depth, law, noise=0.1):
    noisy = readings + noise * np.random.default_rng(1).standard_normal(len(times))
    return f.Problem(
        body=f.Cylinder(radius=RADIUS, layers=(f.Layer(RADIUS, "steel"),), initial_temperature=HOT),
        materials=MATERIALS,
        boundaries={"front": law},
        sensors=(f.Sensor(name="probe", depth=depth, times=times, readings=noisy),),
    )
