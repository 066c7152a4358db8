"""The paper's experiment: strong and weak errors against a fine solution."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import _checks, _trees
from .._xla import keep_threads, stored
from ..brownian.areas import Areas
from ..brownian.halving import scaled
from ..models.base import METHODS, AbstractModel
from ..models.igbm import IGBM
from ..solvers.fields import State
from .averages import Estimate, average, unless_failed
from .batch import Batch
from .compiled import compiled
from .samplers import Random

ByMethod = dict[str, Float[np.ndarray, " counts"]]


@dataclasses.dataclass(frozen=True)
class Convergence:
    """The result of `convergence`. Each dictionary has one entry for each method.

    Attributes:
        steps: The step counts.
        strong: S_N, the root mean square error at `t1`, for each count.
        weak: E_N, the error in the mean payoff.
        strong_stderr: The standard errors of `strong`.
        weak_stderr: The standard errors of `weak`.
        strong_order: The slope of log S_N in log h. It is fitted to the errors that
            exceed three standard errors, and is NaN if fewer than two do.
        weak_order: The same for E_N.
    """

    steps: tuple[int, ...]
    strong: ByMethod
    strong_stderr: ByMethod
    weak: ByMethod
    weak_stderr: ByMethod

    @property
    def strong_order(self) -> dict[str, float]:
        return {
            m: -self._line(self.strong[m], self.strong_stderr[m])[0]
            for m in self.strong
        }

    @property
    def weak_order(self) -> dict[str, float]:
        return {m: -self._line(self.weak[m], self.weak_stderr[m])[0] for m in self.weak}

    def steps_for(self, method: str, error: float) -> float:
        """The number of steps at which the fitted strong error falls to `error`."""
        slope, intercept = self._line(self.strong[method], self.strong_stderr[method])
        if not slope < 0:
            return math.nan
        return float(np.ceil(np.exp((math.log(error) - intercept) / slope)))

    def _line(self, error: np.ndarray, stderr: np.ndarray) -> list[float]:
        """The slope and intercept of log error against log N."""
        clear = error > 3 * stderr
        steps = np.array(self.steps)[clear]
        if len(set(steps)) < 2:
            return [math.nan, math.nan]
        return np.polyfit(np.log(steps), np.log(error[clear]), 1).tolist()


def convergence(
    model: AbstractModel,
    y0: Any,
    t1: ArrayLike,
    *,
    key: PRNGKeyArray,
    paths: int,
    steps: Sequence[int],
    methods: Sequence[str] = METHODS,
    payoff: Callable[[Any], ArrayLike] | None = None,
    fine_steps: int = 1000,
    dtype: DTypeLike | None = None,
) -> Convergence:
    """Measure each method's strong and weak error at each number of steps.

    The reference is the log-ODE on the same Brownian path, with at least
    `fine_steps` steps and at least ten to each coarse one. Use float64: in float32,
    rounding hides errors below about 1e-6 of the state.

    Args:
        steps: A sequence of step counts.
        methods: Any of `simulate`'s methods; by default all five.
        payoff: The scalar function of the final state whose mean the weak error
            concerns. By default the paper's (y − b)⁺ for an `IGBM`, and the sum of
            the state's components for an `SDE`.

    The other arguments are those of `simulate`.
    """
    if np.ndim(steps) != 1 or not len(steps):
        raise TypeError(f"steps must be a sequence of counts, got {steps!r}")
    counts = tuple(_checks.count("steps", n) for n in steps)
    fine_steps = _checks.count("fine_steps", fine_steps)
    methods = (methods,) if isinstance(methods, str) else tuple(methods)
    for method in methods or [None]:
        _checks.choice("methods", method, METHODS)
    batch = Batch(model, y0, t1, key=key, paths=paths, steps=1, dtype=dtype)
    payoff = None if payoff is None else _trees.as_pytree(payoff)

    def measure(count: int) -> np.ndarray:
        sizes = jnp.int32(count), jnp.int32(max(10, math.ceil(fine_steps / count)))
        estimate = unless_failed(_differences(batch, methods, payoff, *sizes), batch)
        (square, bias), (square_stderr, bias_stderr) = map(
            np.asarray, (estimate.value, estimate.stderr)
        )
        strong = np.sqrt(square)
        strong_stderr = square_stderr / (2 * np.where(strong > 0, strong, 1))
        return np.array([strong, strong_stderr, abs(bias), bias_stderr])

    tables = np.stack([measure(count) for count in counts], axis=-1)
    return Convergence(counts, *(dict(zip(methods, t, strict=True)) for t in tables))


@compiled
def _differences(
    batch: Batch,
    methods: tuple[str, ...],
    payoff: Callable | None,
    count: Array,
    ratio: Array,
) -> tuple[Estimate, Array]:
    """Means of the squared error and of the payoff's error, of shape (2, methods)."""
    model, dtype = batch.model, batch.t0.dtype
    h = (batch.t1 - batch.t0) / count.astype(dtype)
    fine_h = h / ratio.astype(dtype)

    def step(method: str, k: Array, y: State, areas: Areas) -> State:
        t = batch.t0 + k.astype(dtype) * areas.h
        return jax.vmap(lambda *x: model._step(method, t, areas.h, *x))(y, *areas[1:3])

    def compare(y: State, fine: State) -> Array:
        (x, _), (exact, _) = ravel_pytree(y), ravel_pytree(fine)
        if payoff is not None:
            bias = jnp.asarray(payoff(y), dtype) - jnp.asarray(payoff(fine), dtype)
            _checks.scalar("The payoff", bias)
        elif isinstance(model, IGBM):
            bias = jnp.maximum(y, model.b) - jnp.maximum(fine, model.b)
        else:
            bias = jnp.sum(x - exact)
        return jnp.stack([jnp.sum((x - exact) ** 2), bias])

    def sample(index: Array) -> tuple[Array, Array]:
        noise = Random(batch.key, index, model.noise_shape)

        def fine_step(k: Array, carry: tuple[State, Areas]) -> tuple[State, Areas]:
            normals, _ = noise.draw(keep_threads(k), fine_h, None, stored)
            areas = Areas(fine_h, *scaled(normals, fine_h))
            return step("log_ode", k, carry[0], areas), carry[1].join(areas)

        def coarse_step(n: Array, carry: tuple[State, list]) -> tuple[State, list]:
            fine, coarse = carry
            zero = jnp.zeros((len(index), *model.noise_shape), dtype)
            start = fine, Areas(jnp.zeros_like(h), zero, zero)
            fine, areas = lax.fori_loop(n * ratio, (n + 1) * ratio, fine_step, start)
            areas = areas._replace(h=h)
            return fine, [
                step(m, n, y, areas) for m, y in zip(methods, coarse, strict=True)
            ]

        y0 = _trees.repeat(batch.y0, len(index))
        fine, coarse = lax.fori_loop(
            jnp.int32(0), count, coarse_step, (y0, [y0] * len(methods))
        )
        errors = jnp.stack([jax.vmap(compare)(y, fine) for y in coarse], axis=-1)
        return errors, jnp.zeros(len(index), bool)

    return average(batch, sample)
