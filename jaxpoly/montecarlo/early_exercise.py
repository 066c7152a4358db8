"""Bermudan and American options: fit a rule on some paths, and price it on others."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .. import _checks, _trees
from .._compiler import from_order, stage, warn_if_differentiated, warn_of_shared_draws
from .._warnings import warn_of
from ..engine.inputs import as_real, check_arguments
from ..engine.problem import Problem
from ..models.base import AbstractModel
from ..models.per_path import per_path_arrays
from ..solvers.methods import Method
from .estimates import Estimate
from .exercise_rule import BrownianMotion, ExerciseRule, fitted
from .expectation import expected
from .multilevel.search import MAX_WORK, sizes, to_tolerance
from .simulate import all_paths
from .smoothing import roughness_of

_FIT_PATHS = 2**13, 2**16  # the fewest and the most, by default
_FIT_STEPS = 64  # with a tolerance; a bias in the rule costs the price only its square
_MOST_TERMS, _HIGHEST_DEGREE = 100, 4  # beyond these, noise costs more than they gain
_PATHS_PER_TERM = 10  # the usual rule of thumb for a regression
_FIT_STREAM = 2**31 - 1  # folded into the key; a tolerance folds in small numbers

_FIXED_DATES = "Derivatives of early_exercise keep each path's date of exercise fixed, "
_AT_SECOND_ORDER = _FIXED_DATES + (
    "which is wrong for a second derivative. Take a difference of first derivatives "
    "with the same key in its place."
)
_AT_JUMPS = _FIXED_DATES + (
    "which is wrong if the payoff or a tracker jumps, and this one has a comparison or "
    "the like. Write a kink with jnp.maximum and a barrier with Survival, or take a "
    "difference with the same key."
)


def early_exercise(
    payoff: Callable[..., ArrayLike],
    model: AbstractModel,
    y0: Any,
    dates: Any,
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    steps: int | None = None,
    features: Callable[..., PyTree] | None = None,
    degree: int | None = None,
    fit_paths: int | None = None,
    tolerance: float | None = None,
    max_work: float = MAX_WORK,
    sampler: str = "random",
    track: PyTree = None,
    method: "Method | None" = None,
    t0: ArrayLike = 0.0,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
    block_size: int | None = None,
) -> Estimate:
    """The value of the right to take `payoff` once, at any of `dates`, or never.

    A rule for when to exercise is fitted by least squares on paths of its own, and then
    priced as by `expectation`. No rule beats the best, so the price is a lower bound.
    Its error bar and `tolerance` do not cover what the rule loses.

    First derivatives are right for a continuous payoff. Any other brings a warning.

    Args:
        payoff: `payoff(t, y)`, or `payoff(t, y, tracked)` with `track`: the one number
            that exercise at t is worth today, so with its discount.
        dates: Increasing times from `t0` on. Each is stepped to exactly.
        features: A function of the same arguments, which gives the numbers that the
            rule looks at beside the payoff. By default, all of `y` and `tracked`.
        degree: That of the polynomial in them. By default it is the highest, up to 4,
            that has at most 100 terms. With 1, `features` are the basis functions.
        fit_paths: The paths to fit on, whose states at every date are held in memory.
            By default as many as `paths`, but from 8,192 to 65,536.

    The other arguments are those of `expectation`.

    >>> put = lambda t, S: jnp.exp(-0.06 * t) * jnp.maximum(40 - S, 0)
    >>> share, dates = jp.GBM(0.06, 0.2), jnp.arange(1, 51) / 50
    >>> options = {"key": jax.random.key(0), "paths": 2**13, "steps": 50}
    >>> price = jp.early_exercise(put, share, 36.0, dates, **options)
    >>> bool(abs(price.value - 4.478) < 3 * price.stderr < 0.1)
    True
    """
    _checks.times("dates", dates := _trees.plain(dates))
    dates = _trees.as_times(dates)
    _check_start(dates, t0)
    if per_path_arrays(model):
        raise ValueError(
            "One rule serves all the paths, so the model cannot hold PerPath. Use "
            "jax.vmap over the parameter, or make it part of the state."
        )
    problem = Problem(
        model,
        y0,
        dates[-1],
        key=key,
        **sizes(paths, steps, tolerance, y0),
        method=method,
        sampler=sampler,
        t0=t0,
        save_at=dates,
        track=(track, BrownianMotion()),
        dtype=dtype,
        mesh=mesh,
        block_size=block_size,
    )
    rule = _unfitted(payoff, features, degree, dates, problem)
    fitting = _fitting_problem(problem, fit_paths, paths)
    if tolerance is not None:
        fewest = _checks.count("steps", steps or 1)
        fitting = _trees.replaced(fitting, steps=max(fewest, _FIT_STEPS))
    fit, paying = from_order(0, _fit, _fit, rule, fitting)
    rule = _trees.replaced(rule, **fit)

    if tolerance is not None:
        estimate = to_tolerance(rule, problem, model, steps, tolerance, max_work)
    else:
        limits = [(2, _AT_SECOND_ORDER)]
        if (
            _checks.is_traced((problem, rule))
            and roughness_of(problem, rule).order == 1
        ):
            limits = [(1, _AT_JUMPS)]
        estimate = expected(*warn_if_differentiated((rule, problem), limits), 1.0)
    return _doubted_if_few(estimate, paying, rule) if len(dates) > 1 else estimate


def _check_start(dates: Any, t0: Any) -> None:
    if not _checks.is_traced((dates, t0)) and (dates[0] < t0 or dates[-1] == t0):
        raise ValueError(
            f"dates must start at t0={t0} or later and end after it, but they run from "
            f"{dates[0]} to {dates[-1]}"
        )


def _unfitted(
    payoff: Callable, features: Any, degree: int | None, dates: Any, problem: Problem
) -> ExerciseRule:
    """The contract, with the user's functions checked and staged."""
    dtype, (ys, (tracked, _)) = problem.times.t0.dtype, problem.saved_shapes()
    dates = _trees.as_array(dates, dtype)
    row = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), (dates, ys, tracked)
    )
    names = ("t", "y") if tracked is None else ("t", "y", "tracked")
    features = (lambda t, *state: state) if features is None else features

    def vector(name: str, function: Callable, row: tuple) -> Array:
        if not callable(function):
            raise TypeError(f"{name} must be a function of (t, y), got {function!r}")
        check_arguments(name, function, *names)
        return ravel_pytree(as_real(name, function(*row[: len(names)]), dtype))[0]

    def one_number(*row: PyTree) -> Array:
        if len(value := vector("payoff", payoff, row)) != 1:
            raise ValueError(
                f"payoff must be one number, got {len(value)}: each contract needs its "
                "own rule, so use jax.vmap over early_exercise"
            )
        return jnp.maximum(value[0], 0)  # the holder may let it lapse

    def regressors(*row: PyTree) -> Array:
        return jnp.append(one_number(*row), vector("features", features, row))

    if degree is None:
        degree = _degree(len(jax.eval_shape(regressors, *row)))
    pays, observes = stage(one_number, *row), stage(regressors, *row)
    warn_of_shared_draws("The payoff", pays, lambda x: pays(*x), row)
    return ExerciseRule(pays, observes, dates, _checks.count("degree", degree))


def _degree(features: int) -> int:
    for degree in range(_HIGHEST_DEGREE, 1, -1):
        if math.comb(features + degree, degree) <= _MOST_TERMS:
            return degree
    raise ValueError(
        f"The rule would look at {features - 1} numbers, which is too many for a good "
        "polynomial. Give features= that pick the few that matter, or choose a degree=."
    )


def _fitting_problem(problem: Problem, count: int | None, paths: int | None) -> Problem:
    """The same equation, on `count` paths that are independent of the problem's."""
    if per_path_arrays(problem.y0):
        if count not in (None, paths):
            raise ValueError("PerPath starts serve the fit too, so leave fit_paths out")
        count = paths
    if count is None:
        count = int(np.clip(paths or _FIT_PATHS[1], *_FIT_PATHS))
    count = _checks.count("fit_paths", count, maximum=2**31 - 1)
    blocks = dataclasses.replace(problem.blocks, paths=count, total=count)
    return problem.on(blocks).with_key(jax.random.fold_in(problem.key, _FIT_STREAM))


def _fit(rule: ExerciseRule, problem: Problem) -> tuple[PyTree, Array]:
    (ys, tracked), report = all_paths(problem)
    report.refuse_failures(problem.blocks.total)
    fit, paying = fitted(rule, ys, tracked, report.failed)
    if not _checks.is_traced(fit) and not np.isfinite(fit["first_hedge"]).all():
        raise ValueError(
            "The payoff and the features, which are by default the state and the "
            "tracked values, must be finite on every path at every date"
        )
    return fit, paying


def _doubted_if_few(estimate: Estimate, paying: Array, rule: ExerciseRule) -> Estimate:
    """The estimate, marked as unreliable if few paths had a say in its rule."""
    terms = rule.regressions.gain.shape[1]
    few = paying < _PATHS_PER_TERM * terms
    if _checks.concrete(few):
        sentence = (
            f"Only {paying} of the paths that the rule was fitted on are ever in the "
            f"money, which is few for {terms} terms, so the price may be far too low. "
            "Raise fit_paths, or lower the degree."
        )
        warn_of([sentence])
        if estimate.converged:
            estimate = dataclasses.replace(estimate, converged=False)
    unreliable = estimate.unreliable + jnp.asarray(few, estimate.value.dtype)
    return dataclasses.replace(estimate, unreliable=unreliable)
