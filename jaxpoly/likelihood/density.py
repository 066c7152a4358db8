"""The transition density of any scalar model: its own, or one from its fields."""

import functools
import math
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from .. import _checks, _trees
from .._built_in import BUILT_IN, BuiltIn, Density, name_of
from .._compiler import jaxprs, stage
from .._warnings import CalibrationWarning
from ..models.base import AbstractModel, equation_owner
from ..models.jump_diffusion import JumpDiffusion
from .densities import TOLERANCE, PerStep
from .densities.bridge import Values, lamperti
from .densities.exact import normal
from .densities.igbm import NODES
from .newton import Block, Theta, Thetas, by_block

_ZOOMS = 8  # each narrows the search for a zero of g 255 times, and 255⁸ > 2⁵³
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

    row = row_for(type(model))
    is_igbm = row is BUILT_IN["igbm"]
    if row is None or (density := row.density) is None:
        logpdf, error = _from_fields(_trees.cast(model, dtype), *steps)
    else:
        values, options = {each: getattr(model, each) for each in row.defaults}, {}
        _checks.positive("For a transition density, sigma", values["sigma"])
        for end, y in (("y0", y0), ("y1", y1)):
            getattr(_checks, density.domain)(f"For {row.title}, {end}", y)
        if is_igbm:
            ends = _checks.concrete(y0), _checks.concrete(y1)
            positive = all(end is not None and (end > 0).all() for end in ends)
            options = {"nodes": nodes, "positive": positive}
        arrays = (jnp.asarray(x, dtype) for x in values.values())
        logpdf, error = _own(density, "b" in values, *arrays, *steps, **options)

    error = _checks.concrete(error)
    if error is not None and (count := (~(error <= TOLERANCE)).sum()):
        warnings.warn(
            f"{count} of {error.size} log densities may be off by more than "
            f"{TOLERANCE}. {_IGBM_ADVICE if is_igbm else _BRIDGE_ADVICE}",
            CalibrationWarning,
            stacklevel=2,
        )
    return logpdf


def row_for(cls: type) -> BuiltIn | None:
    """That of the built-in model whose equation this is. Jumps are refused."""
    if issubclass(cls, JumpDiffusion):
        raise ValueError(
            "A JumpDiffusion has no transition density here, and that of its model "
            "would leave out the jumps: fit it to prices or moments with calibrate"
        )
    return BUILT_IN.get(name_of(equation_owner(cls)) or "")


@jax.jit(static_argnames=("density", "has_b", "nodes", "positive"))
def _own(
    density: Density, has_b: bool, *values: Array, **options: int
) -> tuple[Array, Array]:
    arrays = jnp.broadcast_arrays(*values)
    first, second, *rest = (each.ravel() for each in arrays)
    second = first * second if has_b else second  # a density takes ab for b
    logpdf, error = density.logpdf(first, second, *rest, **options)
    return logpdf.reshape(arrays[0].shape), error


class Equation(eqx.Module):
    """dy = drift(θ, y) dt + diffusion(θ, y) dW, in Itô's sense."""

    drift: Callable[[Array, Array], Array]
    diffusion: Callable[[Array, Array], Array]

    @staticmethod
    def of(build: Callable[[Array], AbstractModel], theta: Theta) -> "Equation":
        """The equation of `build(θ)`, or an error if it has no scalar density."""
        model, zero = build(jnp.asarray(theta)), np.zeros((), theta.dtype)
        name, shape = type(model).__name__, tuple(model.noise_shape)
        require_one_noise(name, shape)

        def drift(t: Array, theta: Array, y: Array) -> Array:
            return build(theta).fields("ito").drift(t, y)

        def diffusion(t: Array, theta: Array, y: Array) -> Array:
            return build(theta).fields("ito").noise(t, y, jnp.ones(shape, y.dtype))

        for field in (diffusion, drift):  # an Itô correction would blame the drift
            try:
                reads_time, *_ = jaxprs.reads(field, zero, theta, zero)
            except jax.errors.JAXTypeError:
                raise
            except (AttributeError, LookupError, TypeError, ValueError) as error:
                cause, *_ = str(error).split(". ")  # its advice is for simulating
                raise ValueError(
                    f"A transition density needs a scalar model, but this {name}'s "
                    f"{field.__name__} fails on a state of one number: {cause}"
                ) from error
            if reads_time and not jaxprs.debugging():
                raise ValueError(
                    "A transition density needs fields that do not depend on time, "
                    f"but this {name}'s {field.__name__} reads t"
                )
        at_zero = (functools.partial(f, jnp.asarray(zero)) for f in (drift, diffusion))
        return Equation(*(stage(field, theta, zero) for field in at_zero))

    def logpdf(self, thetas: Thetas, block: Block) -> tuple[PerStep, PerStep]:
        """Each step's log density by the bridge's average, and its estimated error."""
        drift, diffusion = (_spread(f, thetas) for f in (self.drift, self.diffusion))
        sign = jnp.sign(diffusion(block[0]))
        return lamperti(
            drift, lambda y: jnp.broadcast_to(sign, y.shape) * diffusion(y), *block
        )

    def euler(
        self, sign: Array, thetas: Thetas, block: Block
    ) -> tuple[PerStep, PerStep]:
        """Euler's Gaussian stand-in, which is NaN unless the diffusion has `sign`."""
        y0, y1, dt = block
        f, g = (_spread(field, thetas)(y0) for field in (self.drift, self.diffusion))
        return normal(y1 - y0 - f * dt, sign * g * jnp.sqrt(dt)), jnp.zeros_like(dt)

    def at(self, theta: Theta, ys: np.ndarray) -> list[np.ndarray]:
        """The drift and the diffusion at `ys`, then their slopes."""
        return by_block(Partial(_with_slopes, self), theta, ys[None])

    def check(self, theta: Theta, values: np.ndarray) -> None:
        """Raise unless the fields serve from the least of `values` to the greatest."""
        ys = np.unique(values)
        least = np.abs(self._checked_diffusion(theta, ys)).min()
        for _ in range(_ZOOMS):
            ys = np.linspace(ys[0], ys[-1], 511, dtype=ys.dtype)
            sizes = np.abs(self._checked_diffusion(theta, ys))
            i = sizes.argmin()
            if sizes[i] < 1e-6 * least:
                raise ValueError(_vanishes(ys[i], values))
            ys = ys[max(i - 1, 0) : i + 2]

    def _checked_diffusion(self, theta: Theta, ys: np.ndarray) -> np.ndarray:
        f, g, *_ = self.at(theta, ys)
        for name, field in (("diffusion", g), ("drift", f)):
            if (bad := ~np.isfinite(field)).any():
                raise ValueError(
                    f"The value {ys[bad][0]:g} is outside the model's domain: the "
                    f"{name} is {field[bad][0]} there"
                )
        if (g == 0).any():
            raise ValueError(_vanishes(ys[g == 0][0], ys))
        if (flips := np.flatnonzero(np.diff(np.sign(g)))).size:
            raise ValueError(
                f"The diffusion changes sign between {ys[flips[0]]:g} and "
                f"{ys[flips[0] + 1]:g}, and a transition density needs it to keep one"
            )
        return g


def require_one_noise(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) != 1:
        raise ValueError(
            "A transition density needs a scalar model, of one number and one noise, "
            f"but {name} has noise of shape {shape}"
        )


def _vanishes(y: float, values: np.ndarray) -> str:
    y = 0 if abs(y) < 1e-12 * np.ptp(values) and y not in values else y
    return (
        f"The diffusion vanishes at {y:g}, and a transition density needs noise at "
        "and between all the values"
    )


def _spread(
    field: Callable[[Array, Array], Array], thetas: Thetas
) -> Callable[[Values], Values]:
    """The field on any number of points for each step, with that step's θ."""
    mapped = jax.vmap(jax.vmap(field, (1, 0)), (None, 0))
    return lambda y: mapped(thetas, y.reshape(math.prod(y.shape[:-1]), -1)).reshape(
        y.shape
    )


def _with_slopes(
    equation: Equation, thetas: Thetas, ys: Float[Array, "1 batch"]
) -> tuple[PerStep, ...]:
    values, slopes = jax.jvp(
        lambda y: [_spread(f, thetas)(y) for f in (equation.drift, equation.diffusion)],
        (ys[0],),
        (jnp.ones_like(ys[0]),),
    )
    return *values, *slopes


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
