"""Coatings, contacts and mesh sizes that no test has, as when millimetres are written as a bare number."""

from collections.abc import Iterator

from femihcp.geometry.own import parts_of
from femihcp.inverse.experiment import Experiment
from femihcp.problem import bodies
from femihcp.problem.quantities import number, variables_of
from femihcp.problem.verdict import Doubt

#: No layer of a test is thicker than so many metres, whatever the body.
_THICKEST = 0.5
#: A quarter of a metre of still air has this resistance, in m² K/W. A joint's conductance is a larger number.
_HIGHEST_RESISTANCE = 10.0
_BARE = 'A bare number is in metres: write a length like "50 um".'


def slip_warnings(experiment: Experiment) -> Iterator[str]:
    known = experiment.nominal
    size = parts_of(known.body).extent if isinstance(known.body, bodies.MeshBody) else None
    for name, law in known.boundaries.items():
        for index, layer in enumerate(law.coating):
            if (thickness := number(layer.thickness)) > min(size or _THICKEST, _THICKEST):
                path = f"boundaries.{name}.coating.{index}.thickness"
                yield Doubt(f"{path} is {thickness:.3g} m, which is far too thick for a coating.", _BARE)
    for index, contact in enumerate(known.body.contacts):
        if not variables_of(contact.resistance) and (resistance := number(contact.resistance)) > _HIGHEST_RESISTANCE:
            yield Doubt(
                f"body.contacts.{index}.resistance is {resistance:.3g} m2 K/W, which lets no heat through.",
                "If that is a conductance in W/m2/K, give its inverse. To insulate the joint, 1 m2 K/W is enough.",
            )
    for key in ("size", "first_layer"):
        if size and (length := number(getattr(known.mesh, key))) > size:
            yield f"mesh.{key} is {length:.3g} m, but the whole model is only {size:.3g} m across. {_BARE}"
