"""Checkpoints on disk, beside where the results will be."""

import gc
import hashlib
import json
import shutil
import time
import weakref
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from femihcp.problem import checkpoints
from femihcp.problem.problem import Problem
from femihcp.problem.spill import reserve
from femihcp.results.summary import plain, versions

_FOLDER = ".femihcp-checkpoint"
#: Seconds between checkpoints, so that short runs write none.
INTERVAL = 20.0
#: A large checkpoint waits this many times as long as it took to write.
_RARER = 10
#: The workspaces that this process still has mapped. Windows removes no such file.
_mapped: weakref.WeakValueDictionary[Path, Any] = weakref.WeakValueDictionary()


def fingerprint(problem: Problem) -> str:
    """Equal only for the same case keys and data files, under the same version."""
    source = problem.source
    data = {name: digest for name, digest in source.hashes.items() if name != Path(source.file).name}
    described = [repr(source.document), plain(data), versions().get("femihcp")]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


class _Files(checkpoints.Store):
    def __init__(self, folder: Path, prefix: str) -> None:
        self.folder, self.prefix, self.resumed = folder, prefix, False
        self._next = time.monotonic() + INTERVAL
        self._lock = FileLock(folder / "lock", timeout=0)

    def save_when_due(self, save: Callable[[], None]) -> None:
        if (began := time.monotonic()) >= self._next:
            save()
            self._next = time.monotonic() + max(INTERVAL, _RARER * (time.monotonic() - began))

    def _claim(self) -> None:
        """Raises OSError while another run checkpoints here. What other cases left can never be used again."""
        if not self._lock.is_locked:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
            for stale in self.folder.glob("*-*"):
                if not stale.name.startswith(self.prefix):
                    stale.unlink()

    def release(self) -> None:
        self._lock.release()

    def keep(self, name: str, arrays: Mapping[str, Any]) -> None:
        def save() -> None:
            # A checkpoint that cannot be written must not cost the run itself.
            with suppress(OSError):
                self._claim()
                np.savez(self.folder / "partial.npz", **arrays)
                (self.folder / "partial.npz").replace(self.folder / f"{self.prefix}-{name}.npz")

        self.save_when_due(save)

    def workspace(self, name: str, size: int) -> "np.memmap[Any, Any] | None":
        path, partial = self.folder / f"{self.prefix}-{name}.bytes", self.folder / "partial.bytes"
        try:
            self._claim()
            if path.is_file() and path.stat().st_size == size:
                self.resumed = True
            else:
                try:
                    with partial.open("wb") as stream:
                        reserve(stream, size)
                    partial.replace(path)
                finally:
                    partial.unlink(missing_ok=True)
            mapped = _mapped[path.resolve()] = np.memmap(path, np.uint8, "r+")
            return mapped
        except OSError:
            return None

    def restore(self, name: str) -> dict[str, Any]:
        try:
            with np.load(self.folder / f"{self.prefix}-{name}.npz", allow_pickle=False) as kept:
                found = dict(kept)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return {}
        self.resumed = True
        return found


@contextmanager
def resumable(problem: Problem, folder: Path) -> Iterator[_Files]:
    """Work in this block checkpoints into `folder`, and goes on from an earlier checkpoint of the same case."""
    files = _Files(folder / _FOLDER, fingerprint(problem)[:20])
    try:
        with checkpoints.using(files):
            yield files
    finally:
        files.release()


def discard(folder: Path) -> None:
    """A workspace that a result still reads from is closed and removed when that is let go, or else at exit."""
    kept = (folder / _FOLDER).resolve()
    if any(path.parent == kept for path in _mapped):
        gc.collect()
    shutil.rmtree(folder / _FOLDER, ignore_errors=True)
    for path, mapped in list(_mapped.items()):
        if path.parent == kept and path.exists():
            weakref.finalize(mapped, _close_and_remove, mapped.base, path)


def _close_and_remove(mapping: Any, path: Path) -> None:
    with suppress(OSError, BufferError):
        mapping.close()
        path.unlink()
        path.parent.rmdir()
