"""Zero-coupon bonds and yields, with the model as the short rate."""

import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .. import _checks
from ..models.base import AbstractModel
from ..models.igbm import IGBM
from ..solvers.fields import Fields, derivative_along, sum_over_noises
from ..solvers.log_ode import mean_L_row
from .averages import Estimate, average, derived, unless_failed
from .batch import Batch
from .compiled import compiled


def bond_prices(
    model: AbstractModel,
    y0: ArrayLike,
    maturities: Any,
    *,
    key: PRNGKeyArray,
    paths: int,
    steps: int,
    sampler: str = "sobol",
    shift: ArrayLike = 0.0,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
    block_size: int | None = None,
) -> Estimate:
    """E exp(−∫_0^T y dt) for every maturity T, from one set of log-ODE paths.

    The rate is the scalar state less `shift`, in decimals. `maturities` may have any
    shape and order; `steps` covers the longest, and each is stepped to exactly. The
    other arguments are those of `expectation`.

    >>> model, key = jp.IGBM(a=0.1, b=0.04, sigma=0.6), jax.random.key(0)
    >>> bonds = jp.bond_prices(model, 0.06, [1, 5], key=key, paths=2**14, steps=32)
    >>> print(bonds.value.round(3))
    [0.943 0.773]
    """
    _checks.non_negative("maturities", maturities)
    _checks.scalar("y0", y0)
    _checks.scalar("shift", shift)
    _checks.finite("shift", shift)
    dtype = _checks.float_dtype(dtype, model, y0)
    maturities = jnp.asarray(maturities, dtype)
    if maturities.size == 0:
        raise ValueError("maturities must hold at least one time")
    times = jnp.sort(maturities.ravel())
    batch = Batch(
        model,
        y0,
        jnp.where(times[-1] > 0, times[-1], 1),
        key=key,
        paths=paths,
        steps=steps,
        sampler=sampler,
        save_at=times,
        dtype=dtype,
        mesh=mesh,
        block_size=block_size,
    )
    warn_if_unreliable(model, y0, times[-1], steps)
    estimate = unless_failed(_discount_factors(batch, jnp.asarray(shift, dtype)), batch)
    place = jnp.argsort(jnp.argsort(maturities.ravel())).reshape(maturities.shape)
    return jax.tree.map(lambda x: x[..., place], estimate)


def steps_needed(model: IGBM, horizon: float) -> int:
    """Enough steps to keep (a + σ²) h at or below 1."""
    return math.ceil((float(model.a) + float(model.sigma) ** 2) * horizon)


def warn_if_unreliable(
    model: AbstractModel, y0: ArrayLike, horizon: ArrayLike, steps: int
) -> None:
    """Warn of the errors in an IGBM's price that its error bar does not show."""
    if not isinstance(model, IGBM) or _checks.is_traced((model, y0, horizon)):
        return
    if (
        min(float(model.a) * float(model.b), float(np.asarray(y0)))
        < 0
        < float(model.sigma)
    ):
        warnings.warn(
            "With a negative b or y0, IGBM has a lognormal tail of negative rates, "
            "so the true bond price is infinite. Use shift for negative rates.",
            RuntimeWarning,
            stacklevel=3,
        )
    if 2 * steps < (needed := steps_needed(model, float(np.asarray(horizon)))):
        warnings.warn(
            f"With {steps} steps, a step is long for this a and sigma, and prices may "
            f"be off by far more than their error bars: use steps={needed} or more.",
            RuntimeWarning,
            stacklevel=3,
        )


def _step_integral(
    fields: Fields, t: Array, h: Array, y0: Array, y1: Array, W: Array, H: Array
) -> Array:
    """∫ y dt over one step, to strong order 1.5 and weak order 2 like y itself.

    It is the integral of the cubic that has the parabola-driven ODE's slopes at both
    ends, plus the term Σ E[L_ij] f_j′f_i that the cubic misses.
    """

    def from_end(t: Array, y: Array, side: int) -> Array:
        slope = fields.increment(h, W + side * 6 * H)(t, y)
        missed = sum_over_noises(
            lambda e: derivative_along(
                fields.along(e), fields.along(mean_L_row(h, (W, H, None), e)), t, y
            ),
            W,
        )
        return y + side * slope / 6 + missed

    return h / 2 * (from_end(t, y0, 1) + from_end(t + h, y1, -1))


@compiled
def _discount_factors(batch: Batch, shift: Array) -> tuple[Estimate, Array]:
    fields = batch.model._fields("stratonovich")

    def step(t: Array, h: Array, state: tuple, W: Array, H: Array) -> tuple:
        y0, integral = state
        y1 = batch.model._step(batch.method, t, h, y0, W, H)
        return y1, integral + _step_integral(fields, t, h, y0, y1, W, H) - shift * h

    def sample(index: Array) -> tuple[Array, Array]:
        ys, integrals = batch.solve(index, step, (batch.y0, jnp.zeros_like(batch.y0)))
        return jnp.exp(-integrals), batch.failed(ys)

    return average(batch, sample)


class YieldCurve(eqx.Module):
    """The result of `yield_curve`: three estimates, each with one entry a maturity.

    Attributes:
        prices: Zero-coupon bond prices.
        zero: Continuously compounded zero yields.
        par: The yearly coupon rates at which bonds are worth their face value.
    """

    prices: Estimate
    zero: Estimate
    par: Estimate


def yield_curve(
    model: AbstractModel,
    y0: ArrayLike,
    maturities: Any,
    *,
    key: PRNGKeyArray,
    paths: int,
    steps: int,
    frequency: int = 2,
    **options: Any,
) -> YieldCurve:
    """Bond prices, zero yields and par yields, from one set of paths.

    Par bonds pay `frequency` coupons a year, counted back from maturity, and a
    short first period earns a short coupon. Every coupon date is priced, so the
    maturities must be concrete. Other arguments go to `bond_prices`.
    """
    _checks.positive("maturities", maturities)
    ends = _checks.concrete(maturities)
    if ends is None or ends.ndim != 1 or not ends.size:
        raise ValueError(
            "maturities must be a list or a concrete one-dimensional array"
        )
    period = 1 / _checks.count("frequency", frequency)
    schedules = [np.arange(float(end), 1e-9, -period).round(12) for end in ends]
    dates = np.unique(np.concatenate(schedules))
    accruals = np.array(
        [np.isin(dates, s) * np.minimum(dates, period) for s in schedules]
    )
    final = np.searchsorted(dates, [s[0] for s in schedules])
    bonds = bond_prices(model, y0, dates, key=key, paths=paths, steps=steps, **options)
    accruals = jnp.asarray(accruals, bonds.value.dtype)
    prices = jax.tree.map(lambda x: x[..., final], bonds)

    def par(p: Array) -> Array:
        return (1 - p[final]) / jnp.dot(accruals, p, precision="highest")

    return YieldCurve(prices, zero_yields(prices, ends), derived(par, bonds))


def zero_yields(prices: Estimate, maturities: np.ndarray) -> Estimate:
    return derived(lambda p: -jnp.log(p) / jnp.asarray(maturities, p.dtype), prices)
