"""The keys of a material that are no single quantity: its conductivities, their axes, and its latent heat."""

from typing import Any

from femihcp.files.context import Context
from femihcp.files.quantities import at_key, is_number, only_keys, quantity_schema, read_quantity
from femihcp.files.schema import Read
from femihcp.problem.errors import refuse
from femihcp.problem.materials import LatentHeat, Material
from femihcp.problem.paths import kinds_of
from femihcp.problem.quantities import Quantity


def _conductivity(raw: Any, context: Context) -> Quantity | tuple[Quantity, ...]:
    kind = kinds_of(Material)["conductivity"]
    assert kind is not None
    if not isinstance(raw, list):
        return read_quantity(raw, kind, context)
    if any(isinstance(part, list) for part in raw):
        raise refuse("cannot be a matrix", "Give its principal values [k1, k2, k3], and their directions as axes.")
    parts = {str(index): part for index, part in enumerate(raw)}
    return tuple(at_key(parts, key, lambda written: read_quantity(written, kind, context)) for key in parts)


def _axes(raw: Any, context: Context) -> Any:
    if not isinstance(raw, list) or not all(isinstance(axis, list) and all(map(is_number, axis)) for axis in raw):
        raise refuse("must be a list of directions", "Write it like [[1, 1, 0], [-1, 1, 0], [0, 0, 1]].")
    return raw


def _latent_heat(raw: Any, context: Context) -> LatentHeat:
    """An `sd` beside the value is the value's own."""
    if not isinstance(raw, dict):
        raise refuse("must be a table", 'Write it like { value = "80 kJ/kg", between = ["640 degC", "646 degC"] }.')
    only_keys(raw, ("value", "between", "sd"))
    for key in ("value", "between"):
        if key not in raw:
            raise refuse("is missing", "Add it.", key=key)
    heat, temperature = kinds_of(LatentHeat).values()
    assert heat is not None and temperature is not None
    if "sd" in raw:
        value = read_quantity({key: raw[key] for key in ("value", "sd")}, heat, context)
    else:
        value = at_key(raw, "value", lambda written: read_quantity(written, heat, context))
    ends = raw["between"] if isinstance(raw["between"], list) else [raw["between"]]
    parts = {f"between.{index}": end for index, end in enumerate(ends)}
    between = (at_key(parts, key, lambda written: read_quantity(written, temperature, context)) for key in parts)
    return LatentHeat(value, tuple(between))


def _list_of(items: dict[str, Any], least: int) -> dict[str, Any]:
    return {"type": "array", "items": items, "minItems": least, "maxItems": 3}


MATERIAL_READERS = {
    "conductivity": Read(_conductivity, {"anyOf": [quantity_schema(), _list_of(quantity_schema(), 2)]}),
    "axes": Read(_axes, _list_of(_list_of({"type": "number"}, 3), 2)),
    "latent_heat": Read(
        _latent_heat,
        {
            "type": "object",
            "required": ["value", "between"],
            "properties": {
                "value": quantity_schema(),
                "sd": {"type": ["number", "string"]},
                "between": _list_of(quantity_schema(), 2) | {"maxItems": 2},
            },
            "additionalProperties": False,
        },
    ),
}
