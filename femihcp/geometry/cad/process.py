"""Running the worker, with a limit on its time."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from femihcp.geometry.drawn import gmsh_missing

_LONGEST_REASON = 200


class WorkerError(Exception):
    """Gmsh or OpenCASCADE gave up or crashed. The message says which."""


class OutOfTime(WorkerError):
    """They did not finish."""


def run_worker(job: Mapping[str, Any], seconds: float) -> dict[str, Any]:
    """The worker's answer. It sees only a copy of the job's `content`, alone in a folder and under a plain name."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        file = f"model.{job['format']}"
        (folder / file).write_bytes(job.get("content", b""))
        (folder / "job").write_bytes(pickle.dumps({**job, "content": None, "file": file}))
        command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))]
        # The worker must find the same Gmsh, however this process came by it.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path if path)}
        quiet = subprocess.DEVNULL
        try:
            done = subprocess.run(
                command, cwd=folder, env=environment, stdin=quiet, stdout=quiet, stderr=quiet, timeout=seconds
            )
        except subprocess.TimeoutExpired:
            raise OutOfTime(f"Gmsh did not finish in {seconds:.0f} s") from None
        try:
            answer = pickle.loads((folder / "answer").read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            raise WorkerError(f"Gmsh crashed, with status {done.returncode}") from None
    if "no gmsh" in answer:
        raise gmsh_missing(answer["no gmsh"])
    if "error" in answer:
        raise WorkerError(" ".join(answer["error"].split())[:_LONGEST_REASON] or "Gmsh gave up")
    return answer
