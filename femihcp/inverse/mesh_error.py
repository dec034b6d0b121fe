"""The error of the mesh and of the time step, measured on a second discretisation.

The time step's error goes as its square, and so does that of quadratic elements in a gradient or in the ripple that
thin layers leave. So if the second mesh is r times as fine, any result u errs on the first by about (Richardson)

    u − exact = (u − second u) / (1 − r⁻²)

Each estimator finds what that does to its answer, and adds the square to its variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from femihcp.geometry.layering import thickness_under_heat
from femihcp.instruments.observations import Observation
from femihcp.inverse.experiment import Experiment, Values
from femihcp.problem.arrays import Array
from femihcp.problem.measurements import Sensor
from femihcp.problem.verdict import Doubt

_ORDER = 2
#: In 2D and 3D the layers do not resolve the range of a latent heat. Its front is then only as exact as a node's place.
_ORDER_OF_FRONTS = 1
#: The error ripples from node to node, and not as its estimate does, so the square is pooled over so many elements.
POOLED_ELEMENTS = 1.0
#: A second mesh with other layers is coarser by the first factor, which is cheap; or else finer by the second.
_THICKER, _THINNER = 0.5, 1.5
#: Coarser layers show an error only if they make the first cells this much thicker. A mesh may have none to leave out.
_CLEARLY_THICKER = 1.5
#: A second mesh that differs in every direction is this much finer; in 3D, where that would cost too much, coarser.
_FINER, _COARSER = 1.6, 0.7
#: An imported mesh can only be halved, which gives a 3D one eight times the nodes. It may have so many before.
_HALVED_UP_TO = 4000
#: An error of more than this share of the answer is only roughly known, unless it is within the second share of the
#: rest of the band and so does not matter.
_LARGE, _HIDDEN = 0.02, 0.5


class Noted(Protocol):
    """A solution of any kind."""

    details: dict[str, Any]
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class SecondMesh:
    """The same readings on a mesh that is `fineness` times as fine."""

    experiment: Experiment
    fineness: float

    def error(self, own: Array, second: Array) -> Array:
        """Of a result on the first mesh."""
        is_stepped = self.experiment.sizing.fronts and self.experiment.mesh.dimension > 1
        return (own - second) / (1 - self.fineness ** -(_ORDER_OF_FRONTS if is_stepped else _ORDER))

    def record_errors(self, own: Sequence[Array], values: Values, observations: Sequence[Observation]) -> list[Array]:
        """Of the records (times, points) that the first mesh predicts from these values."""
        return list(map(self.error, own, self.experiment.predict_records(values, observations)))


def with_other_layers(experiment: Experiment) -> SecondMesh:
    """It has the same nodes on the heated boundaries, so it takes the same maps and movies.

    What those nodes cannot follow along the surface shows in the residuals, and is counted there.
    """
    sizing = experiment.sizing
    thicker = experiment.with_sizing(sizing.with_layering(_THICKER))
    own, other = (thickness_under_heat(one.mesh, sizing) for one in (experiment, thicker))
    coated = any(experiment.nominal.boundaries[name].coating for name in sizing.heated)
    if coated or other > _CLEARLY_THICKER * own:
        return SecondMesh(thicker, _THICKER if coated else max(_THICKER, own / other))
    return SecondMesh(experiment.with_sizing(sizing.with_layering(_THINNER)), _THINNER)


def with_other_cells(experiment: Experiment) -> SecondMesh:
    """It differs in every direction, as far as the body allows. It is for unknowns that have no nodes."""
    mesh, sizing = experiment.mesh, experiment.sizing
    fineness = _COARSER if mesh.dimension == 3 else _FINER
    if experiment.nominal.body.shape == "mesh":
        if mesh.dimension == 3 and len(mesh.points) > _HALVED_UP_TO:
            return _finer_round_sensors(experiment)
        fineness = 2.0
    resolution = replace(sizing.resolution, refinement=fineness * sizing.resolution.refinement)
    return SecondMesh(experiment.with_sizing(replace(sizing, resolution=resolution)), fineness)


def _finer_round_sensors(experiment: Experiment) -> SecondMesh:
    """The error at a point comes mostly from the cells round it, and from the layers that the heat has crossed."""
    points = [item.layout.points[0] for item in experiment.fitted if isinstance(item.source, Sensor)]
    if not points:
        return with_other_layers(experiment)
    sizing = replace(experiment.sizing, layering=_THINNER, foci=tuple(tuple(point.tolist()) for point in points))
    return SecondMesh(experiment.with_sizing(sizing), _THINNER)


def note_mesh_error(solution: Noted, path: str, error: Array | float, size: Array | float, rest: Array | float) -> None:
    """Record the rms `error` in a solution's details. `size` is the answer's, and `rest` the remainder of its band."""
    rms, size, others = (float(np.sqrt(np.nanmean(np.square(part)))) for part in (error, size, rest))
    solution.details.setdefault("mesh_error", {})[path] = rms
    if rms > _LARGE * size > 0 and rms > _HIDDEN * others:
        solution.warnings.append(
            Doubt(
                f"On a second mesh {path} changes so much that the mesh's own error is about {rms / size:.0%} of it. "
                "That is in the band, but so large an error is only roughly known.",
                "Raise refinement in [mesh], and leave out any first_layer or time_step.",
            )
        )
