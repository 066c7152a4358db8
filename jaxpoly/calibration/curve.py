"""Fitting a short-rate model to a yield curve."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .. import _checks
from ..models.base import AbstractModel
from ..models.igbm import IGBM
from ..rates.bonds import steps_needed
from ..rates.shifts import Shift
from .bootstrap import bootstrap
from .pricers import Curve
from .quotes import QuoteFit, check_model, check_search, columns, doubts, result
from .search import MORE_STEPS, Found, Problem, reprice, search, stays_positive

_MOST_STEPS = 4000  # that a stiff model gets unasked
_ASSUMED = (
    "An exact fit says nothing of the volatility, so sigma is only assumed: before "
    "pricing options, give a model with a sigma of your own."
)


def fit_curve(
    maturities: Any,
    quotes: Any,
    *,
    kind: str,
    key: PRNGKeyArray,
    model: AbstractModel | type[AbstractModel] | None = None,
    y0: float | None = None,
    shift: float = 0.0,
    exact: bool = False,
    tolerance: float = 5e-4,
    paths: int = 16384,
    steps: int = 24,
) -> QuoteFit:
    """Fit a short-rate model and y0 to a yield curve, by least squares in yield.

    A curve pins down y0 and the drift far better than sigma: very different values
    of sigma can reprice it almost equally well.

    Args:
        maturities: In years.
        quotes: One for each maturity. Yields are in decimals.
        kind: "price" for zero-coupon bonds of face value 1, "zero" for continuously
            compounded yields, or "par" for par yields with two coupons a year.
        key: Scrambles the Sobol points.
        model: `IGBM`, the default, `Vasicek`, `CIR` or `CKLS`, to start the search from
            the curve's ends; or any scalar model, to start from that.
        y0: Where its search starts; by default, at the shortest yield.
        shift: The short rate is y − shift, which lets it go negative.
        exact: Find a shift that depends on time, and so reprice every quote. Any
            parameters then fit, so a model that you give keeps its own, and y0. Of a
            class, a, b and y0 are fitted, and sigma is assumed, with a warning.
        tolerance: The root mean square residual beyond which the fit is poor.
        paths: The number of paths in the search.
        steps: The number of steps to the longest maturity in the search.
    """
    _checks.choice("kind", kind, ("price", "zero", "par"))
    _checks.positive("maturities", maturities)
    (_checks.positive if kind == "price" else _checks.finite)("quotes", quotes)
    _checks.finite("shift", shift)
    maturities, yields = columns(maturities=maturities, quotes=quotes)
    if kind == "price":
        yields = -np.log(yields) / maturities
    if abs(yields).max() > 1:
        raise ValueError(
            f"quotes imply a yield of {abs(yields).max():.0%}: give yields in "
            "decimals, and prices per unit of face value"
        )
    check_search(tolerance, key, paths, steps)
    shift, model = float(shift), IGBM if model is None else model
    is_family = isinstance(model, type)
    trial = _start(model, maturities, 1.0, 1.0) if is_family else model
    check_model(trial)
    if stays_positive(trial):
        shift = _workable_shift(yields, shift, exact)
    short, long = yields[[maturities.argmin(), maturities.argmax()]] + shift
    level = float(np.abs(yields + shift).mean()) or tolerance
    start = _start(model, maturities, long, level) if is_family else trial
    y0 = float(short if y0 is None else y0)
    start.check(np.asarray(y0))

    curve, horizon = Curve.of(maturities, kind == "par", shift), maturities.max()
    h = horizon / steps
    if exact:  # a shift must hold on any grid, so the drift may not be stiff
        _check_distinct(curve, yields)
        weights = [0, h / 2]
    else:  # the search steps to every coupon date
        weights = [min(h, 0.5) if kind == "par" else h, 0]
    numbers = map(np.array, (tolerance, level, weights))
    problem = Problem(curve, yields, *numbers, paths=paths, steps=steps)
    search_key, fresh_key, shift_key = jax.random.split(key, 3)
    if not exact:
        found = search(problem, start, y0, search_key)
        sentences = list(doubts(problem, found, horizon))
    elif is_family:
        found = search(problem, start, y0, search_key, only=("a", "b"))
        sentences = [_ASSUMED]
    else:
        found, sentences = Found(start, y0, np.zeros(0), True, 0), []
    sentences += found.model.bond_cautions(found.y0)
    if not exact:
        return result(problem, found, sentences, shift, fresh_key)
    problem, pieces = _shifted(problem, curve, found, shift_key)
    return result(problem, found, sentences, pieces, fresh_key)


def _shifted(
    problem: Problem, curve: Curve, found: Found, key: PRNGKeyArray
) -> tuple[Problem, Shift]:
    """The shift that makes a fit exact, and the problem with that shift in it."""
    needed = min(steps_needed(found.model, curve.dates[-1]), _MOST_STEPS)
    while MORE_STEPS * problem.steps < 1.5 * needed:  # few sizes, so few to compile
        problem = dataclasses.replace(problem, steps=2 * problem.steps)
    prices = reprice(problem, found, key)[0].value
    if not (prices > 0).all():
        raise ValueError(f"Bond prices overflow or vanish under {found.model}")
    shift, curve = bootstrap(curve, prices, problem.market)
    return dataclasses.replace(problem, pricer=curve), shift


def _check_distinct(curve: Curve, yields: np.ndarray) -> None:
    for last in np.unique(curve.final):
        if np.ptp(yields[curve.final == last]):
            raise ValueError(
                f"The maturity {curve.dates[last]:g} has different quotes, and an "
                "exact fit can reprice only one"
            )


def _workable_shift(yields: np.ndarray, shift: float, exact: bool) -> float:
    """A shift that puts the yields above zero, within a positive model's reach."""
    if (lowest := yields.min() + shift) > 0:
        return shift
    if exact:  # the function of time will take this one's place
        return max(np.ptp(yields), abs(yields).max()) - yields.min() or 0.01
    raise ValueError(
        f"the lowest yield is {yields.min():.3%}, and the model's rates stay above "
        f"-shift: a shift of {np.ceil(100 * (shift - lowest) + 1):.0f}% would serve, "
        "or Vasicek's model, or an exact fit"
    )


def _start(family: Any, maturities: np.ndarray, b: float, level: float) -> Any:
    """A model that reverts to `b` on the curve's time scale, with moderate noise."""
    names = set(getattr(family, "bounds", ()))
    if not {"a", "b", "sigma"} <= names <= {"a", "b", "sigma", "gamma"}:
        raise TypeError(
            "A class as model must be jaxpoly.IGBM, Vasicek, CIR or CKLS, got "
            f"{family.__name__}: give any other scalar model with starting parameters"
        )
    a = 1 / math.sqrt(maturities.min() * maturities.max())
    start = {"a": a, "b": float(b)} | ({"gamma": 0.75} if "gamma" in names else {})
    noise = float(family(**start, sigma=1.0).diffusion(0.0, level, None))
    return family(**start, sigma=level / noise / math.sqrt(maturities.max()))
