"""What every fit to market quotes shares: checks, the fresh repricing, the result."""

import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .. import _checks
from .._printing import Printed
from .._warnings import CalibrationWarning
from ..models.base import AbstractModel
from ..rates.shifts import Shift
from .search import Found, Problem, reprice

_UNRELIABLE = (
    "The method may be wrong where this model's paths go: simulate the model to see "
    "why, and what to do."
)


class QuoteFit(Printed):
    """The result of `fit_curve` or `fit_options`.

    Attributes:
        model: The fitted model.
        y0: Its start value.
        market: The quotes; bond prices are turned into zero yields.
        fitted: The model's quotes, from a fresh repricing with a new key, 8 times
            the paths and 4 times the steps.
        stderr: The standard errors of `fitted`.
        poor_fit: Whether the root mean square residual exceeds the tolerance.
        converged: Whether the search met its stopping rule.
        losses: Its loss history.
        warnings: Sentences on what went wrong, also raised as Python warnings.
        shift: The rate is y − shift. Pass it to `bond_prices` or `yield_curve`. It is
            the number that `fit_curve` was given or, if `exact`, a function of time.
    """

    model: Any
    y0: float
    market: Float[np.ndarray, " quotes"]
    fitted: Float[np.ndarray, " quotes"]
    stderr: Float[np.ndarray, " quotes"] = eqx.field(repr=False)
    poor_fit: bool
    converged: bool
    losses: Float[np.ndarray, " steps"] = eqx.field(repr=False)
    warnings: tuple[str, ...]
    shift: float | Shift = 0.0

    @property
    def residuals(self) -> Float[np.ndarray, " quotes"]:
        """`fitted` − `market`."""
        return self.fitted - self.market


def columns(**given: Any) -> tuple[np.ndarray, ...]:
    arrays = [np.asarray(column, float) for column in given.values()]
    shapes = {array.shape for array in arrays} - {()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        got = ", ".join(str(array.shape) for array in arrays)
        raise ValueError(f"{', '.join(given)} must be lists of one length, got {got}")
    return np.broadcast_arrays(*arrays)


def check_search(tolerance: float, key: PRNGKeyArray, paths: int, steps: int) -> None:
    _checks.positive("tolerance", tolerance)
    _checks.key(key)
    _checks.count("paths", paths, minimum=2)
    _checks.count("steps", steps)


def check_model(model: Any) -> None:
    if not isinstance(model, AbstractModel) or model.noise_shape:
        raise TypeError(
            "model must have one state and one noise, as jaxpoly.IGBM, Vasicek, CIR "
            f"and CKLS do, got {model!r}"
        )


def doubts(problem: Problem, found: Found, horizon: float) -> Iterator[str]:
    """What to say of a search that was free to move the volatility."""
    model, level = found.model, float(problem.level)
    if (float(model.diffusion(0.0, level, model.args)) / level) ** 2 * horizon < 3e-4:
        yield (
            "sigma went to zero, so these quotes show no sign of volatility: do not "
            "price options with this model."
        )
    if problem.stiffness(model) > 0.98:
        yield (
            "sigma stopped at the most that the search's steps can price: raise steps "
            "to let it go higher."
        )
    if (count := len(problem.market)) < found.parameters:
        yield f"{count} quotes cannot determine {found.parameters} parameters."
    if not found.converged:
        yield "The search did not converge."


def result(
    problem: Problem,
    found: Found,
    sentences: list[str],
    shift: float | Shift,
    key: PRNGKeyArray,
) -> QuoteFit:
    """Reprice what was found on a fresh `key`, and warn of whatever is amiss."""
    prices, quotes = reprice(problem, found, key)
    error = np.sqrt(np.mean((quotes.value - problem.market) ** 2))
    if poor_fit := not error <= problem.tolerance:
        cause = (
            "With an exact fit that is sampling error: raise paths."
            if isinstance(shift, Shift)
            else "A one-factor model may not reach these quotes."
        )
        ratio = error / problem.tolerance
        poor = f"the root mean square residual is {ratio:.1f} times the tolerance"
        sentences = [f"This is a poor fit: {poor}. {cause}", *sentences]
    if np.any(prices.unreliable):
        sentences = [*sentences, _UNRELIABLE]
    for sentence in sentences:
        warnings.warn(sentence, CalibrationWarning, stacklevel=3)
    return QuoteFit(
        found.model,
        found.y0,
        problem.market,
        quotes.value,
        quotes.stderr,
        poor_fit,
        found.converged,
        found.losses,
        tuple(sentences),
        shift,
    )
