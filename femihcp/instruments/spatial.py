"""How the noise of one picture is shared among its points."""

from dataclasses import dataclass

import numpy as np

from femihcp.instruments.layout import Layout
from femihcp.instruments.scatter import noise_in_space
from femihcp.problem.arrays import Array


@dataclass(frozen=True)
class SpatialNoise:
    """The correlation between the points of a picture. By default they are independent."""

    def sample(self, layout: Layout, frames: int, random: np.random.Generator) -> Array:
        """Independent pictures of noise (frames, points), each point of unit variance."""
        return random.standard_normal((frames, len(layout.points)), dtype=np.float32)

    def in_words(self) -> list[str]:
        return []


def noise_of_snapshot(layout: Layout, picture: Array) -> tuple[float, SpatialNoise]:
    """The standard deviation of a reading and its correlation, from one picture (points,) that also holds a signal."""
    return noise_in_space(layout.points, picture), SpatialNoise()


def correlation_of_movie(layout: Layout, record: Array) -> SpatialNoise:
    """From a few frames of a movie (times, points), which may be large and on disk."""
    return SpatialNoise()
