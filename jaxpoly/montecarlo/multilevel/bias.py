"""The bias of each rung of a ladder, from the gaps between the rungs.

A rung's bias is the sum of all the gaps above it. They are few and noisy, so most of
that sum is extrapolated.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .moments import Tally, Vector

_CLEAR = 3  # standard errors, beyond which a gap is not noise
_RATIO_SPREAD = 0.2  # how far the ratio of gaps is expected to move in one rung
_KNOWN = 0.15  # the noise in a bias, as a share of the tolerance, once it is known
_HEEDED = 0.2  # the noise in a later gap, likewise, at which it counts for half


class Bias(NamedTuple):
    """What is known of the size of a rung's bias.

    Attributes:
        size: The estimate.
        hoped: The least that it may prove to be, while the rung's gap is noisy.
        known: Whether that gap is sharp enough already.
        reach: The sum of all later gaps, as a multiple of the rung's own.
    """

    size: Vector
    hoped: Vector
    known: bool
    reach: Vector


class Gaps(NamedTuple):
    """Each rung's gap, and how large one must be to be more than rounding."""

    tallies: Mapping[int, Tally]
    rounding: Vector
    tolerance: float

    def biases(self) -> Iterator[tuple[int, Bias]]:
        """For each rung that has a gap."""
        reaches = self._reaches()
        for rung, gap in self.tallies.items():
            least, reach = self._least_bias(rung, reaches), reaches[rung]
            # Noise adds to a gap's square, and is counted with the sampling error.
            square = np.maximum(gap.mean**2 - gap.variance, 0)
            size = np.maximum(reach * square**0.5, least)
            if above := self.tallies.get(rung + 1):  # heeded as far as its noise allows
                noise = above.variance / (_HEEDED * self.tolerance) ** 2
                later = (1 + np.minimum(reaches[rung + 1], 1)) * abs(above.mean)
                size = np.maximum(size, later / (1 + noise))
            doubt = np.maximum(reach * gap.variance**0.5 - _KNOWN * self.tolerance, 0)
            hoped = np.maximum(size - _CLEAR * doubt, least)
            yield rung, Bias(size, hoped, not doubt.any(), reach)

    def are_stalled(self) -> bool:
        """Whether the last gap matters, and is as large as that three rungs down."""
        if (top := len(self.tallies)) < 4:
            return False
        last, earlier = (abs(self.tallies[i].mean) for i in (top, top - 3))
        matters = self._is_clear(top) & (last > self.tolerance / 100)
        return bool(np.any(matters & (last > 0.8 * earlier)))

    def _is_clear(self, rung: int) -> np.ndarray:
        gap = self.tallies[rung]
        return _surely(gap.mean, gap.variance) > self.rounding

    def _reaches(self) -> dict[int, Vector]:
        """Each rung's reach, if later gaps shrink by a steady ratio.

        The ratio starts at 1/2, for weak order 1, and moves towards what is seen as far
        as its noise allows. It is never put below 1/4, and stays below 1/2 only on
        evidence.
        """
        ratio, reaches = np.full_like(self.rounding, 0.5), {}
        for rung, gap in self.tallies.items():
            if above := self.tallies.get(rung + 1):
                clear = self._is_clear(rung)
                size = np.where(clear, abs(gap.mean), 1)
                seen = np.minimum(abs(above.mean) / size, 1)
                noise = (above.variance + ratio**2 * gap.variance) / size**2
                moved = ratio + (seen - ratio) / (1 + noise / _RATIO_SPREAD**2)
                ratio = np.where(clear, moved, np.maximum(ratio, (ratio + 0.5) / 2))
                ratio = np.clip(ratio, 0.25, 0.99)
            reaches[rung] = ratio / (1 - ratio)
        return reaches

    def _least_bias(self, rung: int, reaches: dict[int, Vector]) -> Vector:
        """The largest bias that some gaps show beyond doubt."""
        gaps = self.tallies
        signs = [reaches[rung] * _surely(gaps[rung].mean, gaps[rung].variance)]
        # The rung's own gap may be passing through zero. At order 2, the bias is a
        # twelfth of the gap before.
        if below := gaps.get(rung - 1):
            signs.append(_surely(below.mean, below.variance) / 12)
        mean = variance = np.zeros_like(self.rounding)
        for later in range(rung + 1, len(gaps) + 1):
            gap, weight = gaps[later], 1 + np.minimum(reaches[later], 1)
            rest = weight * gap.mean, weight**2 * gap.variance
            signs.append(_surely(mean + rest[0], variance + rest[1]))
            mean, variance = mean + gap.mean, variance + gap.variance
        return np.max(signs, axis=0)


def _surely(mean: Vector, variance: Vector) -> Vector:
    """The size that a noisy number has beyond doubt."""
    return np.maximum(abs(mean) - _CLEAR * variance**0.5, 0)
