"""The search for a minimum, by optimistix's Levenberg–Marquardt or L-BFGS, or by optax.

The simulator costs far more to compile and to run than an optimiser does. So it stays
outside them, in "reverse communication": an optimiser proposes a point, and is told the
value and the Jacobian there. One compiled function then serves the search, the error
bars and the derivatives. The loop is Python's, unless its values are traced.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optax
import optimistix as optx
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._checks import is_traced
from .._compiler import Reused, equations, is_library_code, trace
from .._progress import track
from .coordinates import Coordinates, Links, Vector

_WINDOW = 20  # steps over which a loss or a noisy gradient is averaged


class Point(NamedTuple):
    """A scalar loss or a vector of residuals, with its Jacobian, at x.

    `size` and `bend` are those of `Links`, and `eps` is the precision of the value.
    """

    x: Vector
    value: Array
    jacobian: Array
    size: Vector
    bend: Vector
    eps: Array

    @property
    def loss(self) -> Array:
        return (self.value**2).sum() if self.value.ndim else self.value

    @property
    def gradient(self) -> Vector:
        return 2 * self.value @ self.jacobian if self.value.ndim else self.jacobian

    @property
    def scaled_jacobian(self) -> Array:
        return jnp.einsum("...p,p->...p", self.jacobian, self.size)

    @property
    def pull(self) -> Vector:
        """About what the loss would gain if each parameter went on to its bound.

        It is also the curvature that the link adds there, as in the method of Coleman
        and Li (1996), and is zero for a parameter that is pulled away from its bound.
        """
        return jnp.maximum(self.gradient * self.bend, 0)

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.loss) & jnp.isfinite(self.jacobian).all()


class Objective:
    """`function(x, key)`, compiled with its Jacobian, and with no derivative beyond."""

    def __init__(self, function: Callable, links: Links, key: PRNGKeyArray) -> None:
        self.function, self.links, self.key = detached(function), links, key
        self.linearise = Reused(_linearise, function)

    def __call__(self, x: Vector, draw: Any = None) -> Point:
        """On the search's own key or, given a number, on that one of its fresh keys."""
        key = self.key if draw is None else jax.random.fold_in(self.key, draw)
        return self.linearise(self.function, self.links, x, key)


def _linearise(function: Callable, links: Links, x: Vector, key: PRNGKeyArray) -> Point:
    # The mode is chosen after linearising, so that the simulator is traced only once.
    value, linear = jax.linearize(lambda x: function(x, jax.random.clone(key)), x)
    names = {each.primitive.name for each in equations(trace(linear, x)[0])}
    if value.ndim and "custom_lin" not in names:  # which stands for a `custom_vjp`
        jacobian = jax.vmap(linear, out_axes=1)(jnp.eye(len(x)))
    else:
        rows = jnp.eye(value.size, dtype=value.dtype).reshape(-1, *value.shape)
        (jacobian,) = jax.vmap(jax.linear_transpose(linear, x))(rows)
    eps = jnp.asarray(jnp.finfo(value.dtype).eps, float)
    jacobian = jacobian.reshape(*value.shape, -1).astype(float)
    return Point(x, value.astype(float), jacobian, links.size(x), links.bend(x), eps)


def closure_converted(function: Callable, *args: Any) -> Callable:
    """`function` as a pytree that holds every tracer that it reads."""
    with jax.core.eval_context():
        outermost = get_opaque_trace_state()
    if is_library_code(function) or get_opaque_trace_state() == outermost:
        return function
    return eqx.filter_closure_convert(lambda *x: function(*x), *args)


def detached(tree: PyTree) -> PyTree:
    """`stop_gradient` of any pytree. Outside `jit` and `vmap` it is concrete again."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def array_module(*values: Any) -> Any:
    """NumPy, which keeps float64 and compiles nothing, unless a value is traced."""
    return jnp if is_traced(values) else np


# Each optimiser has `init(start)`, and `step(state, best, new, is_first)`, which gives
# its next state, whether `new` takes the place of `best`, and the point to try next.


class LevenbergMarquardt(eqx.Module):
    """Damped in proportion to the loss (Yamashita and Fukushima, 2001).

    That frees it of the residuals' units, and keeps the first step within half of each
    parameter's size.
    """

    def init(self, start: Point) -> Any:
        return _trust_region().init(start.x, _linear_model(start, start))

    def step(self, state: Any, best: Point, new: Point, is_first: Array) -> tuple:
        x, x_new = best.x / best.size, new.x / best.size
        models = _linear_model(best, best), _linear_model(new, best)
        step_size, accept, _, state = _trust_region().step(
            is_first, x, x_new, *models, state
        )
        best, descent = _where(accept, new, best), optx.DampedNewtonDescent(lx.QR())
        query = descent.query(best.x, _linear_model(best, best), None)  # type: ignore
        return state, accept, best.x + best.size * descent.step(step_size, query)[0]


def _trust_region() -> optx.ClassicalTrustRegion:
    """By default it grows only after a step that was predicted to within 1%."""
    return optx.ClassicalTrustRegion(high_cutoff=0.6, high_constant=6.0)


def _linear_model(at: Point, relative_to: Point) -> Any:
    """The residuals, with a row for each bound's curvature, in units of their norm."""
    norm = jnp.sqrt(jnp.where(relative_to.loss > 0, relative_to.loss, 1))
    jacobian = jnp.vstack([at.scaled_jacobian, jnp.diag(jnp.sqrt(at.pull / 2))])
    residuals = jnp.append(at.value, jnp.zeros_like(at.x))
    operator = lx.MatrixLinearOperator(jacobian / norm)
    return optx.FunctionInfo.ResidualJac(residuals / norm, operator)


class LBFGS(eqx.Module):
    """On x over its size, with a first step of at most 1.

    optimistix learns no curvature from a step whose Δx · Δgradient is below the machine
    epsilon. Magnifying x, and the loss by the square of that, moves this out of reach.
    """

    curvature: Any
    magnified = 2.0**20

    def init(self, start: Point) -> Any:
        slope = jnp.maximum(abs(start.gradient * start.size).max(), self.curvature)
        unit = start.size / self.magnified
        arrays = _arrays(self._blank(start.x / unit))
        return unit, jnp.where(slope > 0, slope, 1), arrays

    def step(self, state: Any, best: Point, new: Point, is_first: Array) -> tuple:
        unit, slope, arrays = state
        # optimistix's state holds a jaxpr, which no loop can carry: make it again.
        template, rest = eqx.partition(self._blank(unit), eqx.is_array)
        before = eqx.combine(jax.tree.structure(template).unflatten(arrays), rest)

        def tangent_plane(u: Vector, _: None) -> tuple[Array, None]:
            loss = new.loss + new.gradient @ ((u - before.y_eval) * unit)
            return loss / slope * self.magnified**2, None

        inputs = best.x / unit, None, {}, before, frozenset()
        after = optx.LBFGS(0, 0).step(tangent_plane, *inputs)[1]
        accept = after.num_accepted_steps > before.num_accepted_steps
        return (unit, slope, _arrays(after)), accept, after.y_eval * unit

    def _blank(self, u: Vector) -> Any:
        loss = jax.ShapeDtypeStruct((), u.dtype)
        unused: Any = None
        return optx.LBFGS(0, 0).init(unused, u, None, {}, loss, None, frozenset())


def _arrays(tree: PyTree) -> list[Array]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_array))


class Optax(eqx.Module):
    """Any optax optimiser, on a list with one array for each parameter."""

    optimizer: optax.GradientTransformation
    function: Callable
    coordinates: Coordinates
    key: PRNGKeyArray

    def init(self, start: Point) -> Any:
        params: Any = self.coordinates.split(start.x)
        paired = optax.LookaheadParams.init_synced(params)
        with contextlib.suppress(Exception):  # only `lookahead` need take such a pair
            state = jax.eval_shape(self.optimizer.init, paired)
            if "LookaheadState" in str(jax.tree.structure(state)):
                params = paired
        return params, self.optimizer.init(params)

    def step(self, state: Any, best: Point, new: Point, is_first: Array) -> tuple:
        def joined(params: Any) -> Vector:
            pieces = getattr(params, "fast", params)
            return jnp.concatenate([x.ravel() for x in pieces], dtype=float)

        def loss(params: Any) -> Array:  # for a line search
            value = self.function(joined(params), jax.random.clone(self.key))
            return new._replace(value=value).loss.astype(grad[0].dtype)

        (params, state), grad = state, self.coordinates.split(new.gradient)
        value = new.loss.astype(grad[0].dtype)
        extra = {"value": value, "grad": grad, "value_fn": loss}
        optimizer = optax.with_extra_args_support(self.optimizer)
        updates, state = optimizer.update(grad, state, params, **extra)
        params = optax.apply_updates(params, updates)
        return (params, state), new.loss <= best.loss, joined(params)


class Settings(NamedTuple):
    """The arguments of `calibrate` that steer a search."""

    tolerance: float
    max_steps: int
    resample: bool = False
    progress: bool = False


class Progress(NamedTuple):
    """The state of a search.

    Attributes:
        best: The point with the lowest loss or, on fresh keys, the last one.
        last: The last point that was tried, if it was finite.
        trial: The point to try next.
        curvature: How fast the gradient changed over the latest short step.
        moments: Running means of the gradient and of its square.
        losses: The loss after each of the `steps`, and then the last repeated.
    """

    best: Point
    last: Point
    trial: Vector
    optimiser_state: Any
    curvature: Array
    moments: Array
    losses: Array
    steps: Any
    converged: Any
    done: Any


def search(
    objective: Callable[..., Point],
    start: Point,
    optimiser: LevenbergMarquardt | LBFGS | Optax,
    curvature: Any,
    settings: Settings,
) -> Progress:
    """Go down from `start` until the gradient is small, or nothing more can be done."""
    tolerance, max_steps, resample, progress = settings
    advance = Reused(_advance, optimiser)

    def step(state: Progress) -> Progress:
        new = objective(state.trial, state.steps if resample else None)
        return advance(optimiser, state, new, tolerance, resample)

    state = Reused(_begin, optimiser)(optimiser, start, curvature, max_steps)
    state = advance(optimiser, state, start, tolerance, resample)
    if is_traced(state):
        return jax.lax.while_loop(lambda state: ~state.done, step, state)
    for _ in track(range(max_steps), "Calibrating", progress):
        if state.done:
            break
        state = step(state)
    return jax.device_get(state)


def _begin(optimiser: Any, start: Point, curvature: Any, max_steps: int) -> Progress:
    with jax.numpy_dtype_promotion("standard"):
        state = optimiser.init(start)
    moments, losses = jnp.zeros((2, len(start.x))), jnp.zeros(max_steps + 1)
    fields = state, 1.0 * curvature, moments, losses, 0, False, False
    return _strongly_typed(Progress(start, start, start.x, *fields))


@jax.numpy_dtype_promotion("standard")  # which optax and optimistix need
def _advance(
    optimiser: Any, state: Progress, new: Point, tolerance: float, resample: bool
) -> Progress:
    """Take in the point that was tried, choose the next, and decide whether to stop."""
    is_first, is_finite = state.steps == 0, new.is_finite
    new = new._replace(value=jnp.where(is_finite, new.value, jnp.nan))
    inner, accept, trial = optimiser.step(
        state.optimiser_state, state.best, new, is_first
    )
    best = _where(is_finite & (accept | resample), new, state.best)
    is_own = not isinstance(optimiser, Optax)  # and so backs away from a bad step
    taken = (jnp.arange(len(state.losses)) >= state.steps) & (is_finite | is_own)
    losses = jnp.where(taken, best.loss if is_own else new.loss, state.losses)

    steps = abs(new.x - state.last.x) / best.size
    is_local = (best.eps**0.75 < steps.max()) & (steps.max() <= 0.1) & is_finite
    curvature = jnp.where(is_local, secant(state.last, new), state.curvature)
    gradient = new.gradient * best.size
    moments = jnp.stack([gradient, gradient**2])
    moments = state.moments + (moments - state.moments) / _WINDOW

    # A parameter that is pulled to its bound never arrives, in these coordinates.
    negligible = tolerance * abs(best.loss) + best.eps * (losses[0] - best.loss)
    is_free = ~((best.pull > 0) & (best.pull <= negligible))
    if resample:  # the mean gradient is within its standard error
        is_small = jnp.sum(moments[0] ** 2) <= moments[1].sum() / _WINDOW
    else:  # Newton's step is within the tolerance, or its gain is lost in rounding
        slope = jnp.where(is_free, abs(best.gradient * best.size), 0).max()
        allowed = (tolerance**2 + best.eps) * curvature + 16 * best.eps * abs(best.loss)
        is_small = slope <= jnp.sqrt(allowed) * jnp.sqrt(curvature)
    # A gradient can be small along a valley, so the search must also have come to rest.
    is_still = jnp.all(steps <= tolerance**2 + best.eps**0.75, where=is_free)
    is_stuck = is_own & ~(abs(trial - best.x) > best.eps * best.size).any()
    has_levelled = _has_levelled(losses, state.steps, tolerance)
    at_rest = (is_still & ~is_first) | is_stuck | has_levelled
    converged = done = is_small & at_rest & (is_finite | is_own)
    if isinstance(optimiser, LevenbergMarquardt):
        excess = _gauss_newton_gain(best, tolerance)
        converged |= excess <= 1
        # Go on while that is cheap: a derivative by refitting needs the digits.
        has_fallen = is_first | (new.loss < state.best.loss)
        done |= excess <= jnp.where(has_fallen, tolerance, 1)
    done |= (is_stuck if is_own else ~is_finite) | ~best.is_finite
    count = state.steps + (is_finite | is_own)
    fields = curvature, moments, losses, count, converged, done | (count == len(losses))
    last = _where(is_finite, new, state.last)
    return _strongly_typed(Progress(best, last, trial, inner, *fields))


def secant(old: Point, new: Point) -> Array:
    """The curvature between two points, with each parameter in units of its size."""
    change = abs((new.gradient - old.gradient) * old.size).max()
    return change / abs((new.x - old.x) / old.size).max()


def _gauss_newton_gain(at: Point, tolerance: float) -> Array:
    """What a whole Gauss–Newton step would gain, over what is not worth gaining.

    This is the gradient's size in the metric of JᵀJ, so it does not depend on units.
    It is the square of the "relative offset" of Bates and Watts (1981).
    """
    model = _linear_model(at, at)
    jacobian = model.jac.as_matrix()
    step = jnp.linalg.pinv(jacobian, rtol=at.eps**0.75) @ model.residual
    rounding = at.eps * jnp.sum(jacobian**2)
    return jnp.sum((jacobian @ step) ** 2) / (tolerance + at.eps + rounding)


def _has_levelled(losses: Array, count: Array, tolerance: float) -> Array:
    """Whether the mean loss has stopped falling, at or below where it started."""
    age = (count - jnp.arange(len(losses))) // _WINDOW
    now, before = (jnp.sum(losses, where=age == k) / _WINDOW for k in (0, 1))
    is_level = (before - now <= tolerance * abs(before)) & (now <= losses[0])
    return is_level & (count >= 2 * _WINDOW - 1)


def _where(condition: Array, new: Point, old: Point) -> Point:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), new, old)


def _strongly_typed(tree: PyTree) -> PyTree:
    """Without this, the second step would be compiled again."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), tree)
