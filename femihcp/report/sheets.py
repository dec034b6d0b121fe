"""Flat views of a surface, with axes in length: a face as it is, a camera's picture, or a round body unwrapped."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from femihcp.problem.arrays import Array, Flags, Indices
from femihcp.report.revolution import Revolution, normals_of, revolution_of, revolved

#: A view that is resampled has between so many cells along its longer side, and no view is drawn with more.
_FEWEST_CELLS = 400
MOST_CELLS = 1000
#: A surface is flat if it is thinner than this share of its extent.
_FLAT = 2e-3
#: A point colours the cells that are nearer than this many of its neighbours. That leaves no holes in scattered
#: points, nor in a grid that is seen at a slant.
_NEIGHBOURS = 6
#: Fewer points than this are separate instruments, and are drawn as dots of this share of the view.
_SEPARATE_BELOW = 60
_DOT = 0.015
#: A view from the other side is added if more than this share of the points are hidden in the first.
_MAY_BE_HIDDEN = 0.1
#: A point is unwrapped if it is off the meridian by less than this share of its length, plus four times that share of
#: the radius, which is the sag of a flat facet of 30 degrees.
_OFF_THE_MERIDIAN = 0.008
#: An unwrapped view has at least the first share of the points, and is complete from the second.
_LEAST_UNWRAPPED, _ALL_UNWRAPPED = 0.6, 0.99
_NEAR_THE_AXIS = 0.3
#: A gap in the angles that is narrower than this is only the spacing of the points.
_LEAST_GAP = np.radians(20)
#: A surface that turns by less is as good as flat, and its axis may be anywhere.
_LEAST_TURN = np.radians(15)
_SAMPLED = 20_000


@dataclass(frozen=True, eq=False)
class MapSheet:
    """`index` (rows, columns) has for each cell, from the top left, a flat place in the field, or −1 for none.

    `limits` are (left, right) and (bottom, top) in SI, and `axes` the name and SI unit of each. `remark` is a sentence
    for the caption. A `partial` view leaves out some of the points. `marks` are the places of sensors, in SI.
    """

    index: Indices
    limits: tuple[tuple[float, float], tuple[float, float]]
    axes: tuple[tuple[str, str], tuple[str, str]]
    name: str = ""
    remark: str = ""
    partial: bool = False
    marks: tuple[tuple[float, float], ...] = ()

    def __call__(self, values: Array) -> Array:
        return np.where(self.index < 0, np.nan, np.ravel(values)[self.index])

    def thinned(self, rows: int, columns: int, keeping: Array | None = None) -> "MapSheet":
        """With at most so many cells, among them the one where the field `keeping` is largest."""
        if rows >= self.index.shape[0] and columns >= self.index.shape[1]:
            return self
        peak = None if keeping is None else np.nan_to_num(np.abs(self(keeping))).argmax()
        chosen = []
        for axis, (wanted, present) in enumerate(zip((rows, columns), self.index.shape, strict=True)):
            count = max(1, min(wanted, present))
            chosen.append(((np.arange(count) + 0.5) * present / count).astype(int))
            if peak is not None:
                place = np.unravel_index(peak, self.index.shape)[axis]
                chosen[-1][np.abs(chosen[-1] - place).argmin()] = place
        return replace(self, index=self.index[np.ix_(*chosen)])

    def within(self, cells: int, keeping: Array) -> "MapSheet":
        """Thinned alike both ways, to about so many cells in all."""
        factor = np.sqrt(cells / self.index.size)
        rows, columns = self.index.shape
        return self.thinned(int(factor * rows), int(factor * columns), keeping)


def is_surface(data: xr.Dataset) -> bool:
    """Whether its points are spread in two directions, rather than along a line."""
    return "row" in data.dims or "azimuth" in data.coords or set(_names(data)) <= set(data.coords)


def _names(data: xr.Dataset) -> tuple[str, str, str]:
    return "x", "y", "depth" if "depth" in data.coords else "z"


def points_in_space(data: xr.Dataset) -> Array:
    """(points, 3), NaN off the body."""
    names = _names(data)
    if "r" not in data.coords:
        return np.column_stack([data[name].values.ravel() for name in names])
    radius, angle = data["r"].values.ravel(), data["azimuth"].values.ravel()
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), data[names[2]].values.ravel()])


def _nearest(points: Array, cells: Array, extent: float) -> Indices:
    """For each cell (..., dimension), the point that colours it, or −1."""
    tree = KDTree(points, balanced_tree=False)
    if len(points) < _SEPARATE_BELOW:
        reach = np.full(len(points), _DOT * extent)
    else:
        reach = tree.query(points, [_NEIGHBOURS + 1])[0][:, 0]
        # A stray point must not paint the gap around it.
        reach = np.minimum(reach, 2 * np.quantile(reach, 0.95))
    distances, found = tree.query(cells, distance_upper_bound=reach.max())
    return np.where(distances <= np.append(reach, 0)[found], found, -1)


def _centres(low: float, high: float, count: int) -> Array:
    return low + (np.arange(max(count, 1)) + 0.5) * (high - low) / max(count, 1)


def _cell_count(points: Array) -> int:
    return int(np.clip(2 * np.sqrt(len(points)), _FEWEST_CELLS, MOST_CELLS))


def _projected(flat: Array, places: Indices, names: tuple[str, str], downward: bool = False) -> MapSheet:
    """Points (n, 2) in a plane."""
    extent = float(np.ptp(flat, axis=0).max()) or 1e-3
    margin = 2 * _DOT * extent if len(flat) < _SEPARATE_BELOW else extent / np.sqrt(len(flat)) / 2
    (left, bottom), (right, top) = flat.min(axis=0) - margin, flat.max(axis=0) + margin
    bottom, top = (top, bottom) if downward else (bottom, top)
    density = _cell_count(flat) / extent
    cells = np.meshgrid(
        _centres(left, right, int(density * (right - left))), _centres(top, bottom, int(density * abs(top - bottom)))
    )
    index = np.append(places, -1)[_nearest(flat, np.stack(cells, axis=-1), extent)]
    return MapSheet(index, ((left, right), (bottom, top)), ((names[0], "m"), (names[1], "m")))


def _crop(on_body: Flags) -> tuple[slice, slice]:
    rows, columns = np.flatnonzero(on_body.any(axis=1)), np.flatnonzero(on_body.any(axis=0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def _pixels_of_a_block(grid: Array, index: Indices) -> MapSheet | None:
    """`grid` is (rows, columns, 3). None unless the pixels lie evenly along x and y."""
    x, y = grid[0, :, 0], grid[:, 0, 1]
    across, down = (np.ptp(line) / max(len(line) - 1, 1) for line in (x, y))
    across, down = across or down, down or across
    even = np.stack(np.meshgrid(x[0] + across * np.arange(len(x)), y[0] + down * np.arange(len(y))), axis=-1)
    if not np.abs(grid[..., :2] - even).max() < 0.01 * across:
        return None
    limits = (x[0] - across / 2, x[-1] + across / 2), (y[-1] + down / 2, y[0] - down / 2)
    return MapSheet(index, limits, (("x", "m"), ("y", "m")))


def _picture(grid: Array, index: Indices) -> MapSheet | None:
    """A pixel's footprint is stretched along the slant only, so its shorter side gives the picture's scale."""
    step = 1 + max(index.shape) // 100
    corner = grid[:-1:step, :-1:step]
    sides = np.stack([grid[1::step, :-1:step] - corner, grid[:-1:step, 1::step] - corner], axis=-1).reshape(-1, 3, 2)
    sides = sides[np.isfinite(sides).all(axis=(1, 2))]
    if not len(sides) or not (pixel := float(np.median(np.linalg.svd(sides, compute_uv=False)[:, 1]))) > 1e-9:
        return None
    limits = (0.0, pixel * index.shape[1]), (pixel * index.shape[0], 0.0)
    remark = "As the camera sees it, with lengths at the body's distance."
    return MapSheet(index, limits, (("across the picture", "m"), ("down the picture", "m")), "", remark)


def _facing(flat: Array, height: Array) -> Flags:
    """Which points are in front, seen from where `height` is large: those with no neighbour in the view far above."""
    spacing = float(np.ptp(flat, axis=0).max()) / np.sqrt(len(flat))
    gaps, near = KDTree(flat).query(flat, min(len(flat), 2 * _NEIGHBOURS))
    # A slope of three is 72 degrees, beyond which a surface is hardly seen.
    return ~(height[near] - height[:, None] > 3 * gaps + spacing).any(axis=1)


def _sides(points: Array, places: Indices, names: tuple[str, str, str]) -> list[MapSheet]:
    """Seen along the axis that most of the surface faces: from one side, or both if need be."""
    _, normals, areas = normals_of(points, None)
    along = int((areas @ normals**2).argmax())
    first, second = (axis for axis in range(3) if axis != along)
    flat, sheets = points[:, [first, second]], list[MapSheet]()
    for sign in ("+", "−"):
        front = _facing(flat, points[:, along] * (1 if sign == "+" else -1))
        sheet = _projected(flat[front], places[front], (names[first], names[second]), names[second] == "depth")
        if front.mean() > 1 - _MAY_BE_HIDDEN:
            return [replace(sheet, remark=f"Projected along {names[along]}.")]
        sheets.append(replace(sheet, name="behind" * len(sheets), remark=f"The side that faces {sign}{names[along]}."))
    return sheets


def _plane(points: Array, places: Indices, names: tuple[str, str, str]) -> MapSheet | None:
    """None unless the points lie in a plane."""
    sample = points[:: 1 + len(points) // _SAMPLED]
    extent = float(np.ptp(sample, axis=0).max())
    if np.ptp(sample, axis=0).min() <= _FLAT * extent:
        # The last of several flat axes is the one to look along, as `depth` is for a block.
        first, second = np.delete(np.arange(3), np.flatnonzero(np.ptp(sample, axis=0) <= _FLAT * extent)[-1])
        return _projected(points[:, [first, second]], places, (names[first], names[second]), names[2] == "depth")
    if not _is_flat(points):
        return None
    flat = points @ _principal_axes(points)[:, :2]
    return _projected(flat - flat.min(axis=0), places, ("along the face", "across the face"))


def _round(data: xr.Dataset, points: Array, surface: xr.Dataset | None) -> Revolution | None:
    if "r" in data.coords:
        nodes = (
            points if surface is None else np.column_stack([surface["r"], 0 * surface["r"], surface[_names(data)[2]]])
        )
        return revolved(np.vstack([nodes, points[:: 1 + len(points) // _SAMPLED]]), np.zeros(3), np.eye(3))
    meshed = None if surface is None else revolution_of(points_in_space(surface), surface["facets"].values)
    # The part that is read may be round where the whole boundary is not.
    return meshed or revolution_of(points)


def _angles_seen(angles: Array) -> tuple[float, float]:
    """All but the widest gap."""
    order = np.sort(angles)
    gaps = np.diff(order, append=order[0] + 2 * np.pi)
    if gaps.max() < _LEAST_GAP:
        return -np.pi, np.pi
    first = order[(gaps.argmax() + 1) % len(order)]
    width = 2 * np.pi - gaps.max()
    first -= 2 * np.pi * (first + width / 2 > 1.25 * np.pi)
    return first - 0.02 * width, first + 1.02 * width


def unwrapped(data: xr.Dataset, surface: xr.Dataset | None = None, field: Array | None = None) -> MapSheet | None:
    """Distance along the meridian against the angle round the axis. None unless the surface is one of revolution.

    `surface` has the boundary's nodes and facets. A view of the whole way round is cut away from the peak of `field`.
    """
    everywhere = points_in_space(data)
    places = np.flatnonzero(np.isfinite(everywhere).all(axis=1))
    points = everywhere[places]
    if len(points) < 3 or _is_flat(points) or (body := _round(data, points, surface)) is None:
        return None
    arcs, angles = body.unwrapped(points)
    # The meridian is a few chords, and a mesh's facets may be flat: the points are moved onto the surface of the cells.
    moved, radii = body.wrapped(arcs, angles), np.interp(arcs, body.arc, body.meridian[:, 0])
    on_it = np.linalg.norm(moved - points, axis=1) <= _OFF_THE_MERIDIAN * (body.arc[-1] + 4 * radii)
    if on_it.mean() < _LEAST_UNWRAPPED or not np.ptp(arcs[on_it]):
        return None
    arcs, angles, moved, radii, places = (part[on_it] for part in (arcs, angles, moved, radii, places))
    # Near the axis, a sliver of surface has every angle.
    outer = radii >= _NEAR_THE_AXIS * radii.max()
    low, high = _angles_seen(angles[outer])
    if high - low < _LEAST_TURN:
        return None
    if field is not None and high - low == 2 * np.pi:
        peak = np.nan_to_num(np.abs(np.ravel(field)[places])).argmax()
        low, high = (0.0, 2 * np.pi) if abs(angles[peak]) > np.pi / 2 and outer[peak] else (low, high)
    count = _cell_count(moved)
    cells = body.wrapped(*np.meshgrid(_centres(arcs.min(), arcs.max(), count), _centres(high, low, count // 2)))
    index = np.append(places, -1)[_nearest(moved, cells, float(np.ptp(moved, axis=0).max()))]
    along, shift, remark = _meridian_words(body)
    limits, partial = ((arcs.min() + shift, arcs.max() + shift), (low, high)), bool(on_it.mean() < _ALL_UNWRAPPED)
    remark += " Parts that are not round are left out." * partial
    return MapSheet(index, limits, ((along, "m"), ("angle round the axis", "rad")), "unwrapped", remark, partial)


def _meridian_words(body: Revolution) -> tuple[str, float, str]:
    """The name of the distance along the meridian, its value where the meridian starts, and the caption's remark."""
    zero, quarter, axis = (_direction_words(direction) for direction in body.frame)
    about = f"the {axis[1]} axis" if len(axis) == 2 else f"an axis along {axis}"
    remark = f"Unwrapped about {about}, with 0° towards {zero} and 90° towards {quarter}."
    radii, heights = body.meridian.T
    if np.ptp(radii) < 0.02 * body.arc[-1] and axis in ("+x", "+y", "+z"):
        return axis[1], float(heights[0]), remark
    start = "the tip" if radii[0] < 0.02 * body.arc[-1] else "its narrow end"
    return f"surface distance from {start}", 0.0, remark


def _direction_words(direction: Array) -> str:
    if direction.max() > 0.9999:
        return f"+{'xyz'[direction.argmax()]}"
    return f"({', '.join(f'{round(part, 2) + 0.0:g}' for part in direction)})"


def _principal_axes(points: Array) -> Array:
    """As columns, from the direction of the widest spread to that of the least."""
    centred = points[:: 1 + len(points) // _SAMPLED] - points.mean(axis=0)
    return np.linalg.eigh(centred.T @ centred)[1][:, ::-1]


def _is_flat(points: Array) -> bool:
    widths = np.ptp(points @ _principal_axes(points), axis=0)
    return bool(widths[2] <= _FLAT * widths[0])


def sheets_of(data: xr.Dataset, surface: xr.Dataset | None = None, field: Array | None = None) -> list[MapSheet]:
    """The views that together show a dataset's points, the most direct one first. The rest is as for `unwrapped`."""
    everywhere, names = points_in_space(data), _names(data)
    on_body = np.isfinite(everywhere.sum(axis=1))
    places = np.flatnonzero(on_body)
    picture = None
    if "row" in data.dims:
        shape = data.sizes["row"], data.sizes["column"]
        crop = _crop(on_body.reshape(shape))
        grid, index = everywhere.reshape(*shape, 3)[crop], np.arange(len(on_body)).reshape(shape)[crop]
        if names[2] == "depth" and (block := _pixels_of_a_block(grid, index)):
            return [block]
        picture = None if _is_flat(everywhere[places]) else _picture(grid, index)
    if picture is not None:
        return [picture]
    if plane := _plane(everywhere[places], places, names):
        return [plane]
    if (sheet := unwrapped(data, surface, field)) and not sheet.partial:
        return [sheet]
    return [*_sides(everywhere[places], places, names), *filter(None, [sheet])]


def space_and_time(values: Array, times: Array, along: Array, name: str) -> MapSheet:
    """For a movie (times, points) on a line. Of frames that share a column the strongest is shown, to keep bursts."""
    count = MOST_CELLS
    edges = np.linspace(times[0], times[-1], count + 1)
    frames = _nearest_on_a_line(times, (edges[1:] + edges[:-1]) / 2)
    if len(times) > count:
        strength = np.nan_to_num(np.fmax.reduce(np.abs(values), axis=1))
        order = np.argsort(strength)
        # Of repeated indices the last is kept, which is the strongest.
        frames[(np.searchsorted(edges, times[order], side="right") - 1).clip(0, count - 1)] = order
    order = np.flatnonzero(np.isfinite(along))
    order = order[np.argsort(along[order])]
    margin = (np.ptp(along[order]) / max(len(order) - 1, 1) or 1e-3) / 2
    low, high = along[order[0]] - margin, along[order[-1]] + margin
    is_even = np.allclose(np.diff(along[order]), 2 * margin, rtol=0.01, atol=0)
    rows = min(len(order) if is_even else _FEWEST_CELLS, _FEWEST_CELLS)
    points = order[_nearest_on_a_line(along[order], _centres(high, low, rows))]
    index = frames[None, :] * values.shape[1] + points[:, None]
    return MapSheet(index, ((times[0], times[-1]), (low, high)), (("time", "s"), (name, "m")))


def _nearest_on_a_line(ascending: Array, wanted: Array) -> Indices:
    return np.searchsorted((ascending[1:] + ascending[:-1]) / 2, wanted)
