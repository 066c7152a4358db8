"""An expectation to a tolerance: running what the ladder asks for, within limits."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ... import _checks
from ..._compiler import inside_jit
from ..._progress import bar
from ..._warnings import warn_of
from ...engine.blocks import Blocks
from ...engine.diagnostics import NO_DOUBTS, Doubts
from ...engine.grid import Grid
from ...engine.inputs import PerPath, first_start
from ...engine.problem import Batch
from ...engine.solve import Faults
from ...engine.times import Times, check_resolution
from ...models.base import AbstractModel
from ..estimates import Estimate, refuse_failures
from .coupled import Chunks, values_and_gaps
from .levels import Ladder, Run, Sum
from .moments import Tally

MAX_WORK = 1e10

_PILOT, _WIDE = 2**11, 2**17  # paths at once; the second needs its own compiling
_LONG_RUN, _ONE_CALL = 2**27, 2**24  # path-steps
_MOST_PATHS = 2**31 - _WIDE
_FAILING = 2**12  # steps, beyond which failed paths are not blamed on too few
_ROUNDING = 32  # the least tolerance, in units of the result's last place

_TRACED = (
    "tolerance chooses steps and paths from the values that it sees, so it cannot run "
    "under jax.jit, jax.grad or jax.vmap. Call it once outside, then pass the result's "
    "steps=result.steps and paths=result.paths in its place."
)


def sizes(paths: Any, steps: Any, tolerance: Any, y0: Any) -> dict[str, Any]:
    """The paths and steps for a `Batch`, after checking which of these were given."""
    if tolerance is None:
        if paths is None or steps is None:
            raise TypeError("Give both paths and steps, or else a tolerance")
        return {"paths": paths, "steps": steps}
    if _checks.is_traced((tolerance, y0)) or inside_jit():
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
    if isinstance(y0, PerPath):
        raise ValueError("tolerance chooses the number of paths, which PerPath fixes")
    return {"paths": _PILOT, "steps": 1}


def to_tolerance(
    payoff: Callable,
    batch: Batch,
    model: AbstractModel,
    steps: int | None,
    tolerance: float,
    max_work: float,
) -> Estimate:
    """The mean of a staged payoff, for a batch that was made with `sizes`."""
    if _checks.is_traced((payoff, batch, max_work)):
        raise TypeError(_TRACED)
    _checks.scalar("max_work", max_work)
    _checks.require("max_work", max_work, lambda x: x > 0, "above 0")
    if steps is None:
        steps = _fewest_steps(model, batch.times)
    search = _Search(payoff, batch, _checks.count("steps", steps, maximum=2**20))
    with bar(f"Estimating to within {float(tolerance):g}") as show:
        chosen, obstacle = search.climb(float(tolerance), float(max_work), show)
    estimate, doubts = search.estimate(chosen, obstacle is None)
    warn_of(doubts.sentences(search.steps(chosen.top)))
    if obstacle:
        stderr = math.sqrt(search.ladder.variance(chosen).max())
        missed = (
            f"tolerance={float(tolerance):g} was not met: the standard error is "
            f"{stderr:.2g} and the estimated bias {chosen.bias.max():.2g}. {obstacle}"
        )
        warn_of([missed])
    return estimate


def _fewest_steps(model: AbstractModel, times: Times) -> int:
    """Steps that suit the model and are about even, unless that takes many."""
    span = float(times.span)
    stretches = np.diff(times.saved, prepend=0)
    even = span / stretches[stretches > 0].min(initial=span)
    return max(
        round(min(even, 16)), math.ceil(min(span / model.longest_step() / 2, 256))
    )


@jax.jit
def _measured(times: Times, steps: Array) -> tuple[Array, Array]:
    """How many steps a grid has, and how many of its longest would fill the span."""
    grid = Grid(times, steps)
    lengths = jnp.diff(grid.edges) / jnp.maximum(jnp.diff(grid.reached), 1).astype(
        grid.edges.dtype
    )
    return grid.reached[-1], times.span / lengths.max()


class _Search:
    """The state of one search. Rung 0 of its ladder has had `lowest` halvings."""

    ladder: Ladder

    def __init__(self, payoff: Callable, batch: Batch, steps: int) -> None:
        self.payoff, self.batch, self.asked = payoff, batch, np.int32(steps)
        count, spanning = map(float, _measured(batch.times, self.asked))
        self.count, self.spanning = max(int(count), 1), spanning if count else 1
        self.lowest, self.spent = 0, 0.0
        self.doubts: dict[int, Doubts] = {}

    def steps(self, rung: int) -> int:
        """The `steps` whose length is that of the rung's longest."""
        return math.ceil(self.spanning * 2 ** (self.lowest + rung) * (1 - 1e-6))

    def climb(
        self, tolerance: float, max_work: float, show: Callable
    ) -> tuple[Sum, str | None]:
        """The best sum, and what keeps it from the tolerance if anything does."""
        eps = float(np.finfo(self.batch.times.span.dtype).eps)
        steps, independent = self.count << self.lowest, self.batch.sampler.independent
        self.ladder = ladder = Ladder(tolerance, steps, independent, _PILOT, eps)
        while True:
            run, best = ladder.next_run()
            if best is not None:
                self._check_precision()
                if run is None:
                    return best, None
            assert run is not None
            ahead = max(best.work if best else math.inf, ladder.cost(run))
            if obstacle := self._obstacle(run, ahead, max_work):
                if best is None:
                    raise ValueError(f"There is no estimate yet. {obstacle}")
                return ladder.closest(), obstacle
            total = self.spent + ahead if ahead < math.inf else None
            for part, tallies, faults in self._parts(run):
                self.spent += ladder.cost(part)
                show(self.spent, total)
                if self._leaves_rung(part, faults):
                    return self.climb(tolerance, max_work, show)
                ladder.record(part, *tallies)

    def _check_precision(self) -> None:
        ladder, dtype = self.ladder, self.batch.times.span.dtype
        if ladder.tolerance < (least := _ROUNDING * ladder.eps * ladder.size()):
            raise ValueError(
                f"tolerance={ladder.tolerance:g} is below what {dtype} can resolve in "
                f"a result of size {ladder.size():.2g}, which is about {least:.1g}"
                + (": raise it, or work in float64" if dtype == np.float32 else "")
            )

    def _obstacle(self, run: Run, ahead: float, max_work: float) -> str | None:
        ladder, independent = self.ladder, self.batch.sampler.independent
        if ladder.is_stalled():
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
        if self.spent + ladder.cost(run) > max_work:
            return (
                f"Going on would pass max_work={max_work:g} path-steps: raise that or "
                "the tolerance" + sobol
            )
        if ladder.first(run) + run.paths > _MOST_PATHS:
            return "It needs more than 2³¹ paths: raise the tolerance" + sobol
        return None

    def _leaves_rung(self, run: Run, faults: Faults) -> bool:
        """Note a run's faults. If shorter steps may cure them, move the ladder up."""
        halvings, (failed, doubts) = self.lowest + run.rung, faults
        if failed and self.steps(run.rung) >= _FAILING:
            refuse_failures(failed, run.paths)
        if failed or doubts.unstable:
            self.lowest = halvings + max(1, math.ceil(math.log2(max(doubts.excess, 1))))
            self.lowest = min(self.lowest, halvings + 4)
            self.doubts = {}
            return True
        earlier = self.doubts.get(run.rung, NO_DOUBTS)
        self.doubts[run.rung] = Doubts(*np.add(earlier, doubts, dtype=np.int64))
        return False

    def _parts(self, run: Run) -> Iterator[tuple[Run, list[Tally], Faults]]:
        """The run's tallies and faults, in calls of a fraction of a second."""
        batch, sampler = self.batch, self.batch.sampler
        first, each = self.ladder.first(run), self.ladder.cost(run._replace(paths=1))
        if not first:
            t0, y0 = batch.times.t0, first_start(batch.y0)
            check_resolution(
                batch.times,
                self.steps(run.rung),
                lambda: batch.tracking.is_timed(batch.scheme, t0, y0),
            )
        end = first + run.paths
        while first < end:
            long = each * run.paths >= _LONG_RUN and end - first >= _WIDE
            size = _WIDE if long else _PILOT
            count = min((end - first) // size, math.ceil(_ONE_CALL / each / size), 512)
            paths, halvings = count * size, np.int32(self.lowest + run.rung)
            chunks = Chunks(
                self.asked,
                halvings,
                np.bool_(run.coupled),
                np.uint32(first),
                np.uint32(count),
            )
            # Sobol's tables take time to make, so they come in a few lengths.
            most = 0 if sampler.independent else _longer_than(first + paths)
            moments, faults = jax.device_get(
                values_and_gaps(self.payoff, _resized(batch, size), chunks, most)
            )
            means = moments.mean.astype(float)
            scatter = moments.squares.astype(float) / moments.size
            together = sampler.together if sampler.independent else None
            tallies = [
                Tally(paths, means[:, i], scatter[:, i], together) for i in range(3)
            ]
            yield run._replace(paths=paths), tallies, faults
            first += paths

    def estimate(self, chosen: Sum, converged: bool) -> tuple[Estimate, Doubts]:
        """The result, and the doubts that the sum does not correct for."""
        ladder, terms = self.ladder, self.ladder.terms(chosen.base, chosen.top)
        upper = [x for rung, x in self.doubts.items() if rung >= chosen.top]
        doubts = Doubts(*np.sum(upper, axis=0))
        batches = np.sum([x.means for x in terms], axis=0)
        shaped = _shaper(self.payoff, self.batch)
        levels = [(self.steps(i), x.paths) for i, x in enumerate(terms, chosen.base)]
        return Estimate(
            value=shaped(batches.mean(axis=0)),
            stderr=shaped(ladder.variance(chosen) ** 0.5),
            batches=shaped(batches),
            unreliable=shaped(np.full_like(chosen.bias, doubts.unreliable)),
            bias=shaped(chosen.bias),
            converged=converged and not doubts.unreliable,
            steps=self.steps(chosen.top),
            paths=_PILOT
            * math.ceil(min(ladder.plain_paths(chosen), _MOST_PATHS) / _PILOT),
            levels=tuple(levels),
            work=int(self.spent),
        ), doubts


def _longer_than(paths: int) -> int:
    return next(2**bits for bits in (23, 27, 31) if paths <= 2**bits) - 1


def _resized(batch: Batch, paths: int) -> Batch:
    old = batch.blocks
    if paths == old.paths:
        return batch
    blocks = Blocks(paths, old.work, old.block_size, old.mesh, old.platform)
    return eqx.tree_at(lambda batch: batch.blocks, batch, blocks)


def _shaper(payoff: Callable, batch: Batch) -> Callable[[np.ndarray], PyTree]:
    """What gives the last axis of an array the structure of the payoff."""
    shapes = jax.eval_shape(_applied, payoff, batch.saved_shapes())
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
