"""A step with jumps, by Strang splitting: half of them, the model's step, the rest.

Each half is the exact flow of the jumps alone, so a method keeps weak order 2. A block
takes its jumps in rounds, until no path has one due. That loop depends on all the paths
at once, so each stage of the step is vectorised on its own, and joined here.
"""

import functools
from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._checks import is_traced
from .._compiler import reads, unless_differentiated, warn_if_differentiated
from .._trees import replaced
from ..solvers.clamping import margin
from .diagnostics import Report
from .noise import Noise, named_seeds
from .poisson import Clock, Draw
from .problem import Problem
from .step import Carry, Dynamics
from .steppers import AbstractStepper, Interval, Stepper
from .stopping import chosen

# A round takes this share of a block, or else this many paths. Finding them costs a
# fifth of a round on the whole block, so a smaller share would gain nothing.
_SHARE, _FEWEST = 32, 256
_UNWEIGHTED = (
    "This derivative changes how often the model jumps, which no path's own derivative "
    "can show, so it misses that effect. Differentiate jaxpoly.expectation, which "
    "weights each path by its likelihood."
)


class Jumping(AbstractStepper):
    """A `Stepper` for dynamics with jumps.

    Args:
        vectorised: Makes a `Stepper` from a stage's input shapes and its `move`.
        noise: The shapes of one path's noise.
        index: The paths' numbers.
    """

    def __init__(
        self,
        vectorised: Callable[..., Stepper],
        dynamics: Dynamics,
        noise: Noise,
        key: PRNGKeyArray,
        index: Array,
    ) -> None:
        jumps = dynamics.jumps
        assert jumps is not None
        seeds = named_seeds(key, "jumps", (jumps.streams,))
        self._most, self._t0, self._index = jumps.most, dynamics.t0, index
        self._draw = functools.partial(jumps.draw, seeds, dtype=self._t0.dtype)
        self._first = self._draw(index, jnp.zeros_like(index))
        draw = jax.tree.map(lambda x: jax.ShapeDtypeStruct((), x.dtype), self._first)
        self._open = vectorised(draw.hazard, move=_open)
        self._jump = vectorised(draw, move=_jump)
        self._diffuse = vectorised(noise, move=_diffuse)
        self._close = (
            vectorised(noise, move=_close) if dynamics.tracking.has_users else None
        )

    def start(self) -> PyTree:
        return self._jump.start()

    def carries(self, state: PyTree) -> Carry:
        return self._jump.carries(state)

    def __call__(self, state: PyTree, interval: Interval, noise: Noise) -> PyTree:
        def through(
            stage: Stepper, state: PyTree, when: Interval, inputs: PyTree
        ) -> PyTree:
            state = stage(stage.adopted(state, self._jump), when, inputs)
            return self._jump.adopted(state, stage)

        times = _halves(interval.t, interval.h, self._t0)
        first, second = (interval._replace(t=t, h=interval.h / 2) for t in times)
        state = self._rounds(
            through(self._open, state, first, self._first.hazard), first
        )
        state = self._rounds(through(self._diffuse, state, interval, noise), second)
        return through(self._close, state, interval, noise) if self._close else state

    def _rounds(self, start: PyTree, half: Interval) -> PyTree:
        """The state after a half step's jumps. Three loops give the same one."""
        size, limit = len(self._index), self.carries(start).clock.drawn + self._most

        def waiting(state: PyTree) -> Array:
            clock = self.carries(state).clock
            return clock.due & (clock.drawn < limit) & half.live

        def any_waiting(state: PyTree) -> Array:
            return waiting(state).any()

        def round_of(stage: Stepper, index: Array, state: PyTree) -> PyTree:
            places = self.carries(state).clock.drawn
            return stage(state, half, self._draw(index, places))

        def on_a_few(state: PyTree) -> PyTree:
            count = min(size, max(size // _SHARE, _FEWEST))
            found, few = lax.top_k(waiting(state).astype(jnp.float32), count)
            before = jax.tree.map(lambda x: x[..., few], state)
            after = round_of(self._jump.of_paths(few), self._index[few], before)
            after = jax.tree.map(
                lambda *x: jax.vmap(jnp.where, -1, -1)(found > 0, *x), after, before
            )
            return jax.tree.map(
                lambda x, y: x.at[..., few].set(y, unique_indices=True), state, after
            )

        on_all = functools.partial(round_of, self._jump, self._index)
        sparse = functools.partial(lax.while_loop, any_waiting, on_a_few)
        # Unlike JAX's own, this loop has a reverse mode.
        bounded = functools.partial(
            eqxi.while_loop,
            any_waiting,
            on_all,
            max_steps=self._most,
            kind="bounded",
            base=4,
        )
        # A GPU would wait for the host at each test, so it takes every round.
        fixed = functools.partial(
            lax.fori_loop, 0, self._most, lambda _, x: jax.checkpoint(on_all)(x)
        )
        on_cpu = functools.partial(unless_differentiated, sparse, bounded)
        return lax.platform_dependent(start, cpu=on_cpu, default=fixed)


def _halves(elapsed: Array, h: Array, t0: Array) -> tuple[Array, Array]:
    """When each half's jumps happen: just inside the step, as a rate may jump there."""
    inset = lax.stop_gradient(margin(t0 + elapsed, h, t0))
    return elapsed + inset, elapsed + h - inset


def _wait(path: Dynamics, elapsed: Array, h: Array, carry: Carry) -> Carry:
    assert path.jumps is not None
    live = True if carry.stop is None else ~carry.stop.stopped
    clock = path.jumps.waited(carry.clock, path.t0 + elapsed, h, carry.y, live)
    return carry._replace(clock=clock)


def _open(
    path: Dynamics, elapsed: Array, h: Array, carry: Carry, first: Array
) -> Carry:
    before = carry.before and (carry.y, carry.stopped)
    clock = carry.clock.wound(first).opened()
    return _wait(path, elapsed, h, carry._replace(clock=clock, before=before))


def _jump(path: Dynamics, elapsed: Array, h: Array, carry: Carry, draw: Draw) -> Carry:
    assert path.jumps is not None
    t = path.t0 + elapsed
    clock, y = path.jumps.taken(carry.clock, t, h, carry.y, draw)
    landed = path.landed(t, y, carry._replace(clock=clock))
    return chosen(carry.clock.due, _wait(path, elapsed, h, landed), carry)


def _diffuse(
    path: Dynamics, elapsed: Array, h: Array, carry: Carry, noise: Noise
) -> Carry:
    carry = path.step(elapsed, h, carry, noise)
    _, end = _halves(elapsed, h, path.t0)
    return _wait(path, end, h / 2, carry._replace(clock=carry.clock.opened()))


def _close(
    path: Dynamics, elapsed: Array, h: Array, carry: Carry, noise: Noise
) -> Carry:
    """The user's trackers see one whole step, with its jumps inside it."""
    (y0, stopped), tracking = carry.before, path.tracking
    inputs = tracking.of_users(carry.tracked), y0, carry.y, noise, stopped
    users = path.user_updates(inputs, elapsed, h)
    return carry._replace(tracked=tracking.with_users(carry.tracked, users))


def with_jump_faults(report: Report, clocks: Clock, real: Array) -> Report:
    """The report, counting what went wrong with the jumps of the `real` paths."""
    bad, overran = (
        (x & real).sum(dtype=jnp.int32) for x in (clocks.bad_rate, clocks.overran)
    )
    return report._replace(bad_rates=bad, overruns=overran)


def unweighted(problem: Problem) -> Problem:
    """For a caller that drops the weights: a derivative that needs them will warn."""
    jumps, limits = problem.dynamics.jumps, [(1, _UNWEIGHTED)]
    if jumps is None or not is_traced(problem):
        return problem
    if reads(lambda y: jumps.values(problem.times.t0, y)[0], problem.first_start)[0]:
        return warn_if_differentiated(problem, limits)
    rates, times = warn_if_differentiated((jumps.rates, problem.times), limits)
    dynamics = replaced(problem.dynamics, jumps=replaced(jumps, rates=rates))
    return replaced(problem, dynamics=dynamics, times=times)
