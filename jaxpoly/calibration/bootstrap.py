"""The shift with which a model reprices a whole curve."""

import dataclasses

import numpy as np
from scipy import optimize

from ..rates.shifts import Shift
from .pricers import Curve

_REACH = 50.0  # of the shift's integral over one piece


def bootstrap(
    curve: Curve, prices: np.ndarray, yields: np.ndarray
) -> tuple[Shift, Curve]:
    """The shift, with a constant piece for each maturity, and the curve that has it.

    `prices` are the model's on the curve's dates, with no shift. A shift multiplies
    each by the exponential of its integral, so nothing is simulated again.
    """
    unshifted, times, values = np.log(prices.astype(float)), [0.0], []
    logs = unshifted
    for row in np.unique(curve.final, return_index=True)[1]:
        last = curve.final[row]
        end, quote = float(curve.dates[last]), float(yields[row])
        length = end - times[-1]
        passed = (curve.dates - times[-1]).clip(0, length) / length
        if curve.accruals is None:
            integral = -quote * end - logs[last]
        else:
            flows = quote * curve.accruals[row] + (curve.dates == end)
            integral = _at_par(flows * np.exp(logs), passed, quote, end)
        logs = logs + integral * passed
        times.append(end)
        values.append(integral / length)
    return Shift(times[1:], values), dataclasses.replace(
        curve, shifted=logs - unshifted
    )


def _at_par(worth: np.ndarray, passed: np.ndarray, coupon: float, end: float) -> float:
    """The x at which payments of `worth` · exp(x · passed) add up to 1."""

    def premium(x: float) -> float:
        return float(worth @ np.exp(x * passed)) - 1

    if not premium(-_REACH) < 0 < premium(_REACH):
        raise ValueError(
            f"No positive bond prices give a par yield of {coupon:.3%} at {end:g} "
            "years after the shorter quotes: check that quote"
        )
    return float(optimize.brentq(premium, -_REACH, _REACH, xtol=1e-14))  # type: ignore
