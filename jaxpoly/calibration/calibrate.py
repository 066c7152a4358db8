"""Minimising any loss through the simulator."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import _checks
from .._kernel.xla import tuned_jit
from .._progress import track
from .._warnings import CalibrationWarning
from .constraints import unconstrain

M = TypeVar("M")

_WINDOW = 20  # steps over which the stopping rule averages the loss


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration(Generic[M]):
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
    """Minimise `loss(model, key)` over the floats in `model`, by its gradient.

    The search stops when the parameters stop moving, or when the mean loss over 20
    steps falls by less than the fraction `tolerance`. If it runs out of steps, or
    the loss turns non-finite, it warns and returns the best model so far.

    Args:
        loss: A scalar function that JAX can trace.
        model: An `IGBM`, an `SDE`, or any pytree, such as `(model, y0)`. An IGBM's
            a and sigma stay positive.
        key: The key that the loss gets.
        optimizer: Any optax optimiser; by default L-BFGS. It acts on the logarithms
            of positive parameters.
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
    search = optax.with_extra_args_support(optimizer or optax.lbfgs())
    free, rebuild = unconstrain(model, positive)

    @jax.jit  # traced once, though a line search calls it again
    def objective(free: Any, key: PRNGKeyArray) -> Array:
        value = jnp.asarray(loss(rebuild(free), key))
        if value.shape != ():
            raise ValueError(f"loss must return a scalar, got shape {value.shape}")
        return value

    @tuned_jit
    def step(_: None, inputs: tuple) -> tuple[Any, Any, Array, Array]:
        free, state, key = inputs
        with jax.numpy_dtype_promotion("standard"):  # which optax needs
            if optimizer is None:  # left by the line search: half the work to compile
                value, grad = _last_evaluation(state).values()
            else:
                value, grad = jax.value_and_grad(objective)(free, key)
            updates, state = search.update(
                grad,
                state,
                free,
                value=value,
                grad=grad,
                value_fn=lambda x: objective(x, key),
            )
        # A step of NaN goes into the parameters, and so stops the search below.
        resolution = max(jnp.finfo(x.dtype).eps for x in free) ** 0.75
        moving = [
            (~(abs(dx) <= float(resolution))).any() for dx in jax.tree.leaves(updates)
        ]
        return optax.apply_updates(free, updates), state, value, jnp.array(moving).any()

    state, best, lowest, losses = search.init(free), free, math.inf, []
    state = jax.tree.map(_strongly_typed, state)  # or the second step compiles again
    if optimizer is None:  # a line search in no direction evaluates the start
        _, probe, *_ = step(None, (free, state, key))
        state = optax.tree.set(state, **_last_evaluation(probe))
    problem, rests = f"The loss had not settled after max_steps={max_steps} steps.", 0
    for count in track(range(max_steps + 1), "Calibrating", progress):
        subkey = jax.random.fold_in(key, count) if resample else key
        following, state, value, moving = step(None, (free, state, subkey))
        if not math.isfinite(value := float(value)):
            if not losses:
                raise ValueError(
                    "loss or its gradient is not finite at the starting model"
                )
            problem = (
                f"The loss or its gradient turned non-finite at step {count}; try a "
                "smaller learning rate, or keep parameters valid with `positive`."
            )
            break
        losses.append(value)
        if resample or value < lowest:
            best, lowest = free, value
        rests = 0 if moving else rests + 1  # a warm-up schedule starts with one rest
        if rests == 3 or _levelled(losses, tolerance):
            problem = None
            break
        free = following

    if problem:
        warnings.warn(
            f"{problem} This is the best model so far.", CalibrationWarning, 2
        )
    return Calibration(rebuild(best), np.array(losses), converged=problem is None)


def _last_evaluation(state: optax.OptState) -> dict[str, Any]:
    return {name: optax.tree.get(state, name) for name in ("value", "grad")}


def _strongly_typed(x: Any) -> Any:
    return jnp.asarray(x, x.dtype) if getattr(x, "weak_type", False) else x


def _levelled(losses: list[float], tolerance: float) -> bool:
    """Whether the loss has stopped falling, at or below where it started."""
    if len(losses) < 2 * _WINDOW:
        return False
    before, now = np.reshape(losses[-2 * _WINDOW :], (2, -1)).mean(axis=1)
    return before - now <= tolerance * abs(before) and now <= losses[0]
