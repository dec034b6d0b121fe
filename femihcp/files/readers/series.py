"""A numbered series of files as one movie."""

import re
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np

from femihcp.files.readers import limits
from femihcp.files.readers.data import Frames
from femihcp.files.readers.flir import changed_settings, even_clock
from femihcp.problem.errors import Fault, InputError, refuse
from femihcp.problem.spill import movie_array


def numbered_files(pattern: Path) -> tuple[list[Path], tuple[str, ...]]:
    """The files in numeric order, and notes on gaps in their numbers and on files left out."""
    wanted = re.compile("(.*)".join(map(re.escape, re.split(r"\*+", pattern.name, maxsplit=3))), re.IGNORECASE)
    matches = {path: found for path in pattern.parent.iterdir() if (found := wanted.fullmatch(path.name))}
    matches = {path: found for path, found in matches.items() if path.is_file() and not path.name.startswith(".")}
    numbers = {path: tuple(map(int, re.findall("[0-9]+", " ".join(found.groups())))) for path, found in matches.items()}
    files = sorted((path for path in numbers if numbers[path]), key=lambda path: numbers[path])
    if not files:
        raise refuse("matches no numbered files", "Put * where the frame number stands, as in frame_*.csv.")
    limits.require_within(len(files), limits.SERIES_FILES, "files")
    kinds = {re.sub("[0-9]+", "#", path.name.lower()): path.name for path in files}
    twins = [(one.name, other.name) for one, other in pairwise(files) if numbers[one] == numbers[other]]
    if twins or len(kinds) > 1:
        one, other = twins[0] if twins else list(kinds.values())[:2]
        raise refuse(f"matches {one} and {other}, which are not of one series", "Write more of the name around the *.")
    notes = [f"{path.name} has no number, and was left out." for path in sorted(numbers) if not numbers[path]][:5]
    gaps = [(one, other) for one, other in pairwise(files) if numbers[other][-1] - numbers[one][-1] != 1]
    if gaps:
        notes.append(
            f"The numbering has {len(gaps)} gap(s), the first between {gaps[0][0].name} and {gaps[0][1].name}; "
            "a frame rate takes the files as evenly spaced."
        )
    return files, tuple(notes)


def read_series(pattern: Path, read: Callable[[Path], Frames]) -> Frames:
    files, notes = numbered_files(pattern)
    first = read(files[0])
    single = first.values.ndim == 3 and len(first.values) == 1
    if first.values.ndim > 2 and not single:
        raise refuse(f"{files[0].name} holds more than one frame", "A series needs one frame in each file.")
    if not first.flir:
        limits.require_within(len(files) * first.values.nbytes, limits.EXPANDED_BYTES, "bytes once read")
    shape = (len(files), *first.values.shape[single:])
    values = movie_array(shape) if first.flir else np.empty(shape, first.values.dtype)
    stamps, open_cells, doubts, settings = [], 0, {}, []
    for index, path in enumerate(files):
        frame = read(path) if index else first
        if _form(frame) != _form(first):
            rule = f"holds {_form(frame)}, but {files[0].name} holds {_form(first)}"
            raise InputError(Fault(rule, "All files of a series must be alike.", file=str(path)))
        values[index] = frame.values
        if first.flir and frame.flir:
            values[index] = first.flir.counts_from(frame.values, frame.flir)
            settings.append(frame.flir)
        stamps += [frame.times[0]] if frame.times is not None and len(frame.times) == 1 else []
        open_cells += frame.open_cells
        doubts.update({note: f"{path.name}: {note}" for note in frame.notes if note not in doubts})
    times = np.round(np.array(stamps) - stamps[0], 7) if len(stamps) == len(files) else None
    if settings:
        times = even_clock(np.array(stamps))
        notes += tuple(changed_settings(settings))
    axes = ("frame", "row", "column") if values.ndim == 3 else None
    layout = f"a series of {len(files)} files, each {first.layout}"
    notes += tuple(doubts.values())[:5]
    return Frames(tuple(files), layout, values, first.unit, times, axes, notes, open_cells, first.flir)


def _form(frame: Frames) -> str:
    size = " × ".join(map(str, frame.values.shape))
    size += " FLIR" if frame.flir else ""
    return f"{size} values of type {frame.values.dtype.name}" + (f" in {frame.unit}" if frame.unit else "")
