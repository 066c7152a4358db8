"""When to exercise, by least-squares regression (Longstaff and Schwartz, 2001).

From the last date back, what each path gains by waiting is regressed on a polynomial
in its features, and a path in the money exercises where the fitted gain is negative.

The same regression finds how that gain moves with the next increment of W, which is
the holder's hedge. The hedge's proceeds have mean zero however poor it is, and taking
them off removes most of the noise from both the fit and the price. This is the hedged
Monte Carlo of Potters, Bouchaud and Sestovic (2001), with W in place of a traded asset.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._compiler import compiled, exact_products, from_order, fusion_barrier
from .._trees import nan_unless
from ..engine.scheme import Scheme
from ..engine.tracking import BuiltinTracker, Step

# Products are of features squashed to within this many standard deviations, so that a
# few far paths cannot bend the fit. Of 1, 2 and no bound, 2 did best on max-calls.
_BOUND = 2.0
_OUT_OF_THE_MONEY = 0.1  # the weight of such a path, which only the hedge needs


class BrownianMotion(BuiltinTracker):
    """The W that has driven a path so far, as a vector."""

    noises: int = eqx.field(default=0, static=True)

    def staged(self, times: Any, y0: Any) -> Self:
        return self

    def specialised(self, scheme: Scheme) -> "BrownianMotion":
        return BrownianMotion(math.prod(scheme.like.shape))

    def watched(self, t: Array, y: Any) -> None:
        return None

    def start(self, t0: Array, y0: Any) -> Array:
        return jnp.zeros_like(t0, shape=self.noises)

    def update(self, carried: Array, step: Step) -> Array:
        return carried + step.areas.W.ravel()


class Regression(NamedTuple):
    """A date's polynomials for the gain and the hedge, in standardised features."""

    centre: Float[Array, " features"]
    scale: Float[Array, " features"]
    gain: Float[Array, " terms"]
    hedge: Float[Array, "noises terms"]


class ExerciseRule(eqx.Module):
    """A contract and, once fitted, the rule for it. It is a payoff of a whole path.

    Attributes:
        payoff: What exercise is worth, as a staged function of (t, y, tracked).
        features: Another, which gives a vector to regress on. The payoff comes first.
        regressions: One for each date, along a leading axis.
        first_hedge: The hedge from t0 until the first date.
    """

    payoff: Callable
    features: Callable
    dates: Float[Array, " dates"]
    degree: int = eqx.field(static=True)
    regressions: Any = None
    first_hedge: Any = None

    def __call__(self, ys: PyTree, tracked: tuple[PyTree, Array]) -> Float[Array, ""]:
        """What the holder gets on one path, less the hedge's proceeds.

        Derivatives keep the date fixed. Where the best rule switches, exercise and
        waiting are worth the same, so a path that moves across adds nothing to a first
        derivative: this is the envelope theorem.
        """
        rows, W = (jnp.asarray(self.dates), ys, tracked[0]), tracked[1]
        with exact_products():
            date, proceeds = from_order(0, _followed, _followed, self, rows, W)
        value = self.payoff(*jax.tree.map(lambda x: x[date], rows))
        return value - proceeds


def _followed(rule: ExerciseRule, rows: tuple, W: Array) -> tuple[Array, Array]:
    """The date at which one path exercises or else ends, and the proceeds by then."""

    def earlier(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (date, proceeds, next_W), (k, row, W, fit) = carry, inputs
        features = rule.features(*row)
        terms = _terms((features - fit.centre) * fit.scale, rule.degree)
        stops = (features[0] > 0) & (fit.gain @ terms < 0)
        proceeds += (fit.hedge @ terms * (next_W - W)).sum()
        proceeds *= (~stops).astype(W.dtype)  # unlike a choice, this keeps any NaN
        return (jnp.where(stops, k, date), proceeds, W), None

    order = jnp.arange(len(W), dtype=jnp.int32)
    end = order[-1], jnp.zeros((), W.dtype), W[-1]
    inputs = order, rows, W, rule.regressions
    (date, proceeds, _), _ = lax.scan(earlier, end, inputs, reverse=True)
    return date, proceeds + rule.first_hedge @ W[0]


def _terms(z: Float[Array, "features *paths"], degree: int) -> Array:
    """One, the standardised features, and their squashed products up to `degree`."""
    squashed = z * lax.rsqrt(1 + (z / _BOUND) ** 2)
    factors = fusion_barrier(jnp.concatenate([jnp.ones_like(z[:1]), z, squashed]))
    terms: list[tuple] = [(i,) for i in range(len(z) + 1)]
    others = range(len(terms), len(factors))
    for n in range(2, degree + 1):
        terms += itertools.combinations_with_replacement(others, n)
    indices = np.array([x + (0,) * (degree - len(x)) for x in terms], np.int32)
    return functools.reduce(jnp.multiply, (factors[column] for column in indices.T))


@compiled
def fitted(
    rule: ExerciseRule, ys: PyTree, tracked: tuple[PyTree, Array], failed: Array
) -> tuple[dict, Array]:
    """What the rule lacks, from these paths; and how many are ever in the money."""

    def earlier(carry: tuple, inputs: tuple) -> tuple[tuple, Regression]:
        (cash, paying, next_W), (row, W) = carry, inputs
        features = jax.vmap(rule.features, (None, 0, 0), 1)(*row)
        value, dW = features[0], (next_W - W).T
        regression, gain, proceeds = _regress(features, cash - value, dW, rule.degree)
        cash = jnp.where((value > 0) & (gain < 0), value, cash - proceeds)
        return (cash, paying | (value > 0), W), regression

    ys, (tracked, W) = jax.tree.map(lambda x: x.swapaxes(0, 1), (ys, tracked))
    rows = rule.dates, ys, tracked
    last = jax.vmap(rule.payoff, (None, 0, 0))(*jax.tree.map(lambda x: x[-1], rows))
    end = last, last > 0, W[-1]
    (cash, paying, _), regressions = lax.scan(earlier, end, (rows, W), reverse=True)
    first = nan_unless(failed == 0, _slopes(cash - cash.mean(), W[0].T).mean(axis=1))
    return {"regressions": regressions, "first_hedge": first}, paying.sum()


def _slopes(residual: Array, dW: Float[Array, "noises paths"]) -> Array:
    """Each path's estimate of the residual's slope in each independent noise."""
    variance = (dW**2).mean(axis=1, keepdims=True)
    return residual[None] * dW / jnp.where(variance > 0, variance, 1)


def _regress(
    features: Float[Array, "features paths"], gains: Array, dW: Array, degree: int
) -> tuple[Regression, Array, Array]:
    """One date's fit, with each path's fitted gain and its hedge's proceeds."""
    eps = float(jnp.finfo(gains.dtype).eps)
    weights = jnp.where(features[0] > 0, jnp.ones_like(gains), _OUT_OF_THE_MONEY)
    weights /= weights.sum()
    centre = features @ weights
    deviations = features - centre[:, None]
    spread = jnp.sqrt(deviations**2 @ weights)
    varies = spread > 64 * eps * abs(centre)  # as it does not at t0, but for rounding
    scale = jnp.where(varies, 1 / jnp.where(varies, spread, 1), 0)
    terms = _terms(deviations * scale[:, None], degree)
    weighted = terms * weights[None]
    # Ridge regression, since terms may repeat each other and paths may be few. The
    # penalty weighs as much as one path, or else as the rounding in the products.
    ridge = max(1 / len(gains), 64 * eps) * jnp.eye(len(terms), dtype=gains.dtype)
    factors = jax.scipy.linalg.lu_factor(weighted @ terms.T + ridge)

    def fit(values: Array) -> Array:
        return jax.scipy.linalg.lu_solve(factors, weighted @ values.T).T

    hedge = fit(_slopes(gains - fit(gains) @ terms, dW))
    proceeds = (hedge @ terms * dW).sum(axis=0)
    gain = fit(gains - proceeds)
    return Regression(centre, scale, gain, hedge), gain @ terms, proceeds
