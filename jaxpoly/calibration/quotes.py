"""What fits to curves and options share: the search, a repricing, and the result."""

import operator
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import _checks, _trees
from .._compiler import Reused
from .._printing import Printed
from .._warnings import CalibrationWarning
from ..models.base import AbstractModel, are_parameters
from ..montecarlo.estimates import Estimate
from ..rates.shifts import Shift
from .calibrate import Calibration, minimise
from .coordinates import Coordinates, Vector, unconstrain
from .search import Settings, array_module, closure_converted, detached

MORE_PATHS, MORE_STEPS = 8, 4  # in a repricing than in the search
_FLOOR = 1e-3  # a mean square this far inside the tolerance is no longer worth lowering
_PENALTY = 4.0  # on the logarithm of a stiffness beyond 1
_UNRELIABLE = (
    "Some of the fitted prices are unreliable: the method may be wrong where this "
    "model's paths go, or too few paths reach an option. Price them with `expectation` "
    "to see why, and what to do."
)


class QuoteFit(Printed):
    """The result of `fit_curve` or `fit_options`.

    `model`, `y0`, `shift` and `fitted` can be differentiated in the quotes. Under `jit`
    or `vmap`, the flags are arrays, and nothing is warned of.

    Attributes:
        model: The fitted model.
        y0: Its start value.
        market: The quotes; bond prices are turned into zero yields.
        fitted: The model's quotes, from a fresh repricing with a new key, 8 times
            the paths and 4 times the steps.
        stderr: The standard errors of `fitted`.
        poor_fit: Whether the root mean square residual exceeds the tolerance.
        converged: Whether the search ended with a small gradient.
        losses: Its loss history.
        warnings: Sentences on what went wrong, also raised as Python warnings.
        shift: The rate is y − shift. Pass it to `bond_prices` or `yield_curve`. It is
            the number that `fit_curve` was given or, if `exact`, a function of time.
        parameter_stderr: The standard errors of `(model, y0)`, as in `Calibration`.
            This and the next two are None for an exact fit.
        fresh_key_move: How far `(model, y0)` would move if fitted on another key.
        undetermined: The names of the parameters that the quotes do not determine.
    """

    model: Any
    y0: Any
    market: Float[np.ndarray, " quotes"]
    fitted: Float[np.ndarray, " quotes"]
    stderr: Float[np.ndarray, " quotes"] = eqx.field(repr=False)
    poor_fit: bool | Bool[Array, ""]
    converged: bool | Bool[Array, ""]
    losses: Float[np.ndarray, " steps"] = eqx.field(repr=False)
    warnings: tuple[str, ...] = eqx.field(static=True)
    shift: float | Shift = 0.0
    parameter_stderr: Any = None
    fresh_key_move: Any = eqx.field(default=None, repr=False)
    undetermined: tuple[str, ...] | None = eqx.field(default=None, static=True)

    @property
    def residuals(self) -> Float[np.ndarray, " quotes"]:
        """`fitted` − `market`."""
        return self.fitted - self.market


class Market(eqx.Module):
    """Quotes to fit, and the size of the search's simulation.

    Attributes:
        pricer: From `(model, y0, key=, paths=, steps=)` to estimates of the prices, and
            of those prices as the market quotes them.
        tolerance: The unit of the residuals.
        level: A typical value of y.
        weights: On the rates at which the noise and the drift act near `level`, which
            for IGBM are σ² and a. Their sum is a stiffness that must stay below 1.
            Beyond it the search would fit the scheme's error, not the model.
    """

    pricer: Callable[..., tuple[Estimate, Estimate]]
    quotes: Any
    tolerance: Any
    level: Any
    weights: np.ndarray
    paths: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)


def fit(
    market: Market, model: Any, y0: Any, key: PRNGKeyArray, held: tuple[str, ...] = ()
) -> tuple[Calibration, list[str]]:
    """The `(model, y0)` that comes closest to the quotes, and what to warn of."""

    def levels(start: tuple) -> list:
        return [getattr(start[0], "b", None), start[1]]

    if positive := stays_positive(model, y0):
        _checks.positive("The starting b", getattr(model, "b", 1))
        _checks.positive("The starting y0", y0)
    start = _in_one_dtype(model, y0)
    x0, coordinates = unconstrain(
        start,
        positive=levels if positive else None,
        held=lambda start: [getattr(start[0], name, None) for name in held],
    )
    repricing = Partial(_repriced, market, *start)
    Reused(operator.call, repricing).compile_ahead(*detached((repricing, key)))
    names = [x.removeprefix("[0].") for x in coordinates.names()]
    names = [f"y0{x[3:]}" if x.startswith("[1]") else x for x in names]
    residuals = Partial(_residuals, market, coordinates)
    settings = Settings(tolerance=1e-4, max_steps=100)
    # From the wrong level, a search would spend sigma on it, and could not win it back.
    first = np.array([float(x == "b" or x.startswith("y0")) for x in names])
    found, notes = minimise(
        residuals, x0, coordinates, key, names, settings, penalties=3, first=first
    )
    if (count := len(market.quotes)) < len(x0):
        notes.insert(0, f"{count} quotes cannot determine {len(x0)} parameters.")
    return found, notes


def _residuals(
    market: Market, coordinates: Coordinates, x: Vector, key: PRNGKeyArray
) -> Array:
    """Each quote's misfit, then `_FLOOR`'s root, and two penalties."""
    model, y0 = coordinates(x)
    sizes = {"paths": market.paths, "steps": market.steps}
    quotes = market.pricer(model, y0, key=key, **sizes)[1].value
    market = _trees.cast(market, quotes.dtype)
    misfit = (quotes - market.quotes) / market.tolerance / len(quotes) ** 0.5
    misfit = jnp.append(misfit, _FLOOR**0.5)
    stiff = _PENALTY * jnp.log(jnp.maximum(_stiffness(market, model, y0), 1))
    # A curve may ask only for the product ab, and for a → 0. This stops b near 10 times
    # the quotes' level, unless each further factor of e gains 0.01% of the loss.
    b = jnp.abs(getattr(model, "b", 0) / market.level).max()
    far = jnp.log(jnp.maximum(b / 10, 1))
    # In proportion to the misfit, so that they hold however poor the fit is.
    return jnp.append(misfit, jnp.stack([stiff, far / 100]) * jnp.linalg.norm(misfit))


def _stiffness(market: Market, model: Any, y0: Any) -> Array:
    y = jnp.asarray(market.level, _checks.float_dtype(None, model))

    def slope(field: Callable) -> Array:
        return jax.grad(lambda y: field(0 * y, y, model.args) + 0 * y)(y)

    if not is_scalar(model, y0):
        return jnp.zeros_like(y)
    noise, drift = market.weights.astype(y.dtype)
    return noise * slope(model.diffusion) ** 2 + drift * abs(slope(model.drift))


def _in_one_dtype(model: Any, y0: Any) -> tuple:
    dtype = _checks.float_dtype(None, model)
    y0 = jax.tree.map(lambda y: _trees.as_array(y, dtype), y0)
    return _trees.cast(model, dtype), y0


def _repriced(market: Market, model: Any, y0: Any, key: PRNGKeyArray) -> tuple:
    paths, steps = MORE_PATHS * market.paths, MORE_STEPS * market.steps
    return market.pricer(model, y0, key=key, paths=paths, steps=steps)


def reprice(market: Market, start: tuple, key: PRNGKeyArray, detach: bool) -> tuple:
    """The pricer's estimates, from more paths and steps than in a search."""
    function = Partial(_repriced, market, *_in_one_dtype(*start))
    function = closure_converted(function, key)
    run = Reused(operator.call, function)
    return run(detached(function) if detach else function, key)


def result(
    market: Market, found: Calibration, notes: list[str], shift: Any, key: PRNGKeyArray
) -> QuoteFit:
    """Reprice what was found on a fresh `key`, and warn of whatever is amiss."""
    (model, y0), (_, fresh) = found.model, reprice(market, found.model, key, True)
    xp = array_module(fresh, detached(market.quotes))
    value, quotes = xp.asarray(fresh.value), detached(market.quotes)
    ratio = xp.sqrt(xp.mean((value.astype(float) - quotes) ** 2)) / market.tolerance
    poor_fit = ~(ratio <= 1) if xp is jnp else not ratio <= 1
    if poor_fit is True:
        cause = (
            "With an exact fit that is sampling error: raise paths."
            if isinstance(shift, Shift)
            else "This model may not reach these quotes."
        )
        poor = f"the root mean square residual is {ratio:.1f} times the tolerance"
        notes = [f"This is a poor fit: {poor}. {cause}", *notes]
    if xp is np and np.any(fresh.unreliable):
        notes = [*notes, _UNRELIABLE]
    for sentence in notes:
        warnings.warn(sentence, CalibrationWarning, stacklevel=3)

    # The search's own paths give the derivative, which then needs no more simulation.
    moved, count = market.quotes, len(quotes)
    if _checks.is_traced(found.residuals):
        misfit = found.residuals[:count].astype(float) * count**0.5
        moved = moved + misfit * market.tolerance
    return QuoteFit(
        model,
        float(y0) if is_scalar(model, y0) and not _checks.is_traced(y0) else y0,
        market.quotes,
        value + (moved - detached(moved)).astype(value.dtype),
        xp.asarray(fresh.stderr),
        poor_fit,
        found.converged,
        array_module(found.losses).log(found.losses / _FLOOR),
        tuple(notes),
        shift,
        found.stderr,
        found.fresh_key_move,
        found.undetermined,
    )


def doubts(market: Market, found: Calibration, horizon: float) -> Iterator[str]:
    """What to say of a search that was free to move the volatility."""
    market, (model, y0) = detached((market, found.model))
    if _checks.is_traced(found.converged) or not is_scalar(model, y0):
        return
    noise = detached(model.diffusion(0.0, float(market.level), model.args))
    if (float(noise) / market.level) ** 2 * horizon < 3e-4:
        yield (
            "sigma went to zero, so these quotes show no sign of volatility: do not "
            "price options with this model."
        )
    if np.asarray(detached(found.residuals))[-2] > 0:
        yield (
            "sigma stopped at the most that the search's steps can price: raise steps "
            "to let it go higher."
        )


def is_scalar(model: AbstractModel, y0: Any) -> bool:
    return eqx.is_array_like(y0) and not np.ndim(y0) and not model.noise_shape


def stays_positive(model: Any, y0: Any) -> bool:
    """Whether the noise stops at zero, as it would with any parameters."""
    if not is_scalar(model, y0):
        return False
    zero = np.zeros((), _checks.float_dtype(None, model))
    leaves, structure = jax.tree.flatten(model)
    model = structure.unflatten(
        np.full(np.shape(x), 0.5, zero.dtype)
        if is_parameter and type(x) is not int
        else x
        for x, is_parameter in zip(leaves, are_parameters(model), strict=True)
    )
    with jax.ensure_compile_time_eval():
        noise = detached(model.diffusion(zero, zero, model.args))
    return bool(_checks.concrete(noise) == 0)


def columns(**given: Any) -> list[Any]:
    arrays = [array_module(x).asarray(x, float) for x in given.values()]
    shapes = {array.shape for array in arrays} - {()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        got = ", ".join(str(array.shape) for array in arrays)
        raise ValueError(f"{', '.join(given)} must be lists of one length, got {got}")
    if _checks.is_traced(arrays[0]):
        raise TypeError(f"{next(iter(given))} set the steps, so they cannot be traced")
    return [array_module(x).broadcast_to(x, shape) for x in arrays]


def check_search(tolerance: float, key: PRNGKeyArray, paths: int, steps: int) -> None:
    _checks.positive("tolerance", tolerance)
    _checks.key(key)
    _checks.count("paths", paths, minimum=2)
    _checks.count("steps", steps)
