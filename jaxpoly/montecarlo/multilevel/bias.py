"""The bias of each level, extrapolated from the differences between levels.

A level's bias is the sum of all the level differences above it. Those that have been
measured are few and noisy, so most of that sum is the tail of a geometric series, as in
Richardson extrapolation. `benchmarks/tolerance.py` measures the coverage that the
constants here give.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .moments import RunningMoments, Vector

_CLEAR = 3  # standard errors, beyond which a difference is not noise
_RATIO_SPREAD = 0.2  # how far the ratio of differences is expected to move in one level
_KNOWN = 0.15  # the noise in a bias, as a share of the tolerance, once it is known
_HEEDED = 0.2  # the noise in a later difference, likewise, at which it counts for half


class Bias(NamedTuple):
    """What is known of the size of a level's bias.

    Attributes:
        size: The estimate.
        hoped: The least that it may prove to be, while the level's difference is noisy.
        known: Whether that difference is sharp enough already.
        tail: The sum of all later differences, as a multiple of the level's own.
    """

    size: Vector
    hoped: Vector
    known: bool
    tail: Vector


class Differences(NamedTuple):
    """Each level's difference, and how large one must be to be more than rounding."""

    moments: Mapping[int, RunningMoments]
    rounding: Vector
    tolerance: float

    def biases(self) -> Iterator[tuple[int, Bias]]:
        """For each level that has a difference."""
        tails = self._tails()
        for level, difference in self.moments.items():
            least, tail = self._least_bias(level, tails), tails[level]
            # Noise adds to a difference's square, and counts as sampling error.
            square = np.maximum(difference.mean**2 - difference.variance, 0)
            size = np.maximum(tail * square**0.5, least)
            if above := self.moments.get(
                level + 1
            ):  # heeded as far as its noise allows
                noise = above.variance / (_HEEDED * self.tolerance) ** 2
                later = (1 + np.minimum(tails[level + 1], 1)) * abs(above.mean)
                size = np.maximum(size, later / (1 + noise))
            doubt = np.maximum(
                tail * difference.variance**0.5 - _KNOWN * self.tolerance, 0
            )
            hoped = np.maximum(size - _CLEAR * doubt, least)
            yield level, Bias(size, hoped, not doubt.any(), tail)

    def are_stalled(self) -> bool:
        """Whether the last difference matters, and has not shrunk over three levels."""
        if (top := len(self.moments)) < 4:
            return False
        last, earlier = (abs(self.moments[i].mean) for i in (top, top - 3))
        matters = self._is_clear(top) & (last > self.tolerance / 100)
        return bool(np.any(matters & (last > 0.8 * earlier)))

    def _is_clear(self, level: int) -> np.ndarray:
        difference = self.moments[level]
        return _surely(difference.mean, difference.variance) > self.rounding

    def _tails(self) -> dict[int, Vector]:
        """Each level's tail, if later differences shrink by a steady ratio.

        The ratio starts at 1/2, for weak order 1, and moves towards what is seen as far
        as its noise allows. It is never put below 1/4, and stays below 1/2 only on
        evidence.
        """
        ratio, tails = np.full_like(self.rounding, 0.5), {}
        for level, difference in self.moments.items():
            if above := self.moments.get(level + 1):
                clear = self._is_clear(level)
                size = np.where(clear, abs(difference.mean), 1)
                seen = np.minimum(abs(above.mean) / size, 1)
                # Divided twice, since the square of a tiny size would underflow.
                noise = (above.variance + ratio**2 * difference.variance) / size / size
                moved = ratio + (seen - ratio) / (1 + noise / _RATIO_SPREAD**2)
                ratio = np.where(clear, moved, np.maximum(ratio, (ratio + 0.5) / 2))
                ratio = np.clip(ratio, 0.25, 0.99)
            tails[level] = ratio / (1 - ratio)
        return tails

    def _least_bias(self, level: int, tails: dict[int, Vector]) -> Vector:
        """The largest bias that some differences show beyond doubt."""
        differences = self.moments
        signs = [
            tails[level] * _surely(differences[level].mean, differences[level].variance)
        ]
        # The level's own difference may be passing through zero. At order 2 each is a
        # quarter of the last, so the bias is a twelfth of the difference before.
        if below := differences.get(level - 1):
            signs.append(_surely(below.mean, below.variance) / 12)
        mean = variance = np.zeros_like(self.rounding)
        for later in range(level + 1, len(differences) + 1):
            difference, weight = differences[later], 1 + np.minimum(tails[later], 1)
            rest = weight * difference.mean, weight**2 * difference.variance
            signs.append(_surely(mean + rest[0], variance + rest[1]))
            mean, variance = mean + difference.mean, variance + difference.variance
        return np.max(signs, axis=0)


def _surely(mean: Vector, variance: Vector) -> Vector:
    """The size that a noisy number has beyond doubt."""
    return np.maximum(abs(mean) - _CLEAR * variance**0.5, 0)
