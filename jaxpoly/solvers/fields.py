"""The vector fields of an SDE, their Lie brackets, and the Itô correction."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from .._trees import combine

State = PyTree[Array]
Noise = PyTree[Array]
Field = Callable[[Array, State], State]
JVP = Callable[[Callable, tuple, tuple], tuple[State, State]]

NOISE_KINDS = ("commutative", "general")
NOT_COMMUTATIVE = (
    "The noise does not commute, so order 1.5 is out of reach. Pass "
    'noise="general" to estimate the space-space area and solve at order 0.5.'
)


class Fields(NamedTuple):
    """dy = drift(t, y) dt + noise(t, y, dW), where `noise` is linear in dW."""

    drift: Field
    noise: Callable[[Array, State, Noise], State]

    def along(self, w: Noise) -> Field:
        """The field f_w = Σ w_i f_i."""
        return lambda t, y: self.noise(t, y, w)

    def increment(self, h: Array, w: Noise | None = None) -> Field:
        """The field h f_0 + f_w."""
        if w is None:
            return lambda t, y: combine((h, self.drift(t, y)))
        return lambda t, y: combine((h, self.drift(t, y)), (1, self.noise(t, y, w)))


def secant(function: Callable, at: tuple, direction: tuple) -> tuple[State, State]:
    """A stand-in for `jax.jvp` by a difference, for directions as small as a step."""
    value = function(*at)
    ahead = function(*combine((1, at), (0.25, direction)))
    return value, combine((4, ahead), (-4, value))


def bracket(v: Field, f: Field, dt: Array | None = None, jvp: JVP = jax.jvp) -> Field:
    """The Lie bracket [v, f] = f′v − v′f, by two directional derivatives.

    Time is one more coordinate, in which `v` stands still and `f` moves by `dt`.
    """

    def field(t: Array, y: State) -> State:
        value, forward = jvp(lambda y: f(t, y), (y,), (v(t, y),))
        if dt is None:
            _, backward = jvp(lambda y: v(t, y), (y,), (value,))
        else:
            _, backward = jvp(v, (t, y), (dt, value))
        return combine((1, forward), (-1, backward))

    return field


def double_bracket(
    fields: Fields, v: Noise, w: Noise, h: Array, jvp: JVP = jax.jvp
) -> Field:
    """h [f_v, [f_w, f_0]]."""
    inner = bracket(fields.along(w), fields.increment(h), h, jvp)
    return bracket(fields.along(v), inner, jvp=jvp)


def sum_over_noises(term: Callable[[Noise], State], like: Noise) -> State:
    """Σ_i term(e_i) over the unit vectors of the noise's space."""
    flat, unflatten = ravel_pytree(like)
    if flat.size == 1:
        return term(unflatten(jnp.ones_like(flat)))
    terms = jax.vmap(lambda e: term(unflatten(e)))(jnp.eye(flat.size, dtype=flat.dtype))
    return jax.tree.map(lambda x: x.sum(axis=0), terms)


def derivative_along(v: Field, f: Field, t: Array, y: State) -> State:
    """f′v at (t, y)."""
    return jax.jvp(lambda y: f(t, y), (y,), (v(t, y),))[1]


def convert(fields: Fields, like: Noise, to: str) -> Fields:
    """The same equation in the other calculus: the drift moves by ½ Σ f_i′f_i."""
    weight = {"ito": 0.5, "stratonovich": -0.5}[to]

    def drift(t: Array, y: State) -> State:
        correction = sum_over_noises(
            lambda e: derivative_along(fields.along(e), fields.along(e), t, y), like
        )
        return combine((1, fields.drift(t, y)), (weight, correction))

    return Fields(drift, fields.noise)


def commutes(
    fields: Fields, like: Noise, t0: Any, t1: Any, y0: State
) -> Bool[Array, ""]:
    """Whether [f_v, f_w] vanishes for random v and w, at `y0` and at points near it.

    Points outside the fields' domain give NaN and have no say.
    """
    flat_noise, to_noise = ravel_pytree(like)
    y, to_state = ravel_pytree(y0)
    eps = float(jnp.finfo(y.dtype).eps)

    def fails(fraction: Array, shifts: Array, directions: Array) -> Array:
        t = t0 + fraction.astype(t0.dtype) * (t1 - t0)
        point = to_state(y + fraction * (shifts[0] * y + shifts[1]) / 4)
        v, w = (fields.along(to_noise(x)) for x in directions)
        f_v, f_w, one, other = (
            ravel_pytree(x)[0]
            for x in (
                v(t, point),
                w(t, point),
                derivative_along(v, w, t, point),
                derivative_along(w, v, t, point),
            )
        )
        size = abs(one) + abs(other)
        typical = size.max() + abs(f_v).max() * abs(f_w).max() / (1 + abs(y).max())
        return jnp.any(abs(one - other) > eps**0.5 * size + 100 * eps * typical)

    normal = np.random.default_rng(0).standard_normal
    probes = (
        jnp.array([0, 0.01, 0.3, 0.7, 1], y.dtype),
        jnp.asarray(normal((5, 2, y.size)), y.dtype),
        jnp.asarray(normal((5, 2, flat_noise.size)), flat_noise.dtype),
    )
    return ~jax.vmap(fails)(*probes).any()
