"""The shipped CAD case through its 640 × 512 camera: the error, the time and the memory, from the STEP file onward.

The picture is simulated on a finer mesh, in another process. Give a file's name (.npy) to keep it for the next run.
The baselines are the one-dimensional reduction of the same picture, and one forward solution on the same mesh.
"""

import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from common import heading, peak_gigabytes, target, timed

import femihcp
from femihcp.inverse.experiment import Experiment
from femihcp.problem.shipped import shipped
from femihcp.studies.virtual import truth_of, with_readings

CASE = shipped("cases") / "cone_flare.toml"


def simulate_picture(file: Path) -> None:
    np.save(file, with_readings(femihcp.load_case(CASE)).maps[0].readings)


def filmed(file: Path) -> femihcp.Problem:
    if not file.exists():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(simulate_picture, file).result()
    problem = femihcp.load_case(CASE)
    return replace(problem, maps=(replace(problem.maps[0], readings=np.load(file)),))


def main(file: Path) -> None:
    heading("The cone-flare with a fin and a plastic insert")
    problem = filmed(file)
    began = time.process_time()
    result, seconds = timed(femihcp.estimate, problem)
    processor, memory = time.process_time() - began, peak_gigabytes()
    data = result.boundaries["outside"]
    truth, seen = data["h_true"].values, (data["seen"].values > 0) & np.isfinite(data["h_1d"].values)
    errors = {key: np.abs(data[key].values - truth)[seen] / truth[seen].max() for key in ("h", "h_1d")}
    rms = {key: 100 * float(np.sqrt(np.mean(error**2))) for key, error in errors.items()}
    covered = np.mean(np.abs(data["h"].values - truth)[seen] <= 1.96 * data["h_sd"].values[seen])
    print(f"{seen.sum()} pixels, {result.summary['model']['nodes']} nodes; the verdict is {result.verdict}")
    print(f"{result.summary['iterations']} iterations, {processor:.0f} s of processor time")
    target("error, % of the peak rms", rms["h"], 1)
    target("seconds", seconds, 120)
    target("gigabytes", memory, 6)
    target("share of the pixels within the 95% band", float(covered), 0.85, at_least=True)
    target("error over that of the one-dimensional reduction", rms["h"] / rms["h_1d"], 1)
    print(f"the one-dimensional reduction: {rms['h_1d']:.3g}% rms")
    forward = timed(Experiment(truth_of(problem)).predict, {})[1]
    print(f"one forward solution: {forward:.3g} s, so the estimate takes as long as {seconds / forward:.2g}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else f"{scratch}/picture.npy"))
