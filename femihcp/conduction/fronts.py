"""Latent heat on a mesh. It is lumped at the nodes, so that a node's energy always rises with its own temperature.

Each stage of a time step then has one solution, however sharp the change. Newton's method finds it in the enthalpy
w = c T + E(T), not in T, in which it would jump over the range and back.
"""

import numpy as np
from scipy import sparse

from femihcp.problem.arrays import Array, Sparse
from femihcp.problem.latent import LEAST_RANGE, LatentCurve

#: The neighbours of a quadratic element's corner span so many spacings of the nodes.
_SPACINGS_AROUND = 4

#: A row of the mass matrix that sums to less than this share of its diagonal sums to zero, but for rounding.
_NO_VOLUME = 1e-6


def _lumped(mass: Sparse, points: Array) -> Array:
    """Each node's volume: the sum of its row, so that it stores latent heat where a uniform flux brings it.

    At the corners of quadratic tetrahedra that sum is negative, and is taken off the nearest nodes instead. In thin
    layers those are the ones straight below and above, which keeps the volume under each node of the surface.
    """
    sums = np.asarray(mass.sum(axis=1))
    kept = np.where(sums > _NO_VOLUME * mass.diagonal(), sums, 0.0)
    links = sparse.coo_array(mass)
    owing = (sums[links.row] < 0) & (kept[links.col] > 0)
    rows, columns = links.row[owing], links.col[owing]
    squares = np.sum((points[rows] - points[columns]) ** 2, axis=1) / np.ptp(points) ** 2
    shares = kept[columns] / (squares + 1e-20) ** 2
    owed = np.bincount(columns, sums[rows] * shares / np.bincount(rows, shares)[rows], len(sums))
    volumes = np.maximum(kept + owed, 0.0)
    return np.asarray(volumes * sums.sum() / volumes.sum())


class Front:
    """The latent heat of the region that has this unit `mass` matrix. Temperatures are those of all nodes."""

    def __init__(self, mass: Sparse, points: Array, curve: LatentCurve) -> None:
        volumes = _lumped(mass, points)
        self.nodes = np.flatnonzero(volumes)
        self.volumes: Array = volumes[self.nodes]
        self.curve = curve
        self._neighbours = sparse.csr_array(mass)[self.nodes]
        self._slopes = np.diff(curve.energies) / np.diff(curve.temperatures)
        self._capacity = float(curve.sensible(curve.temperatures[self._slopes.argmax()]))
        self._range = float(curve.energies[-1] / max(self._slopes.max(), 1e-300))
        self._enthalpies = self._capacity * curve.temperatures + curve.energies

    def energy(self, temperature: Array) -> Array:
        """At its own nodes, like the two that follow."""
        return self.volumes * self.curve(temperature[self.nodes])

    def slope(self, temperature: Array) -> Array:
        """dE/dT, in J/m³/K."""
        return self._slopes[np.searchsorted(self.curve.temperatures[1:-1], temperature[self.nodes])]

    def moved(self, temperature: Array, change: Array, spread: bool = False) -> tuple[Array, float]:
        """The temperatures at the enthalpies that a linear `change` asks for, and their largest move in w/c."""
        own = temperature[self.nodes]
        gain = (self._capacity + (self.spread_capacity if spread else self.slope)(temperature)) * change[self.nodes]
        found = np.interp(self._capacity * own + self.curve(own) + gain, self._enthalpies, self.curve.temperatures)
        return found, float(np.abs(gain).max()) / self._capacity

    def spread_capacity(self, temperature: Array) -> Array:
        """The mean of dE/dT over the temperatures of each node's neighbours, for a linear model.

        A front that lies between two nodes then still counts, with its true capacity of ρL/|∇T| for a unit of area.
        """
        low, high = self._around(temperature)
        return np.asarray((self.curve(high) - self.curve(low)) / (high - low))

    def jolt(self, temperature: Array) -> float:
        """About how far, in kelvin, the temperature jumps as a sharp front moves on by one node; else zero."""
        low, high = self._around(temperature)
        jumps = np.minimum((self.curve(high) - self.curve(low)) / self._capacity, (high - low) / _SPACINGS_AROUND)
        return float(np.max(jumps, initial=0.0, where=jumps > self._range))

    def _around(self, temperature: Array) -> tuple[Array, Array]:
        """The lowest and the highest temperature of each node's neighbours."""
        around, starts = temperature[self._neighbours.indices], self._neighbours.indptr[:-1]
        return np.minimum.reduceat(around, starts) - LEAST_RANGE, np.maximum.reduceat(around, starts) + LEAST_RANGE


def latent_diagonal(fronts: list[Front], temperature: Array, spread: bool = False) -> Array:
    """The derivative (nodes,) of the latent energy: exact, or `spread` over the neighbours."""
    total = np.zeros(len(temperature))
    for front in fronts:
        total[front.nodes] += front.volumes * (front.spread_capacity if spread else front.slope)(temperature)
    return total


def moved_in_enthalpy(fronts: list[Front], temperature: Array, change: Array) -> tuple[Array, float]:
    """The temperatures after a Newton step, and its size in kelvin. At a joint, the region that bends it most rules."""
    straight = temperature + change
    found, size = straight.copy(), float(np.abs(change).max())
    for front in fronts:
        own, moved = front.moved(temperature, change)
        nodes = front.nodes
        found[nodes] = np.where(np.abs(own - straight[nodes]) > np.abs(found - straight)[nodes], own, found[nodes])
        size = max(size, moved)
    return found, size


def moved_as_spread(fronts: list[Front], temperature: Array, change: Array) -> Array:
    """After a `change` that a linear model has found, with just the energy that the model gives it."""
    found = temperature + change
    for front in fronts:
        found[front.nodes] = front.moved(temperature, change, spread=True)[0]
    return found
