"""From a sensor's temperature to the surface by differences: explicit steps behind it, then cell by cell outward.

Each node i balances  C(T) dT/dt = Q[i−1] − Q[i] + loads,  where Q[i] = k(mean T) shape (T[i] − T[i+1]). Behind the
sensor that gives the next temperature. Before it the temperatures are known, and it gives Q[i−1] and so T[i−1].
Latent heat adds dE(T)/dt to the left side.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np

from femihcp.inverse.published.chain import Chain, on_nodes
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.errors import ComputationError, refuse
from femihcp.problem.latent import latent_curve, sensible_capacity
from femihcp.problem.materials import conductivity_at

#: The explicit scheme takes some seconds for this many steps of a node.
_MOST_NODE_STEPS = 3e8
#: Properties are looked up in tables of this many rows, which are under a kelvin apart in a usual test.
_TABLE_ROWS = 2048
#: A property is held at this share of its least value in the test, where a formula would take it lower.
_LEAST_PROPERTY = 0.01
#: An outer node's temperature and its link's conductivity are found in turn. Each round gains the factor by which k
#: changes across half a cell, so this many leave no error.
_ROUNDS = 4
#: A cell's latent heat is the mean at so many places in it, as shares of its width from its node.
_WITHIN_CELL = (np.arange(16) + 0.5) / 16 - 0.5
#: So many halvings find the temperature that takes up a step's heat.
_BISECTIONS = 30


@dataclass(frozen=True, eq=False)
class Marched:
    """The net flux from the half cell's balance, the same from the slope of the profile, and the wall temperature."""

    flux: Array
    lagrange: Array
    wall: Array
    steps: int


class March:
    """For the `sensor`'s temperatures at the even `times`."""

    def __init__(self, chain: Chain, times: Array, sensor: Array, fourier: float) -> None:
        self.chain = chain
        self.times = times
        self.sensor = sensor
        self.fourier = fourier
        self._loads = chain.loads(times)
        self._imposed = chain.imposed(times)
        self._initial = chain.initial
        seen = np.concatenate([sensor, self._initial, [] if self._imposed is None else self._imposed])
        # The surface goes further than the sensor does, so the tables reach twice its range to either side.
        margin = 2 * np.ptp(seen) + 1
        self._rows = np.linspace(max(seen.min() - margin, 0.1), seen.max() + margin, _TABLE_ROWS)
        self._conductivity = np.array([self._table(conductivity_at(one, self._rows), seen) for one in chain.materials])
        self._capacity = np.array([self._table(sensible_capacity(one)(self._rows), seen) for one in chain.materials])
        curves = map(latent_curve, chain.materials)
        self._latent = np.array([curve(self._rows) if curve else 0 * self._rows for curve in curves])
        self._refuse_endless(float(np.median(seen)))

    def _table(self, values: Array, seen: Array) -> Array:
        """A property that fails far from the readings is held there, since a noisy surface may reach so far."""
        values = np.nan_to_num(values + 0.0 * self._rows)
        inside = np.interp(seen, self._rows, values)
        if inside.min() <= 0 and values.any():
            raise ComputationError(
                f"a conductivity or heat capacity is not positive everywhere from {seen.min():.0f} to "
                f"{seen.max():.0f} K, which the readings span. Give a table that covers the test."
            )
        return values.clip(_LEAST_PROPERTY * inside.min())

    def _refuse_endless(self, temperature: float) -> None:
        chain = self.chain
        row = np.searchsorted(self._rows, temperature)
        stored = on_nodes(chain.volumes * self._capacity[chain.kinds, row, None]) + chain.capacities
        links = chain.shapes * self._conductivity[chain.kinds, row]
        rates = (on_nodes(np.column_stack([links, links])) + self._loads[1].max(axis=0))[chain.sensor + 1 :]
        fastest = float((rates / stored[chain.sensor + 1 :]).max(initial=0))
        steps = (self.times[-1] - self.times[0]) * fastest / (2 * self.fourier)
        if steps * len(rates) > _MOST_NODE_STEPS:
            rule = f"its explicit scheme would need {steps:.2g} steps to stay stable in a thin layer behind the sensor"
            remedy = "Give that layer as a contact_capacity and contact_resistance, or use tikhonov."
            raise refuse(rule, remedy, key="method.name", value="direct")

    def _property(self, table: Array, link: int, temperature: Array) -> Array:
        return np.interp(temperature, self._rows, table[self.chain.kinds[link]])

    def _stored(self, node: int, temperature: Array) -> Array:
        chain = self.chain
        halves = [(link, side) for link, side in ((node, 0), (node - 1, 1)) if 0 <= link < len(chain.kinds)]
        lent = (chain.volumes[link, side] * self._property(self._capacity, link, temperature) for link, side in halves)
        return sum(lent, chain.capacities[node] + 0 * temperature)

    def _latent_energy(self, node: int, temperature: Array, flow: Array) -> Array:
        """Of a node's cell, across which the `flow` sets the fall in temperature."""
        chain, total = self.chain, 0 * temperature
        for link, side in ((node, 0), (node - 1, 1)):
            if 0 <= link < len(chain.kinds) and self._latent[chain.kinds[link]].any():
                across = temperature + np.outer(_WITHIN_CELL, flow / self._conductance(link, temperature, temperature))
                total = total + chain.volumes[link, side] * self._property(self._latent, link, across).mean(axis=0)
        return total

    def _conductance(self, link: int, near: Array, far: Array) -> Array:
        return self.chain.shapes[link] * self._property(self._conductivity, link, (near + far) / 2)

    def to_surface(self) -> Marched:
        chain = self.chain
        sensor = self.sensor
        node = chain.sensor
        ends = np.column_stack([sensor] if self._imposed is None else [sensor, self._imposed])
        links = (chain.shapes, chain.volumes, chain.kinds, chain.capacities)
        tables = (self._rows, self._conductivity, self._capacity, self._latent)
        cells = _Cells(node, *links, *tables, self._loads)
        span = self.times[1] - self.times[0]
        behind, steps = _explicit(cells, span, ends, self._initial, self.fourier)
        profile = [sensor, *behind.T]
        flow = self._conductance(node, sensor, profile[1]) * (sensor - profile[1]) if len(profile) > 1 else 0 * sensor
        for index in range(node, -1, -1):
            here = profile[0]
            gained, convection, radiance = self._loads[:, :, index]
            rate = np.gradient(here, span, edge_order=2)
            flow = flow + np.gradient(self._latent_energy(index, here, flow), span, edge_order=2)
            flow = flow + self._stored(index, here) * rate - (gained - convection * here - radiance * here**4)
            if index:
                outer = here
                for _ in range(_ROUNDS):
                    outer = here + flow / self._conductance(index - 1, outer, here)
                profile.insert(0, outer)
        return Marched(flow, self._lagrange(profile), profile[0], steps)

    def _lagrange(self, profile: list[Array]) -> Array:
        """−k ∂T/∂x of the polynomial through the first nodes of the first layer."""
        chain = self.chain
        links = np.flatnonzero(chain.kinds == 0)[:2]
        nodes = range(links[0], links[-1] + 2)
        depths = chain.depths[list(nodes)]
        weights = np.linalg.inv(np.vander(depths / depths[-1], increasing=True))[1] / depths[-1]
        slope = weights @ np.array([profile[node] for node in nodes])
        return -self._property(self._conductivity, links[0], profile[links[0]]) * slope


@numba.njit(cache=True, inline="always")  # type: ignore[untyped-decorator]
def _looked_up(table: Array, kind: int, position: float) -> float:
    position = min(max(position, 0.0), table.shape[1] - 1.001)
    row = int(position)
    return table[kind, row] + (position - row) * (table[kind, row + 1] - table[kind, row])


class _Cells(NamedTuple):
    """A chain as the compiled scheme takes it. The first five are the `Chain`'s.

    rows (rows,)                                even temperatures
    conductivity, capacity (materials, rows)    k and ρc at them
    latent (materials, rows)                    E at them
    loads (3, times, nodes)                     a, b and e, where a node gains a − b T − e T⁴
    """

    sensor: int
    shapes: Array
    volumes: Array
    kinds: Indices
    capacities: Array
    rows: Array
    conductivity: Array
    capacity: Array
    latent: Array
    loads: Array


@numba.njit(cache=True, inline="always")  # type: ignore[untyped-decorator]
def _rates(cells: _Cells, state: Array, last: int, index: int, share: float, links: Array, rates: Array) -> float:
    """Fills `rates` with dT/dt from behind the sensor to the node `last`, a `share` of the way from the time `index`.

    Returns the fastest rate at which a node relaxes, 2α/Δx² on an even grid. `links` is room for the conductances.
    """
    sensor, shapes, volumes, kinds, capacities, rows, conductivity, capacity, _, loads = cells
    size = len(state)
    scale = 1 / (rows[1] - rows[0])
    for link in range(sensor, size - 1):
        mean = ((state[link] + state[link + 1]) / 2 - rows[0]) * scale
        links[link] = shapes[link] * _looked_up(conductivity, kinds[link], mean)
    fastest = 1e-300
    for node in range(sensor + 1, last + 1):
        here = state[node]
        position = (here - rows[0]) * scale
        stored = capacities[node] + volumes[node - 1, 1] * _looked_up(capacity, kinds[node - 1], position)
        flow = links[node - 1] * (state[node - 1] - here)
        if node < size - 1:
            stored += volumes[node, 0] * _looked_up(capacity, kinds[node], position)
            flow += links[node] * (state[node + 1] - here)
        for row, weight in ((index, 1 - share), (index + 1, share)):
            flow += weight * (loads[0, row, node] - (loads[1, row, node] + loads[2, row, node] * here**3) * here)
        lost = loads[1, index, node] + 4 * loads[2, index, node] * here**3
        rates[node] = flow / stored
        fastest = max(fastest, (links[node - 1] + links[node] + lost) / stored)
    return fastest


@numba.njit(cache=True, inline="always")  # type: ignore[untyped-decorator]
def _lent(cells: _Cells, table: Array, node: int, temperature: float) -> float:
    """Σ volume × the table's value, over the two halves of a node's cell."""
    position = (temperature - cells.rows[0]) / (cells.rows[1] - cells.rows[0])
    total = cells.volumes[node - 1, 1] * _looked_up(table, cells.kinds[node - 1], position)
    if node < len(cells.kinds):
        total += cells.volumes[node, 0] * _looked_up(table, cells.kinds[node], position)
    return total


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def _less_latent(cells: _Cells, node: int, here: float, change: float) -> float:
    """What is left of a `change` of temperature, once the latent heat on its way has been taken up."""
    before = _lent(cells, cells.latent, node, here)
    if _lent(cells, cells.latent, node, here + change) == before:
        return change
    stored = cells.capacities[node] + _lent(cells, cells.capacity, node, here)
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        share = (low + high) / 2
        if share + (_lent(cells, cells.latent, node, here + share * change) - before) / (stored * change) > 1:
            high = share
        else:
            low = share
    return low * change


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def _explicit(cells: _Cells, span: float, ends: Array, initial: Array, fourier: float) -> tuple[Array, int]:
    """The temperatures (times, 2) of the nodes next behind the sensor, and the steps taken:  T ← T + Δt dT/dt.

    `ends` (times, 1 or 2) are the temperatures of the sensor, and of the back if that is imposed, `span` apart.
    """
    sensor = cells.sensor
    size = len(initial)
    last = size - ends.shape[1]
    state = initial.copy()
    links = np.zeros(size)
    rates = np.zeros(size)
    found = np.zeros((len(ends), min(2, size - 1 - sensor)))
    steps = 0
    has_latent = cells.latent.any()
    for index in range(len(ends)):
        for column in range(found.shape[1]):
            found[index, column] = state[sensor + 1 + column]
        share = 0.0
        while share < 1 - 1e-9 and index < len(ends) - 1:
            fastest = _rates(cells, state, last, index, share, links, rates)
            # On an even grid the limit 2 Fo/fastest is the familiar Fo Δx²/α; it is kept anew at every step.
            part = (1 - share) / max(1, math.ceil((1 - share) * span * fastest / (2 * fourier)))
            for node in range(sensor + 1, last + 1):
                change = part * span * rates[node]
                state[node] += _less_latent(cells, node, state[node], change) if has_latent else change
            share += part
            steps += 1
            state[sensor] = ends[index, 0] + share * (ends[index + 1, 0] - ends[index, 0])
            if last < size - 1:
                state[-1] = ends[index, 1] + share * (ends[index + 1, 1] - ends[index, 1])
    return found, steps
