"""A closed surface of triangles whose edges can be split, collapsed and flipped, one at a time."""

import math

import numpy as np

from femihcp.problem.arrays import Array, Indices

Point = tuple[float, float, float]

#: A changed triangle must face within this cosine of the surface round it.
_FACING = 0.6
#: Triangles lie in one plane within this cosine, which allows for coordinates of seven digits.
_FLAT = math.cos(math.radians(0.1))
#: A vertex stays if its border turns there by more than this cosine, so that a small hole keeps about eight sides.
_STRAIGHT = math.cos(math.radians(35))


def _minus(one: Point, other: Point) -> Point:
    return one[0] - other[0], one[1] - other[1], one[2] - other[2]


def _cosine(one: Point, other: Point) -> float:
    return (one[0] * other[0] + one[1] * other[1] + one[2] * other[2]) / (
        math.hypot(*one) * math.hypot(*other) + 1e-300
    )


def _total(vectors: list[Point]) -> Point:
    x, y, z = map(sum, zip(*vectors, strict=True))
    return x, y, z


class Triangulation:
    """`borders` has, for each vertex, the label of the sharp or named curve along which it reaches each neighbour.

    Such edges are never flipped. The `fixed` vertices are corners, and are never removed.
    """

    def __init__(
        self, points: Array, triangles: Indices, patches: Indices, borders: Indices, labels: Indices, fixed: Indices
    ) -> None:
        self.points: list[Point] = [(x, y, z) for x, y, z in points.tolist()]
        self.triangles: dict[int, list[int]] = dict(enumerate(triangles.tolist()))
        self.patches: list[int] = patches.tolist()
        self.fixed = set(fixed.tolist())
        self.around: list[set[int]] = [set() for _ in self.points]
        for index, corners in self.triangles.items():
            for corner in corners:
                self.around[corner].add(index)
        self.borders: list[dict[int, int]] = [{} for _ in self.points]
        for (one, other), label in zip(borders.tolist(), labels.tolist(), strict=True):
            self._link(one, other, label)

    def arrays(self) -> tuple[Array, Indices, Indices]:
        """The points, the triangles and their patches. Removed points keep their places."""
        return np.array(self.points), np.array([*self.triangles.values()]), np.array(self.patches)[[*self.triangles]]

    def _link(self, one: int, other: int, label: int) -> None:
        self.borders[one][other] = self.borders[other][one] = label

    def _unlink(self, one: int, other: int) -> int:
        del self.borders[one][other]
        return self.borders[other].pop(one)

    def _normal(self, corners: list[int]) -> Point:
        first, second, third = (self.points[corner] for corner in corners)
        (a, b, c), (x, y, z) = _minus(second, first), _minus(third, first)
        return b * z - c * y, c * x - a * z, a * y - b * x

    def _neighbours(self, vertex: int) -> set[int]:
        return {corner for index in self.around[vertex] for corner in self.triangles[index]} - {vertex}

    def _with(self, index: int, old: int, new: int) -> list[int]:
        return [new if corner == old else corner for corner in self.triangles[index]]

    def _put(self, index: int, corners: list[int] | None) -> None:
        for corner in self.triangles.pop(index, ()):
            self.around[corner].remove(index)
        if corners:
            self.triangles[index] = corners
            for corner in corners:
                self.around[corner].add(index)

    def is_flat(self, one: int, other: int) -> bool:
        """Whether an edge has its two triangles in one plane."""
        normals = [self._normal(self.triangles[index]) for index in self.around[one] & self.around[other]]
        return len(normals) == 2 and other not in self.borders[one] and _cosine(*normals) > _FLAT

    def split(self, one: int, other: int) -> None:
        middle = len(self.points)
        x, y, z = _total([self.points[one], self.points[other]])
        self.points.append((x / 2, y / 2, z / 2))
        self.around.append(set())
        self.borders.append({})
        for index in self.around[one] & self.around[other]:
            self._put(len(self.patches), self._with(index, one, middle))
            self.patches.append(self.patches[index])
            self._put(index, self._with(index, other, middle))
        if other in self.borders[one]:
            label = self._unlink(one, other)
            self._link(one, middle, label)
            self._link(middle, other, label)

    def collapse(self, gone: int, kept: int, longest: float) -> bool:
        """Move one vertex onto its neighbour, unless that folds the surface or makes an edge over the `longest`."""
        lost = self.around[gone] & self.around[kept]
        if gone in self.fixed or not lost or not self._may_slide(gone, kept):
            return False
        ring = self._neighbours(gone)
        reach = max(longest, 1.05 * max(math.dist(self.points[gone], self.points[other]) for other in ring))
        if any(math.dist(self.points[kept], self.points[other]) > reach for other in ring):
            return False
        # With a third common neighbour, or one that has too few triangles, the surface would be pinched.
        common = ring & self._neighbours(kept)
        if len(common) != 2 or any(map(self._is_lean, common)):
            return False
        normals = {index: self._normal(self.triangles[index]) for index in self.around[gone]}
        changed = {index: self._with(index, gone, kept) for index in self.around[gone] - lost}
        for index, corners in changed.items():
            usual = _total([normals[other] for other in normals if self.patches[other] == self.patches[index]])
            if _cosine(self._normal(corners), usual) < _FACING:
                return False
        for index in normals:
            self._put(index, changed.get(index))
        for other in list(self.borders[gone]):
            label = self._unlink(gone, other)
            if other != kept:
                self._link(kept, other, label)
        return True

    def _is_lean(self, vertex: int) -> bool:
        """Whether a vertex needs all its triangles: three, or five at the tip of a cone."""
        return len(self.around[vertex]) <= (5 if vertex in self.fixed and not self.borders[vertex] else 3)

    def _may_slide(self, gone: int, kept: int) -> bool:
        """A vertex of a border moves only along it."""
        if not self.borders[gone]:
            return True
        if kept not in self.borders[gone]:
            return False
        (other,) = self.borders[gone].keys() - {kept}
        before, here, after = (self.points[vertex] for vertex in (other, gone, kept))
        return other not in self.borders[kept] and _cosine(_minus(here, before), _minus(after, here)) > _STRAIGHT

    def flip(self, one: int, other: int) -> None:
        """Turn an edge to join the two corners opposite it, if their angles sum to over 180° (Delaunay's rule)."""
        pair = list(self.around[one] & self.around[other])
        if len(pair) != 2 or other in self.borders[one] or self._is_lean(one) or self._is_lean(other):
            return
        left, right = (sum(self.triangles[index]) - one - other for index in pair)
        cosines = (
            _cosine(_minus(self.points[one], self.points[apex]), _minus(self.points[other], self.points[apex]))
            for apex in (left, right)
        )
        if sum(cosines) > -1e-6 or self.around[left] & self.around[right]:
            return
        usual = _total([self._normal(self.triangles[index]) for index in pair])
        turned = self._with(pair[0], one, right), self._with(pair[1], other, left)
        if all(_cosine(self._normal(corners), usual) > _FACING for corners in turned):
            self._put(pair[0], turned[0])
            self._put(pair[1], turned[1])
