import csv
import json
import subprocess
import sys
import time

import pytest
from support import command, write_case

import femihcp as f
from femihcp.api.campaign import planned, run_campaign
from femihcp.files.runs import read_runs
from femihcp.problem.shipped import shipped


def table_of(folder):
    return list(csv.DictReader((folder / "campaign.csv").read_text().splitlines()))


@pytest.mark.slow
def test_one_bad_run_stops_no_other_and_a_repeat_skips_the_unchanged(tmp_path):
    for number in (1, 2):
        case = write_case(tmp_path, flux=1e4 * number, record=f"{number}.csv")
    (tmp_path / "runs.csv").write_text(
        "name;sensors.0.file;sensors.0.depth [mm]\nfirst;1.csv;1,0\n../bad;lost.csv;\n=third;2.csv;\n"
    )
    words = ("run", case, "--runs", tmp_path / "runs.csv", "--out", tmp_path / "out", "--no-report")
    done = command(*words)
    rows = table_of(tmp_path / "out")
    assert (done.returncode, [row["status"] for row in rows]) == (1, ["done", "refused", "done"])
    assert [float(row["boundaries.front.flux [W/m2]"]) for row in rows[::2]] == pytest.approx([1e4, 2e4], rel=1e-5)
    assert ("lost.csv" in rows[1]["message"], rows[2]["run"]) == (True, "'=third")
    assert 'href="first/summary.json"' in (tmp_path / "out" / "index.html").read_text()
    write_case(tmp_path, flux=3e4, record="2.csv")
    command(*words, "--workers", 1)
    assert [row["status"] for row in table_of(tmp_path / "out")] == ["unchanged", "refused", "done"]


@pytest.mark.parametrize("text", ["", "a,a\n1,2\n", "a\n1,2\n"])
def test_a_wrong_table_is_refused(tmp_path, text):
    (tmp_path / "runs.csv").write_text(text)
    with pytest.raises(f.InputError, match=r"runs\.csv"):
        read_runs(tmp_path / "runs.csv")


def seeds(tmp_path, count, out):
    (tmp_path / "runs.csv").write_text("seed\n" + "".join(f"{seed}\n" for seed in range(count)))
    return planned([shipped("cases") / "thick_cylinder.toml"], tmp_path / "runs.csv", {}, tmp_path / out, False)


def test_runs_share_their_factorisations(tmp_path):
    with f.workers(1):
        finished = run_campaign(seeds(tmp_path, 2, "out"), tmp_path / "out")
    assert finished[1].summary["linear_solves"] > 0 == finished[1].summary["factorizations"]


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_results_though_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    address_file, dask = tmp_path / "scheduler.json", [sys.executable, "-m", "dask"]
    shared = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        str(address_file),
    ]
    quiet = {"cwd": tmp_path, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    processes = [subprocess.Popen([*dask, "scheduler", "--port", "0", *shared], **quiet)]
    processes += [
        subprocess.Popen([*dask, "worker", "--nthreads", "1", "--no-nanny", *shared], **quiet) for _ in range(2)
    ]
    try:
        with distributed.Client(scheduler_file=str(address_file), timeout=90) as client:
            client.wait_for_workers(2, timeout=90)
        with f.workers(1):
            serial = run_campaign(seeds(tmp_path, 8, "serial"), tmp_path / "serial")
        words = [
            "run",
            shipped("cases") / "thick_cylinder.toml",
            "--runs",
            tmp_path / "runs.csv",
            "--out",
            tmp_path / "cluster",
            "--no-report",
        ]
        address = json.loads(address_file.read_text())["address"]
        processes.append(subprocess.Popen([sys.executable, "-m", "femihcp", *words, "--scheduler", address], **quiet))
        for _ in range(6000):
            if len(list((tmp_path / "cluster").glob("*/summary.json"))) >= 2:
                break
            time.sleep(0.02)
        assert processes[-1].poll() is None
        processes[1].kill()
        assert processes[-1].wait(180) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    for item in serial:
        expected, found = (
            f.load_result(tmp_path / out / item.run.name).boundaries["outer"]["flux"].values
            for out in ("serial", "cluster")
        )
        assert found == pytest.approx(expected, rel=1e-7, abs=1e-3)
