"""An unknown function of temperature, as the constants that are its values: PATH.0, PATH.1 and so on."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

from femihcp.problem.errors import Fault
from femihcp.problem.quantities import Quantity, Table, Unknown, evaluate, modulated, number, variables_of

#: Each value costs two forward solutions in every iteration, and no test fixes nearly so many.
_MOST_VALUES = 50


@dataclass(frozen=True)
class _PartlyKnownTable(Unknown):
    """While its `entries` are replaced one by one."""

    entries: tuple[Quantity, ...] = ()


def is_unknown_table(quantity: object) -> TypeGuard[Unknown]:
    return isinstance(quantity, Unknown) and quantity.estimate == "table"


def entries_of(table: Unknown) -> tuple[Quantity, ...]:
    """One constant for each temperature, with the table's guess and bounds. There are none if it is at fault."""
    if isinstance(table, _PartlyKnownTable):
        return table.entries
    if any(table_faults(table)):
        return ()
    has_truth = callable(table.true) or isinstance(getattr(table.true, "value", table.true), int | float)
    trues = (float(evaluate(table.true, {"T": np.float64(at)})) if has_truth else None for at in table.at or ())
    return tuple(Unknown("constant", table.guess, table.min, table.max, true) for true in trues)


def with_entry(table: Unknown | Table, index: int, value: Any) -> Any:
    """With one value replaced. Once none is unknown it is a known table, under its time factor."""
    if isinstance(table, Table):
        values = table.values.copy()
        values[index] = number(value)
        return Table(table.temperatures, values, table.sd)
    entries = tuple(value if place == index else entry for place, entry in enumerate(entries_of(table)))
    if any(isinstance(entry, Unknown) for entry in entries):
        return _PartlyKnownTable(**{**vars(table), "entries": entries})
    return modulated(Table(np.array(table.at), np.array([number(entry) for entry in entries])), table.time_factor)


def table_faults(unknown: Unknown) -> Iterator[Fault]:
    """What is wrong with the temperatures of an unknown, and with the truth of a table."""
    at = unknown.at
    if unknown.estimate != "table":
        if at is not None:
            yield Fault('applies only to estimate = "table"', "Remove it, or estimate a table.", "at")
    elif at is None:
        yield Fault("is missing", 'List the temperatures, as at = [20, 200, 400], temperature_unit = "degC".', "at")
    elif not 2 <= len(at) <= _MOST_VALUES:
        remedy = 'For one value use estimate = "constant".' if len(at) < 2 else "Give fewer."
        yield Fault(f"needs from 2 to {_MOST_VALUES} temperatures", remedy, "at")
    elif not (np.isfinite(at).all() and at[0] >= 0):
        yield Fault("must be finite, and not below absolute zero", "Check temperature_unit.", "at")
    elif (np.diff(at) <= 0).any():
        yield Fault("must increase", "Sort the temperatures, and remove repeats.", "at")
    elif others := sorted(variables_of(unknown.true) - {"T"}):
        yield Fault(f"of a table cannot vary with {', '.join(others)}", "Give a function of T.", "true")
