"""Minimising any loss through the simulator."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import _checks
from .._printing import Printed
from .._progress import track
from .._warnings import CalibrationWarning
from . import stopping
from .constraints import unconstrain
from .descent import NOT_FINITE, Descent
from .integers import used_as_reals

M = TypeVar("M")

_NO_SLOPE = (
    "The gradient is exactly zero at the start, which is no minimum: check that the "
    "loss depends smoothly on the model, or start elsewhere."
)
_TOO_SLOW = (
    "The loss could still fall after max_steps={max_steps} steps, and the optimiser's "
    "steps were too short for it: raise the learning rate, or leave out `optimizer`."
)


class Calibration(Printed, Generic[M]):
    """The result of `calibrate`.

    Attributes:
        model: The model with the lowest loss or, with `resample`, the last one.
        losses: The loss at the start and after each step.
        converged: Whether the stopping rule was met.
    """

    model: M
    losses: Float[np.ndarray, " steps"]
    converged: bool


def calibrate(
    loss: Callable[[M, PRNGKeyArray], ArrayLike],
    model: M,
    *,
    key: PRNGKeyArray,
    optimizer: optax.GradientTransformation | None = None,
    positive: Callable[[M], Any] | None = None,
    resample: bool = False,
    max_steps: int = 1000,
    tolerance: float = 1e-4,
    progress: bool = True,
) -> Calibration[M]:
    """Minimise `loss(model, key)` over the numbers in `model`, by its gradient.

    The search stops when the parameters stop moving, or when the mean loss over 20
    steps falls by less than the fraction `tolerance`, unless trial steps down the
    gradient show more to gain. If it runs out of steps, or the loss turns non-finite,
    it warns and returns the best model so far.

    Args:
        loss: A scalar function that JAX can trace.
        model: A model, or any pytree, such as `(model, y0)`. A model's parameters
            stay within its `bounds`, and its `constants` stay as they are. An integer
            is a start too, unless the loss needs it as a count or an index.
        key: The key that the loss gets.
        optimizer: Any optax optimiser; by default L-BFGS. It acts on the logarithms
            of positive parameters, and on a model's others in units of their start.
        positive: Picks more parameters to keep positive, as in
            `lambda sde: sde.args["sigma"]`.
        resample: Give the loss a new key at each step, for stochastic optimisers
            such as Adam. By default it sees the same paths throughout.
        max_steps: The most steps to take.
        tolerance: See above.
        progress: Show a progress bar in a terminal, or a notebook with ipywidgets.

    >>> loss = lambda model, key: (model.mean(0.06, 1.0) / 0.05 - 1) ** 2
    >>> found = jp.calibrate(loss, jp.IGBM(1, 0.1, 0.5), key=jax.random.key(0))
    >>> round(float(found.model.mean(0.06, 1.0)), 6)
    0.05
    """
    _checks.key(key)
    _checks.non_negative("tolerance", tolerance)
    max_steps = _checks.count("max_steps", max_steps)
    if resample and optimizer is None:
        raise ValueError(
            "resample needs a stochastic optimizer such as optax.adam(0.01)"
        )
    integers = used_as_reals(lambda model: loss(model, jax.random.clone(key)), model)
    shrink = optimizer is None  # another's learning rate is in the user's units
    free, rebuild = unconstrain(model, positive, integers=integers, shrink=shrink)

    def objective(free: list, key: PRNGKeyArray) -> Array:
        value = jnp.asarray(loss(rebuild(free), jax.random.clone(key)))
        if value.shape != ():
            raise ValueError(f"loss must return a scalar, got shape {value.shape}")
        return value

    def keys(count: int) -> PRNGKeyArray:
        return jax.random.fold_in(key, count) if resample else key

    descent = Descent(objective, optimizer, free, keys(0))
    best, lowest, losses, rests, next_check = free, math.inf, [], 0, 0
    problem = f"The loss had not settled after max_steps={max_steps} steps."
    for count in track(range(max_steps + 1), "Calibrating", progress):
        following, value, grad, moving = descent.step(free, keys(count))
        if not math.isfinite(value):
            if not losses:
                raise ValueError(NOT_FINITE)
            problem = (
                f"The loss or its gradient turned non-finite at step {count}; try a "
                "smaller learning rate, or keep parameters valid with `positive`."
            )
            break
        losses.append(value)
        if resample or value < lowest:
            best, lowest = free, value
        rests = 0 if moving else rests + 1
        if count >= next_check and (rests >= 3 or stopping.levelled(losses, tolerance)):
            trial = functools.partial(descent.value, key=keys(count + 1))
            if rests > count and stopping.largest(grad) == 0:
                problem = None if stopping.is_strict_minimum(trial, free) else _NO_SLOPE
                break
            # L-BFGS can polish a minimum, and other optimisers only come near one.
            gained = losses[0] - lowest
            polish = max(tolerance * abs(value), 1e-8 * gained)
            margin = polish if optimizer is None else gained / 100
            lower = stopping.lower_point(trial, free, grad, margin)
            if lower is None:
                problem = None
                break
            if optimizer is None:
                following, rests = descent.restart(lower, key), 0
            else:  # which may be warming up
                next_check = count + stopping.WINDOW
                problem = _TOO_SLOW.format(max_steps=max_steps)
        free = following

    if problem:
        warnings.warn(
            f"{problem} This is the best model so far.", CalibrationWarning, 2
        )
    found = jax.tree.map(_integer_if_unmoved, rebuild(best), model)
    return Calibration(found, np.array(losses), converged=problem is None)


def _integer_if_unmoved(found: Any, start: Any) -> Any:
    is_real = isinstance(start, float) or eqx.is_inexact_array(start)
    return (
        found
        if found is start or is_real or not np.array_equal(found, start)
        else start
    )
