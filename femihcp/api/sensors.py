"""The public jobs of sensor design."""

from pathlib import Path
from typing import Any

import numpy as np

from femihcp.api.result import Result
from femihcp.files import gauge as gauge_file
from femihcp.files.folder import staged
from femihcp.problem.errors import InputError, refuse, suggest
from femihcp.problem.problem import Problem
from femihcp.problem.steady import unsteady_job_faults
from femihcp.results.outcome import Outcome
from femihcp.results.verdict import with_verdict
from femihcp.studies.calibration import study as calibration_study
from femihcp.studies.calibration.gauge import Gauge
from femihcp.studies.design import study as design_study
from femihcp.studies.design.transfer import Lags


class CalibrationResult(Result):
    """A result with the `gauge` that was calibrated, which is saved beside it as gauge.json."""

    def __init__(self, outcome: Outcome, gauge: Gauge) -> None:
        super().__init__(with_verdict(outcome.summary), outcome.groups)
        self.gauge = gauge

    def save(self, folder: str | Path, report: bool = True) -> None:
        super().save(folder, report)
        with staged(Path(folder), keep=True) as staging:
            gauge_file.write_gauge(staging / gauge_file.NAME, self.gauge)


def _require_rest(problem: Problem, job: str) -> None:
    if faults := tuple(unsteady_job_faults(problem, job)):
        raise InputError(*faults).in_file(problem.source.file)


def design(problem: Problem) -> Result:
    """What a test will be able to tell: sensitivities, expected errors, a map's resolution, the dynamic response."""
    _require_rest(problem, "design")
    outcome = design_study.design(problem)
    return Result(with_verdict(outcome.summary), outcome.groups)


def calibrate(problem: Problem) -> CalibrationResult:
    """Calibrate a gauge on simulated records, after fitting its own unknowns to real readings if there are any."""
    _require_rest(problem, "calibrate")
    return CalibrationResult(*calibration_study.calibrate(problem))


def transfer_function(result: Result, sensor: str) -> Any:
    """From a design result: a `scipy.signal.ZerosPolesGain` from the flux in W/m2 to the sensor's rise in K.

    It holds over the band, and to the error, in `result.summary["dynamics"][sensor]`.
    """
    if sensor not in (found := result.summary.get("dynamics", {})):
        remedy = suggest(sensor, found) if found else "Give the result of design, for a case with sensors."
        raise refuse("has no dynamic response in this result", remedy, key="sensor", value=sensor)
    fitted = found[sensor]["transfer_function"]
    return Lags(-np.array(fitted["poles"]), np.array(fitted["residues"])).as_system()
