"""A scene as a still picture, drawn by a depth buffer, so that it needs no OpenGL."""

import numpy as np

from femihcp.geometry import simplices
from femihcp.geometry.casting import rasterise
from femihcp.problem.arrays import Array, Indices
from femihcp.report.painting import Overlay, PaintedSurface, Scene

#: The largest picture, in rows and columns.
_SIZE = np.array([700, 1100])
#: From so many times its size away, a body shows no perspective.
_FAR = 1e4


def still_of(scene: Scene) -> tuple[Array, Array]:
    """For each pixel: the value, NaN where there is none; and the cosine of the viewing angle, NaN off the body."""
    turned = scene.points @ scene.view.T * [1, -1, -1]
    low, span = turned.min(axis=0), np.ptp(turned, axis=0)
    scale = float((_SIZE / np.maximum(span[1::-1], 1e-3 * span.max())).min())
    rows, columns = np.ceil(span[1::-1] * scale).astype(int) + 3
    parts = [scene.rest, *((surface.skin.points, surface.skin.triangles) for surface in scene.surfaces)]
    corners = np.vstack([points[triangles] for points, triangles in parts]) @ scene.view.T * [1, -1, -1] - low
    projected = np.ascontiguousarray(corners[..., 1::-1] * scale + 1)
    distances = corners[..., 2] + _FAR * span.max()
    nearest, weights, _ = rasterise(projected, distances, np.ones(len(corners), dtype=bool), int(rows), int(columns))

    normals = simplices.unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    values, first = np.full(nearest.shape, np.nan), len(scene.rest[1])
    for surface in scene.surfaces:
        own = (nearest >= first) & (nearest < first + len(surface.skin.triangles))
        values[own] = _values_on(surface, nearest[own] - first, weights[own])
        first += len(surface.skin.triangles)
    return values, np.where(nearest >= 0, np.abs(normals[nearest, 2]), np.nan)


def _values_on(surface: PaintedSurface, triangles: Indices, weights: Array) -> Array:
    """At places that are given by their triangle, and the weights (places, 3) of its corners."""
    corners = surface.skin.triangles[triangles]
    values = np.sum(weights * surface.values[corners], axis=1)
    values[np.sum(weights * surface.seen[corners], axis=1) <= 0.5] = np.nan
    for overlay in reversed(surface.overlays):
        found = _looked_up(overlay, np.einsum("pc,pcx->px", weights, overlay.pixels[corners]))
        values = np.where(overlay.covers[triangles] & np.isfinite(found), found, values)
    return values


def _looked_up(overlay: Overlay, pixels: Array) -> Array:
    bordered = np.pad(overlay.values, 1, constant_values=np.nan)
    rows, columns = (np.round(pixels).astype(int) + 1).clip(0, np.array(bordered.shape) - 1).T
    return bordered[rows, columns]
