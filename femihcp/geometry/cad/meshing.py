"""The curved tetrahedra of a CAD body."""

from collections import OrderedDict
from dataclasses import replace
from typing import Any

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.cad.process import OutOfTime, WorkerError, run_worker
from femihcp.geometry.cad.sizes import LARGEST, PER_SMALL_CIRCLE, size_points
from femihcp.geometry.cad.survey import Survey
from femihcp.geometry.mesh import Mesh, from_quadratic, jacobians, tangled_cells
from femihcp.geometry.naming import Names
from femihcp.geometry.sizing import Sizing
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError

#: The ways to mesh, in turn: a factor on every size, and Gmsh's options.
_WAYS: tuple[tuple[float, dict[str, int]], ...] = ((1.0, {}), (0.8, {"Algorithm": 1}), (0.55, {"Algorithm3D": 10}))
#: The smallest element that curvature may ask for, as a share of the model's size. A cone's tip would ask for none.
_SMALLEST = 1 / 3000
#: The time allowed for one try: so many seconds, and so many more for each point that sets a size.
_SECONDS, _SECONDS_PER_POINT = 300.0, 5e-3
#: A cell is straightened until its Jacobian is everywhere above this share of the straight cell's.
_LEAST_JACOBIAN = 0.15
#: A mesh is wrong if a solid's volume is further than this from the survey's. Both are coarse at small holes.
_VOLUME_ERROR = 0.05
_KEPT = 3
_recent: OrderedDict[object, dict[str, Any]] = OrderedDict()


def cad_mesh(survey: Survey, names: Names, regions: tuple[str, ...], sizing: Sizing) -> Mesh:
    """Gmsh is run again only when the sizes change."""
    sizes = size_points(survey.parts, names, sizing)
    key = survey, sizing.resolution.refinement, tuple((size, points.tobytes()) for size, points in sizes)
    if key not in _recent:
        _recent[key] = _meshed(survey, sizes, sizing)
    _recent.move_to_end(key)
    while len(_recent) > _KEPT:
        _recent.popitem(last=False)
    found = _recent[key]
    boundaries = {
        name: found["facets"][np.isin(found["facet patches"], patches)] for name, patches in names.boundaries.items()
    }
    return from_quadratic(found["points"], found["cells"], names.regions[found["cell solids"]], regions, boundaries)


def _meshed(survey: Survey, sizes: list[tuple[float, Array]], sizing: Sizing) -> dict[str, Any]:
    refinement, reasons = sizing.resolution.refinement, []
    seconds = _SECONDS + _SECONDS_PER_POINT * sum(len(points) for _, points in sizes)
    for factor, options in _WAYS:
        circle = 0 if survey.is_faceted else round(PER_SMALL_CIRCLE * max(refinement, 1) / factor)
        job = survey.job | {
            "dimension": 3,
            "largest": LARGEST * factor / refinement,
            "smallest": _SMALLEST * factor / refinement,
            "growth": sizing.growth(3),
            "sizes": [(factor * size / survey.scale, points / survey.scale) for size, points in sizes],
            "options": options | {"MeshSizeFromCurvature": circle},
        }
        try:
            return _checked(run_worker(job, seconds), survey)
        except WorkerError as error:
            reasons.append(str(error))
            if isinstance(error, OutOfTime):
                break
    remedy = "Remove details that the heat does not reach, such as threads, or raise refinement in [mesh]."
    if survey.is_faceted:
        remedy = "Solids must not touch in an STL file, nor may its triangles cross. Export the model as STEP."
    raise ComputationError(f"The model could not be meshed ({reasons[0]}). {remedy}")


def _checked(found: dict[str, Any], survey: Survey) -> dict[str, Any]:
    """The worker's mesh in metres and with no folds, if it fills the solids."""
    mesh = unfolded(Mesh(found["points"] * survey.scale, found["cells"], found["cell solids"], (), {}))
    if count := tangled_cells(mesh):
        raise WorkerError(f"{count} elements are flat")
    # The four-point rule of degree two.
    local = 0.1381966011 + 0.4472135955 * np.eye(4)[:, 1:]
    volumes = np.abs(np.linalg.det(simplices.tangents(mesh.points[mesh.cells], local))).mean(axis=1) / 6
    shares = np.bincount(mesh.cell_regions, volumes) / survey.parts.volumes
    if np.abs(shares - 1).max() > _VOLUME_ERROR:
        raise WorkerError(f"the elements of one solid have {shares[np.abs(shares - 1).argmax()]:.0%} of its volume")
    return found | {"points": mesh.points}


def unfolded(mesh: Mesh) -> Mesh:
    """The mesh with the edges straightened, step by step, of those cells that their curvature all but folds over."""
    points, cells = mesh.points.copy(), mesh.cells
    ends = np.array(simplices.EDGES[3])
    for kept in (*[0.7] * 10, *[0.0] * 10):
        corners = points[cells[:, :4]]
        straight = np.linalg.det(corners[:, 1:] - corners[:, :1])
        folded = cells[(jacobians(points, cells) * straight[:, None]).min(axis=1) < _LEAST_JACOBIAN * straight**2]
        if not folded.size:
            break
        middles = points[folded[:, ends]].mean(axis=2)
        points[folded[:, 4:]] = middles + kept * (points[folded[:, 4:]] - middles)
        cells = mesh.cells[np.isin(mesh.cells[:, 4:], folded[:, 4:]).any(axis=1)]
    return replace(mesh, points=points)
