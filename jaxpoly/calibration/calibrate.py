"""Minimising any loss through the simulator."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .. import _checks
from .._printing import Printed
from .._warnings import CalibrationWarning
from ..engine.inputs import as_real
from .coordinates import Coordinates, Vector, unconstrain
from .search import (
    LBFGS,
    LevenbergMarquardt,
    Objective,
    Optax,
    Point,
    Progress,
    Settings,
    array_module,
    closure_converted,
    detached,
    search,
    secant,
)
from .sensitivity import differentiable, uncertainty

M = TypeVar("M")


class Calibration(Printed, Generic[M]):
    """The result of `calibrate`. The last four are None for a scalar loss.

    Attributes:
        model: The model with the lowest loss or, with `resample`, the last one.
        losses: The loss, or the sum of squares, at the start and after each step.
            Under `jit` or `vmap`, the last is repeated up to `max_steps`.
        converged: Whether the gradient became small. Under `jit` or `vmap` it is an
            array, and nothing is warned of.
        residuals: What the loss returns at `model`.
        stderr: The standard errors, shaped like `model`, if the residuals are
            independent with one variance. None unless they outnumber the parameters.
        fresh_key_move: How far each parameter would move if fitted on another key.
        undetermined: The names of the parameters whose standard error exceeds both
            their value and their start. None under `jit` or `vmap`.
    """

    model: M
    losses: Float[np.ndarray | Array, " steps"]
    converged: bool | Bool[Array, ""]
    residuals: PyTree = None
    stderr: M | None = None
    fresh_key_move: M | None = None
    undetermined: tuple[str, ...] | None = eqx.field(default=None, static=True)


def calibrate(
    loss: Callable[[M, PRNGKeyArray], PyTree],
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

    If the search does not converge, it warns and returns the best model so far. It
    works under `jit` and `vmap`, and the model and residuals can be differentiated in
    anything that the loss closes over. If the minimum has no derivative, asking for one
    is an error, or gives NaN under `jit` or `vmap`.

    Args:
        loss: A function that JAX can trace. It returns a scalar, or an array or pytree
            of residuals, whose sum of squares is then minimised.
        model: A model, or any pytree, such as `(model, y0)`. A model's parameters
            stay within its `bounds`, and its `constants` stay as they are. An integer
            is a start too, unless the loss needs it as a count or an index.
        key: The key that the loss gets.
        optimizer: By default, Levenberg–Marquardt for residuals and L-BFGS for a
            scalar. Any optax optimiser acts on the logarithms of positive parameters,
            and on a model's others in units of their start.
        positive: Picks more parameters to keep positive, as in
            `lambda sde: sde.args["sigma"]`.
        resample: Give the loss a new key at each step, for stochastic optimisers
            such as Adam. By default it sees the same paths throughout.
        max_steps: The most steps to take.
        tolerance: The gradient is small when Newton's step would change the parameters
            by less than this fraction, or lower a sum of squares by less than it.
        progress: Show a progress bar in a terminal, or a notebook with ipywidgets.

    >>> times, means = jnp.array([1, 2, 5, 10.0]), jnp.array([5.2, 4.75, 4.15, 4.02])
    >>> residuals = lambda p, key: jp.Vasicek(*p, 1.0).mean(6.0, times) - means
    >>> found = jp.calibrate(residuals, jnp.array([1.0, 5.0]), key=jax.random.key(0))
    >>> print(found.model.round(2), found.stderr.round(3))
    [0.5 4. ] [0.012 0.016]
    """
    _checks.key(key)
    _checks.non_negative("tolerance", tolerance)
    max_steps = _checks.count("max_steps", max_steps)
    if resample and optimizer is None:
        raise ValueError(
            "resample needs a stochastic optimizer such as optax.adam(0.01)"
        )
    x0, coordinates = unconstrain(
        model, positive, used_by=lambda model: loss(model, jax.random.clone(key))
    )
    unflatten: list[Callable] = []  # known once the loss has been traced

    def flat(x: Vector, key: PRNGKeyArray) -> Array:
        value, restore = _flattened(loss(coordinates(x), key), coordinates.split(x))
        unflatten.append(restore)
        return value

    names = [f"model{name}" for name in coordinates.names()]
    settings = Settings(tolerance, max_steps, resample, progress)
    found, sentences = minimise(flat, x0, coordinates, key, names, settings, optimizer)
    for sentence in sentences:
        warnings.warn(sentence, CalibrationWarning, 2)
    return dataclasses.replace(
        found,
        model=jax.tree.map(_integer_if_unmoved, found.model, model),
        residuals=unflatten[0](found.residuals) if found.residuals.ndim else None,
    )


def minimise(
    function: Callable[[Vector, PRNGKeyArray], Array],
    x0: Vector,
    coordinates: Coordinates,
    key: PRNGKeyArray,
    names: list[str],
    settings: Settings,
    optimizer: optax.GradientTransformation | None = None,
    penalties: int = 0,
    first: np.ndarray | None = None,
) -> tuple[Calibration, list[str]]:
    """The minimum of a scalar or a vector of residuals, and what to warn of.

    The last `penalties` residuals are no data, so they have no part in the error bars.
    `first` is 1 for each parameter to fit alone, before all are fitted together.
    """
    function = closure_converted(function, x0, key)
    objective = Objective(function, coordinates.links, key)
    start = objective(detached(x0))
    _check_start(start)
    start, curvature, is_flat = _rescaled(objective, start), 0.0, np.False_
    if optimizer is not None or not start.value.ndim:  # it may start at the minimum
        nearby = objective(start.x + start.size / 100)
        curvature, is_flat = _shape(start, nearby)
    optimiser = LevenbergMarquardt() if start.value.ndim else LBFGS(curvature)
    if optimizer is not None:
        optimiser = Optax(optimizer, objective.function, detached(coordinates), key)
    begin = start
    if first is not None:

        def partly(x: Vector, draw: None = None) -> Point:
            at = objective(x, draw)
            return at._replace(jacobian=at.jacobian * first[None])

        state = search(partly, partly(start.x), optimiser, 0.0, settings)
        begin = objective(jnp.asarray(state.best.x))
    state = search(objective, begin, optimiser, curvature, settings)

    converged, losses, best = state.converged & ~is_flat, state.losses, state.best
    is_minimum = converged & (not settings.resample)
    x, value = differentiable(function, x0, objective, best, is_minimum)
    spread, sentences = (), []
    if value.ndim:
        fresh = objective(best.x, draw=0).value
        fresh = array_module(fresh).asarray(fresh)[: len(fresh) - penalties]
        *spread, sentences = uncertainty(coordinates, start, best, fresh, names)
    if not _checks.is_traced(state):
        converged, losses = bool(converged), np.asarray(losses)[: int(state.steps)]
        if not converged:
            sentences.insert(0, _fault(state, is_flat, optimizer is None))
    return Calibration(coordinates(x), losses, converged, value, *spread), sentences


def _flattened(value: PyTree, x: list[Array]) -> tuple[Array, Callable]:
    """A scalar as it is, or residuals as one vector, and the way back to a pytree."""
    value = as_real("loss", value, _checks.float_dtype(None, value))
    flat, unflatten = ravel_pytree(value)
    if eqx.is_array(value) and not value.ndim:
        flat = value
    elif len(flat) < (count := sum(each.size for each in x)):
        raise ValueError(
            f"loss returns {len(flat)} residuals, which cannot determine {count} "
            "parameters: add quotes or a penalty, or hold some parameters"
        )
    # The search takes its precision from the dtype, and a parameter may have less.
    coarsest = min((each.dtype for each in (flat, *x)), key=lambda d: d.itemsize)
    return flat.astype(coarsest), lambda vector: unflatten(vector.astype(flat.dtype))


def _check_start(start: Point) -> None:
    for what, values in [("", start.value), ("The derivative of ", start.jacobian)]:
        if not _checks.is_traced(values) and not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0, 0]
            name = f"residual [{row}]" if start.value.ndim else "loss"
            raise ValueError(f"{what}{name} is not finite at the starting model")


def _rescaled(objective: Objective, start: Point) -> Point:
    """The start, with a better size for any parameter whose own value gives no hint.

    A start of 0 or 1e-12 does not, so take the distance over which the loss would
    vanish at its present slope. If that is far, check that the slope does hold.
    """
    if not (is_linear := objective.links.bounds == 0).any():
        return start
    xp = array_module(start)
    at = jax.tree.map(xp.asarray, start)
    loss, gradient = at.loss, at.gradient
    is_sloped = (gradient != 0) & (loss != 0) & is_linear
    newton = abs(loss) / xp.where(is_sloped, gradient, 1)
    is_far = is_sloped & (abs(newton) > 100 * at.size)
    if xp is jnp or is_far.any():
        step = xp.where(is_far, newton / is_far.sum(dtype=float).clip(1), 0)
        is_far &= objective(at.x - step / 100).loss < loss - abs(loss) / 200
    is_near = is_sloped & (at.x == 0) & (abs(newton) < at.size / 100)
    size = xp.where(is_far | is_near, abs(newton), at.size)
    objective.links = dataclasses.replace(objective.links, scale=size)
    return start._replace(size=size)


@jax.jit
def _shape(start: Point, nearby: Point) -> tuple[Array, Array]:
    """The curvature at the start, and whether that is flat, or a maximum."""
    is_flat = (start.gradient == 0).all() & (nearby.loss <= start.loss)
    return jnp.where(nearby.is_finite, secant(start, nearby), 0), is_flat


def _fault(state: Progress, is_flat: Any, is_own: bool) -> str:
    count = int(state.steps)
    if is_flat:
        fault = (
            "The gradient is exactly zero at the start, which is no minimum: check "
            "that the loss depends smoothly on the model, or start elsewhere."
        )
    elif count == len(state.losses):
        fault = f"The gradient was not yet small after max_steps={count - 1} steps."
        if not is_own:
            fault += " Lower or raise the learning rate, or leave out `optimizer`."
    elif is_own:
        fault = (
            "No step lowers the loss, though its gradient is not small: it may jump or "
            "turn non-finite here."
        )
    else:
        fault = (
            f"The loss or its gradient turned non-finite at step {count}; try a "
            "smaller learning rate, or keep parameters valid with `positive`."
        )
    return f"{fault} This is the best model so far."


def _integer_if_unmoved(found: Any, start: Any) -> Any:
    is_real = isinstance(start, float) or eqx.is_inexact_array(start)
    stays = found is start or is_real or _checks.is_traced(found)
    return found if stays or not np.array_equal(found, start) else start
