"""Which solves to run next, so that sampling error and bias stay within a tolerance.

Rung l of the ladder has 2^l times the steps of rung 0. A rung's gap is the mean of its
payoff less that of the rung below, on the same Brownian path. The estimate is the mean
on a base rung plus the gaps up to a top one (Giles, "Multilevel Monte Carlo path
simulation", 2008), and its bias is the sum of all the gaps beyond. Base and top are
chosen to need the least work, and may be the same rung.

All here is NumPy, and the payoff is a vector: each entry must meet the tolerance.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .tally import Tally, Vector

_FEWEST_RUNGS = 4
_CLEAR = 3  # standard errors, beyond which a gap is not noise
_GROWTH = 3  # paths grow by at most this multiple of themselves before the next look
_SETTLED = 2**11  # steps, by which gaps that are going to shrink have begun to
_PROBING = 1 / 10  # of the work, spent on the rung above the top to test the bias
_SPARSE_WORK = 2**21  # path-steps, before a payoff that seldom varies is believed


class Run(NamedTuple):
    """More paths for a rung: alone, or coupled to the rung below to measure its gap."""

    rung: int
    coupled: bool
    paths: int


class Sum(NamedTuple):
    """A choice of base and top, its estimated bias, and how far from done it is.

    Attributes:
        shortfall: The runs that would bring it within the tolerance.
        work: What they would cost; infinite if the bias alone is too large.
    """

    base: int
    top: int
    bias: Vector
    shortfall: list[Run]
    work: float


@dataclasses.dataclass
class Ladder:
    """What has been measured so far.

    Attributes:
        steps: The steps on rung 0.
        pilot: The paths of a rung's first run. Every run is a multiple of it.
        eps: The precision of the solves.
        values: The payoff on each rung.
        gaps: The gap on each rung but the first.
    """

    tolerance: float
    steps: int
    pilot: int
    eps: float
    values: dict[int, Tally] = dataclasses.field(default_factory=dict)
    gaps: dict[int, Tally] = dataclasses.field(default_factory=dict)

    def cost(self, run: Run) -> float:
        """In path-steps."""
        return run.paths * self.steps * 2**run.rung * (1.5 if run.coupled else 1)

    def taken(self, run: Run) -> int:
        """How many such paths have been run, which is the number of the next."""
        tally = (self.gaps if run.coupled else self.values).get(run.rung)
        return tally.paths if tally else 0

    def record(self, run: Run, values: Tally, gaps: Tally) -> None:
        def add(tallies: dict[int, Tally], new: Tally) -> None:
            old = tallies.get(run.rung)
            tallies[run.rung] = old + new if old else new

        # A coupled run may repeat paths that the rung has already run alone.
        if self.taken(run) == self.taken(run._replace(coupled=False)):
            add(self.values, values)
        if run.coupled:
            add(self.gaps, gaps)

    def terms(self, base: int, top: int) -> list[Tally]:
        """The independent samples whose means add up to the estimate."""
        return [self.values[base], *(self.gaps[i + 1] for i in range(base, top))]

    def next_run(self) -> tuple[Run | None, Sum | None]:
        """What to run now, or None if done, and the sum that this is working on."""
        rungs = len(self.values)
        higher = Run(rungs, rungs > 0, self.pilot)
        if rungs < _FEWEST_RUNGS:
            return higher, None
        best = min(self.sums(), key=lambda each: (each.work, self._error(each)))
        if best.work == math.inf or best.top == rungs - 1:
            return higher, best
        runs = best.shortfall or self._checks(best)
        if not runs:
            return None, best
        run = max(runs, key=lambda run: run.paths / self.taken(run))
        return self._rounded(run), best

    def sums(self) -> list[Sum]:
        sums, last = [], len(self.values) - 1
        for top, bias, reach in self._biases():
            probe = self.cost(Run(top + 1, True, self.pilot)) if top == last else 0
            for base in range(top + 1):
                runs = self._shortfall(base, top, bias, reach)
                work = math.inf if runs is None else sum(map(self.cost, runs)) + probe
                sums.append(Sum(base, top, bias, runs or [], work))
        return sums

    def closest(self) -> Sum:
        """The sum with the least error as things stand."""
        return min(self.sums(), key=self._error)

    def variance(self, chosen: Sum) -> Vector:
        return np.sum([x.variance for x in self.terms(chosen.base, chosen.top)], axis=0)

    def plain_paths(self, chosen: Sum) -> float:
        """The paths that the top rung would need alone."""
        base, top = self.values[chosen.base], self.values[chosen.top]
        allowed = self._allowed(np.minimum(chosen.bias, 0.9 * self.tolerance))
        if base.together is None:  # Sobol points gain more, the more there are
            each = sum(
                x.cautious * x.paths for x in self.terms(chosen.base, chosen.top)
            )
            return 2 ** math.ceil(math.log2(max(np.max(each / allowed), base.paths)))
        each = np.maximum(base.cautious * base.paths, top.cautious * top.paths)
        return max(np.max(each / allowed), self.pilot)

    def size(self) -> float:
        """A typical magnitude of the payoff, on the rung where it is least."""
        return min(np.median(abs(x.means), axis=0).max() for x in self.values.values())

    def is_stalled(self) -> bool:
        """Whether a gap that matters is as large as it was three rungs down."""
        top = max(self.gaps, default=0)
        if top < 4 or self.steps * 2**top < _SETTLED:
            return False
        last, earlier = (abs(self.gaps[i].mean) for i in (top, top - 3))
        matters = self._is_clear(top) & (last > self.tolerance / 100)
        return bool(np.any(matters & (last > 0.8 * earlier)))

    def _error(self, chosen: Sum) -> float:
        return np.max(chosen.bias + 2 * self.variance(chosen) ** 0.5)

    def _is_clear(self, rung: int) -> np.ndarray:
        """Whether a gap is more than noise and rounding."""
        gap, rounding = self.gaps[rung], 16 * self.eps * abs(self.values[rung].mean)
        return abs(gap.mean) > _CLEAR * gap.variance**0.5 + rounding

    def _reaches(self) -> dict[int, Vector]:
        """For each rung, the sum of all later gaps as a multiple of its own.

        The ratio of one gap to the last is taken as 1/2, for weak order 1, and moves
        towards what is seen as far as its noise allows. It is never put below 1/4.
        """
        ratio, reaches = np.full_like(self.gaps[1].mean, 0.5), {}
        for rung, gap in self.gaps.items():
            if above := self.gaps.get(rung + 1):
                clear = self._is_clear(rung)
                size = np.where(clear, abs(gap.mean), 1)
                seen = np.where(clear, np.minimum(abs(above.mean) / size, 1), 0.5)
                noise = (above.variance + seen**2 * gap.variance) / size**2
                gain = np.where(clear, 1 / (1 + noise / 0.15**2), 0.5)
                ratio = np.clip(ratio + gain * (seen - ratio), 0.25, 0.99)
            reaches[rung] = ratio / (1 - ratio)
        return reaches

    def _biases(self) -> list[tuple[int, Vector, Vector]]:
        """Each rung's bias and reach. The bias is the most that any gap points to."""
        reaches, gaps, biases = self._reaches(), self.gaps, []

        def surely(mean: Vector, variance: Vector) -> Vector:
            return abs(mean) - _CLEAR * variance**0.5

        for top, gap in gaps.items():
            # A gap whose noise is far above the tolerance says nothing yet.
            heeded = abs(gap.mean) / (1 + gap.variance / self.tolerance**2)
            signs = [reaches[top] * np.maximum(heeded, surely(gap.mean, gap.variance))]
            if below := gaps.get(top - 1):  # this gap may be passing through zero
                signs.append(surely(below.mean, below.variance) / 12)
            mean = variance = np.zeros_like(gap.mean)
            for rung in range(top + 1, len(gaps) + 1):
                later, weight = gaps[rung], 1 + np.minimum(reaches[rung], 1)
                signs.append(
                    surely(
                        mean + weight * later.mean,
                        variance + weight**2 * later.variance,
                    )
                )
                mean, variance = mean + later.mean, variance + later.variance
            biases.append((top, np.max(signs, axis=0), reaches[top]))
        return biases

    def _allowed(self, bias: Vector) -> Vector:
        """The variance at which an error with this bias is within tolerance 95% of the
        time. The quantile runs from the two-sided 1.96 to the one-sided 1.645."""
        room = 1 - bias / self.tolerance
        return (self.tolerance * room / (1.645 + 0.315 * room**7)) ** 2

    def _shortfall(
        self, base: int, top: int, bias: Vector, reach: Vector
    ) -> list[Run] | None:
        """The cheapest runs that would do, if variance fell as 1 / paths."""
        if not np.all(bias < self.tolerance):
            return None
        runs = [Run(i, i > base, 1) for i in range(base, top + 1)]
        variances = (x.cautious for x in self.terms(base, top))
        parts = dict(zip(runs, variances, strict=True))
        last = Run(top, True, 1)  # its noise is also noise in the estimated bias
        parts[last] = parts.get(last, 0) + reach**2 * self.gaps[top].cautious
        shares = np.array(list(parts.values())) / self._allowed(bias)
        if np.all(shares.sum(axis=0) <= 1):
            return []
        taken = np.array([self.taken(run) for run in parts])
        costs = np.array([self.cost(run) for run in parts])
        each = shares.max(axis=1) * taken
        wanted = np.sqrt(each / costs) * np.sqrt(each * costs).sum()
        if not np.isfinite(wanted).all():
            return None
        return [
            run._replace(paths=math.ceil(more))
            for run, more in zip(parts, wanted - taken, strict=True)
            if more > 0
        ]

    def _checks(self, chosen: Sum) -> list[Run]:
        """The runs that a sum within the tolerance needs before it is believed."""
        runs, base = [], self.values[chosen.base]
        if base.is_sparse:
            enough = int(_SPARSE_WORK / self.cost(Run(chosen.base, False, 1)))
            runs.append(Run(chosen.base, False, enough - base.paths))
        probe, above = Run(chosen.top + 1, True, 1), self.gaps[chosen.top + 1]
        work = sum(
            self.cost(Run(i, i > chosen.base, term.paths))
            for i, term in enumerate(self.terms(chosen.base, chosen.top), chosen.base)
        )
        sharp = above.paths * above.cautious.max() / (self.tolerance / 8) ** 2
        wanted = min(sharp, _PROBING * work / self.cost(probe))
        runs.append(probe._replace(paths=math.floor(wanted) - above.paths))
        return [run for run in runs if run.paths > 0]

    def _rounded(self, run: Run) -> Run:
        taken = self.taken(run)
        if self.values[0].together is None:  # Sobol points do best at powers of two
            return run._replace(paths=taken)
        paths = min(run.paths, _GROWTH * taken)
        if paths > taken / 8:  # stop short, since other runs may make up the rest
            paths *= 0.8
        paths = max(paths, taken / 32)
        return run._replace(paths=self.pilot * math.ceil(paths / self.pilot))
