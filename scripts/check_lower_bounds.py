"""Install exactly the oldest version that pyproject.toml allows of each dependency, and run a case there.

Run it with the Python of a virtual environment, into which it installs uv. The old versions go into a temporary one.
Use the oldest Python that the project supports, since they have no wheels for the newest.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
#: The libraries that the case does not reach: the readers, SuperLU with METIS, the pool and PyVista.
OTHERS = """
import pathlib, numpy, tifffile, femihcp, nptdms, python_calamine, joblib
from scipy import sparse
from femihcp.conduction import solvers
from femihcp.files.readers import read_frames
from femihcp.files.units import conversion
assert conversion("kW/m2", "W/m2") == (1000, 0)
picture = numpy.arange(20, dtype="u2").reshape(4, 5)
tifffile.imwrite("a.tif", picture, compression="lzw")
assert (read_frames(pathlib.Path("a.tif")).values == picture).all()
matrix = sparse.csr_array(sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(50, 50)))
assert numpy.allclose(matrix @ solvers._superlu(matrix)(numpy.ones(50)), 1)
result = femihcp.load_result("out")
assert result.verdict == "sound" and result.to_pyvista().n_points
"""


def oldest(requirement: str) -> str:
    """ "pint>=0.24.4,<1; marker" → "pint==0.24.4; marker"."""
    found = re.fullmatch(r"([\w.-]+)>=([\d.]+)[^;]*(;.*)?", requirement)
    if found is None:
        sys.exit(f"{requirement} has no lower bound.")
    return f"{found[1]}=={found[2]}{found[3] or ''}"


def main() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", "uv>=0.8"], check=True)
    with tempfile.TemporaryDirectory() as folder:

        def run(*command: str | Path) -> None:
            subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)

        python = Path(folder, "old", "Scripts" if os.name == "nt" else "bin", "python")
        uv = (sys.executable, "-m", "uv", "--quiet")
        run(*uv, "venv", "--python", sys.executable, "old")
        run(*uv, "pip", "install", "--python", python, "--only-binary", ":all:", *map(oldest, project["dependencies"]))
        run(python, "-m", "femihcp", "run", ROOT / "cases" / "thick_cylinder.toml", "--out", "out")
        run(python, "-m", "femihcp", "run", "--help")
        run(python, "-c", OTHERS)
    print("The lower bounds hold.")


if __name__ == "__main__":
    main()
