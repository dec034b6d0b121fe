"""Quantities as they are written in a case file."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from femihcp.files.columns import (
    HERTZ,
    KELVIN,
    METRES,
    SECONDS,
    clock,
    in_si,
    pick_alike,
    read_column_names,
    with_times,
)
from femihcp.files.context import OPTION_KEYS, Context
from femihcp.files.fields import read_field
from femihcp.files.readers import pick
from femihcp.files.readers.data import Column, DataTable, Options
from femihcp.files.units import Conversion, split_quantity
from femihcp.problem.arrays import Array
from femihcp.problem.errors import Fault, InputError, raise_if_any, refuse, suggest
from femihcp.problem.kinds import TIME_FACTOR, Kind
from femihcp.problem.measurements import Noise
from femihcp.problem.quantities import (
    Formula,
    Known,
    Modulated,
    Polynomial,
    Profile,
    Quantity,
    Series,
    Table,
    Uncertain,
    Unknown,
    Word,
)

Written = Mapping[str, Any]

#: The keys of a quantity from a file that are numbers, with or without a unit.
_FILE_NUMBERS = ("scale", "offset", "sample_rate", "time_offset")
_NOISE = {"absolute": Kind("K", 0.0, extents=()), "relative": Kind("", 0.0, 1.0, extents=())}


def is_number(raw: object) -> bool:
    return (
        isinstance(raw, int | float) and not isinstance(raw, bool) and not (isinstance(raw, int) and abs(raw) > 1e300)
    )


def read_number(raw: Any, kind: Kind, context: Context) -> float:
    """A bare number in SI, or a number with its unit."""
    if isinstance(raw, str) and raw.strip().casefold() == "infinite" and kind.may_be_infinite:
        return math.inf
    if not (is_number(raw) or isinstance(raw, str)):
        raise refuse(
            "must be a number", f'Write it like 1.5 or "1.5 {kind.unit}".' if kind.unit else "Write it like 1.5."
        )
    value, unit = split_quantity(raw) if isinstance(raw, str) else (float(raw), "")
    if unit:
        scale, offset = context.convert(unit, kind)
        return value * scale + offset
    if kind.unit == "K":
        raise refuse("a temperature always needs its unit", f'Write "{value:g} degC" or "{value:g} K".', value=raw)
    return value


def read_setting(raw: Any, kind: Kind, context: Context) -> float:
    value = read_number(raw, kind, context)
    raise_if_any(kind.faults(value))
    return value


def read_quantity(raw: Any, kind: Kind, context: Context) -> Quantity:
    quantity: Quantity
    if isinstance(raw, dict):
        forms = [form for form in _FORMS if form in raw]
        if len(forms) != 1:
            raise refuse(f"needs exactly one of {', '.join(_FORMS)}", suggest(next(iter(raw), ""), _FORMS))
        read, keys = _FORMS[forms[0]]
        only_keys(raw, (forms[0], *keys, "time_factor"))
        quantity = read({key: part for key, part in raw.items() if key != "time_factor"}, kind, context)
        factor = at_key(raw, "time_factor", lambda written: read_quantity(written, TIME_FACTOR, context))
        if isinstance(quantity, Unknown):
            quantity = replace(quantity, time_factor=factor)
        elif factor is not None:
            quantity = Modulated(cast(Known, quantity), factor)
    elif kind.words and isinstance(raw, str) and raw.strip().isalpha():
        quantity = cast(Word, raw.strip().casefold())
    else:
        quantity = read_number(raw, kind, context)
    raise_if_any(kind.faults(quantity))
    return quantity


def only_keys(raw: Written, keys: tuple[str, ...]) -> None:
    raise_if_any(Fault("is not a key here", suggest(key, keys), key) for key in raw if key not in keys)


def at_key(raw: Written, key: str, read: Callable[[Any], Any]) -> Any:
    """What is under a key, or None; its faults are placed there."""
    try:
        return read(raw[key]) if key in raw else None
    except InputError as error:
        written = None if isinstance(raw[key], dict | list) else raw[key]
        raise InputError(*(replace(f, value=f.value if f.key else written).under(key) for f in error.faults)) from None


def _uncertain(raw: Written, kind: Kind, context: Context) -> Quantity:
    value = at_key(raw, "value", lambda written: read_number(written, kind, context))

    def read_sd(written: Any) -> float:
        if isinstance(written, str) and written.strip().endswith("%"):
            if kind.absolute_temperature:
                raise refuse("a percentage of an absolute temperature has no meaning", 'Give kelvin, as "0.5 K".')
            if not value:
                context.warnings.append(f'An sd of "{written}" of a value of zero is zero. Give that sd with a unit.')
            return split_quantity(written)[0] / 100 * abs(value)
        return read_number(written, replace(kind, absolute_temperature=False), context)

    return Uncertain(value, at_key(raw, "sd", read_sd)) if "sd" in raw else value


def _unknown(raw: Written, kind: Kind, context: Context) -> Quantity:
    numbers = {
        key: at_key(raw, key, lambda written: read_number(written, kind, context)) for key in ("guess", "min", "max")
    }
    true = at_key(raw, "true", lambda written: read_quantity(written, kind, context))
    if isinstance(true, Unknown):
        raise refuse("must be known", "Give a value, a formula or a file.", key="true")
    at = None
    if "at" in raw:
        step, zero = temperature_unit(raw, context) if raw["estimate"] == "table" else (1.0, 0.0)
        at = tuple(at_key(raw, "at", read_numbers) * step + zero)
    elif "temperature_unit" in raw and raw["estimate"] != "table":
        raise refuse('applies only to estimate = "table"', "Remove it.", key="temperature_unit")
    return Unknown(raw["estimate"], true=true, at=at, **numbers)


def _value_unit(raw: Written, kind: Kind, context: Context) -> Conversion:
    if "unit" in raw:
        return context.convert(raw["unit"], kind, "unit")
    if kind.absolute_temperature:
        raise refuse("a temperature always needs its unit", 'Add unit = "degC" or "K".', key="unit")
    return 1.0, 0.0


def temperature_unit(raw: Written, context: Context) -> Conversion:
    if "temperature_unit" not in raw:
        raise refuse("is missing", 'Add temperature_unit = "degC" or "K".', key="temperature_unit")
    return context.convert(raw["temperature_unit"], KELVIN, "temperature_unit")


def read_numbers(raw: Any) -> Array:
    if not isinstance(raw, list) or not raw or not all(map(is_number, raw)):
        raise refuse("must be a list of bare numbers", "Write it like [12, 0.014].")
    return np.array(raw, dtype=float)


def read_pairs(raw: Any, context: Context, column: object = 2) -> Array:
    """Rows of two numbers, written out or as the first column of a file and another."""
    if isinstance(raw, str):
        table = context.table(raw, Options(), "")
        return np.column_stack(
            [pick(table, name, "").values for name in (1, column if isinstance(column, int) else str(column))]
        )
    if not isinstance(raw, list) or not raw or not all(isinstance(row, list) and len(row) == 2 for row in raw):
        raise refuse("must be rows of two numbers", "Write it like [[20, 15.0], [400, 20.5]].")
    return np.array([read_numbers(row) for row in raw])


def _share(raw: Written, kind: Kind, context: Context) -> float:
    if "sd" in raw and (kind.absolute_temperature or not str(raw["sd"]).strip().endswith("%")):
        rule = "of a function is a percentage of it, and cannot apply to a temperature"
        raise refuse(rule, 'Write it like "5%".', key="sd", value=raw["sd"])
    return at_key(raw, "sd", lambda written: read_setting(written, _NOISE["relative"], context)) or 0.0


def _table(raw: Written, kind: Kind, context: Context) -> Quantity:
    rows = at_key(raw, "table", lambda written: read_pairs(written, context, raw.get("column", 2)))
    (step, zero), (scale, offset) = temperature_unit(raw, context), _value_unit(raw, kind, context)
    return Table(rows[:, 0] * step + zero, rows[:, 1] * scale + offset, _share(raw, kind, context))


def _polynomial(raw: Written, kind: Kind, context: Context) -> Quantity:
    coefficients = at_key(raw, "polynomial", read_numbers)
    (step, zero), (scale, offset) = temperature_unit(raw, context), _value_unit(raw, kind, context)
    coefficients = coefficients * scale / step ** np.arange(len(coefficients))
    coefficients[0] += offset
    return Polynomial(tuple(coefficients.tolist()), zero, _share(raw, kind, context))


def _formula(raw: Written, kind: Kind, context: Context) -> Quantity:
    scale, offset = _value_unit(raw, kind, context)
    if not isinstance(raw["formula"], str):
        raise refuse("must be text", "Put it in quotes.", key="formula", value=raw["formula"])
    return at_key(raw, "formula", lambda text: Formula(text, scale, offset))


def _from_file(raw: Written, kind: Kind, context: Context) -> Quantity:
    for key, value in raw.items():
        numbered = key in ("time", "column", "skip_rows") and is_number(value) and isinstance(value, int)
        is_read_later = key in ("coordinates", *_FILE_NUMBERS) or (key == "column" and isinstance(value, list))
        if not (numbered or is_read_later) and (key == "skip_rows" or not isinstance(value, str)):
            raise refuse("has the wrong type", "Names go in quotes; skip_rows is a whole number.", key=key, value=value)
    options = Options(**{key: raw[key] for key in OPTION_KEYS if key in raw})
    if "coordinates" in raw:
        for key in [*(raw.keys() & _FILE_NUMBERS), *["column"] * isinstance(raw.get("column"), list)]:
            raise refuse("does not apply to a field on a surface", "Export the field as it is to be used.", key=key)
        return read_field(raw, options, kind, context)
    table = context.table(raw["file"], options)
    columns = pick_alike(table, at_key(raw, "column", read_column_names))
    values = np.mean([_measured(column, raw, kind, context) for column in columns], axis=0)
    if "coordinate" in raw:
        for key in raw.keys() & {"sample_rate", "time_offset"}:
            raise refuse("does not apply to a profile", "Remove it, or coordinate.", key=key)
        along = pick(table, raw.get("position", raw["coordinate"]), "position")
        positions = in_si(along, raw.get("length_unit"), METRES, context, "length_unit")
        order = [index for index in np.argsort(positions) if np.isfinite(positions[index] + values[index])]
        return Profile(raw["coordinate"], positions[order], values[order])
    if "t" not in kind.varies and "x" in kind.varies:
        raise refuse("is missing", 'Say what the profile runs along, as coordinate = "depth".', key="coordinate")
    return _series(table, columns[0], values, raw, context)


def _measured(column: Column, raw: Written, kind: Kind, context: Context) -> Array:
    """stored × scale + offset, in the `unit`. An offset with a unit of its own is added afterwards."""

    def read(key: str, unit: str) -> float | None:
        return at_key(raw, key, lambda written: read_setting(written, Kind(unit), context))

    scale, has_unit = read("scale", ""), isinstance(raw.get("offset"), str) and not _is_bare(raw["offset"])
    if scale == 0:
        raise refuse("must not be zero", "Give the factor on the readings.", key="scale", value=0)
    offset = read("offset", kind.unit if has_unit else "") or 0.0
    # The scale may lead from the file's unit to another.
    unit = None if scale is not None and "unit" in raw else column.unit
    column = replace(column, values=column.values * (scale or 1.0) + (0.0 if has_unit else offset), unit=unit)
    return in_si(column, raw.get("unit"), kind, context, "unit") + (offset if has_unit else 0.0)


def _is_bare(written: str) -> bool:
    return written.rstrip()[-1:].isdigit() and not any(letter.isalpha() and letter not in "eE" for letter in written)


def _series(table: DataTable, column: Column, values: Array, raw: Written, context: Context) -> Series:
    rate = at_key(raw, "sample_rate", lambda written: read_setting(written, HERTZ, context))
    shift = at_key(raw, "time_offset", lambda written: read_setting(written, SECONDS, context))
    times = clock(table, column, raw.get("time"), raw.get("time_unit"), context, rate, shift is not None)
    times, values = with_times(times + (shift or 0.0), values, column.name, context, is_record=False)
    present = np.isfinite(values)
    if gaps := int((~present[: np.flatnonzero(present).max(initial=0)]).sum()):
        context.warnings.append(f'{gaps} missing values of "{column.name}" are bridged by straight lines.')
    return Series(times[present], values[present])


_FORMS: dict[str, tuple[Callable[[Written, Kind, Context], Quantity], tuple[str, ...]]] = {
    "value": (_uncertain, ("sd",)),
    "estimate": (_unknown, ("guess", "min", "max", "true", "at", "temperature_unit")),
    "table": (_table, ("temperature_unit", "unit", "column", "sd")),
    "polynomial": (_polynomial, ("temperature_unit", "unit", "sd")),
    "formula": (_formula, ("unit",)),
    "file": (
        _from_file,
        (
            *("column", "unit", "time", "time_unit", "coordinate", "coordinates", "position", "length_unit"),
            *_FILE_NUMBERS,
            *OPTION_KEYS,
        ),
    ),
}


def quantity_schema() -> dict[str, Any]:
    forms = [
        {
            "type": "object",
            "required": [form],
            "properties": {key: {} for key in (form, *keys, "time_factor")},
            "additionalProperties": False,
        }
        for form, (_, keys) in _FORMS.items()
    ]
    return {"anyOf": [{"type": ["number", "string"]}, *forms]}


def read_noise(raw: Any, context: Context) -> Noise:
    if not isinstance(raw, dict):
        key = "relative" if isinstance(raw, str) and raw.strip().endswith("%") else "absolute"
        return Noise(**{key: read_setting(raw, _NOISE[key], context)})
    only_keys(raw, tuple(_NOISE))
    return Noise(**{key: at_key(raw, key, partial(read_setting, kind=_NOISE[key], context=context)) for key in raw})
