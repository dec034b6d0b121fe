"""Whether the pictures before the heating agree with the initial temperature that the case states."""

from collections.abc import Iterator

import numpy as np

from femihcp.instruments.baseline import Baseline
from femihcp.inverse.initial.measured import SUSPECT, StartSetting, is_picture
from femihcp.inverse.initial.separation import Separation
from femihcp.problem.arrays import Array
from femihcp.problem.verdict import Doubt

#: A start that changes the readings by this share of the rise moves a flux by about as much: beyond most bands.
_MATTERS = 0.01
#: Tiles differ if their means spread by so many times what their own scatter explains; and a change shows from so many
#: times the noise.
_SIGNIFICANT = 3.0


def uniformity_doubts(baseline: Baseline, is_tared: bool, setting: StartSetting) -> Iterator[Doubt]:
    """With `tare`, the user has said that the pattern is the camera's. Only its diffusion proves otherwise."""
    item = baseline.item
    if not is_picture(baseline) or (is_tared and not baseline.changes(len(baseline.rows))[1]):
        return
    offsets = baseline.picture - item.at_rest
    if not _has_broad_pattern(baseline, offsets):
        return
    found = Separation(setting.body, setting.mesh(), [baseline], [offsets], setting.diffusivities())
    diffusion = found.diffusion()
    if found.is_uniform or diffusion.is_unlikely or (is_tared and not diffusion.is_seen):
        return
    spread = float(np.ptp(found.field))
    change = float(np.abs(found.diffused(found.field, found.diffusivities[1] * setting.duration))[found.is_read].max())
    diffuses = change > max(_MATTERS * baseline.rise, _SIGNIFICANT * baseline.noise)
    if diffuses or (setting.level_matters and spread > SUSPECT * baseline.rise):
        reason = (
            f"at the start it shows a smooth pattern of {spread:.2g} K that initial_temperature does not have. It is "
            "taken as the camera's. If it is the body's, the answer is wrong there."
        )
        remedy = 'Set initial_temperature = "measured"'
        yield Doubt(reason, f"{remedy}." if is_tared else f"{remedy}; or tare = true if the pattern is the camera's.")


def _has_broad_pattern(baseline: Baseline, offsets: Array) -> bool:
    """A quick sieve, which spares most movies a fit."""
    tiles = [own[np.isfinite(own)] for own in (offsets[tile] for tile in baseline.tiles)]
    means = np.array([tile.mean() for tile in tiles])
    error = np.median([tile.std() / np.sqrt(len(tile)) for tile in tiles])
    return bool(means.std() > _SIGNIFICANT * error and np.ptp(means) > _MATTERS / 2 * baseline.rise)
