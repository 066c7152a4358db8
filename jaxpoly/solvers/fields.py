"""The vector fields of an SDE, their Lie brackets, and the Itô correction."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from .._compiler import debugging, is_smooth, reads
from .._math.special import root
from .._trees import combine, size
from ..brownian.areas import Areas, space_space_time_matrix
from .structure import factors, is_uncoupled

State = PyTree[Array]
Noise = PyTree[Array]
Field = Callable[[Array, State], State]
JVP = Callable[[Callable, tuple, tuple], tuple[State, State]]

CALCULI = ("ito", "stratonovich")
_HALF = {"ito": -0.5, "stratonovich": 0.5}  # of Σ f_i′f_i, to leave each calculus


class Fields(eqx.Module):
    """dy = drift(t, y) dt + noise(t, y, dW), where `noise` is linear in dW.

    Attributes:
        like: The shape of W, as a pytree of `jax.ShapeDtypeStruct`.
        calculus: "ito" or "stratonovich".
        twin: The drift in the other calculus, if it is known.
        marginal: If only their noises couple the components, a `noise` for a scalar W
            that gives each component its own law.
    """

    drift: Field
    noise: Callable[[Array, State, Noise], State]
    like: Any = eqx.field(static=True)
    calculus: str = eqx.field(static=True)
    twin: Field | None = None
    marginal: Callable[[Array, State, Array], State] | None = None

    def along(self, w: Noise) -> Field:
        """The field f_w = Σ w_i f_i."""
        return lambda t, y: self.noise(t, y, w)

    def increment(self, h: Array, w: Noise | None = None) -> Field:
        """The field h f_0 + f_w."""
        if w is None:
            return lambda t, y: combine((h, self.drift(t, y)))
        return lambda t, y: combine((h, self.drift(t, y)), (1, self.noise(t, y, w)))

    def ones(self, y: State) -> Noise:
        """A value of W that is 1 throughout, in the dtype of the state."""
        dtype = jax.tree.leaves(y)[0].dtype
        return jax.tree.map(lambda x: jnp.ones(x.shape, dtype), self.like)

    def values(self, t: Array, y: State) -> Array:
        """The drift, and the diffusion along one noise, as a vector to examine."""
        with jax.numpy_dtype_promotion("standard"):
            return ravel_pytree((self.drift(t, y), self.noise(t, y, self.ones(y))))[0]

    def is_additive(self, t: Array, y: State) -> bool:
        """Whether the diffusion is written with no use of the state's value."""
        return not reads(self.noise, t, y, self.ones(y))[1]

    def to(self, calculus: str) -> "Fields":
        """The same equation in "ito" or "stratonovich" form."""
        if calculus == self.calculus:
            return self
        drift = self.twin or Partial(_other_drift, self)
        return Fields(drift, self.noise, self.like, calculus, self.drift, self.marginal)

    def factored(self, t: Array, y: State) -> "Fields":
        """The same fields, made cheap if each row of the diffusion is d_i(y_i) B_i.

        Then ½ Σ f_i′f_i is ½ d d′ times the squared lengths of the rows of B.
        """
        split = None if self.twin else factors(self.noise, t, y, self.ones(y))
        if split is None:
            return self

        def noise(t: Array, y: Array, w: Array) -> Array:
            return jnp.multiply(*split(t, y, w))

        def variances(t: Array, y: Array) -> Array:
            return sum_over_noises(lambda e: split(t, y, e)[1] ** 2, self.ones(y))

        def scales(t: Array, y: Array) -> Array:
            return split(t, y, self.ones(y))[0]

        def twin(t: Array, y: Array) -> Array:
            d, slope = jax.jvp(lambda y: scales(t, y), (y,), (jnp.ones_like(y),))
            return self.drift(t, y) + _HALF[self.calculus] * variances(t, y) * d * slope

        def marginal(t: Array, y: Array, w: Array) -> Array:
            return scales(t, y) * root(variances(t, y)) * w

        own = marginal if is_uncoupled(self.drift, t, y) else None
        return Fields(self.drift, noise, self.like, self.calculus, twin, own)

    def past_guards(self, t: Array, y: State) -> "Fields":
        """The fields, with the twin for a drift where a guard has shut off the noise.

        The two are equal there, but for `sqrt(maximum(y, 0))` their gap is 0 · ∞.
        """
        twin, w = self.twin, self.ones(y)
        if not twin or (
            not debugging() and is_smooth(lambda y: self.noise(t, y, w), y)
        ):
            return self

        def drift(t: Array, y: State) -> State:
            return jax.tree.map(
                lambda own, other, g: jnp.where(jnp.isnan(own) & (g == 0), other, own),
                *(self.drift(t, y), twin(t, y), self.noise(t, y, w)),
            )

        return dataclasses.replace(self, drift=drift)

    def map(self, change: Callable[[Callable], Callable]) -> "Fields":
        """The fields with `change` applied to each of their functions."""
        optional = (x and change(x) for x in (self.twin, self.marginal))
        drift, noise = change(self.drift), change(self.noise)
        return Fields(drift, noise, self.like, self.calculus, *optional)


def _other_drift(fields: Fields, t: Array, y: State) -> State:
    """The Itô drift is the Stratonovich drift plus ½ Σ f_i′f_i."""
    correction = sum_over_noises(
        lambda e: derivative_along(fields.along(e), fields.along(e), t, y),
        fields.ones(y),
    )
    return combine((1, fields.drift(t, y)), (_HALF[fields.calculus], correction))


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


def derivative_along(
    v: Field, f: Field, t: Array, y: State, jvp: JVP = jax.jvp
) -> State:
    """f′v at (t, y)."""
    return jvp(lambda y: f(t, y), (y,), (v(t, y),))[1]


def mean_L_row(h: Array, areas: Areas, unit: Noise) -> Noise:
    """E[L_ij] / h as j varies, for the noise i that `unit` picks."""
    e, unflatten = ravel_pytree(unit)
    j = tuple(None if x is None else ravel_pytree(x)[0] for x in areas[1:4])
    i = tuple(None if x is None else (x * e).sum() for x in j)
    return unflatten(space_space_time_matrix(h.astype(e.dtype), i, j, e))


def bracket_trace(fields: Fields, t: Array, h: Array, y: State, like: Noise) -> State:
    """h Σ_i [f_i, [f_i, f_0]], for which uncoupled components need only one noise."""
    if fields.marginal:
        like = jnp.ones((), like.dtype)
        fields = Fields(
            fields.drift,
            fields.marginal,
            jax.ShapeDtypeStruct((), like.dtype),
            fields.calculus,
        )
    return sum_over_noises(lambda e: double_bracket(fields, e, e, h)(t, y), like)


def mean_L_brackets(fields: Fields, t: Array, y: State, areas: Areas) -> State:
    """Σ_ij E[L_ij] [f_i, [f_j, f_0]]."""
    h, W, H, K = areas.h, areas.W, areas.H, areas.K

    def term(v: Noise, w: Noise) -> State:
        return double_bracket(fields, v, w, h)(t, y)

    if size(W) == 1:
        return sum_over_noises(lambda e: term(e, mean_L_row(h, areas, e)), W)
    # The matrix is a few outer products and a multiple of the identity.
    trace = bracket_trace(fields, t, h, y, W)
    if K is None:
        return combine((3 / 5, term(H, H)), (h / 30, trace))
    cubic = term(K, combine((60 / 7, K), (-1 / 2, W))), term(W, K)
    return combine(
        (3 / 5, term(H, H)), (1, cubic[0]), (-1 / 2, cubic[1]), (3 * h / 140, trace)
    )
