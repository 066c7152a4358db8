"""The paper's experiment: strong and weak errors against a fine solution."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import _checks
from .._kernel.blocks import Block
from .._kernel.compiled import compiled
from .._kernel.lanes import Lanes
from .._kernel.loop import counted_loop
from .._kernel.staging import stage
from .._kernel.xla import stored
from ..brownian.areas import Areas
from ..brownian.halving import scaled
from ..models.base import AbstractModel
from ..solvers.fields import State
from ..solvers.methods import Method
from .averages import Estimate, average, unless_failed
from .batch import Batch
from .diagnosis import NO_DOUBTS, Visits, examine, noted, visiting
from .march import starts
from .samplers import Random
from .scheme import Scheme
from .solve import Faults
from .start import checked_start, first_start, warn_of
from .times import Times

_PAPER = ("log_ode", "parabola_ode", "linear", "milstein", "euler")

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
    methods: "Sequence[Method] | Mapping[str, Method] | None" = None,
    payoff: Callable[[Any], ArrayLike] | None = None,
    fine_steps: int = 1000,
    reference: "Method | None" = None,
    dtype: DTypeLike | None = None,
) -> Convergence:
    """Measure each method's strong and weak error at each number of steps.

    The reference is a solution on the same Brownian path, with at least
    `fine_steps` steps and at least ten to each coarse one. Use float64: in
    float32, rounding hides errors below about 1e-6 of the state.

    Args:
        steps: A sequence of step counts. Their grids must land on any `jump_ts`.
        methods: Names or solvers as in `simulate`, or a dict of them by label. A
            solver's label is otherwise its class's name. By default, the model's
            own and the paper's five.
        payoff: The scalar function of the final state whose mean the weak error
            concerns. By default the paper's (y − b)⁺ for an `IGBM`, and else the
            sum of the state's components.
        reference: The method for the fine solution; by default the model's own.

    The other arguments are those of `simulate`.
    """
    if np.ndim(steps) != 1 or not len(steps):
        raise TypeError(f"steps must be a sequence of counts, got {steps!r}")
    counts = tuple(_checks.count("steps", n) for n in steps)
    fine_steps = _checks.count("fine_steps", fine_steps)
    batch = Batch(
        model, y0, t1, key=key, paths=paths, steps=1, method=reference, dtype=dtype
    )
    labelled = _labelled(methods, model.default_method)
    _check_jumps(batch.times, counts)
    t0, one = batch.times.t0, first_start(batch.y0)
    model, _ = checked_start(model, y0, t0.dtype)
    schemes = [Scheme(model, method, t0, one) for method in labelled.values()]

    def scalar_payoff(y: State) -> Array:
        value = jnp.asarray((payoff or model.test_payoff)(y), t0.dtype)
        _checks.scalar("The payoff", value)
        return value

    staged = stage(scalar_payoff, one)

    cautions: dict[str, None] = {}

    def measure(count: int) -> np.ndarray:
        sizes = jnp.int32(count), jnp.int32(max(10, math.ceil(fine_steps / count)))
        estimate, (failed, doubts) = _differences(batch, schemes, staged, *sizes)
        unless_failed((estimate, Faults(failed, NO_DOUBTS)), batch)
        cautions.update(dict.fromkeys(doubts.sentences(int(sizes[0] * sizes[1]))))
        (square, bias), (square_stderr, bias_stderr) = map(
            np.asarray, (estimate.value, estimate.stderr)
        )
        strong = np.sqrt(square)
        strong_stderr = square_stderr / (2 * np.where(strong > 0, strong, 1))
        return np.array([strong, strong_stderr, abs(bias), bias_stderr])

    tables = np.stack([measure(count) for count in counts], axis=-1)
    opening = (
        "The reference solution is unsound: choose it by `reference` and `fine_steps`."
    )
    warn_of((f"{opening} {sentence}" for sentence in cautions), stacklevel=3)
    return Convergence(counts, *(dict(zip(labelled, t, strict=True)) for t in tables))


def _labelled(methods: Any, default: str) -> dict[str, Any]:
    if methods is None:
        methods = default, *_PAPER
    if not isinstance(methods, Mapping):
        several = isinstance(methods, Iterable) and not isinstance(methods, str)
        listed, methods = list(methods) if several else [methods], {}
        for method in listed:
            label = method if isinstance(method, str) else type(method).__name__
            if methods.setdefault(label, method) is not method and label != method:
                raise ValueError(f"methods has two of {label}: label them in a dict")
    if not methods:
        raise ValueError("methods must be one or more names or solvers, got none")
    return dict(methods)


def _check_jumps(times: Times, counts: tuple[int, ...]) -> None:
    if times.jumps is None:
        return
    jumps = np.clip(np.asarray(times.jumps / times.span), 0, 1)
    for count in counts:
        if not np.allclose(jumps * count, np.round(jumps * count), rtol=1e-6):
            raise ValueError(
                f"convergence takes equal steps, and {count} of them miss the model's "
                "jump_ts: choose counts whose steps land on every jump"
            )


@compiled
def _differences(
    batch: Batch, schemes: list[Scheme], payoff: Callable, count: Array, ratio: Array
) -> tuple[Estimate, Faults]:
    """Means of the squared error and of the payoff's error, of shape (2, methods)."""
    dtype, with_K = batch.times.t0.dtype, any(scheme.uses_K for scheme in schemes)
    h = batch.times.span / count.astype(dtype)
    fine_h = h / ratio.astype(dtype)
    w = batch.scheme.like
    shapes = w, w, w if with_K else None

    def stepper(scheme: Scheme, h: Array) -> Lanes:
        def step(k: Array, y: State, noise: tuple) -> State:
            areas = Areas(h, *noise[: 3 if scheme.uses_K else 2])
            return scheme.advance(batch.times.t0 + k.astype(dtype) * h, h, y, areas)

        return Lanes(step, count, first_start(batch.y0), shapes)

    def compare(y: State, fine: State) -> Array:
        gap = ravel_pytree(y)[0] - ravel_pytree(fine)[0]
        return jnp.stack([jnp.sum(gap**2), payoff(y) - payoff(fine)])

    def sample(block: Block) -> tuple[Array, Faults]:
        noise = Random(batch.key, block.index, w.shape)
        finely, coarsely = (
            stepper(batch.scheme, fine_h),
            [stepper(s, h) for s in schemes],
        )

        def coarse_step(carry: tuple, n: Array) -> tuple:
            def fine_step(carry: tuple[State, Areas], j: Array) -> tuple[State, Areas]:
                k = n * ratio + j
                pair, _ = noise.draw(k, fine_h, None, stored)
                K = noise.draw_K(k, fine_h, stored) if with_K else None
                areas = scaled((*pair, K), fine_h)
                return finely(k, carry[0], areas[1:4]), carry[1].join(areas)

            zero = jnp.zeros((*w.shape, len(block.index)), dtype)
            nothing = Areas(jnp.zeros_like(h), zero, zero, zero if with_K else None)
            fine, areas = counted_loop(fine_step, (carry[0], nothing), ratio)
            pairs = zip(coarsely, carry[1], strict=True)
            coarse = [step(n, y, areas[1:4]) for step, y in pairs]
            return fine, coarse, noted(visits == n, fine, carry[2])

        y0, _ = starts(batch, block)
        visits, fine = visiting(batch.scheme, len(block.index), count), finely.enter(y0)
        start = (
            fine,
            [each.enter(y0) for each in coarsely],
            noted(visits == 0, fine, None),
        )
        fine, coarse, seen = counted_loop(coarse_step, start, count)
        errors = [
            jax.vmap(compare)(each.leave(y), finely.leave(fine))
            for each, y in zip(coarsely, coarse, strict=True)
        ]
        if seen is not None:
            t = batch.times.t0 + (visits + 1).astype(dtype) * h - fine_h / 2
            seen = Visits(t, jnp.full_like(t, fine_h), finely.leave(seen))
        doubts = examine(batch.scheme, seen, batch.times.span)
        return jnp.stack(errors, axis=-1), Faults(jnp.zeros_like(block.real), doubts)

    return average(batch, sample)
