"""Check that every dependency has a wheel for the laboratory's machines, so that none needs a compiler.

Run it with the Python of a virtual environment, into which it installs uv. Unlike pip, uv evaluates environment markers
for the machine that it resolves for.
"""

import os
import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent / "pyproject.toml"
MACHINES = {"Windows x64": "x86_64-pc-windows-msvc", "macOS 14 on ARM": "aarch64-apple-darwin"}
PYTHONS = ("3.11", "3.12", "3.13")


def resolves(platform: str, python: str) -> bool:
    command = [sys.executable, "-m", "uv", "pip", "compile", "--quiet", str(PROJECT), "--extra", "cluster"]
    command += ["--only-binary", ":all:", "--python-platform", platform, "--python-version", python]
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": "14.0", "UV_PYTHON_DOWNLOADS": "never"}
    return subprocess.run(command, env=environment, stdout=subprocess.DEVNULL).returncode == 0


def main() -> int:
    subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", "uv>=0.8"], check=True)
    failures = 0
    for machine, platform in MACHINES.items():
        for python in PYTHONS:
            holds = resolves(platform, python)
            failures += not holds
            print(f"{machine}, Python {python}: {'all wheels' if holds else 'a wheel is missing'}")
    return min(failures, 1)


if __name__ == "__main__":
    sys.exit(main())
