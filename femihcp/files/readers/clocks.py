"""Clock times and dates as seconds from the first of them."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from femihcp.files.readers.data import Options, Stamp
from femihcp.problem.arrays import Array
from femihcp.problem.errors import refuse

DAY = 86400.0
DATE_ORDERS = ("dmy", "mdy", "ymd")
CLOCKS = ("h:m", "m:s")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = (
    # A year has two or four digits, so the version 1.2.3 is no date. EXIF parts its dates by colons.
    r"(?=\d{4}|\d\d[-/]|\d\d?\D\d\d?\D(?:\d\d){1,2}(?!\d))\d{1,4}(?P<mark>[-/.])\d{1,2}(?P=mark)\d{1,4}"
    r"|\d{4}:\d\d:\d\d(?=[ t]\d)|\d{4}年\d{1,2}月\d{1,2}日"
    rf"|\d{{1,2}}[- ](?:{'|'.join(_MONTHS)})[a-z]*[- ]\d{{2,4}}|(?:{'|'.join(_MONTHS)})[a-z]* \d{{1,2}},? \d{{4}}"
)
_STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})(?:$|[ t_] ?))?"
    r"(?:(\d{1,4}):(\d\d?)(?::(\d\d?))?(?:([.,:])(\d+))? ?([ap]m)? ?(?:z|utc|([+-]\d\d):?(\d\d))?)?",
    re.ASCII | re.IGNORECASE,
)
_SECONDS = re.compile(r"[0-9][0-9]?(?:[.,][0-9]+)?")


class ClockTimes(NamedTuple):
    """Seconds from the first time, the rows that hold something else, and the stamp of that first time."""

    seconds: Array
    strays: list[int]
    stamp: Stamp | None


def stamp_of(moment: Any) -> Stamp | None:
    """Of a NumPy datetime."""
    if np.isnat(moment):
        return None
    day = moment.astype("datetime64[D]")
    return Stamp(float((moment - day) / np.timedelta64(1, "s")), (date(1970, 1, 1).toordinal() + int(day.astype(int)),))


def is_clock(cell: str) -> bool:
    return bool(cell and _STAMP.fullmatch(cell))


def is_date(cell: str) -> bool:
    """A date with no time of day."""
    found = _STAMP.fullmatch(cell.strip())
    return bool(found and found["date"] and not found[3])


def clock_seconds(cells: Sequence[str], options: Options) -> ClockTimes:
    """Undated times may pass midnight."""
    seconds, dates, strays, period = [np.nan] * len(cells), [""] * len(cells), [], DAY
    # Rows of the same minute differ only in their seconds, which spares a long record most of the parsing.
    minute, minute_time, minute_date = "\n", 0.0, ""
    for row, cell in enumerate(cells):
        if not (text := cell.strip()):
            continue
        if text.startswith(minute) and _SECONDS.fullmatch(text, len(minute)):
            seconds[row], dates[row] = minute_time + float(text[len(minute) :].replace(",", ".")), minute_date
            continue
        if not (found := _STAMP.fullmatch(text)):
            strays.append(row)
            continue
        day, _, first, second, third, mark, fraction, half, zone_hours, zone_minutes = found.groups()
        if first is None:
            time = 0.0
        elif third is None and not (day or half) and _is_minutes(text, fraction, options):
            time, period = int(first) * 60.0 + int(second), 3600.0
        else:
            hour = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
            time = hour * 3600.0 + int(second) * 60 + int(third or 0)
            if third and not half:
                minute, minute_time, minute_date = text[: found.start(5)], time - int(third), day or ""
        if fraction:
            # After a colon come whole milliseconds, which need not be padded.
            time += int(fraction) / 1000 if mark == ":" and len(fraction) < 3 else float("." + fraction)
        if zone_hours:
            time -= int(zone_hours) * 3600 + int(zone_hours[0] + zone_minutes) * 60
        seconds[row], dates[row] = time, day or ""
    return _from_first(np.array(seconds), dates, strays, period, options)


def _from_first(values: Array, dates: list[str], strays: list[int], period: float, options: Options) -> ClockTimes:
    """`values` are times of day."""
    timed = np.flatnonzero(np.isfinite(values))
    if not timed.size:
        return ClockTimes(values, strays, None)
    stamp = Stamp(float(values[timed[0]]), period=period)
    if any(dates):
        days, first_days = _days([day for day in dict.fromkeys(dates) if day], options)
        stamp = Stamp(stamp.seconds, first_days)
        strays = sorted(strays + [row for row in timed.tolist() if not dates[row]])
        values += DAY * np.array([days.get(day, np.nan) for day in dates])
    else:
        values[timed[1:]] += period * np.cumsum(np.diff(values[timed]) < -period / 2)
    return ClockTimes(np.round(values - values[timed[0]], 9), strays, stamp)


def _is_minutes(text: str, fraction: str | None, options: Options) -> bool:
    if options.clock is None and not fraction:
        raise refuse(
            f'the time "{text}" could be hours and minutes, or minutes and seconds',
            'Set clock = "h:m" or clock = "m:s".',
        )
    return bool(fraction) or options.clock == "m:s"


def _days(dates: list[str], options: Options) -> tuple[dict[str, int], tuple[int, ...]]:
    """Days from the first date, and each ordinal that the first could have.

    The order of day and month is asked for only where it changes the days between them.
    """
    readings, firsts = [], set()
    for order in (options.date_order,) if options.date_order else DATE_ORDERS:
        try:
            ordinals = [_ordinal(text, order, options.date_order is not None) for text in dates]
        except ValueError:
            continue
        readings.append([ordinal - ordinals[0] for ordinal in ordinals])
        firsts.add(ordinals[0])
    remedy = 'Set date_order to "dmy", "mdy" or "ymd".'
    if not readings:
        raise refuse(f'the dates from "{dates[0]}" to "{dates[-1]}" are not all valid in one order', remedy)
    if any(reading != readings[0] for reading in readings):
        raise refuse(f'the dates "{dates[0]}" and "{dates[1]}" can be read in more than one order', remedy)
    return dict(zip(dates, readings[0], strict=True)), tuple(sorted(firsts))


def _ordinal(text: str, order: str, stated: bool) -> int:
    parts = re.findall(r"[0-9]+|[a-z]+", text.lower())
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif order == "mdy" and "." in text and not stated:
        raise ValueError("no country writes the month first with points")
    elif not parts[0].isdigit() or not parts[1].isdigit():
        order = "dmy" if parts[0].isdigit() else "mdy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    return date(int(year) + 2000 * (len(year) <= 2), month_number, int(day)).toordinal()
