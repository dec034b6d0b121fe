"""Painted dots in a picture: finding them, and their centres to a small fraction of a pixel.

Round a dot the picture is fitted by least squares as

    quadratic + contrast / (1 + exp((ρ − 1) × radius/softness)),      ρ = |form (pixel − centre)|

which is an ellipse with a soft edge. An edge or a corner of the body fits that badly, and so is no dot.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special
from scipy.optimize import least_squares

from femihcp.geometry.registration import filled
from femihcp.instruments.scatter import robust_sd
from femihcp.instruments.screening import odd_pixels
from femihcp.problem.arrays import Array

#: A dot is looked for as a centre that differs alike from all of a ring round it, of one of these radii in pixels.
_RINGS = (2, 3, 5, 8, 12)
#: The dot that a ring finds best has about this share of its radius.
_SHARE_OF_RING = 0.55
#: So many places are tried for one dot.
_TRIED = 3
#: The least and the greatest radius, in pixels. Anything smaller is a faulty pixel, which the screening finds.
_SMALLEST, _LARGEST = 0.9, 10.0
#: A dot is at most this many times as long as it is wide, as when it is seen at 75°.
_LONGEST = 4.0
#: A pixel's own area softens an edge by at least this much, in pixels.
_SHARPEST = 0.2
#: A dot stands so many standard deviations of the noise out, and this share of the picture's range.
_ABOVE_NOISE, _LEAST_SHARE = 4.0, 0.01
#: Beyond the noise, the fit misses a dot by less than this share of its contrast, rms. It misses a corner by more.
_MISFIT = 0.07
#: A centre that is known less well than this, in pixels, is not used.
_VAGUE = 0.25
#: Gauss-Newton steps on a centre end below this many pixels, which takes three or four of them.
_SETTLED, _MOST_STEPS = 5e-3, 12
#: So many pixels show the noise and the range of a picture.
_SAMPLED = 20_000


@dataclass(frozen=True, eq=False)
class Dot:
    """`centre` is (row, column), with the standard deviation `sd`. `form` (2, 2) maps its outline to a unit circle."""

    centre: Array
    form: Array
    softness: float
    contrast: float = 0.0
    sd: float = math.inf

    @property
    def radii(self) -> Array:
        """The shorter and the longer."""
        return 1 / np.linalg.svd(self.form, compute_uv=False)

    @property
    def reach(self) -> float:
        """Beyond this many pixels from its centre, less than 1% of its contrast is left."""
        return float(self.radii[1] + 4.6 * self.softness)

    def profile(self, pixels: Array) -> Array:
        """From 1 inside to 0 outside, at pixels (..., 2)."""
        radius = abs(self.form[0, 0] * self.form[1, 1]) ** -0.5
        distances = np.linalg.norm((pixels - self.centre) @ self.form.T, axis=-1)
        return special.expit((1 - distances) * radius / self.softness)


class DottedPicture:
    """A picture (rows, columns), with NaN for what is missing."""

    def __init__(self, values: Array) -> None:
        self.values = values
        rows = np.asarray(values[:: 1 + values.size // _SAMPLED], dtype=float)
        read = rows[np.isfinite(rows)]
        self.noise = robust_sd(np.diff(rows, 2, axis=1)) / math.sqrt(6) if read.size else 0.0
        span = float(np.ptp(np.quantile(read, [0.01, 0.99]))) if read.size else 0.0
        #: The least contrast of a dot.
        self.least = max(_ABOVE_NOISE * self.noise, _LEAST_SHARE * span, 1e-6)

    def find(self, near: Array, reach: float) -> Dot | None:
        """A dot of any size and sign, within `reach` pixels of a place."""
        for centre, ring in self._candidates(near, reach, _RINGS):
            dot = self._shaped(Dot(centre, np.eye(2) / (_SHARE_OF_RING * ring), 2 * _SHARPEST))
            if dot and (dot := self.centred(dot, dot.centre)) and np.linalg.norm(dot.centre - near) <= reach:
                return dot
        return None

    def follow(self, dot: Dot, near: Array, reach: float) -> Dot | None:
        """A dot of a known shape, which is probably `near` a place and surely within `reach` of it."""
        if found := self.centred(dot, near):
            return found
        ring = next((ring for ring in _RINGS if ring >= dot.radii[1] + 1), _RINGS[-1])
        places = self._candidates(near, reach, (ring,))
        return next((found for centre, _ in places if (found := self.centred(dot, centre))), None)

    def _patch(self, centre: Array, half: int) -> tuple[Array, Array]:
        """The values of a square round a place, and the (row, column) of each; less where the picture ends."""
        first = np.clip(np.round(centre).astype(int) - half, 0, self.values.shape)
        last = np.clip(np.round(centre).astype(int) + half + 1, 0, self.values.shape)
        values = np.array(self.values[first[0] : last[0], first[1] : last[1]], dtype=float)
        return values, first + np.indices(values.shape).transpose(1, 2, 0)

    def _candidates(self, near: Array, reach: float, rings: tuple[int, ...]) -> list[tuple[Array, int]]:
        """The likeliest centres with their rings. The sharpest come first, as broad patterns of heat score too."""
        values, pixels = self._patch(near, math.ceil(reach) + 2 * rings[-1])
        within = np.linalg.norm(pixels - near, axis=2) <= reach
        if not np.isfinite(values[within]).any():
            return []
        values = filled(np.where(odd_pixels(values), np.nan, values))
        peaks = [
            (scores.max() / math.sqrt(ring), pixels[within][scores.argmax()].astype(float), ring)
            for ring in rings
            for scores in _ring_scores(values, ring)[:, within]
            if scores.max() > self.least / 2
        ]
        found: list[tuple[Array, int]] = []
        for _, centre, ring in sorted(peaks, key=lambda peak: -peak[0]):
            if all(np.linalg.norm(centre - other) > size for other, size in found):
                found.append((centre, ring))
        return found[:_TRIED]

    def _around(self, dot: Dot) -> tuple[Array, Array, Array] | None:
        """The values (n,) and pixels (n, 2) round a dot, and the quadratic's terms (n, 6); None if many are missing."""
        radius = dot.reach + 2
        values, pixels = self._patch(dot.centre, math.ceil(radius))
        kept = (np.linalg.norm(pixels - dot.centre, axis=2) <= radius) & np.isfinite(values)
        if kept.sum() < 0.75 * math.pi * radius**2:
            return None
        down, across = ((pixels[kept] - dot.centre) / radius).T
        terms = np.column_stack([np.ones(len(down)), down, across, down**2, down * across, across**2])
        return values[kept], pixels[kept], terms

    def _shaped(self, start: Dot) -> Dot | None:
        """With the best centre, form and softness. The second fit has a window that suits the size found."""
        dot: Dot | None = start
        for _ in range(2):
            around = self._around(dot) if dot else None
            dot = _fitted_shape(dot, *around) if dot and around else None
        return dot

    def centred(self, dot: Dot, near: Array) -> Dot | None:
        """The dot with its centre and contrast in this picture, if it is within about its radius of a place."""
        dot = replace(dot, centre=near)
        if (around := self._around(dot)) is None:
            return None
        values, pixels, terms = around
        # A central difference over half a pixel gives the profile's change with the centre.
        probes = np.array([[0, 0], [-0.25, 0], [0, -0.25], [0.25, 0], [0, 0.25]])[:, None] + pixels
        for _ in range(_MOST_STEPS):
            profiles = dot.profile(probes)
            design = np.column_stack([profiles[0], *(2 * (profiles[1:3] - profiles[3:])), terms])
            covariance = np.linalg.pinv(design.T @ design, hermitian=True)
            found = covariance @ (design.T @ (values - values.mean()))
            if abs(found[0]) < self.least / 2:
                return None
            step = np.clip(found[1:3] / found[0], -1, 1)
            dot = replace(dot, centre=dot.centre + step, contrast=float(found[0]))
            if np.abs(step).max() < _SETTLED:
                break
        if np.linalg.norm(dot.centre - near) > 1:
            is_near = np.abs(step).max() < _SETTLED and np.linalg.norm(dot.centre - near) < dot.reach
            return self.centred(dot, dot.centre) if is_near else None
        variance = float(np.sum((values - values.mean() - design @ found) ** 2)) / (len(values) - design.shape[1])
        sd = math.sqrt(variance * (covariance[1, 1] + covariance[2, 2]) / 2) / abs(dot.contrast)
        # The picture's noise is known only roughly, so twice its variance is allowed.
        fits = variance < 2 * self.noise**2 + (_MISFIT * dot.contrast) ** 2
        return replace(dot, sd=sd) if fits and sd < _VAGUE and abs(dot.contrast) > self.least else None


def _ring_scores(values: Array, ring: int) -> Array:
    """(2, rows, columns): the contrast of a cold dot at each pixel, and of a warm one.

    Opposite points of the ring are averaged, which removes a slope. Twice the least of four such contrasts less the
    greatest is a dot's whole contrast, but zero at an edge or a corner.
    """
    smooth = ndimage.gaussian_filter(values, ring / 4, mode="nearest")
    padded = np.pad(smooth, ring, mode="edge")
    rows, columns = values.shape
    slant = round(ring / math.sqrt(2))

    def moved(down: int, across: int) -> Array:
        return padded[ring + down : ring + down + rows, ring + across : ring + across + columns]

    directions = (ring, 0), (0, ring), (slant, slant), (slant, -slant)
    contrasts = np.array([(moved(down, across) + moved(-down, -across)) / 2 - smooth for down, across in directions])
    least, greatest = contrasts.min(axis=0), contrasts.max(axis=0)
    return np.array([2 * least - greatest, least - 2 * greatest])


def _fitted_shape(start: Dot, values: Array, pixels: Array, terms: Array) -> Dot | None:
    """By variable projection: the quadratic and the contrast are linear, and are solved for at each trial."""
    basis = np.linalg.qr(terms)[0]
    rest = values - basis @ (basis.T @ values)
    size = np.linalg.norm(rest) or 1.0

    def varied(change: Array) -> Dot:
        stretches = np.exp(np.clip(change[2:5], -3, 3))
        form = np.array([[stretches[0], change[5]], [0, stretches[1]]]) @ start.form
        return Dot(start.centre + change[:2], form, max(start.softness * stretches[2], _SHARPEST))

    def misses(change: Array) -> Array:
        profile = varied(change).profile(pixels)
        profile -= basis @ (basis.T @ profile)
        return (rest - profile * (profile @ rest) / (profile @ profile + 1e-12)) / size

    # Starting off zero keeps the softness clear of its limit, where it would have no derivative.
    dot = varied(least_squares(misses, np.array([0, 0, 0, 0, 0.1, 0]), ftol=1e-4, xtol=1e-3, max_nfev=30).x)
    shorter, longer = dot.radii
    is_dot = math.sqrt(shorter * longer) > _SMALLEST and longer < min(_LARGEST, _LONGEST * shorter)
    return dot if is_dot and dot.softness < longer and np.linalg.norm(dot.centre - start.centre) < longer + 1 else None
