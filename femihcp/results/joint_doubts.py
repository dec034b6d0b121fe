"""Sensors that lie on a contact resistance, where the temperature has two values."""

from collections.abc import Iterator

from femihcp.geometry.locate import nearest_places
from femihcp.inverse.experiment import Experiment
from femihcp.problem import bodies
from femihcp.problem.measurements import Sensor
from femihcp.problem.verdict import Doubt

#: A sensor is on a joint within this share of the body's size, which allows for a curved joint's elements.
_ON_JOINT = 2e-5


def joint_warnings(experiment: Experiment) -> Iterator[str]:
    """A layered body reads such a sensor on its front side. Other bodies have no front."""
    body = experiment.nominal.body
    if isinstance(body, bodies.Layered) or not body.contacts:
        return
    mesh = experiment.mesh
    for item in experiment.observations:
        for index, contact in enumerate(body.contacts if isinstance(item.source, Sensor) else ()):
            near = nearest_places(mesh.points, mesh.joints[index][0], item.layout.points[0])
            if near.distance.min() < _ON_JOINT * mesh.extent:
                one, other = contact.between
                yield Doubt(
                    f'The position of {item.label} is on the contact between "{one}" and "{other}", where the '
                    "temperature has two values.",
                    "Move it a little into the region that it is fixed to.",
                )
