"""Expectations of payoffs."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._compiler import stage
from .._warnings import warn_of
from ..engine.blocks import Block
from ..engine.discontinuities import missed_discontinuities
from ..engine.inputs import as_real, check_arguments
from ..engine.problem import Problem
from ..engine.solution import solve
from ..models.base import AbstractModel
from ..solvers.methods import Method
from .estimates import Estimate, Sample, average
from .multilevel.search import MAX_WORK, sizes, to_tolerance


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
) -> Estimate:
    """E payoff(ys) with its standard error, in memory that does not grow with `paths`.

    Gradients are pathwise. They miss what a jump in the payoff adds: a digital's is
    zero, and that of a barrier tested on `ys` is plausible but wrong. Use `Survival`
    for a barrier, and smooth any other jump. A kink, as in a call, is fine for first
    derivatives, but not for second ones.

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

    The other arguments are those of `simulate`.

    >>> model, key = jp.IGBM(a=0.1, b=0.04, sigma=0.6), jax.random.key(0)
    >>> mean = jp.expectation(jnp.sum, model, 0.06, 1, key=key, paths=4096, steps=8)
    >>> bool(abs(mean.value - model.mean(0.06, 1)) < 3 * mean.stderr)
    True
    """
    if not callable(payoff):
        raise TypeError(f"payoff must be a function of one path's ys, got {payoff!r}")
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
    )
    staged = _staged(payoff, problem)
    if tolerance is None:
        return expected(staged, problem)
    return to_tolerance(staged, problem, model, steps, tolerance, max_work)


def _staged(payoff: Callable, problem: Problem) -> Callable:
    """The payoff as a function of one path's ys and tracked values."""
    dtype = problem.times.t0.dtype
    names = ("ys",) if problem.dynamics.tracking.track is None else ("ys", "tracked")
    check_arguments("payoff", payoff, *names)
    return stage(
        lambda *x: _stacked(as_real("payoff", payoff(*x[: len(names)]), dtype)),
        *problem.saved_shapes(),
    )


def _stacked(value: PyTree) -> PyTree:
    if type(value) in (list, tuple):
        with contextlib.suppress(TypeError, ValueError):
            return jnp.asarray(value)
    return value


def expected(payoff: Callable, problem: Problem) -> Estimate:
    """The mean of a staged `payoff(ys, tracked)`, with a warning for each doubt."""
    warn_of(missed_discontinuities(problem))
    estimate, report = average(_payoffs, problem, payoff)
    warn_of(report.sentences(problem.blocks.total, problem.steps))
    return estimate


def _payoffs(block: Block, problem: Problem, payoff: Callable) -> Sample:
    ys, tracked, failed, report = solve(problem, block)
    return Sample(jax.vmap(payoff)(ys, tracked), failed, report)
