"""An expectation to a tolerance: running the levels that it needs, within limits."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ... import _checks
from ..._compiler import inside_jit
from ..._printing import Label
from ..._progress import bar
from ..._warnings import warn_of
from ...engine.diagnostics import NOTHING_TO_REPORT, Report
from ...engine.grid import Grid
from ...engine.problem import Problem
from ...engine.times import Times, check_resolution
from ...models.base import AbstractModel
from ...models.per_path import per_path_arrays
from ..estimates import Estimate
from ..tails import doubts, sentences
from .coupled import Level, sample_level
from .levels import Hierarchy, Run, Sum
from .moments import RunningMoments

MAX_WORK = 1e10

# Paths at once: the fewest whose 32 batches give a variance, and enough to fill a CPU.
_PILOT, _WIDE = 2**11, 2**17
_LONG_RUN = 2**27  # path-steps, which repay the second or so of compiling for _WIDE
_ONE_CALL = 2**24  # path-steps, between which Ctrl-C and the progress bar get a turn
_MOST_PATHS = 2**31 - _WIDE
_FAILING = 2**12  # steps, beyond which failed paths are not blamed on too few
_SQUARABLE = 1e100  # in the payoff's unit, a tolerance beyond this is as good as any
_ROUNDING = 32  # the least tolerance, in units of the result's last place

_TRACED = (
    "tolerance chooses steps and paths from the values that it sees, so it cannot run "
    "under jax.jit, jax.grad or jax.vmap. Call it once outside, then pass the result's "
    "steps=result.steps and paths=result.paths in its place."
)


def sizes(paths: Any, steps: Any, tolerance: Any, *inputs: PyTree) -> dict[str, Any]:
    """The paths and steps for a `Problem`, after checking which of these were given."""
    if tolerance is None:
        if paths is None or steps is None:
            raise TypeError("Give both paths and steps, or else a tolerance")
        return {"paths": paths, "steps": steps}
    if _checks.is_traced(tolerance) or inside_jit():
        raise TypeError(_TRACED)
    _checks.positive("tolerance", tolerance)
    if np.ndim(tolerance):
        raise ValueError(
            "tolerance must be one number: scale the entries of the payoff to suit it"
        )
    if paths is not None:
        raise ValueError(
            "tolerance chooses the number of paths, so leave paths out; max_work "
            "limits the cost"
        )
    if per_path_arrays(inputs):
        raise ValueError("tolerance chooses the number of paths, which PerPath fixes")
    return {"paths": _PILOT, "steps": 1}


def to_tolerance(
    payoff: Callable,
    problem: Problem,
    model: AbstractModel,
    steps: int | None,
    tolerance: float,
    max_work: float,
) -> Estimate:
    """The mean of a staged payoff, for a problem that was made with `sizes`."""
    if _checks.is_traced((payoff, problem, max_work)):
        raise TypeError(_TRACED)
    _checks.scalar("max_work", max_work)
    _checks.require("max_work", max_work, lambda x: x > 0, "above 0")
    if steps is None:
        steps = _fewest_steps(model, problem.times)
    steps, tolerance = _checks.count("steps", steps, maximum=2**20), float(tolerance)
    search = _Search(payoff, problem, steps, tolerance)
    with bar(f"Estimating to within {tolerance:g}") as show:
        chosen, obstacle = search.run_levels(float(max_work), show)
    estimate, report = search.estimate(chosen, obstacle is None)
    warn_of(report.sentences(_PILOT, search.steps(chosen.top)))
    if obstacle:
        stderr, bias = search.hierarchy.variance(chosen).max() ** 0.5, chosen.bias.max()
        missed = (
            f"tolerance={tolerance:g} was not met: the standard error is "
            f"{stderr * search.unit:.2g} and the estimated bias "
            f"{bias * search.unit:.2g}. {obstacle}"
        )
        warn_of([missed])
    return estimate


def _fewest_steps(model: AbstractModel, times: Times) -> int:
    """Steps that suit the model and are about even, unless that takes many."""
    span = float(times.span)
    segments = np.diff(times.saved, prepend=0)
    even = span / segments[segments > 0].min(initial=span)
    return max(
        round(min(even, 16)), math.ceil(min(span / model.longest_step() / 2, 256))
    )


def _twins_may_pay(problem: Problem) -> bool:
    """Whether a step may miss an area between noises, which a twin would cancel.

    Sobol's steps must be drawn in order, so they have no twin.
    """
    scheme, y0 = problem.dynamics.scheme, problem.first_start
    if scheme.closed or scheme.needs_commuting or not problem.sampler.independent:
        return False
    return scheme.like.size > 1 and not scheme.fields.is_additive(problem.times.t0, y0)


@jax.jit
def _measured(times: Times, steps: Array) -> tuple[Array, Array]:
    """How many steps a grid has, and how many of its longest would fill the span."""
    grid = Grid.of(times, steps)
    lengths = jnp.diff(grid.edges) / jnp.maximum(jnp.diff(grid.reached), 1).astype(
        grid.edges.dtype
    )
    return grid.reached[-1], times.span / lengths.max()


class _Search:
    """The state of one search. Level 0 of its hierarchy has had `lowest` halvings.

    The hierarchy holds the payoff and the tolerance as multiples of `unit`.
    """

    hierarchy: Hierarchy

    def __init__(
        self, payoff: Callable, problem: Problem, steps: int, tolerance: float
    ) -> None:
        self.tolerance, self.dtype = tolerance, problem.times.span.dtype
        self.has_twins = _twins_may_pay(problem)
        self.payoff, self.problem, self.asked = payoff, problem, np.int32(steps)
        count, spanning = map(float, _measured(problem.times, self.asked))
        self.count, self.spanning = max(int(count), 1), spanning if count else 1
        self.lowest, self.spent, self.unit = 0, 0.0, 1.0
        self.reports: dict[int, Report] = {}

    def steps(self, level: int) -> int:
        """The `steps` whose length is that of the level's longest."""
        return math.ceil(self.spanning * 2 ** (self.lowest + level) * (1 - 1e-6))

    def run_levels(self, max_work: float, show: Callable) -> tuple[Sum, str | None]:
        """The best sum, and what keeps it from the tolerance if anything does."""
        eps = float(np.finfo(self.dtype).eps)
        tolerance = min(max(self.tolerance / self.unit, 1 / _SQUARABLE), _SQUARABLE)
        steps, independent = self.count << self.lowest, self.problem.sampler.independent
        self.hierarchy = hierarchy = Hierarchy(
            tolerance, steps, independent, _PILOT, eps, self.has_twins
        )
        while True:
            run, best = hierarchy.next_run()
            if best is not None:
                self._check_precision()
                if run is None:
                    return best, None
            assert run is not None
            ahead = max(best.work if best else math.inf, hierarchy.cost(run))
            if obstacle := self._obstacle(run, ahead, max_work):
                if best is None:
                    raise ValueError(f"There is no estimate yet. {obstacle}")
                return hierarchy.closest(), obstacle
            total = self.spent + ahead if ahead < math.inf else None
            for part, moments, report in self._parts(run):
                self.spent += hierarchy.cost(part)
                show(self.spent, total)
                if self._leaves_level(part, report) or self._rescales(moments[0]):
                    return self.run_levels(max_work, show)
                hierarchy.record(part, *moments)

    def _rescales(self, values: RunningMoments) -> bool:
        """Change `unit` if the first run's squares could leave the dtype's range.

        It is a power of two, so dividing by it is exact.
        """
        if self.hierarchy.values:
            return False
        size = abs(values.means).max(initial=0) * self.unit or min(self.tolerance, 1)
        reach = -np.finfo(self.dtype).minexp
        exponent = int(np.clip(np.log2(size), -reach, reach))
        if is_extreme := abs(exponent - math.log2(self.unit)) > reach / 4:
            self.unit, self.reports = 2.0**exponent, {}
        return is_extreme

    def _check_precision(self) -> None:
        tolerance, dtype = self.tolerance, self.dtype
        size = self.hierarchy.size() * self.unit
        if tolerance < (least := _ROUNDING * self.hierarchy.eps * size):
            raise ValueError(
                f"tolerance={tolerance:g} is below what {dtype} can resolve in a "
                f"result of size {size:.2g}, which is about {least:.1g}"
                + (": raise it, or work in float64" if dtype == np.float32 else "")
            )

    def _obstacle(self, run: Run, ahead: float, max_work: float) -> str | None:
        hierarchy, independent = self.hierarchy, self.problem.sampler.independent
        if hierarchy.is_stalled():
            return (
                "The errors do not shrink as the steps do, so the expectation may have "
                "no limit: check the payoff and the trackers, and the method's fitness."
            )
        sobol = ', or try sampler="sobol".' if independent else "."
        # Only independent paths say how many more would do.
        foreseen = independent and ahead < math.inf and self.spent > max_work / 1000
        if foreseen and ahead > 8 * max_work:
            return (
                f"It needs about {ahead:.1g} path-steps, and max_work is {max_work:g}: "
                "raise that or the tolerance" + sobol
            )
        if self.spent + hierarchy.cost(run) > max_work:
            return (
                f"Going on would pass max_work={max_work:g} path-steps: raise that or "
                "the tolerance" + sobol
            )
        if hierarchy.first(run) + run.paths > _MOST_PATHS:
            return "It needs more than 2³¹ paths: raise the tolerance" + sobol
        return None

    def _leaves_level(self, run: Run, report: Report) -> bool:
        """Note a run's faults. If shorter steps may cure them, start again higher."""
        halvings = self.lowest + run.level
        if self.steps(run.level) >= _FAILING:
            report.refuse_failures(run.paths)
        if report.failed or report.unstable:
            self.lowest = halvings + max(1, math.ceil(math.log2(max(report.excess, 1))))
            self.lowest = min(self.lowest, halvings + 4)
            self.reports = {}
            return True
        earlier = self.reports.get(run.level, NOTHING_TO_REPORT)
        self.reports[run.level] = Report(*np.add(earlier, report, dtype=np.int64))
        return False

    def _level(self, run: Run) -> Level:
        twinned = np.bool_(self.hierarchy.is_twinned(run)) if self.has_twins else None
        halvings, unit = np.int32(self.lowest + run.level), self.dtype.type(self.unit)
        return Level(self.asked, halvings, np.bool_(run.coupled), twinned, unit)

    def _parts(self, run: Run) -> Iterator[tuple[Run, list[RunningMoments], Report]]:
        """The run's moments and report, in calls of a fraction of a second."""
        problem, sampler = self.problem, self.problem.sampler
        first, each = (
            self.hierarchy.first(run),
            self.hierarchy.cost(run._replace(paths=1)),
        )
        if not first:
            check_resolution(
                problem.times,
                self.steps(run.level),
                lambda: problem.dynamics.depends_on_time(problem.first_start),
            )
        end = first + run.paths
        while first < end:
            long = each * run.paths >= _LONG_RUN and end - first >= _WIDE
            size = _WIDE if long else _PILOT
            count = min((end - first) // size, math.ceil(_ONE_CALL / each / size), 512)
            paths = count * size
            # Sobol's tables take time to make, so they come in a few lengths.
            total = 2**31 if sampler.independent else _longer_than(first + paths)
            blocks = dataclasses.replace(
                problem.blocks, first=np.uint32(first), paths=size, total=total
            )
            level = self._level(run)
            moments, report = jax.device_get(
                sample_level(self.payoff, problem.on(blocks), level, np.uint32(count))
            )
            means = moments.mean.astype(float)
            scatter = moments.squares.astype(float) / moments.size
            together = sampler.together if sampler.independent else None
            largest = np.moveaxis(moments.largest, 2, 0)
            columns = [
                RunningMoments(paths, means[:, i], scatter[:, i], together, each)
                for i, each in enumerate(largest)
            ]
            yield run._replace(paths=paths), columns, report
            first += paths

    def estimate(self, chosen: Sum, converged: bool) -> tuple[Estimate, Report]:
        """The result, and the faults that the sum does not correct for."""
        hierarchy, terms = self.hierarchy, self.hierarchy.terms(chosen.base, chosen.top)
        upper = [x for level, x in self.reports.items() if level >= chosen.top]
        report = Report(*np.sum(upper, axis=0))
        batches = np.sum([x.means for x in terms], axis=0) * self.unit
        shaped = _shaper(self.payoff, self.problem)
        levels = [(self.steps(i), x.paths) for i, x in enumerate(terms, chosen.base)]
        base, saved = terms[0], np.asarray(self.problem.times.saved)
        tails = doubts(base.mean, base.scatter, base.largest, saved, base.paths)
        warn_of(sentences([tails]))
        # Beside entries that are reached, one that is not is likely to be negligible.
        converged &= not (tails.heavy.any() or tails.unreached.all())
        return Estimate(
            value=shaped(batches.mean(axis=0)),
            stderr=shaped(hierarchy.variance(chosen) ** 0.5 * self.unit),
            batches=shaped(batches),
            unreliable=shaped((tails.heavy | tails.unreached) + report.unreliable),
            bias=shaped(chosen.bias * self.unit),
            converged=converged and not report.unreliable,
            steps=self.steps(chosen.top),
            paths=_PILOT
            * math.ceil(min(hierarchy.plain_paths(chosen), _MOST_PATHS) / _PILOT),
            levels=tuple(levels),
            work=int(self.spent),
            _method=Label(self.problem.dynamics.scheme.method),
        ), report


def _longer_than(paths: int) -> int:
    return next(2**bits for bits in (23, 27, 31) if paths <= 2**bits)


def _shaper(payoff: Callable, problem: Problem) -> Callable[[np.ndarray], PyTree]:
    """What gives the last axis of an array the structure of the payoff."""
    shapes = jax.eval_shape(_applied, payoff, problem.saved_shapes())
    leaves, structure = jax.tree.flatten(shapes)
    cuts = np.cumsum([leaf.size for leaf in leaves])[:-1]

    def shaped(x: np.ndarray) -> PyTree:
        return structure.unflatten(
            jnp.asarray(part.reshape(x.shape[:-1] + leaf.shape).astype(leaf.dtype))
            for part, leaf in zip(np.split(x, cuts, axis=-1), leaves, strict=True)
        )

    return shaped


def _applied(function: Callable, args: tuple) -> PyTree:
    return function(*args)
