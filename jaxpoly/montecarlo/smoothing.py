"""The mean of a payoff that jumps or has kinks, with the right derivatives.

Values come from the payoff as it is. Only when a derivative is taken is it softened,
as `_compiler/switches.py` describes, with windows from a pilot run. A user's tracker
counts as part of the payoff: if its update jumps, it is run again on the saved steps.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._compiler import (
    LONGEST_UNROLLED,
    Switches,
    by_structure,
    compiled,
    debugging,
    from_order,
    warn_if_differentiated,
    without_checks,
)
from .._trees import repeat, replaced
from ..engine.blocks import Block
from ..engine.diagnostics import Report
from ..engine.plan import Plan
from ..engine.problem import Problem
from ..engine.replay import replayed
from ..engine.samplers import Random
from ..engine.solution import Solution, solve, solve_with_history
from .bandwidth import PILOT_AXIS, Measured, Replayed
from .estimates import Estimate, Sample, average, average_now

_PILOT = 1024  # paths, which give a spread to about 3%
_ORDERS = {1: "derivative", 2: "second derivative", 3: "third derivative"}
_UNHANDLED = (
    "The {} of this expectation may be wrong: its payoff or a tracker has {}, for "
    "which jaxpoly has no rule at that order. Take a difference with the same key in "
    "its place, or pass smoothing=0 to accept the pathwise derivative."
)


class _Roughness(NamedTuple):
    """What a payoff and its trackers hold.

    Attributes:
        order: The lowest order of derivative that softening changes, or 0 for none.
        replays: Whether a tracker's update jumps.
        limits: What to warn of, by the order of derivative.
    """

    order: int
    replays: bool
    limits: tuple[tuple[int, str], ...]


def sample_payoffs(block: Block, problem: Problem, payoff: Callable) -> Sample:
    solution = solve(problem, block)
    values = jax.vmap(payoff)(solution.ys, solution.tracked)
    return Sample(values, solution.failed, solution.report, solution.weight)


def smoothed_average(
    problem: Problem, payoff: Callable, smoothing: float
) -> tuple[Estimate, Report]:
    """`average` of a staged payoff, for inputs that may be being differentiated."""
    rough = roughness_of(problem, payoff)
    problem, payoff = warn_if_differentiated((problem, payoff), rough.limits)
    if not rough.order:
        return average(sample_payoffs, problem, payoff)
    estimate, report = _average(problem, payoff, np.float32(smoothing), _Static(rough))
    report.refuse_failures(problem.blocks.total)
    return estimate, report


class _Static(eqx.Module):
    rough: _Roughness = eqx.field(static=True)


@by_structure
def roughness_of(problem: Problem, payoff: Callable) -> _Roughness:
    def examine(problem: Problem, payoff: Callable) -> _Static:
        dynamics, y0 = problem.dynamics, problem.first_start
        outer = _switches((payoff, dynamics, None), _path_like(problem))
        inner = Switches(
            lambda _, x: without_checks(dynamics.user_updates)(x),
            None,
            dynamics.user_inputs(y0),
        )
        unhandled = inner.unhandled | outer.unhandled
        if inner.jumps or inner.kinks:
            unhandled["a jump or a kink in a tracker's update"] = 2
        short = problem.steps + problem.times.stops - 1 <= LONGEST_UNROLLED
        if inner.jumps and not short:
            unhandled[
                f"a jump in a tracker's update, on over {LONGEST_UNROLLED} steps"
            ] = 1
        replays = inner.jumps and short
        order = 1 if outer.jumps or replays else 2 * outer.kinks
        limits = (
            (n, _UNHANDLED.format(_ORDERS[n], what)) for what, n in unhandled.items()
        )
        return _Static(_Roughness(order, replays, tuple(limits)))

    return eqx.filter_eval_shape(examine, problem, payoff).rough


@compiled
def _average(
    problem: Problem, payoff: Callable, smoothing: Any, static: _Static
) -> tuple[Estimate, Report]:
    if debugging():  # the payoff is not staged then, and may close over a tracer
        rough = static.rough._replace(order=1)
        return _softened(problem, payoff, smoothing, rough)(problem, payoff)
    return _exact_in_value(problem, payoff, smoothing, rough=static.rough)


@eqx.filter_custom_jvp
def _exact_in_value(
    problem: Problem, payoff: Callable, smoothing: Array, *, rough: _Roughness
) -> tuple[Estimate, Report]:
    return average_now(sample_payoffs, problem, payoff)


@_exact_in_value.def_jvp
def _softened_in_slope(primals: tuple, tangents: tuple, *, rough: _Roughness) -> tuple:
    problem, payoff, smoothing = primals
    softened = _softened(problem, payoff, smoothing, rough)
    return eqx.filter_jvp(softened, (problem, payoff), tangents[:2])


def _softened(
    problem: Problem, payoff: Callable, smoothing: Array, rough: _Roughness
) -> Callable[[Problem, Callable], tuple[Estimate, Report]]:
    """The softened payoff's average, with the windows that suit this problem."""
    # Kinks alone change no first derivative, so their pilot waits for a second one.
    pilot = functools.partial(_pilot, replays=rough.replays)
    choices = from_order(rough.order - 1, pilot, _no_pilot, problem, payoff, smoothing)
    sample = functools.partial(_sample_softened, replays=rough.replays)
    return lambda problem, payoff: average_now(sample, problem, payoff, choices)


def _sample_softened(
    block: Block, problem: Problem, payoff: Callable, choices: list, *, replays: bool
) -> Sample:
    shared, paths, solution = _solved(block, problem, payoff, replays)

    def one_path(path: PyTree) -> tuple[PyTree, Array]:
        soft = _switches(shared, path).softened(Replayed(choices), shared, path)
        # The payoff as written keeps its guards, and its NaN in a branch that is taken.
        written = jax.tree.leaves(_functional(shared, path))
        return soft, ~jnp.stack([jnp.isfinite(x).all() for x in written]).all()

    values, broken = jax.vmap(one_path)(paths)
    return Sample(values, solution.failed | broken, solution.report, solution.weight)


def _pilot(
    problem: Problem, payoff: Callable, smoothing: Array, *, replays: bool
) -> list:
    """The windows, from paths across the problem, whatever its blocks and devices."""
    total = problem.blocks.total
    count = min(_PILOT, max(total, 128))
    index = jnp.asarray(np.arange(count) * max(total, count) // count, jnp.uint32)
    block = Block(index, jnp.ones(count, bool), total, Plan(count))
    shared, paths, _ = _solved(
        block, replaced(problem, sampler=Random), payoff, replays
    )
    return _measured(shared, paths, total, smoothing)


def _no_pilot(problem: Problem, payoff: Callable, smoothing: Array) -> list:
    """Windows that hold no path."""
    paths = jax.tree.map(
        lambda x: jnp.zeros((2, *x.shape), x.dtype), _path_like(problem)
    )
    shared = payoff, problem.dynamics, None
    shapes = eqx.filter_eval_shape(_measured, shared, paths, 1, smoothing)
    return jax.tree.map(jnp.zeros_like, shapes)


def _measured(shared: PyTree, paths: PyTree, total: int, smoothing: Array) -> list:
    def one_path(path: PyTree) -> list:
        bandwidth = Measured(total, smoothing)
        _switches(shared, path).softened(bandwidth, shared, path)
        return jax.tree.map(jnp.asarray, bandwidth.choices)

    return jax.vmap(one_path, out_axes=None, axis_name=PILOT_AXIS)(paths)


def _solved(
    block: Block, problem: Problem, payoff: Callable, replays: bool
) -> tuple[PyTree, PyTree, Solution]:
    """The two arguments of `_functional` for a block, and its solution."""
    if replays:
        solution, schedule, history = solve_with_history(problem, block)
    else:
        solution, schedule, history = solve(problem, block), None, None
    paths = solution.ys, solution.carried, problem.inputs(block)[1], history
    return (payoff, problem.dynamics, schedule), paths, solution


def _switches(shared: PyTree, path: PyTree) -> Switches:
    """Softening takes branches that the path does not, where a guard must not fire."""

    def unchecked(shared: PyTree, path: PyTree) -> PyTree:
        return without_checks(functools.partial(_functional, shared))(path)

    return Switches(unchecked, shared, path, wide=True)


def _functional(shared: PyTree, path: PyTree) -> PyTree:
    """The payoff, from what one path carried at the saved times, or at every step."""
    (payoff, dynamics, schedule), (ys, carried, own, history) = shared, path
    dynamics = dynamics.of_path(own)
    if history is not None:
        carried = replayed(dynamics, carried, schedule, history)
    return payoff(ys, jax.vmap(lambda _, x: dynamics.tracking.value(x))(ys, carried))


def _path_like(problem: Problem) -> PyTree:
    """An example of `_functional`'s second argument, with no history."""
    start = problem.dynamics.start(problem.first_start)
    ys, carried = repeat(start[:2], len(problem.times.saved))
    return ys, carried, [x[0] for x in problem.own], None
