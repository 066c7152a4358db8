"""A method's stability function R: one step of dy = λy dt multiplies y by R(hλ).

Our Runge–Kutta methods declare it, as a polynomial. Any other method is run on that
test equation, with a complex λ as a rotation of two real numbers.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float

from .._compiler import is_library_code, stage
from ..brownian.areas import Areas
from .fields import Fields, State


class StabilityPolynomial(eqx.Module):
    """R(z) = P(z / substeps) ** substeps, where P(z) = 1 + c₁ z + c₂ z² + …."""

    coefficients: tuple[float, ...] = eqx.field(static=True)
    substeps: int = eqx.field(default=1, static=True)

    @staticmethod
    def of(method: Any, substeps: int = 1) -> "StabilityPolynomial":
        """That of diffrax's explicit Runge–Kutta method, whose c_k is b · Aᵏ⁻¹ 1."""
        tableau, coefficients = method.tableau, []
        stages = np.ones(len(tableau.b_sol))
        while coefficient := float(tableau.b_sol @ stages):
            coefficients.append(coefficient)
            stages = np.array([0, *(a @ stages[: len(a)] for a in tableau.a_lower)])
        return StabilityPolynomial(tuple(coefficients), substeps)

    def __call__(self, t: Array, h: Array, rate: Array) -> Array:
        z = rate * (h / self.substeps).astype(rate.dtype)
        change = jnp.zeros_like(z)
        for coefficient in reversed(self.coefficients):
            change = z * (coefficient + change)
        return self.substeps * _log_modulus(change.real, change.imag)


def _log_modulus(x: Array, y: Array) -> Array:
    """log |1 + x + iy|, which keeps its digits where that modulus is nearly 1."""
    return jnp.log1p(jnp.maximum(x * (2 + x) + y * y, -1)) / 2


class Amplification(eqx.Module):
    """Maps (t, h, λ) to log |R(hλ)|. It is safe to pass to `jit`.

    Attributes:
        exact: Whether the method is known to treat every linear drift alike. A user's
            own may hold a part of its equation, such as the matrix that it inverts.
    """

    _function: Callable[[Array, Array, Array], Array]
    exact: bool = eqx.field(static=True)

    def __call__(
        self, t: Array, h: Array, rate: Complex[Array, ""]
    ) -> Float[Array, ""]:
        return self._function(t, h, rate)

    @staticmethod
    def of(
        solver: Any, fields: Fields, t: Array, y: State, areas: Areas
    ) -> "Amplification":
        """For a solver of these fields, with a state and areas like these."""
        if is_library_code(solver):
            if declared := solver._stability(lambda: fields.is_additive(t, y)):
                return Amplification(declared, exact=True)
            return Amplification(Partial(_of_a_pair, solver), exact=True)
        rate = jax.eval_shape(jax.lax.complex, t, t)
        shapes = jax.eval_shape(lambda: y), areas

        def function(t: Array, h: Array, rate: Array) -> Array:
            return _of_a_state(solver, *shapes, t, h, rate)

        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            return Amplification(stage(function, t, t, rate), exact=False)
        # A method that JAX cannot differentiate is taken to be as stable as Euler's.
        return Amplification(StabilityPolynomial((1.0,)), exact=False)


def silent(like: Areas, h: Array) -> Areas:
    """The areas of a step of length h with no noise."""
    return jax.tree.map(jnp.zeros_like, like)._replace(h=h)


def _noiseless(solver: Any, drift: Callable, W: Any) -> Fields:
    def noise(t: Array, y: State, w: Array) -> State:
        return jax.tree.map(jnp.zeros_like, y)

    return Fields(drift, noise, jax.ShapeDtypeStruct(W.shape, W.dtype), solver.calculus)


def _rotated(rate: Array, x: Array, v: Array) -> tuple[Array, Array]:
    return rate.real * x - rate.imag * v, rate.imag * x + rate.real * v


def _of_a_pair(solver: Any, t: Array, h: Array, rate: Array) -> Array:
    zero = jnp.zeros_like(h)
    fields = _noiseless(solver, lambda t, y: _rotated(rate, *y), zero)
    areas = Areas(h, zero, zero, zero if solver.uses_K else None)
    (x, v), _ = solver.advance(fields, t, h, (zero + 1, zero), areas)
    return _log_modulus(x - 1, v)


def _of_a_state(
    solver: Any, like: State, areas: Areas, t: Array, h: Array, rate: Array
) -> Array:
    """The same for a method that may rely on the state's structure.

    The rotation is of the first and last numbers, which for a symplectic method are a
    position and a velocity. It is about 1, since a method may keep its state positive.
    """
    ones, to_state = ravel_pytree(jax.tree.map(jnp.ones_like, like))
    ends = jnp.array([0, ones.size - 1])

    def drift(t: Array, y: State) -> State:
        x = ravel_pytree(y)[0] - 1
        first, last = _rotated(rate, x[0], x[-1])
        return to_state(jnp.zeros_like(x).at[0].set(first).at[-1].set(last))

    def step(pair: Array) -> Array:
        fields = _noiseless(solver, drift, areas.W)
        y = to_state(ones.at[ends].add(pair))
        y, _ = solver.advance(fields, t, h, y, silent(areas, h))
        return ravel_pytree(y)[0][ends]

    (a, b), (c, d) = jax.jacfwd(step)(jnp.zeros(2, ones.dtype))
    if ones.size == 1:
        return jnp.log(abs(a))
    square = ((a - d) / 2) ** 2 + b * c  # the eigenvalues are (a + d) / 2 ± its root
    real = abs(a + d) / 2 + jnp.sqrt(abs(square))
    return jnp.log(jnp.where(square > 0, real, jnp.sqrt(abs(a * d - b * c))))
