"""The order of a series' files, and what their names say of time."""

import re
from collections.abc import Sequence
from datetime import date
from itertools import pairwise
from pathlib import Path

import numpy as np

from femihcp.files.readers.clocks import DAY
from femihcp.files.readers.data import FileNames, Stamp
from femihcp.problem.arrays import Array
from femihcp.problem.errors import InputError, refuse
from femihcp.problem.verdict import Doubt

#: As in 2024-03-05_10-30-00.250, 20240305T103000_1 and 10h30m00s. A date with a short year is passed over.
_CLOCK = re.compile(
    r"(?<!\d)(?:(?P<year>(?:19|20)\d\d)[-_.]?(?P<month>\d\d)[-_.]?(?P<day>\d\d)[ T_-]?|(?:\d\d[-_.]){3})?"
    r"(?P<hour>[01]\d|2[0-3])(?P<mark>[-_.:h]?)(?P<minute>[0-5]\d)(?:(?P=mark)|m)(?P<second>[0-5]\d)s?"
    r"(?:(?P<joint>[-_., ]\(?)(?P<suffix>\d{1,9}))?(?P<rest>\D*)$",
    re.ASCII,
)
#: Its two groups are the text around a number, which must be the same for every file.
_NUMBER = re.compile(r"(\D*?)(-?\d{1,18}(?:[.,p]\d+)?(?:e[-+]\d\d?)?)(\D*)", re.ASCII | re.IGNORECASE)


def in_order(parts: dict[Path, str]) -> tuple[list[Path], FileNames]:
    """`parts` are what the * stands for in each name."""
    numbers, clocks = _numbers(parts), _clocks(list(parts))
    if clocks and _is_surely_clock(clocks):
        return _by_clock(clocks)
    keys = {path: tuple(map(float, re.findall("[0-9]+", part))) for path, part in parts.items()}
    if numbers:
        keys = {path: (number,) for path, number in numbers.items()}
    files = sorted(parts, key=keys.__getitem__)
    kinds = {re.sub("[0-9]+", "#", parts[path].lower()): path for path in files}
    twins = [(one, other) for one, other in pairwise(files) if keys[one] == keys[other]]
    if twins or (len(kinds) > 1 and not numbers):
        if clocks and not twins:
            return _by_clock(clocks)
        raise _not_one_series(*(twins[0] if twins else list(kinds.values())[:2]))
    table = np.array([keys[path] for path in files])
    varying = np.flatnonzero(np.ptp(table, axis=0))
    counted = table[:, varying[0] if varying.size else -1] if varying.size <= 1 else None
    if clocks and (timed := _by_clock(clocks))[0] == files:
        return files, FileNames(counted, timed[1].seconds, timed[1].stamp, timed[1].notes)
    counter = next((column for column in table.T[varying] if np.diff(column).min() == 1), None)
    return files, FileNames(counted, counter=counter)


def _not_one_series(one: Path, other: Path) -> InputError:
    rule = f"matches {one.name} and {other.name}, which are not of one series"
    return refuse(rule, "Write more of the name around the *.")


def _numbers(parts: dict[Path, str]) -> dict[Path, float] | None:
    """Where each name holds one number, which may have decimals or a sign."""
    found = {path: match for path, part in parts.items() if (match := _NUMBER.fullmatch(part))}
    if len(found) < len(parts) or len({(match[1].lower(), match[3].lower()) for match in found.values()}) > 1:
        return None
    if _counts_after_point([match[2] for match in found.values()]):
        return None
    # A dash before every number is no minus sign.
    sign = -1 if all(match[2].startswith("-") for match in found.values()) else 1
    numbers = {path: sign * float(re.sub("[,pP]", ".", match[2])) + 0.0 for path, match in found.items()}
    return numbers if len(set(numbers.values())) == len(numbers) else None


def _counts_after_point(numbers: list[str]) -> bool:
    """1.8, 1.9, 1.10 are frames of run 1, and no decimals."""
    wholes, _, ends = zip(*(re.sub("[,pP]", ".", number).partition(".") for number in numbers), strict=True)
    if len(set(wholes)) > 1 or len(set(map(len, ends))) == 1 or not all(map(str.isdigit, ends)):
        return False
    return bool((np.diff(sorted(map(int, ends))) == 1).all())


def _clocks(files: Sequence[Path]) -> dict[Path, re.Match[str]] | None:
    found = {path: match for path in files if (match := _CLOCK.search(path.stem))}
    if len(found) < len(files):
        return None
    try:
        forms = {(re.sub("[0-9]+", "#", path.stem[: match.start()]), _day(match) > 0) for path, match in found.items()}
    except ValueError:
        return None
    return found if len(forms) == 1 else None


def _is_surely_clock(clocks: dict[Path, re.Match[str]]) -> bool:
    """Six bare digits may be a frame's number, and one time in all the names is that of the whole recording."""
    # After a date, 000001 is a frame's number too.
    is_count = all(match["hour"] + match["minute"] == "0000" for match in clocks.values())
    is_marked = all((match["year"] and not is_count) or match["mark"] for match in clocks.values())
    return is_marked and len({_second(match) for match in clocks.values()}) > 1


def _day(match: re.Match[str]) -> int:
    return date(int(match["year"]), int(match["month"]), int(match["day"])).toordinal() if match["year"] else 0


def _second(match: re.Match[str]) -> int:
    hour = int(match["hour"])
    if half := re.match(r"[-_ ]?([ap])m(?![a-z])", match["rest"].lower()):
        hour = hour % 12 + 12 * (half[1] == "p")
    return _day(match) * int(DAY) + hour * 3600 + int(match["minute"]) * 60 + int(match["second"])


def _by_clock(clocks: dict[Path, re.Match[str]]) -> tuple[list[Path], FileNames]:
    """A suffix is a fraction of the second, or counts the files within it."""
    seconds = {path: _second(match) for path, match in clocks.items()}
    day = min(map(_day, clocks.values()))
    if not day and (wide := [b for a, b in pairwise(sorted(seconds.values())) if b - a > DAY / 2]):
        seconds = {path: second + int(DAY) * (second < wide[0]) for path, second in seconds.items()}
    suffixes = {path: match["suffix"] or "" for path, match in clocks.items()}
    keys = {path: (seconds[path], int(suffixes[path] or -1)) for path in clocks}
    files = sorted(clocks, key=keys.__getitem__)
    if twins := [(one, other) for one, other in pairwise(files) if keys[one] == keys[other]]:
        raise _not_one_series(*twins[0])
    steps = [keys[other][1] - keys[one][1] for one, other in pairwise(files) if seconds[one] == seconds[other]]
    is_point = all(match["joint"] in (".", ",", None) and match["mark"] != "." for match in clocks.values())
    is_padded = {len(suffix) for suffix in suffixes.values()} in ({3}, {6})
    counts = [keys[path][1] for path in files]
    is_counter = np.median(steps) == 1 if steps else (np.diff(counts) == 1).all()
    notes: tuple[str, ...] = ()
    if is_point or (is_padded and not is_counter):
        exact = {path: seconds[path] - day * int(DAY) + float(f"0.{suffixes[path]}") for path in files}
        files.sort(key=exact.__getitem__)
        times = np.array([exact[path] for path in files])
    else:
        times, notes = _within_seconds(np.array([seconds[path] - day * int(DAY) for path in files], dtype=float))
        pairs = [(one, other) for one, other in pairwise(files) if seconds[one] == seconds[other] and suffixes[one]]
        if len({keys[other][1] - keys[one][1] for one, other in pairs}) > 1:
            reason = "The numbers after the seconds rise unevenly, but the files of each second are spread evenly."
            notes = (Doubt(reason, "Files may be missing. Give a file of times, if you know them."),)
    stamp = Stamp(float(times[0]), (day,) if day else ())
    return files, FileNames(None, np.round(times - times[0], 9), stamp, notes)


def _within_seconds(seconds: Array) -> tuple[Array, tuple[str, ...]]:
    """The times of files of which several share each whole second: even throughout, if the names allow that."""
    wholes, firsts, counts = np.unique(seconds, return_index=True, return_counts=True)
    if counts.max() == 1:
        return seconds, ()
    order = np.arange(len(seconds))
    # The first and the last second may be partly outside the recording.
    if len(wholes) > 2 and np.ptp(counts[1:-1]) <= 1:
        step, zero = np.polyfit(firsts[1:], wholes[1:], 1)
        even = zero + step * order
        if np.ptp(counts[1:-1]) == 0 and (np.diff(wholes) == 1).all() and counts.max() == counts[1]:
            return even, ()
        if ((even > seconds - step) & (even < seconds + 1 + step / 2)).all() and np.diff(wholes).max() == 1:
            return even, (f"The names give whole seconds; an even {1 / step:.4g} files a second fits them.",)
    rates = counts.astype(float)
    rates[[0, -1]] = np.maximum(counts[[0, -1]], np.median(counts[1:-1]) if len(wholes) > 2 else counts.max())
    places = order - np.repeat(firsts, counts)
    places[: counts[0]] += int(rates[0] - counts[0])
    reason = "The names give only whole seconds, so the files of each second are spread evenly over it."
    doubt = Doubt(reason, "Give frame_rate, or a file of times, if you know them.")
    is_regular = np.ptp(counts) == 0
    return seconds + places / np.repeat(rates, counts), (reason if is_regular else doubt,)
