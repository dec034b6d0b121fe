"""Where numba keeps compiled code. It refuses to compile at all if it finds no folder that it can write to."""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path

_SETTING = "NUMBA_CACHE_DIR"


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not by tempfile, which on Windows tries billions of names in a folder that it may not write to.
        probe = folder / f"probe-{os.urandom(8).hex()}"
        probe.touch()
        probe.unlink()
    except OSError:
        return False
    return True


def provide_kernel_cache() -> None:
    """Beside the package, as numba does by itself; else in the user's cache; else in a folder that lasts for one run.

    A fixed folder among the temporary ones would let another user plant code there.
    """
    stated = os.environ.get(_SETTING)
    if (stated and _is_writable(Path(stated))) or _is_writable(Path(__file__).with_name("__pycache__")):
        return
    own = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(own, "femihcp")
    if not (folder.is_absolute() and _is_writable(folder)):
        folder = Path(tempfile.mkdtemp(prefix="femihcp-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ[_SETTING] = str(folder)
    if numba := sys.modules.get("numba"):
        numba.core.config.reload_config()
