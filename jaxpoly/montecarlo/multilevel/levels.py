"""Multilevel Monte Carlo: which solves to run next, to stay within a tolerance.

Level l has 2^l times the steps of level 0. Its level difference is the mean of its
payoff less that of the level below, on the same Brownian path. The estimate is the mean
on a base level plus the differences up to a top one (Giles, "Multilevel Monte Carlo
path simulation", 2008), and its bias is the sum of all the differences beyond. Base and
top are chosen to need the least work, and may be the same level.

All here is NumPy, and the payoff is a vector: each entry must meet the tolerance.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .bias import Differences
from .moments import RunningMoments, Vector

_FEWEST_LEVELS = 4  # three differences: two for a ratio, and one to test it
_GROWTH = 3  # paths grow by at most this multiple of themselves before the next look
_SETTLED = 2**11  # steps, by which differences that are going to shrink have begun to
_SOBOL_RATE = 1.75  # about the power of the paths at which Sobol's variance falls
_PROBING = 1 / 10  # of the work, spent on the level above the top to test the bias
_SPARSE_WORK = 2**21  # path-steps, before a payoff that seldom varies is believed


class Run(NamedTuple):
    """More paths for a level: alone, or coupled to the level below."""

    level: int
    coupled: bool
    paths: int


class Sum(NamedTuple):
    """A choice of base and top, its estimated bias, and how far from done it is.

    Attributes:
        shortfall: The runs to choose from next; none if it is within the tolerance.
        work: What it would cost to finish; infinite if the bias alone is too large.
    """

    base: int
    top: int
    bias: Vector
    shortfall: list[Run]
    work: float


@dataclasses.dataclass
class Hierarchy:
    """What has been measured so far.

    Attributes:
        steps: The steps on level 0.
        independent: Whether the paths are, unlike Sobol's.
        pilot: The paths of a level's first run. Every run is a multiple of it.
        eps: The precision of the solves.
        has_twins: Whether a coupled path may be averaged with its antithetic twin.
        spent: The path-steps so far.
        values: The payoff on each level.
        differences: The difference on each level but the first.
        shared: For each difference, twice its covariance with the payoff on the level
            below, summed over the paths that both hold.
        single: For each level that has had twins, its difference without them.
    """

    tolerance: float
    steps: int
    independent: bool
    pilot: int
    eps: float
    has_twins: bool = False
    spent: float = 0
    values: dict[int, RunningMoments] = dataclasses.field(default_factory=dict)
    differences: dict[int, RunningMoments] = dataclasses.field(default_factory=dict)
    shared: dict[int, Vector] = dataclasses.field(default_factory=dict)
    single: dict[int, RunningMoments] = dataclasses.field(default_factory=dict)
    _untwinned: set[int] = dataclasses.field(default_factory=set)

    def is_twinned(self, run: Run) -> bool:
        """A level has twins from the start, and for as long as they pay."""
        return self.has_twins and run.coupled and run.level not in self._untwinned

    def cost(self, run: Run) -> float:
        """In path-steps."""
        solves = 3 if self.is_twinned(run) else 1.5 if run.coupled else 1
        return run.paths * self.steps * 2**run.level * solves

    def taken(self, run: Run) -> int:
        """How many such paths have been run."""
        sample = (self.differences if run.coupled else self.values).get(run.level)
        return sample.paths if sample else 0

    def first(self, run: Run) -> int:
        """The number of its first path.

        A coupled run on new paths adds to the level's values too. But Sobol points are
        even only from the start, so it repeats those that the level has run alone.
        """
        return self.taken(run._replace(coupled=False) if self.independent else run)

    def record(
        self,
        run: Run,
        values: RunningMoments,
        differences: RunningMoments,
        coarse: RunningMoments,
        single: RunningMoments | None = None,
    ) -> None:
        """Add a run. Its coarse solves, if independent, serve the level below too."""

        def add(moments: dict[int, RunningMoments], new: RunningMoments) -> None:
            old = moments.get(run.level)
            moments[run.level] = old + new if old else new

        self.spent += self.cost(run)
        if self.first(run) == self.taken(run._replace(coupled=False)):
            add(self.values, values)
        if run.coupled:
            add(self.differences, differences)
        if single and self.is_twinned(run):
            add(self.single, single)
            # A twin doubles the cost, so it must more than halve the variance.
            alone, twinned = self.single[run.level], self.differences[run.level]
            if alone.variance.max() <= 2 * twinned.variance.max():
                self._untwinned.add(run.level)
        if run.coupled and self.independent:
            self.values[run.level - 1] += coarse
            cross = run.paths**2 * (
                values.variance - coarse.variance - differences.variance
            )
            self.shared[run.level] = self.shared.get(run.level, 0) + cross

    def terms(self, base: int, top: int) -> list[RunningMoments]:
        """The samples whose means add up to the estimate."""
        return [self.values[base], *(self.differences[i + 1] for i in range(base, top))]

    def next_run(self) -> tuple[Run | None, Sum | None]:
        """What to run now, or None if done, and the sum that this is working on."""
        levels = len(self.values)
        higher = Run(levels, levels > 0, self.pilot)
        if levels < _FEWEST_LEVELS:
            return higher, None
        best = min(self.sums(), key=lambda each: (each.work, self._error(each)))
        # A top needs a level above it, but that can wait until it is cheap or all else
        # is done: early differences are mostly noise, and the choice may come down.
        due = not best.shortfall or self.cost(higher) <= _PROBING * self.spent
        if (best.top == levels - 1 and due) or best.work == math.inf:
            return higher, best
        runs = best.shortfall or self._checks(best)
        if not runs:
            return None, best
        run = max(runs, key=lambda run: run.paths / self.taken(run))
        return self._rounded(run), best

    def sums(self) -> Iterator[Sum]:
        """Every choice of base and top."""
        bases = self._bases()
        for top, bias in self._differences().biases():
            probe = Run(top + 1, True, 0 if top + 1 in self.differences else self.pilot)
            for base in (level for level in bases if level <= top):
                # Give a noisy difference the benefit of the doubt, and measure it.
                runs = self._shortfall(base, top, bias.hoped, bias.tail)
                if runs == []:
                    runs = self._shortfall(base, top, bias.size, bias.tail)
                work = math.inf if runs is None else sum(map(self.cost, [*runs, probe]))
                if runs and not bias.known:
                    runs = [x for x in runs if x[:2] == (top, True)] or runs
                yield Sum(base, top, bias.size, runs or [], work)

    def closest(self) -> Sum:
        """The sum with the least error as things stand."""
        return min(self.sums(), key=self._error)

    def variance(self, chosen: Sum) -> Vector:
        apart = sum(x.variance for x in self.terms(chosen.base, chosen.top))
        return apart + self._overlap(chosen.base, chosen.top)

    def plain_paths(self, chosen: Sum) -> float:
        """The paths that the top level would need alone."""
        base, top = self.values[chosen.base], self.values[chosen.top]
        allowed = self._allowed(np.minimum(chosen.bias, self.tolerance / 2))
        if not self.independent:  # Sobol points gain more, the more there are
            each = sum(
                x.cautious * x.paths for x in self.terms(chosen.base, chosen.top)
            )
            return 2 ** math.ceil(math.log2(max(np.max(each / allowed), base.paths)))
        each = np.maximum(base.cautious * base.paths, top.cautious * top.paths)
        return max(np.max(each / allowed), self.pilot)

    def size(self) -> float:
        """A typical magnitude of the payoff, on the level where it is least."""
        return min(np.median(abs(x.means), axis=0).max() for x in self.values.values())

    def is_stalled(self) -> bool:
        """Whether the differences do not shrink, at steps so short that they should."""
        settled = (
            len(self.differences)
            and self.steps * 2 ** len(self.differences) >= _SETTLED
        )
        return bool(settled) and self._differences().are_stalled()

    def _bases(self) -> list[int]:
        """The levels, less those that look cheap because they missed rare paths."""
        fullest = max(self.values.values(), key=lambda sample: sample.paths)
        return [
            level
            for level, sample in self.values.items()
            if sample is fullest or not np.any(sample.sparse & fullest.varies)
        ]

    def _overlap(self, base: int, top: int) -> Vector:
        """The variance that a sum gains, if any, from paths in its first two terms."""
        if base == top or not self.independent:
            return np.zeros_like(self.values[base].mean)
        pairs = self.values[base].paths * self.differences[base + 1].paths
        return np.maximum(self.shared[base + 1], 0) / pairs

    def _error(self, chosen: Sum) -> float:
        return np.max(chosen.bias + 2 * self.variance(chosen) ** 0.5)

    def _differences(self) -> Differences:
        rounding = 16 * self.eps * abs(self.values[len(self.differences)].mean)
        return Differences(self.differences, rounding, self.tolerance)

    def _allowed(self, bias: Vector) -> Vector:
        """The variance at which an error with this bias is within tolerance.

        It aims at 96% of the time, since the variance and the bias are estimates. The
        quantile runs from the two-sided 2.054 to the one-sided 1.751. A bias is an
        extrapolation, so a large one gets a margin.
        """
        share = bias / self.tolerance
        room = 1 - share - 2 * share**3
        return (self.tolerance * room / (1.751 + 0.303 * room**7)) ** 2

    def _shortfall(
        self, base: int, top: int, bias: Vector, tail: Vector
    ) -> list[Run] | None:
        """The cheapest runs that would do, unless the bias takes over half the room."""
        if not np.all(bias <= self.tolerance / 2):
            return None
        runs = [Run(i, i > base, 1) for i in range(base, top + 1)]
        variances = (x.cautious for x in self.terms(base, top))
        parts = dict(zip(runs, variances, strict=True))
        parts[runs[0]] = parts[runs[0]] + self._overlap(base, top)
        last = Run(top, True, 1)  # its noise is also noise in the estimated bias
        parts[last] = parts.get(last, 0) + tail**2 * self.differences[top].cautious
        shares = np.array(list(parts.values())) / self._allowed(bias)
        if np.all(shares.sum(axis=0) <= 1):
            return []
        taken = np.array([self.taken(run) for run in parts])
        costs = np.array([self.cost(run) for run in parts])
        doubles = self.independent and base == top  # coupled paths then serve twice
        costs[-1] -= costs[0] if doubles else 0
        rate = 1 if self.independent else _SOBOL_RATE
        # Each share falls as 1 / paths^rate. Bring their sum to 1 at the least cost.
        each = shares.max(axis=1) * taken.astype(float) ** rate
        wanted = (each / costs) ** (1 / (1 + rate))
        wanted *= np.sum(costs * wanted) ** (1 / rate)
        if not np.isfinite(wanted).all():
            return None
        more = np.maximum(wanted - taken, 0)
        more[0] -= more[-1] if doubles else 0
        pairs = zip(parts, map(math.ceil, more), strict=True)
        return [run._replace(paths=paths) for run, paths in pairs if paths > 0]

    def _checks(self, chosen: Sum) -> list[Run]:
        """The runs that a sum within the tolerance needs before it is believed."""
        runs, base = [], self.values[chosen.base]
        sparse = [Run(chosen.base, False, 1)] if base.sparse.any() else []
        for level in range(min(chosen.base + 1, chosen.top), chosen.top + 1):
            if np.any(self.differences[level].sparse & base.varies):
                sparse.append(Run(level, True, 1))
        for run in sparse:
            enough = int(_SPARSE_WORK / self.cost(run))
            runs.append(run._replace(paths=enough - self.taken(run)))
        probe, above = Run(chosen.top + 1, True, 1), self.differences[chosen.top + 1]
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
        if not self.independent:  # Sobol points do best at powers of two
            return run._replace(paths=taken)
        paths = min(run.paths, _GROWTH * taken)
        if paths > taken / 8:  # stop short, since other runs may make up the rest
            paths *= 0.8
        paths = max(paths, taken / 32)
        return run._replace(paths=self.pilot * math.ceil(paths / self.pilot))
