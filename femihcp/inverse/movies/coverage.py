"""What the cameras see of a boundary, and what the rest of it adds to the band."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from femihcp.conduction.model import Work
from femihcp.conduction.solvers import factorize
from femihcp.geometry.sizing import spacing_of
from femihcp.geometry.surface import Surface, surface_of
from femihcp.inverse.movies.problem import MovieProblem, map_of
from femihcp.problem.arrays import Array, Flags
from femihcp.problem.frames import axes_of

#: A node is seen within so many pixels of a reading, which bridges a dead pixel, or within the next node's distance.
_NEAR_PIXELS, _NEAR_ELEMENTS = 1.5, 0.5


def surface_named(problem: MovieProblem, name: str) -> Surface:
    space = problem.model.space
    return surface_of(space.points, space.face(name).facets, "r" in axes_of(space.body))


def nyquist_wavenumber(problem: MovieProblem) -> float:
    """Of the finest map. Its points would take any finer mode of the flux for a smoother one."""
    spacings = [spacing_of(item.layout.points) for item in problem.maps]
    return max(np.pi / spacing if spacing else np.inf for spacing in spacings)


def seen_nodes(problem: MovieProblem, name: str, surface: Surface) -> Flags:
    """Those with a reading near them, or straight behind them, in most frames."""
    seen = np.zeros(len(surface.points), dtype=bool)
    for item in problem.maps:
        counts = item.valid.sum(axis=0)
        points = item.layout.points[counts > 0.5 * counts.max()]
        reach = max(_NEAR_PIXELS * (spacing_of(points) or 0), _NEAR_ELEMENTS * surface.element_size)
        if map_of(item).boundary == name:
            seen |= KDTree(points).query(surface.points)[0] <= reach
        elif name == problem.boundary:
            behind = surface.points[KDTree(surface.points).query(points)[1]]
            # Moving each reading to its nearest node may double the gaps between them.
            seen |= KDTree(behind).query(surface.points)[0] <= 2 * reach
    return seen


def local_mean(values: Array, surface: Surface, elements: float) -> Array:
    """Of nodal values (nodes,) or (k, nodes), over about so many elements. Every weight is positive.

    An obtuse triangle gives the Laplacian a link of the wrong sign, which could turn a variance negative. Such links
    are left out.
    """
    links = (sparse.diags_array(surface.laplacian.diagonal()) - surface.laplacian).maximum(0)
    laplacian = sparse.diags_array(links.sum(axis=1)) - links
    solve = factorize(sparse.diags_array(surface.areas) + (elements * surface.element_size) ** 2 * laplacian, Work())
    return solve((values * surface.areas).T).T


def extrapolation_variance(flux: Array, difference: Array, surface: Surface, seen: Flags) -> Array:
    """What guessing the temperature of the unseen surface adds to the variance of the `flux` (times, nodes).

    Where the surface is seen, the `difference` that a second guess makes is a sample of that error. Elsewhere the true
    flux q is taken as independent of the estimate, with the mean square of the seen flux:  E (q − q̂)² = E q² + q̂².
    """
    mean_square = flux[:, seen] ** 2 @ surface.areas[seen] / surface.areas[seen].sum()
    return local_mean((seen * difference) ** 2, surface, _NEAR_ELEMENTS) + ~seen * (mean_square[:, None] + flux**2)
