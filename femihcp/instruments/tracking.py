"""A camera's painted marks through all pictures of a map: which they are, and how the model moves."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from femihcp.geometry.motion import PLATE, POSE, SHIFT, Motion
from femihcp.geometry.pinhole import Pinhole, looks_alike, pinhole_of
from femihcp.instruments.dots import Dot, DottedPicture
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.camera import Camera

#: A dot within so many pixels of a mark is the one that was clicked.
AT_MARK = 2.0
#: A model is looked for within this share of the picture of where it was, or within so many pixels if that is more.
_REACH_SHARE, _LEAST_REACH = 0.05, 12.0
#: So many dots show a motion, and rule out that they are spots of heat.
LEAST_DOTS = 3
#: So many pictures show whether the model moves at all, and in what way.
_SAMPLED = 12
#: The heating round a dot, and the pixels' grid, move its fitted centre by about this many pixels.
_CENTRE_ERROR = 0.03
#: A model moves if its dots do so by more than this many pixels rms, and by this many times their own error.
_STILL, _SIGNIFICANT = 0.1, 3.0
#: Dots that are away from the marks are taken for them if a pose puts the marks within this many pixels rms of them.
_SAME_MARKS = 1.5
#: A click errs by about this many pixels. Marks that are no dots move with the dots only if those moved by more.
_CLICK = 0.5


@dataclass(frozen=True, eq=False)
class Track:
    """The `dots` by their mark's index, and the marks' `pixels` (marks, 2) in the base picture.

    `parameters` (pictures, PLATE) move the model from there; they are None if it stands still. `free` of them were
    fitted, and they `miss` the dots by so many pixels rms. In the `lost` pictures they are interpolated.
    """

    dots: dict[int, Dot]
    pixels: Array
    parameters: Array | None = None
    free: int = 0
    miss: float = 0.0
    lost: tuple[int, ...] = ()


class Tracker:
    """The camera's marks were clicked in any one of the `pictures`."""

    def __init__(self, pictures: Sequence[Array], camera: Camera) -> None:
        assert camera.marks is not None
        self.pictures = pictures
        self.camera = camera
        self.clicked = camera.marks[:, 3:]
        self.pinhole = self._fitted_camera(camera.marks)
        self.kept = np.setdiff1d(np.arange(len(self.clicked)), self.pinhole.left_out)
        self.motion = Motion(self.pinhole, camera.marks[self.kept, :3])
        # Within half the way to the next mark, no dot can be taken for another's.
        apart = KDTree(self.clicked).query(self.clicked, k=2)[0][:, 1]
        self.reach = np.clip(apart / 2, AT_MARK, max(_REACH_SHARE * max(pictures[0].shape), _LEAST_REACH))

    def _fitted_camera(self, marks: Array) -> Pinhole:
        """Marks on a plane look the same mirrored from behind, and there is no mesh yet to tell the two apart."""
        camera = replace(self.camera, marks=marks)
        found = pinhole_of(camera, self.pictures[0].shape)
        if not found.mirrored or camera.mirrored:
            return found
        plain = pinhole_of(replace(camera, mirrored=False), self.pictures[0].shape)
        return plain if looks_alike(plain, found.error or 0.0) else found

    def track(self, follow: bool) -> Track:
        """Without `follow`, only dots at the marks are found."""
        dots = self._dots(follow)
        if follow and len(dots) >= LEAST_DOTS and (found := self._followed(dots)):
            return found
        distances = {index: np.linalg.norm(dot.centre - self.clicked[index]) for index, dot in dots.items()}
        dots = {index: dot for index, dot in dots.items() if distances[index] <= AT_MARK}
        # One or two warm dots may be real peaks of heating, such as the nose on which a mark was put.
        painted = {index: dot for index, dot in dots.items() if dot.contrast < 0 or len(dots) >= LEAST_DOTS}
        return Track(painted, self.clicked)

    def _dots(self, follow: bool) -> dict[int, Dot]:
        """Each from the first picture that shows it. The last comes first, as contrast grows with the heating."""
        dots: dict[int, Dot] = {}
        for number in dict.fromkeys([len(self.pictures) - 1, 0, len(self.pictures) // 2]):
            picture = DottedPicture(self.pictures[number])
            for index in (int(index) for index in self.kept if index not in dots):
                dot = picture.find(self.clicked[index], AT_MARK)
                if dot := dot or (picture.find(self.clicked[index], self.reach[index]) if follow else None):
                    dots[index] = dot
        return dots

    def _centres(self, dots: dict[int, Dot], numbers: Iterable[int]) -> tuple[Array, Array]:
        """(pictures, kept marks, 2) and their standard deviations (pictures, kept marks); NaN where not found."""
        last = {index: dot.centre for index, dot in dots.items()}
        rows = []
        for number in numbers:
            picture = DottedPicture(self.pictures[number])
            row = np.full((len(self.clicked), 3), np.nan)
            for index, dot in dots.items():
                found = picture.follow(dot, last[index], self.reach[index])
                if found and np.linalg.norm(found.centre - self.clicked[index]) <= self.reach[index]:
                    last[index] = found.centre
                    row[index] = *found.centre, np.hypot(found.sd, _CENTRE_ERROR)
            rows.append(row[self.kept])
        table = np.array(rows)
        return table[..., :2], table[..., 2]

    def _followed(self, dots: dict[int, Dot]) -> Track | None:
        """None if the dots are not the marks."""
        count = len(self.pictures)
        sampled = np.unique(np.append(np.linspace(0, count - 1, _SAMPLED), min(1, count - 1)).astype(int))
        centres, sds = self._centres(dots, sampled)
        if (base := self._base(centres, sds)) is None:
            return None
        row, pixels, confirmed = base
        dots = {int(index): dots[index] for index in confirmed}
        origins = np.where(np.isin(self.kept, confirmed)[:, None], centres[row], np.nan)
        measured, errors = centres - origins, np.hypot(sds, sds[row]) + 0 * origins[:, 0]
        squares = np.nansum(measured**2, axis=(1, 2)) / 2
        shown = np.isfinite(errors).sum(axis=1)
        moved = (squares > _STILL**2 * shown / 2) & (squares > _SIGNIFICANT**2 * np.nansum(errors**2, axis=1))
        if not (moved & (shown >= LEAST_DOTS - 1)).any():
            # Marks that are hidden in the heated picture say nothing of where the model then was.
            hidden = shown[-1] < LEAST_DOTS - 1
            return Track(dots, pixels, lost=(count - 1,) if hidden else ())
        if not np.array_equal(pixels, self.clicked):
            # The dots give a better lens than the clicks, whose errors would pass for a bend.
            points = self.motion.marks
            self.motion = Motion(self._fitted_camera(np.hstack([points, pixels[self.kept]])), points)
        free = self.motion.freedom_needed(measured[moved], errors[moved])
        base_sds = sds[row] + 0 * origins[:, 0]
        centres, sds = self._centres(dots, range(count)) if len(sampled) < count else (centres, sds)
        return self._fitted(Track(dots, pixels, free=free), centres - origins, np.hypot(sds, base_sds))

    def _base(self, centres: Array, sds: Array) -> tuple[int, Array, Indices] | None:
        """The picture whose dots are nearest to the clicks; all marks' pixels in it; and which of them are dots."""
        offsets = centres - self.clicked[self.kept]
        counts = np.isfinite(sds).sum(axis=1)
        rows = np.flatnonzero(counts >= max(LEAST_DOTS, counts.max() / 2))
        if not len(rows):
            return None
        distances = np.nanmedian(np.linalg.norm(offsets[rows], axis=2), axis=1)
        # Pictures of a still model differ only by their noise, and the one with the most dots is the best of them.
        alike = rows[distances <= distances.min() + _STILL]
        row = int(alike[np.argmax(np.nansum(sds[alike] ** -2.0, axis=1))])
        fit = self.motion.fit(offsets[row], 0 * sds[row] + _CLICK, POSE if 2 * counts[row] >= POSE + 2 else SHIFT)
        if fit is None or np.sqrt(2 * np.nanmean(fit[1] ** 2)) > _SAME_MARKS:
            return None
        agreed = np.isfinite(fit[1][:, 0])
        if agreed.sum() < (LEAST_DOTS if distances.min() <= AT_MARK else max(LEAST_DOTS + 1, len(self.kept) / 2)):
            return None
        pixels = self.clicked.copy()
        if distances.min() > 2 * _CLICK:
            moves = self.motion.rigid(self.motion.marks, fit[0])
            pixels += moves.mean(axis=0)
            pixels[self.kept] = self.clicked[self.kept] + moves
        if distances.min() > _STILL:
            pixels[self.kept[agreed]] = centres[row, agreed]
        return row, pixels, self.kept[agreed]

    def _fitted(self, track: Track, measured: Array, sds: Array) -> Track:
        fits = [self.motion.fit(own, sd, track.free) for own, sd in zip(measured, sds, strict=True)]
        known = {number: fit for number, fit in enumerate(fits) if fit is not None}
        table = np.array([parameters for parameters, _ in known.values()])
        parameters = np.column_stack([np.interp(range(len(fits)), list(known), table[:, k]) for k in range(PLATE)])
        # What the dots' own errors explain is no misfit.
        excess = [np.nanmean(np.sum(misses**2, axis=1) - 2 * sds[number] ** 2) for number, (_, misses) in known.items()]
        miss = float(np.sqrt(max(np.quantile(excess, 0.9, method="higher"), 0.0)))
        lost = tuple(number for number in range(len(fits)) if number not in known)
        return Track(track.dots, track.pixels, parameters, track.free, miss, lost)
