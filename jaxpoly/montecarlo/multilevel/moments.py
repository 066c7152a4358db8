"""A growing sample's moments, in NumPy's float64."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " entries"]


@dataclasses.dataclass(frozen=True)
class RunningMoments:
    """A sample of vectors, in equal and independent batches.

    Attributes:
        paths: How many paths it took.
        means: Each batch's mean.
        scatter: Each batch's mean squared deviation.
        together: The paths in one independent draw, or None if only batches are.
        largest: The largest magnitude in each group of each batch.
    """

    paths: int
    means: Float[np.ndarray, "batches entries"]
    scatter: Float[np.ndarray, "batches entries"]
    together: int | None
    largest: Any = 0.0

    def __add__(self, other: "RunningMoments") -> "RunningMoments":
        paths = self.paths + other.paths
        share, shift = other.paths / paths, other.means - self.means
        own = (1 - share) * (self.scatter + share * shift**2)
        means, scatter = self.means + share * shift, own + share * other.scatter
        largest = np.maximum(self.largest, other.largest)
        return RunningMoments(paths, means, scatter, self.together, largest)

    @functools.cached_property
    def mean(self) -> Vector:
        return self.means.mean(axis=0)

    @functools.cached_property
    def _variances(self) -> np.ndarray:
        """Each batch's estimate of the variance of `mean`."""
        between = (self.means - self.mean) ** 2
        if self.together is None:
            return between / (len(between) - 1)
        return (self.scatter + between) / (self.paths / self.together - 1)

    @functools.cached_property
    def variance(self) -> Vector:
        """The variance of `mean`."""
        return self._variances.mean(axis=0)

    @functools.cached_property
    def cautious(self) -> Vector:
        """That plus half its own standard error, which is large if few paths matter."""
        return self.variance + self._variances.std(axis=0) / len(self.means) ** 0.5 / 2

    @functools.cached_property
    def varies(self) -> Bool[np.ndarray, " entries"]:
        return np.asarray(self.scatter.any(axis=0))

    @functools.cached_property
    def sparse(self) -> Bool[np.ndarray, " entries"]:
        """Whether the spread rests on a handful of paths, or on none."""
        noise = self.scatter.std(axis=0) / len(self.scatter) ** 0.5
        return noise >= 0.4 * self.scatter.mean(axis=0)
