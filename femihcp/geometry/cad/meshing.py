"""The curved tetrahedra of a CAD body."""

from collections import OrderedDict
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from femihcp.geometry import simplices
from femihcp.geometry.cad.faceted import remeshed
from femihcp.geometry.cad.process import OutOfTime, WorkerError, run_worker
from femihcp.geometry.cad.sizes import LARGEST, PER_SMALL_CIRCLE, size_points, sizes_at
from femihcp.geometry.cad.survey import Survey
from femihcp.geometry.cad.unfolding import unfolded
from femihcp.geometry.mesh import Mesh, from_quadratic, tangled_cells
from femihcp.geometry.naming import Names
from femihcp.geometry.sizing import Sizing
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError

#: The ways to mesh, in turn: a factor on every size, and Gmsh's algorithm for faces.
_WAYS = ((1.0, 6), (0.85, 1), (0.6, 5))
#: The time allowed for one try: so many seconds, and so many more for each point that sets a size.
_SECONDS, _SECONDS_PER_POINT = 300.0, 5e-3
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
    for factor, algorithm in _WAYS:
        circle = 0 if survey.is_faceted else round(PER_SMALL_CIRCLE * max(refinement, 1) / factor)
        job = survey.job | {
            "dimension": 3,
            "largest": LARGEST * factor / refinement,
            "growth": sizing.growth(3),
            "sizes": [(factor * size / survey.scale, points / survey.scale) for size, points in sizes],
            "options": {"Algorithm": algorithm, "MeshSizeFromCurvature": circle},
        }
        try:
            return _checked(_filled(survey, job, seconds) if survey.is_faceted else run_worker(job, seconds), survey)
        except WorkerError as error:
            reasons.append(str(error))
            if isinstance(error, OutOfTime):
                break
    remedy = "Remove details that the heat does not reach, such as threads, or raise refinement in [mesh]."
    if survey.is_faceted:
        remedy = "Check that its triangles do not cross, or export the model as STEP."
    raise ComputationError(f"The model could not be meshed ({reasons[0]}). {remedy}")


def _filled(survey: Survey, job: dict[str, Any], seconds: float) -> dict[str, Any]:
    """The worker's answer for an STL file. Its surface is meshed here, and Gmsh only fills it with straight cells."""
    scale = survey.scale
    trees = [(size * scale, KDTree(points * scale)) for size, points in job["sizes"]]
    size_at = partial(sizes_at, trees=trees, growth=job["growth"], largest=job["largest"] * survey.parts.extent)
    surface = remeshed(survey.parts, size_at)
    shells = job["shell of patch"][surface.patches]
    triangles = [surface.facets[shells == shell, :3] for shell in range(shells.max() + 1)]
    found = run_worker(job | {"points": surface.points / scale, "shells": triangles}, seconds)
    points, facets = found["points"], found["facets"]
    corners = surface.points[surface.facets[:, :3]] / scale
    found["facet patches"] = surface.patches[KDTree(corners.mean(axis=1)).query(points[facets[:, :3]].mean(axis=1))[1]]
    middles = corners[:, np.array(simplices.EDGES[2])].mean(axis=2).reshape(-1, 3)
    nodes = np.unique(facets[:, 3:])
    distances, same = KDTree(middles).query(points[nodes])
    kept = distances < 1e-9 * survey.parts.extent / scale
    points[nodes[kept]] = surface.points[surface.facets[:, 3:].ravel()[same[kept]]] / scale
    return found


def _checked(found: dict[str, Any], survey: Survey) -> dict[str, Any]:
    """The worker's mesh in metres and with no folds, if it fills the solids."""
    points = unfolded(found["points"] * survey.scale, found["cells"], found["facets"])
    if count := tangled_cells(Mesh(points, found["cells"], found["cell solids"], (), {})):
        raise WorkerError(f"{count} elements are flat")
    # The four-point rule of degree two.
    local = 0.1381966011 + 0.4472135955 * np.eye(4)[:, 1:]
    volumes = np.abs(np.linalg.det(simplices.tangents(points[found["cells"]], local))).mean(axis=1) / 6
    shares = np.bincount(found["cell solids"], volumes) / survey.parts.volumes
    if np.abs(shares - 1).max() > _VOLUME_ERROR:
        raise WorkerError(f"the elements of one solid have {shares[np.abs(shares - 1).argmax()]:.0%} of its volume")
    return found | {"points": points}
