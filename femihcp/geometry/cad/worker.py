"""The program that runs Gmsh and OpenCASCADE on the user's file. It is a process of its own, as they may crash.

It imports nothing of femihcp, so that it starts fast. It reads a job from the file `job` in its folder, and writes
the file `answer` there. Both are dictionaries. Lengths are in the unit that OpenCASCADE reads the file in.
"""

import pickle
from pathlib import Path
from typing import Any

import numpy as np

#: Faces touch if they are nearer than this share of the model's size. CAD programs export to about this accuracy.
_TOUCHING = 1e-5
#: The smallest element that curvature may ask for, as a share of the model's size. A cone's tip would ask for none.
_SMALLEST = 1 / 3000
#: A tip is sharp if its radius grows by less than this share of the distance from it.
_SHARP = 0.7
#: Gmsh's numbers for quadratic triangles and tetrahedra, and their nodes in VTK's order.
_ELEMENTS = {2: (9, list(range(6))), 3: (11, [*range(8), 9, 8])}
Table = dict[str, Any]


def _tags(entities: Any, dimension: int) -> list[int]:
    return [tag for level, tag in entities if level == dimension]


def _extent(gmsh: Any) -> float:
    return float(np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0).max())


def _read_solids(gmsh: Any, job: Table) -> tuple[list[int], int]:
    """The solids, and the number of faces that belong to none. A model of faces alone is sewn."""
    occ = gmsh.model.occ
    occ.importShapes(job["file"], highestDimOnly=False, format=job["format"])
    occ.synchronize()
    if job["sew"] and gmsh.model.getEntities(2) and not gmsh.model.getEntities(3):
        tolerance = _TOUCHING * _extent(gmsh)
        occ.healShapes(tolerance=tolerance, fixDegenerated=False, fixSmallEdges=False, fixSmallFaces=False)
        occ.synchronize()
    return _tags(gmsh.model.getEntities(3), 3), _remove_loose(gmsh)


def _remove_loose(gmsh: Any) -> int:
    """Remove the faces, curves and points that belong to no solid, and count those faces."""
    counts = []
    for dimension in (2, 1, 0):
        loose = [item for item in gmsh.model.getEntities(dimension) if not len(gmsh.model.getAdjacencies(*item)[0])]
        counts.append(len(loose))
        if loose:
            gmsh.model.occ.remove(loose)
            gmsh.model.occ.synchronize()
    return counts[0]


def _tip_curves(gmsh: Any, face: int, extent: float) -> list[int]:
    """Curves that cut each sharp tip of a face into four sides.

    Where a cone is thinner than the smallest element, Gmsh folds its triangles flat onto each other. Four sides stay
    a pyramid.
    """
    model, curves = gmsh.model, []
    bounds = np.array(model.getParametrizationBounds(2, face))
    for edge in model.getAdjacencies(2, face)[1]:
        if np.ptp(np.reshape(model.getBoundingBox(1, edge), (2, 3)), axis=0).max() > _TOUCHING * extent:
            continue
        # The tip is an edge of no length, along which one of the face's two parameters is constant.
        limits = np.ravel(model.getParametrizationBounds(1, edge))
        ends = np.reshape(model.reparametrizeOnSurface(1, edge, limits, face), (2, 2))
        axis = int((np.ptp(ends, axis=0) / np.ptp(bounds, axis=0)).argmin())
        reaches = bounds[:, axis] - ends[0, axis]
        inward = np.eye(2)[axis] * reaches[np.abs(reaches).argmax()]
        for share in np.geomspace(1e-4, 0.5, 40):
            places = np.linspace(ends[0], ends[1], 33) + np.linspace(0, share, 5)[:, None, None] * inward
            grid = np.reshape(model.getValue(2, face, places.ravel()), (5, 33, 3))
            radius = np.linalg.norm(grid[-1] - grid[-1].mean(axis=0), axis=1).mean()
            if radius > 2 * _SMALLEST * extent:
                if radius < _SHARP * np.linalg.norm(grid[-1, 0] - grid[0, 0]):
                    lines = [grid[:, 8], grid[:, 16], grid[:, 24], *(grid[-1, at : at + 9] for at in (0, 8, 16, 24))]
                    curves += [model.occ.addSpline([model.occ.addPoint(*point) for point in line]) for line in lines]
                break
    return curves


def _load_exact(gmsh: Any, job: Table) -> Table:
    """Read a STEP or BREP file, and join its solids. Where they overlap the smallest has the room."""
    occ = gmsh.model.occ
    solids, loose = _read_solids(gmsh, job)
    found: Table = {"solids": len(solids), "loose": loose}
    if not solids:
        return found
    found["labels"] = [gmsh.model.getEntityName(3, tag) for tag in solids]
    found["solid colours"] = [gmsh.model.getColor(3, tag)[:3] for tag in solids]
    colours = {tag: gmsh.model.getColor(2, tag)[:3] for tag in _tags(gmsh.model.getEntities(2), 2)}
    extent = _extent(gmsh)
    tips = {tag: _tip_curves(gmsh, tag, extent) for tag in colours}
    faces = [tag for tag, colour in colours.items() if colour in job["face colours"] or tips[tag]]
    curves = [(1, tag) for tags in tips.values() for tag in tags]
    given = [(3, tag) for tag in solids] + [(2, tag) for tag in faces] + curves
    masses = [abs(occ.getMass(3, tag)) for tag in solids]
    became = [[item] for item in given]
    if len(solids) > 1 or curves:
        gmsh.option.setNumber("Geometry.ToleranceBoolean", _TOUCHING * extent)
        became = occ.fragment(given[:1], given[1:])[1]
        occ.synchronize()
    owners: dict[int, int] = {}
    found["overlaps"] = []
    for solid in sorted(range(len(solids)), key=lambda solid: masses[solid]):
        for tag in _tags(became[solid], 3):
            if owners.setdefault(tag, solid) != solid:
                found["overlaps"].append((owners[tag], solid, abs(occ.getMass(3, tag))))
    pieces = {tag: _tags(new, 2) for tag, new in zip(faces, became[len(solids) :], strict=False)}
    found["coloured"] = [(colours[tag], pieces[tag]) for tag in faces if colours[tag] in job["face colours"]]
    # Gmsh tells what became of a face that was cut. One that was not may have a new tag, but it keeps its colour.
    kept = ((gmsh.model.getColor(2, tag)[:3], [tag]) for tag in _tags(gmsh.model.getEntities(2), 2))
    found["coloured"] += [(colour, tags) for colour, tags in kept if colour in job["face colours"]]
    return found | _patches(gmsh, owners, [pieces[tag] for tag in faces if tips[tag]])


def _patches(gmsh: Any, owners: dict[int, int], tipped: list[list[int]]) -> Table:
    """The solids beside each face, and its patch: itself, except that the pieces cut from a tip are one again."""
    faces = _tags(gmsh.model.getEntities(2), 2)
    sides = {tag: sorted(owners[side] for side in gmsh.model.getAdjacencies(2, tag)[0]) for tag in faces}
    patches = {tag: tag for tag in faces}
    for pieces in tipped:
        patches |= {tag: min(other for other in pieces if sides[other] == sides[tag]) for tag in pieces}
    return {"owners": owners, "sides": sides, "patches": patches}


def _load_faceted(gmsh: Any, job: Table) -> Table:
    """Solids inside closed shells of triangles, which are kept as they are."""
    mesh, geo = gmsh.model.mesh, gmsh.model.geo
    tags = [gmsh.model.addDiscreteEntity(2) for _ in job["shells"]]
    for tag, triangles in zip(tags, job["shells"], strict=True):
        nodes = np.unique(triangles)
        mesh.addNodes(2, tag, nodes + 1, job["points"][nodes].ravel())
        mesh.addElementsByType(tag, 2, [], triangles.ravel() + 1)
    volumes = [geo.addVolume([geo.addSurfaceLoop([tags[shell]]) for shell in shells]) for shells in job["nesting"]]
    geo.synchronize()
    return {"owners": {tag: solid for solid, tag in enumerate(volumes)}, "patches": {tag: tag for tag in tags}}


def _set_sizes(gmsh: Any, job: Table) -> None:
    """Each size holds within half of itself from its points, and grows with the distance beyond."""
    fields, far, limits = gmsh.model.mesh.field, 2 * _extent(gmsh), []
    free = max(_tags(gmsh.model.getEntities(0), 0), default=0) + 1
    for size, points in job["sizes"]:
        tags = list(range(free, free + len(points)))
        free += len(points)
        for tag, point in zip(tags, points, strict=True):
            gmsh.model.addDiscreteEntity(0, tag)
            gmsh.model.setCoordinates(tag, *point)
        distance, grown = fields.add("Distance"), fields.add("Threshold")
        fields.setNumbers(distance, "PointsList", tags)
        ramp = {"SizeMin": size, "SizeMax": size + job["growth"] * far, "DistMin": size / 2, "DistMax": size / 2 + far}
        for key, value in (ramp | {"InField": distance}).items():
            fields.setNumber(grown, key, value)
        limits.append(grown)
    if limits:
        smallest = fields.add("Min")
        fields.setNumbers(smallest, "FieldsList", limits)
        fields.setAsBackgroundMesh(smallest)


def _elements(gmsh: Any, dimension: int, labels: dict[int, int]) -> tuple[Any, Any]:
    """The quadratic elements of some entities, and the label of each one's entity."""
    kind, order = _ELEMENTS[dimension]
    blocks = [gmsh.model.mesh.getElementsByType(kind, tag)[1].astype(np.int64) for tag in labels]
    counts = [len(block) // len(order) for block in blocks]
    if not all(counts):
        raise RuntimeError(f"{counts.count(0)} of its {'faces' if dimension == 2 else 'solids'} got no elements")
    return np.concatenate(blocks).reshape(-1, len(order))[:, order], np.repeat(list(labels.values()), counts)


def _work(gmsh: Any, job: Table) -> Table:
    found = _load_faceted(gmsh, job) if job["format"] == "stl" else _load_exact(gmsh, job)
    if "owners" not in found:
        return found
    extent = _extent(gmsh)
    options = {"MeshSizeExtendFromBoundary": 0, "MeshSizeFromPoints": 0, "LcIntegrationPrecision": 1e-3}
    options |= {"MeshSizeMax": job["largest"] * extent, "MeshSizeMin": _SMALLEST * extent}
    # Flatter cells than this are improved, as they would fold when their edges are curved.
    options["OptimizeThreshold"] = 0.55
    for key, value in (options | job["options"]).items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    _set_sizes(gmsh, job)
    gmsh.model.mesh.generate(job["dimension"])
    gmsh.model.mesh.setOrder(2)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    found["points"] = np.zeros((int(tags.max()) + 1, 3))
    found["points"][tags] = coordinates.reshape(-1, 3)
    found["facets"], found["facet patches"] = _elements(gmsh, 2, found["patches"])
    if job["dimension"] == 3:
        found["cells"], found["cell solids"] = _elements(gmsh, 3, found["owners"])
    return found


def _answer(job: Table) -> Table:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        return {"no gmsh": str(error)}
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        return _work(gmsh, job)
    except Exception as error:
        return {"error": str(error)}


if __name__ == "__main__":
    Path("answer").write_bytes(pickle.dumps(_answer(pickle.loads(Path("job").read_bytes()))))
