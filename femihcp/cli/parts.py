"""The tables of a model's solids and faces."""

from typing import TYPE_CHECKING, Any

from femihcp.cli.terminal import say, show_table

if TYPE_CHECKING:
    from femihcp.problem.problem import Problem

_MOST_ROWS = 40
_MEASURES = {1: ("length", ""), 2: ("area", "2"), 3: ("volume", "3")}


def _figure(size: float) -> str:
    """To four digits, which is what the coarse surface of a CAD model gives."""
    return f"{float(f'{size:.4g}'):,.12g}"


def show_parts(problem: "Problem") -> dict[str, Any]:
    """List the user's own model before its case is checked, since the list is what mends a wrong name or point.

    Returns what `check.json` holds of it.
    """
    from femihcp.geometry.listing import unit_name, written
    from femihcp.problem.bodies import MeshBody
    from femihcp.studies.inventory import inventory
    from femihcp.studies.jobs import checked

    if not isinstance(problem.body, MeshBody):
        return {}
    with checked(problem):
        found = inventory(problem.body)
    unit = unit_name(found["length_unit"])
    for key, role, dimension in (
        ("solids", "region", found["dimension"]),
        ("faces", "boundary", found["dimension"] - 1),
    ):
        measure, power = _MEASURES[dimension]
        items, count = found[key][:_MOST_ROWS], found["counts"][key]
        rows = [[f"{measure} ({unit}{power})", f"point ({unit})", role, "names in the file"]]
        rows += [
            [_figure(item["size"]), written(item["point"]), ", ".join(item["in_case"]), ", ".join(item["in_file"][:3])]
            for item in items
        ]
        more = f", of which these are the largest {len(items)}" if count > len(items) else ""
        say(f"{problem.body.file.name} has {count} {key if count > 1 else key[:-1]}{more}:")
        filled = [column for column in range(len(rows[0])) if any(row[column] for row in rows[1:])]
        show_table([[row[column] for column in filled] for row in rows])
    return {"parts": found}
