"""Expectations of payoffs."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .. import _checks
from .._compiler import debugging, stage, trace, warn_of_shared_draws
from .._warnings import warn_of
from ..engine.discontinuities import missed_discontinuities
from ..engine.inputs import as_real, check_arguments
from ..engine.problem import Problem
from ..models.base import AbstractModel
from ..solvers.methods import Method
from .estimates import Estimate, average, judged
from .multilevel.search import MAX_WORK, sizes, to_tolerance
from .smoothing import sample_payoffs, smoothed_average


def expectation(
    payoff: Callable[..., PyTree],
    model: AbstractModel,
    y0: Any,
    t1: ArrayLike,
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    steps: int | None = None,
    tolerance: float | None = None,
    max_work: float = MAX_WORK,
    sampler: str = "random",
    save_at: Any = None,
    track: PyTree = None,
    method: "Method | None" = None,
    t0: ArrayLike = 0.0,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
    block_size: int | None = None,
    smoothing: float = 1.0,
) -> Estimate:
    """E payoff(ys) with its standard error, in memory that does not grow with `paths`.

    Its derivatives include what the payoff's jumps add to the first, and its kinks to
    the second, so a digital has a delta and a call a gamma. One that cannot be made
    right brings a warning when it is asked for.

    A non-finite payoff or a failed path is an error; under `jit` it gives NaN.

    Args:
        payoff: Maps one path's saved states, of shape (saves, *state), to an array
            or a pytree of them; a list or tuple of equal shapes is stacked. It is
            traced at every call, so a new strike counts and needs no recompiling.
        tolerance: In place of `paths`: the absolute error, sampling and bias together,
            that each entry should stay within 95% of the time. `steps` is then the
            fewest to try. If it cannot be met there is a warning, and `converged` is
            False. It cannot be used under `jit`, `grad` or `vmap`.
        max_work: The most steps, summed over all paths, to spend on a tolerance.
        track: Trackers, as in `simulate`. The payoff is then `payoff(ys, tracked)`,
            where `tracked` is like `track`, with values of shape (saves, ...).
        sampler: "random"; "antithetic", for an even number of paths; or "sobol",
            which does best when `paths` is a power of two.
        smoothing: Scales the windows about the payoff's jumps and kinks, which only
            derivatives see. Wider ones give less noise and more bias, and 0 gives the
            plain pathwise derivative, through the fields too.

    The other arguments are those of `simulate`.

    >>> model, key = jp.IGBM(a=0.1, b=0.04, sigma=0.6), jax.random.key(0)
    >>> mean = jp.expectation(jnp.sum, model, 0.06, 1, key=key, paths=4096, steps=8)
    >>> bool(abs(mean.value - model.mean(0.06, 1)) < 3 * mean.stderr)
    True
    """
    if not callable(payoff):
        raise TypeError(f"payoff must be a function of one path's ys, got {payoff!r}")
    if _checks.is_traced(smoothing):
        raise TypeError(
            "smoothing must be a Python number: make it static under jax.jit"
        )
    _checks.scalar("smoothing", smoothing)
    _checks.non_negative("smoothing", smoothing)
    problem = Problem(
        model,
        y0,
        t1,
        key=key,
        **sizes(paths, steps, tolerance, model, y0),
        method=method,
        sampler=sampler,
        t0=t0,
        save_at=save_at,
        track=track,
        dtype=dtype,
        mesh=mesh,
        block_size=block_size,
        pathwise=not smoothing,
    )
    staged = _staged(payoff, problem)
    if tolerance is None:
        return expected(staged, problem, smoothing)
    return to_tolerance(staged, problem, model, steps, tolerance, max_work)


def _staged(payoff: Callable, problem: Problem) -> Callable:
    """The payoff as a function of one path's ys and tracked values."""
    dtype = problem.times.t0.dtype
    names = ("ys",) if problem.dynamics.tracking.track is None else ("ys", "tracked")
    check_arguments("payoff", payoff, *names)
    shapes = problem.saved_shapes()
    staged = stage(
        lambda *x: _stacked(as_real("payoff", payoff(*x[: len(names)]), dtype)), *shapes
    )
    warn_of_shared_draws("The payoff", staged, lambda x: staged(*x), shapes)
    return staged


def _stacked(value: PyTree) -> PyTree:
    if type(value) in (list, tuple):
        with contextlib.suppress(TypeError, ValueError):
            return jnp.asarray(value)
    return value


def expected(payoff: Callable, problem: Problem, smoothing: float = 0) -> Estimate:
    """The mean of a staged `payoff(ys, tracked)`, with a warning for each doubt."""
    warn_of(missed_discontinuities(problem))
    # With `jit` off the payoff is not staged, so its leaves miss what it closes over.
    closure = trace(payoff, *problem.saved_shapes())[1] if debugging() else payoff
    if smoothing and _checks.is_traced((problem, closure)):
        estimate, report = smoothed_average(problem, payoff, smoothing)
    else:
        estimate, report = average(sample_payoffs, problem, payoff)
    warn_of(report.sentences(problem.blocks.total, problem.steps))
    return judged(estimate, problem)
