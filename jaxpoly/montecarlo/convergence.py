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

from .. import _checks, _trees
from .._compiler import stage
from .._warnings import warn_of
from ..engine.blocks import Block
from ..engine.grid import Grid
from ..engine.problem import Problem
from ..engine.solution import solve_coupled
from ..engine.step import Dynamics, build_dynamics
from ..engine.times import Times
from ..models.base import AbstractModel
from ..models.per_path import per_path_arrays, with_values
from ..solvers.fields import State
from ..solvers.methods import Method
from .estimates import Sample, average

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
        reference: The method for the fine solution. By default it is the model's own,
            or else the `LogODE` in `methods` with the highest `degree` above 2.

    The other arguments are those of `simulate`.
    """
    if np.ndim(steps) != 1 or not len(steps):
        raise TypeError(f"steps must be a sequence of counts, got {steps!r}")
    counts = tuple(_checks.count("steps", n) for n in steps)
    fine_steps = _checks.count("fine_steps", fine_steps)
    labelled = _labelled(methods, model.default_method)
    # A reference with a cruder area between noises would hide what a degree gains.
    if refined := [x for x in labelled.values() if getattr(x, "degree", 2) > 2]:
        reference = reference or max(refined, key=lambda method: method.degree)
    problem = Problem(
        model, y0, t1, key=key, paths=paths, steps=1, method=reference, dtype=dtype
    )
    times, start = problem.times, problem.first_start
    _check_discontinuities(times, counts)
    model = _trees.cast(model, times.t0.dtype)
    coarse = [build_dynamics(model, each, times, start) for each in labelled.values()]

    def scalar_payoff(y: State, own: list[Array]) -> Array:
        function = payoff or with_values(model, own).test_payoff
        value = jnp.asarray(function(y), times.t0.dtype)
        _checks.scalar("The payoff", value)
        return value

    staged = stage(scalar_payoff, start, [x[0, ...] for x in per_path_arrays(model)])
    cautions = []

    def measure(count: int) -> np.ndarray:
        ratio = max(10, math.ceil(fine_steps / count))
        inputs = coarse, staged, np.int32(count), np.int32(ratio)
        estimate, report = average(_errors, problem, *inputs, steps=count * ratio)
        cautions.extend(report.sentences(paths, count * ratio))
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
    warn_of(f"{opening} {sentence}" for sentence in cautions)
    return Convergence(counts, *(dict(zip(labelled, t, strict=True)) for t in tables))


def _errors(
    block: Block,
    problem: Problem,
    coarse: list[Dynamics | None],
    payoff: Callable,
    count: Array,
    ratio: Array,
) -> Sample:
    """Each path's squared error and payoff's error, of shape (block, 2, methods)."""
    grid = Grid.of(_trees.replaced(problem.times, discontinuities=None), count, ratio)
    fine, *others = solve_coupled(problem, block, grid, coarse, ratio)

    def compare(ys: State, reference: State, own: list[Array]) -> Array:
        y, reference = jax.tree.map(lambda y: y[-1], (ys, reference))
        error = ravel_pytree(y)[0] - ravel_pytree(reference)[0]
        return jnp.stack([jnp.sum(error**2), payoff(y, own) - payoff(reference, own)])

    own = problem.inputs(block)[1]
    errors = [jax.vmap(compare)(each.ys, fine.ys, own) for each in others]
    # A method that ends outside the fields' domain still has an error to measure.
    return Sample(jnp.stack(errors, axis=-1), jnp.zeros_like(fine.failed), fine.report)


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


def _check_discontinuities(times: Times, counts: tuple[int, ...]) -> None:
    if times.discontinuities is None:
        return
    jumps = np.clip(np.asarray(times.discontinuities / times.span), 0, 1)
    for count in counts:
        if not np.allclose(jumps * count, np.round(jumps * count), rtol=1e-6):
            raise ValueError(
                f"convergence takes equal steps, and {count} of them miss the model's "
                "jump_ts: choose counts whose steps land on every jump"
            )
