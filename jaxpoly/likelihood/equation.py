"""A model's drift and diffusion, as functions of its parameters θ and one number."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compiler import jaxprs, stage
from ..models.base import AbstractModel
from .densities.exact import normal
from .densities.lamperti import Values, lamperti
from .densities.quadrature import PerStep
from .likelihood import Block, Theta, Thetas, by_block

_ZOOMS = 8  # each narrows the search for a zero of g 255 times, and 255⁸ > 2⁵³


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
        return Equation(
            *(
                stage(functools.partial(field, jnp.asarray(zero)), theta, zero)
                for field in (drift, diffusion)
            )
        )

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
        return by_block(functools.partial(_with_slopes, self), theta, ys[None])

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


@jax.jit
def _with_slopes(
    equation: Equation, thetas: Thetas, ys: Float[Array, "1 batch"]
) -> tuple[PerStep, ...]:
    values, slopes = jax.jvp(
        lambda y: [_spread(f, thetas)(y) for f in (equation.drift, equation.diffusion)],
        (ys[0],),
        (jnp.ones_like(ys[0]),),
    )
    return *values, *slopes
