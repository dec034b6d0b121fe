"""Small CAD files and meshes, in millimetres, for the tests of the user's own model."""

import gmsh
import meshio
import numpy as np
from support import MATERIALS, T0

import femihcp as f
from femihcp.conduction.assembly import patch
from femihcp.geometry.own import own_mesh
from femihcp.geometry.sizing import Sizing

MM = 1e-3


def drawn(path, draw):
    """A STEP or BREP file of whatever `draw` makes with OpenCASCADE."""
    gmsh.initialize(interruptible=False, readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        draw(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def revolved(profile, sides):
    """Triangles (n, 3, 3) as a CAD program writes them for a profile of (r, z): each as long as its face."""
    angles = np.linspace(0, 2 * np.pi, sides, endpoint=False)
    rings = np.array([np.column_stack([r * np.cos(angles), r * np.sin(angles), z + 0 * angles]) for r, z in profile])
    turned = np.roll(rings, -1, axis=1)
    halves = [(rings[:-1], turned[:-1], turned[1:]), (rings[:-1], turned[1:], rings[1:])]
    return np.concatenate([np.stack(corners, axis=2) for corners in halves]).reshape(-1, 3, 3)


def write_stl(path, blocks):
    """A text STL file of named blocks of triangles."""
    lines = []
    for name, triangles in blocks.items():
        facets = ("".join(f"vertex {x:.7e} {y:.7e} {z:.7e}\n" for x, y, z in corners) for corners in triangles)
        lines += [f"solid {name}\n", *(f"facet normal 0 0 0\nouter loop\n{one}endloop\nendfacet\n" for one in facets)]
        lines.append(f"endsolid {name}\n")
    path.write_text("".join(lines))
    return path


def bricks(path, *pieces, named=True, seed=0):
    """A mesh of hexahedra. Each piece is (name, low corner, high corner, counts), and has nodes of its own."""
    points, blocks = [], []
    for _, low, high, counts in pieces:
        lines = [np.linspace(start, end, count + 1) for start, end, count in zip(low, high, counts, strict=True)]
        grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        numbers = sum(map(len, points)) + np.arange(grid[..., 0].size).reshape(grid.shape[:-1])
        corners = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
        blocks.append(
            np.column_stack([numbers[x:, y:, z:][: counts[0], : counts[1], : counts[2]].ravel() for x, y, z in corners])
        )
        points.append(grid.reshape(-1, 3))
    # In no order, so that neighbours do not agree on their diagonals by luck.
    order = np.random.default_rng(seed).permutation(sum(map(len, points)))
    names = list(dict.fromkeys(name for name, *_ in pieces))
    tags = [np.full(len(cells), 1 + names.index(piece[0]) * named) for cells, piece in zip(blocks, pieces, strict=True)]
    mesh = meshio.Mesh(
        np.vstack(points)[np.argsort(order)],
        [("hexahedron", order[cells]) for cells in blocks],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array([tag, 3]) for tag, name in enumerate(names, 1) if named},
    )
    meshio.write(path, mesh, file_format="gmsh22", binary=True)
    return path


def model(path, regions=("body",), **more):
    kind = f.MeshBody if path.suffix == ".msh" else f.CadBody
    regions = regions if isinstance(regions, dict) else dict.fromkeys(regions, "steel")
    return kind(**{"file": path, "length_unit": MM, "regions": regions, "initial_temperature": T0} | more)


def plain_mesh(body, heated=(), **resolution):
    diffusivities = tuple((region, 4e-6) for region in body.regions)
    return own_mesh(body, Sizing(heated, (), None, 1.0, 1.0, diffusivities, f.Resolution(**resolution)))


def sizes_of(mesh):
    """The volume of each region and the area of each boundary, in mm."""
    regions = {name: mesh.cells[mesh.cell_regions == index] for index, name in enumerate(mesh.regions)}
    return {
        name: patch(mesh.points / MM, cells, np.ones_like).weights.sum()
        for name, cells in (regions | dict(mesh.boundaries)).items()
    }


def heated(body, boundary, places, times, flux=1e5, **more):
    """A problem with a steady flux and virtual sensors, at positions or depths in mm."""
    keys = [{"position": tuple(MM * np.array(at))} if np.ndim(at) else {"depth": MM * at} for at in places]
    sensors = tuple(f.Sensor(name=f"s{index}", times=np.array(times), **key) for index, key in enumerate(keys))
    laws = {boundary: f.Boundary(flux=flux)}
    return f.Problem(body=body, materials=MATERIALS, boundaries=laws, sensors=sensors, start=0.0, **more)
