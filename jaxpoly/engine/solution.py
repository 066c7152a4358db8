"""Solving a block of paths: the loop's parts put together, and its outcome checked."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._trees import nan_unless, repeat
from ..solvers.fields import State
from . import rounding
from .blocks import Block
from .coupled import Coupled, Twin
from .diagnostics import Probes, Report, examine, probe_count, probe_times
from .grid import Grid
from .jumping import Jumping, with_jump_faults
from .loop import Loop
from .noise import Noise, noise_like
from .plan import Plan
from .problem import Problem
from .repeated_times import with_repeated_times
from .replay import History, Schedule
from .samplers import Given
from .step import Carry, Dynamics
from .steppers import AbstractStepper, Recording, Stepper
from .times import Times


class Solution(NamedTuple):
    """A block's paths. `ys` and `tracked` have leaves of shape (block, saves, ...).

    Attributes:
        carried: What the trackers carried, from which `tracked` comes.
        failed: Which paths overflowed, left the fields' domain, or tracked a NaN.
        report: What the probes found. It does not count the failures yet.
        weight: Each path's likelihood ratio, if the model jumps. It is 1, and a mean
            must be weighted by it to have the right derivatives.
    """

    ys: State
    tracked: PyTree
    carried: PyTree
    failed: Bool[Array, " block"]
    report: Report
    weight: Float[Array, " block"] | None


def solve(problem: Problem, block: Block) -> Solution:
    """Step a block of the problem's paths."""
    if problem.times.traced:  # so there may be a derivative in them
        saved, probes = with_repeated_times(_run, problem, block)
    else:
        saved, probes = _run(problem, block)
    return _checked(problem, block, saved, probes)


def _run(problem: Problem, block: Block) -> tuple[Carry, Probes | None]:
    dynamics, grid = problem.dynamics, Grid.of(problem.times, problem.steps)
    scheme, h = dynamics.scheme, problem.times.span
    plan = block.plan.for_step(
        problem.steps if grid.exact else 0,
        scheme.advance,
        *(h, h, problem.first_start, scheme.areas(h)),
    )
    loop = Loop(grid, plan)
    stepper = _stepper(problem, block, dynamics, dynamics.noise, loop.masks)
    return _driven(problem, block, loop, stepper, dynamics.noise)


def _driven(
    problem: Problem,
    block: Block,
    loop: Loop,
    stepper: AbstractStepper,
    like: Noise,
    twin: Array | None = None,
) -> tuple[PyTree, Probes | None]:
    """The loop's run on the problem's sampler, with probes of the first `Carry`."""
    source = problem.sampler.of(problem.key, block.index, like, loop.grid, block.total)
    source = source if twin is None else Twin(source, twin)
    count = probe_count(problem.dynamics.scheme, len(block.index))
    if rounding.is_long(problem):
        count = max(count, rounding.PROBES)
    saved, probes = loop.run(source, stepper, count)
    if probes and not isinstance(probes.carry, Carry):
        probes = probes._replace(carry=probes.carry[0])
    return saved, probes


def _stepper(
    problem: Problem, block: Block, dynamics: Dynamics, like: Noise, masks: bool = False
) -> AbstractStepper:
    vectorised = functools.partial(
        Stepper, dynamics, *problem.inputs(block), masks=masks
    )
    if dynamics.jumps is None:
        return vectorised(like)
    return Jumping(vectorised, dynamics, like, problem.key, block.index)


def solve_with_history(
    problem: Problem, block: Block
) -> tuple[Solution, Schedule, History]:
    """`solve`, with the state and the noise of every step, to run trackers on again."""
    dynamics, grid = problem.dynamics, Grid.of(problem.times, problem.steps)
    loop, like = Loop(grid, Plan(block.plan.block), every_step=True), dynamics.noise
    stepper = _stepper(problem, block, dynamics, like, loop.masks)
    recording = Recording(stepper, _silence(like, block))
    (carries, noise), probes = _driven(problem, block, loop, recording, like)
    steps = jax.vmap(lambda k: grid.group(k, 1))(
        jnp.arange(grid.bound, dtype=jnp.int32)
    )
    live = None if grid.exact else steps.live > 0
    schedule = Schedule(steps.t, steps.h, live, grid.reached[grid.saved])
    history = History(carries, jax.tree.map(lambda x: x[:, 1:], noise))
    saved = jax.tree.map(lambda x: x[:, schedule.saved], carries)
    return _checked(problem, block, saved, probes), schedule, history


def _silence(like: Noise, block: Block) -> Noise:
    return jax.tree.map(
        lambda x: jnp.zeros((*x.shape, len(block.index)), x.dtype), like
    )


def solve_coupled(
    problem: Problem,
    block: Block,
    grid: Grid,
    coarse: list[Dynamics | None],
    ratio: Any,
    active: Any = True,
    twin: Array | None = None,
) -> list[Solution]:
    """The problem's solution on `grid`, then those with `ratio` times fewer steps.

    The coarse ones have their own dynamics, or None for the problem's. They stay at
    their starts unless `active`. The grid's steps are traced, so that one program
    serves any number of them, and there is no reverse mode. If `twin` is true, they
    all follow the antithetic `Twin` of each path.
    """
    dynamics = problem.dynamics
    parts = [x.scheme.parts | x.tracking.parts for x in (dynamics, *coarse) if x]
    drawn = noise_like(dynamics.scheme.like, frozenset().union(*parts))
    like = dataclasses.replace(drawn, standard=False)
    fine = _stepper(problem, block, dynamics, like)
    others = [fine if x is None else _stepper(problem, block, x, like) for x in coarse]
    stepper = Coupled(fine, others, _silence(like, block), ratio, active)
    loop = Loop(grid, block.plan.for_traced_steps())
    saved, probes = _driven(problem, block, loop, stepper, drawn, twin)
    return [
        _checked(problem, block, each, probes if i == 0 else None)
        for i, each in enumerate(saved)
    ]


@eqx.filter_jit
def solve_given(
    dynamics: Dynamics, y0: State, times: Times, noise: Noise
) -> tuple[State, Report]:
    """One path's states, with one step to each saved time on the caller's own noise."""
    if dynamics.jumps is not None:
        raise TypeError(
            "integrate has no key from which to draw a JumpDiffusion's jumps: use "
            "simulate, or pass its .model for the path between them"
        )
    grid, scheme = Grid.through(times), dynamics.scheme
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), noise)
    stepper = Stepper(dynamics, repeat(y0, 1), [], like, scalarises=False)
    source = Given(jax.tree.map(lambda x: x[..., None], noise))
    saved, _ = Loop(grid, Plan(block=1)).run(source, stepper)
    ys, steps = jax.tree.map(lambda y: y[0], saved.y), len(noise.W)

    probes = None
    if count := probe_count(scheme, steps):  # one path is probed at many steps
        k = probe_times(count, steps)
        after = Carry(jax.tree.map(lambda y: y[k + 1], ys), None)
        probes = Probes(grid.edges[k], jnp.diff(grid.edges)[k], after)
    failed = scheme.has_failed(times.t0, times.span, jax.tree.map(lambda y: y[-1], ys))
    return ys, examine(dynamics, [], probes, times.span).counting(failed)


def _checked(
    problem: Problem, block: Block, saved: Carry, probes: Probes | None
) -> Solution:
    dynamics, (_, own) = problem.dynamics, problem.inputs(block)

    def one_path(saved: Carry, own: list[Array]) -> tuple[PyTree, Array]:
        path = dynamics.of_path(own)
        tracked = jax.vmap(lambda x: path.tracking.value(x.tracked))(saved)
        last = jax.tree.map(lambda x: x[-1], saved)
        path, times, last = lax.stop_gradient((path, problem.times, last))
        failed = path.has_failed(times.saved[-1], last)
        for leaf in jax.tree.leaves(tracked):
            failed |= jnp.isnan(leaf).any()
        return tracked, failed

    tracked, failed = jax.vmap(one_path)(saved, own)
    if probes:  # which take the paths in turn
        own = [x[jnp.arange(len(probes.t)) % len(x)] for x in own]
    examined = None if dynamics.scheme.closed else probes
    report = examine(dynamics, own, examined, problem.times.span)
    if probes and rounding.is_long(problem):
        doubtful, spoilt = rounding.judged(problem, own, probes)
        count = (doubtful & block.real).sum(dtype=jnp.int32)
        report = report._replace(rounded=count, unreliable=report.unreliable + count)
        saved, failed = saved._replace(y=nan_unless(~spoilt, saved.y)), failed | spoilt
    weight = None
    if saved.clock is not None:
        clock = jax.tree.map(lambda x: x[:, -1], saved.clock)
        report = with_jump_faults(report, clock, block.real)
        weight = jnp.exp(clock.log_weight)
    return Solution(saved.y, tracked, saved.tracked, failed, report, weight)
