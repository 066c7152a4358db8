"""Zero-coupon bonds and yields, with the model as the short rate."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .. import _checks, _trees
from .._printing import Printed
from .._warnings import warn_of
from ..engine.inputs import check_arguments, extreme_paths, working_dtype
from ..engine.problem import Problem
from ..models.base import AbstractModel
from ..models.per_path import of_path
from ..montecarlo.estimates import Estimate, derived
from ..montecarlo.expectation import expected
from ..montecarlo.multilevel.search import MAX_WORK, sizes, to_tolerance
from ..solvers.methods import Method
from ..trackers.integrals import Integral
from .shifts import ShiftLike, integrated


def bond_prices(
    model: AbstractModel,
    y0: Any,
    maturities: Any,
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    steps: int | None = None,
    tolerance: float | None = None,
    max_work: float = MAX_WORK,
    method: "Method | None" = None,
    sampler: str = "sobol",
    rate: Callable[[Array, Any], ArrayLike] | None = None,
    shift: ShiftLike = 0.0,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
    block_size: int | None = None,
) -> Estimate:
    """E exp(−∫_0^T r dt) for every maturity T, from one set of paths.

    The short rate r is in decimals. It is the scalar state or, for a model of several
    factors, `rate(t, y)`, less `shift`: a number, or a function of time such as
    `fit_curve` finds. `maturities` may have any shape and order; `steps` covers the
    longest, and each is stepped to exactly. The other arguments are `expectation`'s.

    >>> model, key = jp.IGBM(a=0.1, b=0.04, sigma=0.6), jax.random.key(0)
    >>> bonds = jp.bond_prices(model, 0.06, [1, 5], key=key, paths=2**14, steps=32)
    >>> print(bonds.value.round(3))
    [0.943 0.773]
    """
    _checks.non_negative("maturities", maturities := _trees.plain(maturities))
    check_rate(rate, of_path(y0))
    dtype = working_dtype(dtype, model, y0)
    maturities = jnp.asarray(maturities, dtype)
    if maturities.size == 0:
        raise ValueError("maturities must hold at least one time")
    times = jnp.sort(maturities.ravel())
    shifted = integrated(shift, times)
    problem = Problem(
        model,
        y0,
        jnp.where(times[-1] > 0, times[-1], 1),
        key=key,
        **sizes(paths, steps, tolerance, model, y0),
        method=method,
        sampler=sampler,
        save_at=times,
        track=Integral(rate and Partial(_one_number, _trees.as_pytree(rate))),
        dtype=dtype,
        mesh=mesh,
        block_size=block_size,
    )
    if tolerance is None:
        for each, start in extreme_paths(model, y0):
            warn_if_unreliable(each, start, times[-1], steps, rate)
        # With the shift kept outside, its derivatives need no pass over the paths.
        estimate = _grown(expected(Partial(_discounts, None), problem), shifted)
    else:
        warn_if_unreliable(model, y0, times[-1], None, rate)
        payoff = Partial(_discounts, shifted)
        estimate = to_tolerance(payoff, problem, model, steps, tolerance, max_work)
    place = jnp.argsort(jnp.argsort(maturities.ravel())).reshape(maturities.shape)
    return jax.tree.map(lambda x: x[..., place], estimate)


def check_rate(rate: Callable | None, y0: Any) -> None:
    if callable(rate):
        check_arguments("rate", rate, "t", "y")
    elif rate is not None:
        raise TypeError(f"rate must be a function of (t, y), got {rate!r}")
    elif not jax.tree_util.all_leaves([y0]) or np.ndim(y0):
        raise ValueError(
            "y0 must be a scalar, since it is the short rate. For a model of several "
            "factors, say what the rate is, as in rate=lambda t, y: y.sum()"
        )


def _one_number(rate: Callable, t: Array, y: Any) -> Array:
    if shape := jnp.shape(value := rate(t, y)):
        raise ValueError(f"rate(t, y) must be a scalar, got shape {shape}")
    return value


def steps_needed(model: AbstractModel, horizon: float) -> int:
    """Enough steps to keep them within the model's longest."""
    return math.ceil(round(horizon / model.longest_step(), 9))


def warn_if_unreliable(
    model: AbstractModel, y0: Any, horizon: Any, steps: int | None, rate: Any = None
) -> None:
    """Warn of the errors in a price that its error bar does not show."""
    if _checks.is_traced((model, y0, horizon)):
        return
    if rate is None and 1 < abs(start := float(np.asarray(y0))) < math.inf:
        advice = "give the model in decimals, or to a command with --units percent"
        warn_of([f"y0 is a rate of {start:.0%}: {advice}."])
    warn_of(model.bond_cautions(y0) if rate is None else ())
    needed = steps_needed(model, float(np.asarray(horizon)))
    if steps is not None and 2 * steps < needed:
        too_long = (
            f"With {steps} steps, a step is long for these parameters, and prices may "
            f"be off by far more than their error bars: use steps={needed} or more."
        )
        warn_of([too_long])


def _discounts(shifted: Any, ys: Array, integrals: Array) -> Array:
    return jnp.exp(-integrals if shifted is None else shifted - integrals)


def _grown(prices: Estimate, exponent: Array) -> Estimate:
    arrays, structure = jax.tree.flatten(prices)  # since `jit` may swap equal labels
    return structure.unflatten(_times_exp(arrays, exponent))


@jax.jit
def _times_exp(arrays: list[Array], exponent: Array) -> list[Array]:
    return [x * jnp.broadcast_to(jnp.exp(exponent), x.shape) for x in arrays]


class YieldCurve(Printed):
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
    y0: Any,
    maturities: Any,
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    steps: int | None = None,
    frequency: int = 2,
    **options: Any,
) -> YieldCurve:
    """Bond prices, zero yields and par yields, from one set of paths.

    Par bonds pay `frequency` coupons a year, counted back from maturity, and a
    short first period earns a short coupon. Every coupon date is priced, so the
    maturities must be concrete. Other arguments, such as `rate`, go to `bond_prices`,
    so a `tolerance` is on the prices.
    """
    _checks.positive("maturities", maturities)
    ends = _checks.concrete(maturities)
    if ends is None or ends.ndim != 1 or not ends.size:
        raise ValueError(
            "maturities must be a list or a concrete one-dimensional array"
        )
    dates, final, accruals = coupon_schedule(ends, frequency)
    bonds = bond_prices(model, y0, dates, key=key, paths=paths, steps=steps, **options)
    accruals = jnp.asarray(accruals, bonds.value.dtype)
    prices = jax.tree.map(lambda x: x[..., final], bonds)
    par = derived(lambda p: par_yields(p, final, accruals), bonds)
    zero = derived(lambda p: -jnp.log(p) / jnp.asarray(ends, p.dtype), prices)
    return YieldCurve(prices, zero, par)


def par_yields(prices: Array, final: Any, accruals: Any) -> Array:
    """From the prices on the dates of a `coupon_schedule`."""
    return (1 - prices[final]) / jnp.dot(accruals, prices, precision="highest")


def coupon_schedule(ends: np.ndarray, frequency: int) -> tuple[np.ndarray, ...]:
    """All the bonds' dates, where each ends among them, and its accrual at each."""
    period = 1 / _checks.count("frequency", frequency)
    schedules = [np.arange(float(end), 1e-9, -period).round(12) for end in ends]
    dates = np.unique(np.concatenate(schedules))
    accruals = [np.isin(dates, s) * np.minimum(dates, period) for s in schedules]
    return dates, np.searchsorted(dates, [s[0] for s in schedules]), np.array(accruals)
