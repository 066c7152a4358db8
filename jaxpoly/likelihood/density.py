"""The transition density of any scalar model."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _checks, _trees
from .._built_in import BUILT_IN, Density, name_of
from .._warnings import CalibrationWarning
from ..models.base import AbstractModel, equation_owner
from .densities import TOLERANCE
from .densities.igbm import NODES
from .equation import Equation

_IGBM_ADVICE = (
    "More nodes help in the far tails, but not if the step is too long: sigma √dt "
    "above 2.5 (0.4 if it crosses zero), or a·dt above 80 (8 from far above b)."
)
_BRIDGE_ADVICE = (
    "Within such a step the path can come near a point where the fields vanish, jump "
    "or blow up, or the drift changes too much. Shorter steps help."
)


def transition_logpdf(
    model: AbstractModel,
    y0: ArrayLike,
    y1: ArrayLike,
    dt: ArrayLike,
    *,
    nodes: int = NODES,
) -> Float[Array, "..."]:
    """The log density of reaching `y1` from `y0` after a time `dt`.

    It is exact for `GBM`, `Vasicek` and `CIR`, and nearly so for `IGBM`. Any other
    model's comes from an average over the Brownian bridge, whose error grows with the
    step. It is deterministic, and twice differentiable in the model, the values and
    `dt`, which broadcast together.

    Concrete arguments are checked, and a warning says if accuracy is lost. Under
    `jax.jit` there is no warning, and a value outside the model's domain gives −∞.

    Args:
        model: Any model of one number and one noise, whose fields do not depend on
            time and whose diffusion does not vanish between `y0` and `y1`.
        y0: The value at the start of the step.
        y1: The value at its end.
        dt: The length of the step.
        nodes: For `IGBM` alone, the number of quadrature nodes, from 2 to 200.

    >>> model = jp.IGBM(a=0.1, b=0.04, sigma=0.6)
    >>> round(float(jp.transition_logpdf(model, 0.06, 0.056879, dt=0.25)), 7)
    3.1605376
    """
    if not isinstance(model, AbstractModel):
        raise TypeError(
            f"model must be a model, such as jp.CIR(0.5, 0.06, 0.15), got {model!r}"
        )
    y0, y1, dt = map(_trees.plain, (y0, y1, dt))
    _checks.finite("y0", y0)
    _checks.finite("y1", y1)
    _checks.positive("dt", dt)
    nodes = _checks.count("nodes", nodes, minimum=2, maximum=200)
    dtype = _checks.float_dtype(None, model, y0, y1, dt)
    steps = [jnp.asarray(x, dtype) for x in (y0, y1, dt)]

    name = name_of(equation_owner(type(model)))
    if name is None or (density := BUILT_IN[name].density) is None:
        logpdf, error = _from_fields(_trees.cast(model, dtype), *steps)
    else:
        row, options = BUILT_IN[name], {}
        values = {each: getattr(model, each) for each in row.defaults}
        _checks.positive("For a transition density, sigma", values["sigma"])
        for end, y in (("y0", y0), ("y1", y1)):
            getattr(_checks, density.domain)(f"For {row.title}, {end}", y)
        if name == "igbm":
            ends = _checks.concrete(y0), _checks.concrete(y1)
            positive = all(end is not None and (end > 0).all() for end in ends)
            options = {"nodes": nodes, "positive": positive}
        arrays = (jnp.asarray(x, dtype) for x in values.values())
        logpdf, error = _own(density, "b" in values, *arrays, *steps, **options)

    error = _checks.concrete(error)
    if error is not None and (count := (~(error <= TOLERANCE)).sum()):
        warnings.warn(
            f"{count} of {error.size} log densities may be off by more than "
            f"{TOLERANCE}. {_IGBM_ADVICE if name == 'igbm' else _BRIDGE_ADVICE}",
            CalibrationWarning,
            stacklevel=2,
        )
    return logpdf


@functools.partial(jax.jit, static_argnames=("density", "has_b", "nodes", "positive"))
def _own(
    density: Density, has_b: bool, *values: Array, **options: int
) -> tuple[Array, Array]:
    arrays = jnp.broadcast_arrays(*values)
    first, second, *rest = (each.ravel() for each in arrays)
    second = first * second if has_b else second  # a density takes ab for b
    logpdf, error = density.logpdf(first, second, *rest, **options)
    return logpdf.reshape(arrays[0].shape), error


def _from_fields(model: AbstractModel, *steps: Array) -> tuple[Array, Array]:
    """If a step looks impossible, the fields along the worst one may say why."""
    equation = Equation.of(lambda _: model, np.zeros(0, steps[0].dtype))
    logpdf, error, ends = _bridge(equation, *steps)
    if not _checks.is_traced((equation, error, ends)):
        errors = np.asarray(error)
        if not (errors <= TOLERANCE).all():
            worst = np.where(np.isfinite(logpdf).ravel(), errors.clip(max=1e30), np.inf)
            equation.check(np.zeros(0, ends.dtype), np.asarray(ends)[:, worst.argmax()])
    return logpdf, error


@jax.jit
def _bridge(equation: Equation, *steps: Array) -> tuple[Array, Array, Array]:
    arrays = jnp.broadcast_arrays(*steps)
    block = jnp.stack([each.ravel() for each in arrays])
    logpdf, error = equation.logpdf(block[:0], block)
    return logpdf.reshape(arrays[0].shape), error, block[:2]
