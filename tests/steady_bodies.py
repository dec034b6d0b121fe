"""Solutions for steady states and latent heat that share nothing with femihcp's own."""

import numpy as np
from scipy import linalg, optimize, special

K, RHO, C = 16.0, 7900.0, 500.0
SINK = 300.0


def cooled_wall(times, flux, thickness, h, wavenumber=0.0, cells=120):
    """The rise (times, nodes) over the sink, by differences, from the steady state under the first flux.

    The flux is a wave along the front, and the back has this h. Each mode is integrated exactly.
    """
    step = thickness / cells
    widths = np.r_[0.5, np.ones(cells - 1), 0.5] * step
    links = np.diff(np.eye(cells + 1), axis=0)
    matrix = K / step * links.T @ links + np.diag(K * wavenumber**2 * widths)
    matrix[-1, -1] += h
    rates, shapes = linalg.eigh(matrix, np.diag(RHO * C * widths))
    fine = np.linspace(times[0], times[-1], 8 * (len(times) - 1) + 1)
    loads, span = flux(fine), fine[1] - fine[0]
    lags = [np.zeros(cells + 1)]
    for slope in np.diff(loads) / span:
        lags.append(lags[-1] * np.exp(-rates * span) - slope * np.expm1(-rates * span) / rates)
    return ((loads[:, None] - np.array(lags)) * shapes[0] / rates)[::8] @ shapes.T


def neumann(depth, times, face, melting, initial, latent):
    """The two-phase Stefan problem: a half-space whose face is held at another temperature, with equal properties."""
    near, far = (C * abs(end - melting) / latent for end in (face, initial))

    def balance(root):
        return np.exp(-(root**2)) * (near / special.erf(root) - far / special.erfc(root)) - root * np.sqrt(np.pi)

    root = optimize.brentq(balance, 1e-4, 4)
    scaled = depth / (2 * np.sqrt(K / (RHO * C) * times))
    changed = face + (melting - face) * special.erf(scaled) / special.erf(root)
    unchanged = initial + (melting - initial) * special.erfc(scaled) / special.erfc(root)
    return np.where(scaled < root, changed, unchanged), K * (face - melting) / special.erf(root)


def enthalpy_model(times, flux, depth, thickness, initial, temperatures, enthalpies, power=0, cells=150):
    """Explicit finite volumes in the enthalpy per kilogram, for a plate or, with `power` 1, a solid cylinder.

    `flux(t, T)` enters the front. The result is the temperature at a depth, and that flux.
    """
    faces = np.linspace(0, thickness, cells + 1)
    step, areas = thickness / cells, (1 - faces / thickness) ** power
    masses = RHO * step * (areas[1:] + areas[:-1]) / 2
    state, flows = np.full(cells, np.interp(initial, temperatures, enthalpies)), np.zeros(cells + 1)
    pieces = int(np.ceil((times[1] - times[0]) / (0.45 * step**2 * RHO * C / K)))
    span, found = (times[1] - times[0]) / pieces, []
    for time in times:
        for piece in range(pieces):
            here = np.interp(state, enthalpies, temperatures)
            wall = here[0] + flows[0] * step / (2 * K)
            if not piece:
                found.append((np.interp(depth, faces[:-1] + step / 2, here), flux(time, wall)))
            flows[0] = flux(time + (piece + 0.5) * span, wall)
            flows[1:-1] = K / step * areas[1:-1] * (here[:-1] - here[1:])
            state += span * (flows[:-1] - flows[1:]) / masses
    return np.transpose(found)
