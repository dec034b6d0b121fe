"""The program that runs Gmsh and OpenCASCADE on the user's file. It is a process of its own, as they may crash.

It imports nothing of femihcp, so that it starts fast. It reads a job from the file `job` in its folder, and writes
the file `answer` there. Both are dictionaries. Lengths are in the unit that OpenCASCADE reads the file in.
"""

import math
import pickle
from pathlib import Path
from typing import Any

import numpy as np

#: Faces touch if they are nearer than this share of the model's size. CAD programs export to about this accuracy.
_TOUCHING = 1e-5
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
    loose = []
    for dimension in (2, 1, 0):
        unused = [item for item in gmsh.model.getEntities(dimension) if not len(gmsh.model.getAdjacencies(*item)[0])]
        loose.append(len(unused))
        if unused:
            occ.remove(unused)
            occ.synchronize()
    return _tags(gmsh.model.getEntities(3), 3), loose[0]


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
    faces = [tag for tag, colour in colours.items() if colour in job["face colours"]]
    given = [(3, tag) for tag in solids] + [(2, tag) for tag in faces]
    masses = [abs(occ.getMass(3, tag)) for tag in solids]
    became = [[item] for item in given]
    if len(solids) > 1:
        gmsh.option.setNumber("Geometry.ToleranceBoolean", _TOUCHING * _extent(gmsh))
        became = occ.fragment(given[:1], given[1:])[1]
        occ.synchronize()
    owners: dict[int, int] = {}
    found["overlaps"] = []
    for solid in sorted(range(len(solids)), key=lambda solid: masses[solid]):
        for tag in _tags(became[solid], 3):
            if owners.setdefault(tag, solid) != solid:
                found["overlaps"].append((owners[tag], solid, abs(occ.getMass(3, tag))))
    found["owners"] = owners
    found["coloured"] = [(colours[tag], _tags(new, 2)) for tag, new in zip(faces, became[len(solids) :], strict=True)]
    found["patches"] = {tag: tag for tag in _tags(gmsh.model.getEntities(2), 2)}
    found["sides"] = {tag: [owners[side] for side in gmsh.model.getAdjacencies(2, tag)[0]] for tag in found["patches"]}
    return found


def _load_faceted(gmsh: Any, job: Table) -> Table:
    """Make surfaces that can be meshed anew from closed shells of triangles."""
    points, triangles, patches = job["points"], job["triangles"], job["patches"]
    mesh, geo = gmsh.model.mesh, gmsh.model.geo
    for patch in np.unique(patches):
        gmsh.model.addDiscreteEntity(2, patch + 1)
    mesh.addNodes(2, patches[0] + 1, np.arange(len(points)) + 1, points.ravel())
    for patch in np.unique(patches):
        mesh.addElementsByType(patch + 1, 2, [], triangles[patches == patch].ravel() + 1)
    mesh.classifySurfaces(job["crease"], boundary=True, forReparametrization=True, curveAngle=math.pi - job["crease"])
    mesh.createGeometry()
    centres, sources = points[triangles].mean(axis=1), {}
    for tag in _tags(gmsh.model.getEntities(2), 2):
        centre = np.mean([mesh.getNode(node)[0] for node in mesh.getElementsByType(2, tag)[1][:3]], axis=0)
        sources[tag] = int(np.square(centres - centre).sum(axis=1).argmin())
    owners = {}
    for solid, shells in enumerate(job["shells of solids"]):
        loops = [[tag for tag in sources if job["shells"][sources[tag]] == shell] for shell in shells]
        owners[geo.addVolume([geo.addSurfaceLoop(loop) for loop in loops])] = solid
    geo.synchronize()
    return {"owners": owners, "patches": {tag: int(patches[source]) for tag, source in sources.items()}}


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
    options |= {"MeshSizeMax": job["largest"] * extent, "MeshSizeMin": job["smallest"] * extent}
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
