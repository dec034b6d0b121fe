"""From a sensor's temperature to the surface, for temperatures that are polynomials in time.

Across a slab of resistance R and heat capacity C, with z = R C d/dt, the Cauchy series gives the front from the back:

    T ← Σ zⁿ T/(2n)! + R Σ zⁿ Q/(2n + 1)!            Q ← C d/dt Σ zⁿ T/(2n + 1)! + Σ zⁿ Q/(2n)!

On polynomials the sums end. The n-th derivative is the solution of the Volterra equation whose n-fold integral is the
function, and among polynomials that solution is exact, so d/dt is a matrix on their Chebyshev coefficients.
"""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

from femihcp.conduction.recursion import modal_state_space, respond
from femihcp.conduction.resolvent import Modes
from femihcp.inverse.published.chain import Chain, on_nodes
from femihcp.problem.arrays import Array
from femihcp.problem.materials import capacity_at, conductivity_at

#: An imposed temperature is a fluid whose h is this many times the last link's conductance.
_IMPOSING = 1e6


def sample_times(start: float, end: float, degree: int) -> Array:
    """Chebyshev's points, which crowd at the ends as a polynomial's detail does."""
    return start + (end - start) * (1 + chebyshev.chebpts2(200 + 20 * degree)) / 2


class Continuation:
    """For a chain of constant properties, over the `times` of `sample_times`. Polynomials are Chebyshev columns."""

    def __init__(self, chain: Chain, times: Array) -> None:
        self.chain = chain
        self.times = times
        self._initial = chain.initial
        self._scale = 2 / (times[-1] - times[0])
        conductivities, capacities = (
            np.array([law(material, 300.0) for material in chain.materials])[chain.kinds]
            for law in (conductivity_at, capacity_at)
        )
        self._links = chain.shapes * conductivities
        self._halves = chain.volumes * capacities[:, None]
        gained, convection, _ = chain.loads(times)
        self._convection = convection[0]
        if (imposed := chain.imposed(times)) is not None:
            self._convection[-1] += _IMPOSING * self._links[-1]
            gained[:, -1] += _IMPOSING * self._links[-1] * imposed
        self._gained = gained

    def basis(self, times: Array, degree: int) -> Array:
        return chebyshev.chebvander((times - self.times[0]) * self._scale - 1, degree)

    def __call__(self, rises: Array) -> tuple[Array, Array]:
        """The net flux and the wall temperature. Column 0 is the sensor's rise; the others are changes of it."""
        chain = self.chain
        size = len(rises)
        derivative = np.vstack([chebyshev.chebder(np.eye(size), scl=self._scale), np.zeros(size)])
        basis = self.basis(self.times, size - 1)
        projection = np.linalg.pinv(basis)
        whole = np.eye(rises.shape[1])[0]
        flow = projection @ self._flow_behind(basis @ rises, basis @ derivative @ rises)
        temperature = rises + self._initial[chain.sensor] * np.outer(np.eye(size)[0], whole)
        for node in range(chain.sensor, -1, -1):
            flow = flow + chain.capacities[node] * derivative @ temperature + self._convection[node] * temperature
            flow -= np.outer(projection @ self._gained[:, node], whole)
            if node:
                resistance = 1 / self._links[node - 1]
                capacity = self._halves[node - 1].sum()
                even, odd = _series(resistance * capacity * derivative)
                temperature, flow = (
                    even @ temperature + resistance * odd @ flow,
                    capacity * derivative @ odd @ temperature + even @ flow,
                )
        return flow, temperature

    def _flow_behind(self, rises: Array, rates: Array) -> Array:
        """The heat flow (times, columns) into what lies behind the sensor: a well-posed problem, solved in its modes.

        The unknowns are each node's rise less the sensor's, so that the flow is no small difference of large terms.
        """
        node = self.chain.sensor
        if node == len(self._links):
            return np.zeros_like(rises)
        links = self._links[node:]
        convection = self._convection[node + 1 :]
        initial = self._initial[node:]
        stored = (on_nodes(self._halves) + self.chain.capacities)[node + 1 :]
        diagonal = links + np.append(links[1:], 0.0) + convection
        roots = np.sqrt(stored)
        decay, shapes = linalg.eigh_tridiagonal(diagonal / stored, -links[1:] / (roots[1:] * roots[:-1]))
        modes = Modes(decay.clip(0), shapes / roots[:, None], np.ones(len(decay)))
        system = modal_state_space(modes, -np.column_stack([stored, convection]), modes.shapes[:1], self.times)
        lags = [respond(system, np.column_stack(inputs))[0][:, 0] for inputs in zip(rates.T, rises.T, strict=True)]
        flow = self._halves[node, 0] * rates - links[0] * np.column_stack(lags)
        initial_flows = -links * np.diff(initial)
        known = self._gained[:, node + 1 :] - convection * initial[1:] - np.diff(initial_flows, append=0.0)
        if (loaded := np.flatnonzero(known.any(axis=0))).size:
            system = modal_state_space(modes, np.eye(len(stored))[:, loaded], modes.shapes[:1], self.times)
            flow[:, 0] += initial_flows[0] - links[0] * respond(system, known[:, loaded])[0][:, 0]
        return flow


def _series(operator: Array) -> tuple[Array, Array]:
    """Σ zⁿ/(2n)! and Σ zⁿ/(2n + 1)!, for a z that lowers the degree."""
    term = np.eye(len(operator))
    even = term.copy()
    odd = term.copy()
    for power in range(1, len(operator)):
        term = term @ operator / (2 * power * (2 * power - 1))
        even += term
        odd += term / (2 * power + 1)
    return even, odd
