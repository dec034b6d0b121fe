"""What a slow drift of the stream does to a map of h and its one fluid temperature, as in `inverse/drift.py`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from femihcp.inverse.drift import DRIFT, convective_pairs, drift_name, judge_drift
from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.solution import Solution
from femihcp.problem.quantities import Series, modulated
from femihcp.results.outcome import Outcome
from femihcp.studies.joint.band import ConstantsBand
from femihcp.studies.joint.search import Blocks


class Drifted(NamedTuple):
    """An unknown's value, and its shift under the drift. A map has the median of each."""

    value: float
    shift: float


def under_drift(joint: Experiment, band: ConstantsBand, blocks: Blocks) -> dict[str, Drifted]:
    """A model whose stream grows errs just as a steady one does on a stream that falls."""
    elimination = band.reduced.elimination
    found = {}
    for h, fluid in convective_pairs([*elimination.maps, *band.paths]):
        if h not in elimination.maps or fluid not in band.paths:
            continue
        value = elimination.values[fluid]
        clock, rising = np.array([joint.start, joint.end]), np.array([0.0, DRIFT * (value - blocks[fluid].origin)])
        factor = joint.unknowns[fluid].time_factor
        residuals = elimination.replaced({fluid: modulated(Series(clock, value + rising), factor)})[0]
        step = float(band.shifts((residuals - elimination.residuals)[:, None])[band.paths.index(fluid), 0])
        shift = step * blocks[fluid].scale(value)
        moved = elimination.replaced({fluid: modulated(Series(clock, value + shift + rising), factor)})[1]
        own = elimination.maps[h]
        found[h] = Drifted(float(np.nanmedian(own)), float(np.nanmedian(moved[h] - own)))
        found[fluid] = Drifted(value, shift)
    return found


def add_drift(joint: Experiment, drifted: Mapping[str, Drifted], outcome: Outcome) -> None:
    """It is told, but casts no doubt: all the points together make the band far narrower than any stream is known."""
    summary, told = outcome.summary, Solution({}, {})
    for path, (value, shift) in drifted.items():
        name, key = boundary_and_key(path)
        sd = summary["parameters"].get(path, {}).get("sd") or outcome.groups[f"boundaries/{name}"].get(f"{key}_sd")
        if sd is not None:
            told.values[path], told.sd[path], told.extras[drift_name(path)] = value, float(np.nanmedian(sd)), shift
    judge_drift(joint, told)
    summary |= told.details
    summary["warnings"] += ["".join(warning) for warning in told.warnings]
