"""From the names in a model's file and the case's `groups` to its regions and boundaries."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from femihcp.geometry.listing import listed_face, solid_in_words, written
from femihcp.geometry.locate import nearest_places
from femihcp.geometry.parts import Parts
from femihcp.problem.arrays import Array, Flags, Indices
from femihcp.problem.bodies import MeshBody
from femihcp.problem.errors import Fault, InputError, raise_if_any, refuse, suggest

#: The names of what is left over.
REGION, BOUNDARY = "body", "outside"
#: A point may miss its solid or face by this share of the model's size: it is typed, and a mesh is faceted.
_REACH = 0.02
#: A point is as near to two things if its distances differ by less than this share of the model's size.
_TIE = 1e-6
_MOST_NAMED = 5
_SEE = 'Points are in length_unit. "femihcp mesh" lists a point of each solid and face.'


@dataclass(frozen=True, eq=False)
class Names:
    """`regions` has each solid's place in the body's `regions`, and `boundaries` the patches of each boundary."""

    regions: Indices
    boundaries: Mapping[str, Indices]
    notes: tuple[str, ...]


def names_of(parts: Parts, body: MeshBody) -> Names:
    """Faults are keyed from the body."""
    faults: list[Fault] = []
    solids = _pointed_at(parts, body, "solids", _solid_at, faults)
    facets = _pointed_at(parts, body, "faces", _facet_at, faults)
    raise_if_any(faults)
    boundaries, notes = _boundaries(parts, body, facets)
    return Names(_regions(parts, body, solids), boundaries, notes)


def grouped(parts: Parts, body: MeshBody) -> tuple[dict[str, Indices], dict[str, Indices]]:
    """The solids and the patches of each group, whatever the body's `regions` are."""
    faults: list[Fault] = []
    solids = _pointed_at(parts, body, "solids", _solid_at, faults)
    facets = _pointed_at(parts, body, "faces", _facet_at, faults)
    raise_if_any(faults)
    patches = _boundaries(parts, body, facets)[0]
    return {name: np.unique(found) for name, found in solids.items()}, {name: patches[name] for name in facets}


def _pointed_at(
    parts: Parts, body: MeshBody, key: str, find: Callable[[Parts, Array, float], int], faults: list[Fault]
) -> dict[str, list[int]]:
    """What the points of each group lead to. Their faults are added to `faults`."""
    found: dict[str, list[int]] = {}
    for name, group in body.groups.items():
        for index, point in enumerate(getattr(group, key)):
            try:
                place = _in_metres(point, parts.dimension, body.length_unit)
                found.setdefault(name, []).append(find(parts, place, body.length_unit))
            except InputError as error:
                (fault,) = error.faults
                shown = [float(value) for value in point]
                faults.append(Fault(fault.rule, fault.remedy, f"groups.{name}.{key}.{index}", shown))
    return found


def _in_metres(point: tuple[float, ...], dimension: int, unit: float) -> Array:
    if len(point) < dimension or any(point[dimension:]):
        raise refuse(f"needs {dimension} coordinates", "Match the model.")
    return np.array(point[:dimension], dtype=float) * unit


def _span(parts: Parts, unit: float) -> str:
    used = parts.points[np.unique(parts.facets)] / unit
    low, high = (
        written([float(f"{value:.4g}") + 0.0 for value in end.round(9)]) for end in (used.min(axis=0), used.max(axis=0))
    )
    return f"The model spans {low} to {high}. {_SEE}"


def _solid_at(parts: Parts, point: Array, unit: float) -> int:
    reach = _REACH * parts.extent
    nodes = parts.points[parts.facets]
    low = np.full((len(parts.volumes), parts.dimension), np.inf)
    high = -low
    np.minimum.at(low, parts.solids, nodes.min(axis=1))
    np.maximum.at(high, parts.solids, nodes.max(axis=1))
    near = np.flatnonzero(((low - reach <= point) & (point <= high + reach)).all(axis=1))
    ranked = sorted((parts.signed_distance(int(solid), point), int(solid)) for solid in near)
    if not ranked or ranked[0][0] > reach:
        raise refuse("lies in no solid", _span(parts, unit))
    (distance, solid), *others = ranked
    if others and others[0][0] < distance + max(distance, 0) + _TIE * parts.extent:
        rule = f"lies between {solid_in_words(parts, solid, unit)} and {solid_in_words(parts, others[0][1], unit)}"
        raise refuse(rule, "Move it well inside one of them.")
    return solid


def _facet_at(parts: Parts, point: Array, unit: float) -> int:
    outer = np.flatnonzero(parts.outer)
    near = nearest_places(parts.points, parts.facets[outer], point, _TIE * parts.extent)
    distance, facet = float(near.distance.min()), int(outer[near.index[near.distance.argmin()]])
    face = int(parts.faces[facet])
    if distance > _REACH * parts.extent:
        nearest = listed_face(parts, face).place(unit)
        raise refuse(f"is {distance / unit:.3g} from the nearest outer face, the one at {nearest}", _span(parts, unit))
    rivals = set(parts.faces[outer[near.index[near.distance < 1.5 * distance + _TIE * parts.extent]]]) - {face}
    if rivals:
        one, other = (listed_face(parts, int(item)).place(unit) for item in (face, min(rivals)))
        raise refuse(f"is as near to the face at {one} as to the one at {other}", "Move it to the middle of one.")
    return facet


def _regions(parts: Parts, body: MeshBody, pointed: Mapping[str, list[int]]) -> Indices:
    """A group comes before a name in the file, and that before what is left."""
    grouped = [solid for solids in pointed.values() for solid in solids]
    sets: dict[str, Indices] = {name: np.setdiff1d(solids, grouped) for name, solids in parts.solid_names.items()}
    sets |= {name: np.unique(solids) for name, solids in pointed.items()}
    taken = [solid for name in sets if name in body.regions or name in pointed for solid in sets[name]]
    sets.setdefault(REGION, np.setdiff1d(np.arange(len(parts.volumes)), taken))
    raise_if_any(_name_faults(body, sets, pointed))
    regions = np.full(len(parts.volumes), -1)
    for index, name in enumerate(body.regions):
        if (twice := sets[name][regions[sets[name]] >= 0]).size:
            other = list(body.regions)[regions[twice[0]]]
            rule = f'{solid_in_words(parts, int(twice[0]), body.length_unit)} is in both "{other}" and "{name}"'
            raise refuse(rule, "Give each solid one material.", key="regions")
        regions[sets[name]] = index
    if (bare := np.flatnonzero(regions < 0)).size:
        solids = [solid_in_words(parts, int(solid), body.length_unit) for solid in bare[:_MOST_NAMED]]
        more = f" and {len(bare) - _MOST_NAMED} more" if len(bare) > _MOST_NAMED else ""
        remedy = f'Name each in groups and regions, or add {REGION} = "MATERIAL" to regions for all that are left.'
        raise refuse(f"no material is given for {', '.join(solids)}{more}", remedy, key="regions")
    return regions


def _name_faults(body: MeshBody, sets: Mapping[str, Indices], pointed: Mapping[str, list[int]]) -> Iterator[Fault]:
    for name in body.regions:
        if name not in sets:
            remedy = suggest(name, (name for name in sets if sets[name].size))
            yield Fault("no solid has this name", f"{remedy} Or name one in groups.", f"regions.{name}")
        elif not sets[name].size:
            yield Fault("has no solid, as all are in other regions", "Remove it.", f"regions.{name}")
    for name in pointed:
        if name not in body.regions:
            yield Fault("is missing", "Name the material of this group of solids.", f"regions.{name}")


def _boundaries(
    parts: Parts, body: MeshBody, pointed: Mapping[str, list[int]]
) -> tuple[dict[str, Indices], tuple[str, ...]]:
    """A group comes before a name in the file, and that before what is left."""
    found: dict[str, Indices] = {}
    notes = []
    for name, facets in pointed.items():
        others = [facet for other in pointed if other != name for facet in pointed[other]]
        if shared := set(parts.patches[facets]) & set(parts.patches[others]):
            rival = next(other for other in pointed if other != name and shared & set(parts.patches[pointed[other]]))
            remedy = "Give each face one name. To name a part of a face, split it in the model."
            raise refuse(f'names the same face as the group "{rival}"', remedy, key=f"groups.{name}.faces")
        chosen = np.isin(parts.patches, parts.patches[facets])
        for face in np.unique(parts.faces[facets]) if body.groups[name].extend else ():
            own = [facet for facet in facets if parts.faces[facet] == face]
            whole = _extended(parts, own, [facet for facet in others if parts.faces[facet] == face])
            chosen |= whole
            if parts.areas[whole & np.isin(parts.solids, parts.solids[own])].sum() < 0.499 * parts.areas[whole].sum():
                notes.append(
                    f'Most of the boundary "{name}" lies on solids that are flush with the one at its point. '
                    f"If they do not belong to it, set extend = false in body.groups.{name}."
                )
        found[name] = np.unique(parts.patches[chosen])
    grouped = np.concatenate([np.zeros(0, dtype=int), *found.values()])
    own_names = {name: np.setdiff1d(patches, grouped) for name, patches in parts.patch_names.items()}
    found = own_names | found
    left = parts.outer & ~np.isin(parts.patches, np.concatenate([grouped, *found.values()]))
    if body.axisymmetric:
        left &= np.abs(parts.points[parts.facets, 0]).max(axis=1) > _TIE * parts.extent
    found.setdefault(BOUNDARY, np.unique(parts.patches[left]))
    return {name: patches for name, patches in found.items() if patches.size}, tuple(notes)


def _extended(parts: Parts, own: list[int], others: list[int]) -> Flags:
    """The facets of one smooth face that a group takes, from those that it and other groups point at.

    Groups that share a face part it by solids. Those that share a solid too keep to the patches at their points.
    """
    face = parts.faces == parts.faces[own[0]]
    if not others:
        return face
    solids = np.setdiff1d(parts.solids[own], parts.solids[others])
    return face & (np.isin(parts.solids, solids) | np.isin(parts.patches, parts.patches[own]))
