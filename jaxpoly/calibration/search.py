"""Least squares on one set of Sobol points, with Jacobians from the simulator."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray
from scipy import optimize

from .. import _checks
from .._compiler import Reused
from ..montecarlo.estimates import Estimate, derived
from .constraints import Constraints, unconstrain
from .pricers import AbstractPricer

MORE_PATHS, MORE_STEPS = 8, 4  # in a repricing than in the search
_FLOOR = 1e-3  # a mean square this far inside the tolerance is no longer worth lowering
_PENALTY = 4.0  # on the logarithm of a stiffness beyond 1


class Problem(eqx.Module):
    """Quotes to fit, and the size of the search's simulation.

    Attributes:
        market: The quotes.
        tolerance: The unit of the residuals.
        level: A typical value of y.
        weights: On the rates at which the noise and the drift act near `level`, which
            for IGBM are σ² and a. Their sum is a stiffness that must stay below 1.
            Beyond it the search would fit the scheme's error, not the model.
    """

    pricer: AbstractPricer
    market: np.ndarray
    tolerance: np.ndarray
    level: np.ndarray
    weights: np.ndarray
    paths: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def stiffness(self, model: Any) -> Array:
        y = jnp.asarray(self.level, _checks.float_dtype(None, model))

        def slope(field: Callable) -> Array:
            return jax.grad(lambda y: field(0 * y, y, model.args) + 0 * y)(y)

        noise, drift = self.weights.astype(y.dtype)
        return noise * slope(model.diffusion) ** 2 + drift * abs(slope(model.drift))


class Found(NamedTuple):
    model: Any
    y0: float
    losses: np.ndarray
    converged: bool
    parameters: int


def stays_positive(model: Any) -> bool:
    """Whether the noise stops at zero, as it would with any valid parameters."""
    free, rebuild = unconstrain(model)
    inside, zero = rebuild(free), np.zeros((), free[0].dtype)
    return bool(inside.diffusion(zero, zero, inside.args) == 0)


def search(
    problem: Problem,
    model: Any,
    y0: float,
    key: PRNGKeyArray,
    only: tuple[str, ...] | None = None,
) -> Found:
    """The model and start value near these that come closest to the quotes.

    If `only` names some of the model's parameters, the others are held.
    """

    def y0_and(*names: str) -> Callable[[tuple], list]:
        return lambda start: [start[1], *(getattr(start[0], x, None) for x in names)]

    levels = y0_and("b")
    if positive := stays_positive(model):
        _checks.positive("The starting b", getattr(model, "b", 1))
        _checks.positive("The starting y0", y0)
    start = model, np.asarray(y0, _checks.float_dtype(None, model))
    free, rebuild = unconstrain(
        start, levels if positive else None, sized=(levels, float(problem.level))
    )
    origin, losses = np.array(free, float), []

    def point(x: np.ndarray) -> list:
        return [np.asarray(v, f.dtype) for v, f in zip(x, free, strict=True)]

    linearised = Reused(_linearised, model)
    linearised.compile_ahead(problem, rebuild, point(origin), key)
    Reused(_repriced, model).compile_ahead(problem, rebuild(free)[0], start[1], key)

    @functools.lru_cache(2)
    def evaluate(*x: float) -> tuple[np.ndarray, np.ndarray]:
        found = linearised(problem, rebuild, point(np.array(x)), key)
        residuals, jacobian = (np.asarray(each, float) for each in found)
        return residuals + (0 if np.isfinite(jacobian).all() else np.nan), jacobian

    def descend(x: np.ndarray, moving: np.ndarray, ftol: float) -> tuple[Any, bool]:
        """Steps count from `x`, so that the first trust region is free of units."""
        basis = np.eye(len(x))[:, moving]

        def jacobian(step: np.ndarray) -> np.ndarray:  # once at each point accepted
            residuals, slopes = evaluate(*x + basis @ step)
            losses.append(np.log(residuals @ residuals / _FLOOR))
            return slopes @ basis

        result = optimize.least_squares(
            lambda step: evaluate(*x + basis @ step)[0],
            np.zeros(moving.sum()),
            jacobian,  # type: ignore
            ftol=ftol,
            xtol=1e-5,
            max_nfev=100,
        )
        return x + basis @ result.x, bool(result.success)

    if not np.isfinite(evaluate(*origin)[0]).all():
        raise ValueError(f"Prices are not finite at the start, {model}, from y0={y0:g}")
    # Levels first: while they are far off, the quotes mislead about the rest.
    x, _ = descend(origin, rebuild.moves(levels), 0.1)
    moving = np.full(len(x), True) if only is None else rebuild.moves(y0_and(*only))
    x, converged = descend(x, moving, 1e-3)
    model, y0 = rebuild(point(x))
    return Found(model, float(y0), np.array(losses), converged, len(free))


def reprice(
    problem: Problem, found: Found, key: PRNGKeyArray
) -> tuple[Estimate, Estimate]:
    """The prices and the quotes, in NumPy, from more paths and steps than a search."""
    y0 = np.asarray(found.y0, _checks.float_dtype(None, found.model))
    estimates = Reused(_repriced, found.model)(problem, found.model, y0, key)
    return jax.tree.map(np.asarray, estimates)


def _linearised(
    problem: Problem, rebuild: Constraints, free: list, key: PRNGKeyArray
) -> tuple[Array, Array]:
    x, unravel = ravel_pytree(free)
    pricer, paths, key = problem.pricer, problem.paths, jax.random.clone(key)
    market, unit = problem.market.astype(x.dtype), problem.tolerance.astype(x.dtype)

    def residuals(x: Array) -> tuple[Array, Array]:
        model, y0 = rebuild(unravel(x))
        prices = pricer.prices(model, y0, key=key, paths=paths, steps=problem.steps)
        misfit = (pricer.quotes(prices.value, model, y0) - market) / unit
        misfit = jnp.append(misfit / len(misfit) ** 0.5, _FLOOR**0.5)
        excess = jnp.log(jnp.maximum(problem.stiffness(model), 1))
        # In proportion to the misfit, so that it holds however poor the fit is.
        values = jnp.append(misfit, _PENALTY * excess * jnp.linalg.norm(misfit))
        return values, values

    return jax.jacfwd(residuals, has_aux=True)(x)[::-1]


def _repriced(
    problem: Problem, model: Any, y0: Array, key: PRNGKeyArray
) -> tuple[Estimate, Estimate]:
    paths, steps = MORE_PATHS * problem.paths, MORE_STEPS * problem.steps
    prices = problem.pricer.prices(model, y0, key=key, paths=paths, steps=steps)
    return prices, derived(lambda x: problem.pricer.quotes(x, model, y0), prices)
