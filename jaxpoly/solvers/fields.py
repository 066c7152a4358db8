"""The vector fields of an SDE, and the correction between Itô and Stratonovich form.

The diffusion is held as its product with the noise, so that no Jacobian is ever formed:
each derivative that a method needs is a directional one, by `jax.jvp`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from .. import _trees
from .._compiler import debugging, exact_products, is_smooth, reads
from .._math.special import root
from .._trees import combine
from ..brownian.areas import Areas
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
        other_drift: The drift in the other calculus, if it is known.
        marginal: If only their noises couple the components, a `noise` for a scalar W
            that gives each component its own law.
        signs: If the noise is diagonal and commutes, a W of ±1 throughout. Then
            f_j′f_i vanishes for i ≠ j, so Σ f_i′f_i is one derivative along it.
    """

    drift: Field
    noise: Callable[[Array, State, Noise], State]
    like: Any = eqx.field(static=True)
    calculus: str = eqx.field(static=True)
    other_drift: Field | None = None
    marginal: Callable[[Array, State, Array], State] | None = None
    signs: Array | None = None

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

    def summed(self, term: Callable[[Noise], State], y: State) -> State:
        """Σ_i term(e_i), for a quadratic term whose cross terms `signs` rule out."""
        if self.signs is None:
            return sum_over_noises(term, self.ones(y))
        return term(jnp.asarray(self.signs))

    def is_additive(self, t: Array, y: State) -> bool:
        """Whether the diffusion is written with no use of the state's value."""
        return not reads(self.noise, t, y, self.ones(y))[1]

    def to(self, calculus: str) -> "Fields":
        """The same equation in "ito" or "stratonovich" form."""
        if calculus == self.calculus:
            return self
        drift = self.other_drift or Partial(_corrected_drift, self)
        return dataclasses.replace(
            self, drift=drift, calculus=calculus, other_drift=self.drift
        )

    def factored(self, t: Array, y: State) -> "Fields":
        """The same fields, made cheap if each row of the diffusion is d_i(y_i) B_i.

        Then ½ Σ f_i′f_i is ½ d d′ times the squared lengths of the rows of B.
        """
        split = None if self.other_drift else factors(self.noise, t, y, self.ones(y))
        if split is None:
            return self

        def noise(t: Array, y: Array, w: Array) -> Array:
            return jnp.multiply(*split(t, y, w))

        def variances(t: Array, y: Array) -> Array:
            return self.summed(lambda e: split(t, y, e)[1] ** 2, y)

        def scales(t: Array, y: Array) -> Array:
            return split(t, y, self.ones(y))[0]

        def other_drift(t: Array, y: Array) -> Array:
            d, slope = jax.jvp(lambda y: scales(t, y), (y,), (jnp.ones_like(y),))
            return self.drift(t, y) + _HALF[self.calculus] * variances(t, y) * d * slope

        def marginal(t: Array, y: Array, w: Array) -> Array:
            return scales(t, y) * root(variances(t, y)) * w

        own = marginal if is_uncoupled(self.drift, t, y) else None
        return dataclasses.replace(
            self, noise=noise, other_drift=other_drift, marginal=own
        )

    def with_nan_safe_drift(self, t: Array, y: State) -> "Fields":
        """The fields, with the other calculus's drift where this one is a needless NaN.

        Where a guard has shut off the noise, the two drifts are equal. But for
        `sqrt(maximum(y, 0))` the correction between them is computed as 0 · ∞.
        """
        other_drift, w = self.other_drift, self.ones(y)
        if not other_drift:
            return self
        if not debugging() and is_smooth(lambda y: self.noise(t, y, w), y):
            return self

        def drift(t: Array, y: State) -> State:
            return jax.tree.map(
                lambda own, other, g: jnp.where(jnp.isnan(own) & (g == 0), other, own),
                *(self.drift(t, y), other_drift(t, y), self.noise(t, y, w)),
            )

        return dataclasses.replace(self, drift=drift)

    def map(self, change: Callable[[Callable], Callable]) -> "Fields":
        """The fields with `change` applied to each of their functions."""
        other, marginal = (x and change(x) for x in (self.other_drift, self.marginal))
        drift, noise = change(self.drift), change(self.noise)
        return dataclasses.replace(
            self, drift=drift, noise=noise, other_drift=other, marginal=marginal
        )


def _corrected_drift(fields: Fields, t: Array, y: State) -> State:
    """The Itô drift is the Stratonovich drift plus ½ Σ f_i′f_i."""
    correction = fields.summed(
        lambda e: derivative_along(fields.along(e), fields.along(e), t, y), y
    )
    return combine((1, fields.drift(t, y)), (_HALF[fields.calculus], correction))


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


def as_fields(
    drift: Callable, diffusion: Callable, args: Any, like: Any, calculus: str
) -> Fields:
    """`Fields` from functions f(t, y, args), as diffrax takes them.

    Their values are checked, and given in the state's dtypes.
    """
    return Fields(
        Partial(_drift, drift, args), Partial(_noise, diffusion, args), like, calculus
    )


def _drift(drift: Callable, args: Any, t: Array, y: State) -> State:
    with exact_products():
        return _as_state("drift", drift(t, y, args), y)


def _noise(diffusion: Callable, args: Any, t: Array, y: State, w: Noise) -> State:
    with exact_products():
        return _as_state("diffusion", _apply(diffusion(t, y, args), w, y), y)


def _as_state(name: str, value: State, y: State) -> State:
    if any(map(jnp.iscomplexobj, jax.tree.leaves((value, y)))):
        raise TypeError(
            f"Complex values are not supported, in the state or the {name}: "
            "split the state into its real and imaginary parts"
        )
    try:
        return jax.tree.map(
            lambda x, y: jnp.broadcast_to(jnp.asarray(x, y.dtype), y.shape), value, y
        )
    except ValueError:
        raise ValueError(
            f"The {name} must return the shape of the state, "
            f"{eqx.tree_pformat(y)}; got {eqx.tree_pformat(value)}"
        ) from None


def _apply(diffusion: Any, w: Noise, y: State) -> State:
    """A diffusion's value times noise, by `diffrax.ControlTerm`'s rule."""
    # A lineax operator is known by its methods, since lineax is slow to import.
    is_operator = hasattr(diffusion, "mv") and hasattr(diffusion, "in_structure")
    try:
        with jax.numpy_dtype_promotion("standard"):
            if is_operator:
                product = diffusion.mv(_trees.like(w, diffusion.in_structure()))
            else:
                product = jax.tree.map(_contract, diffusion, _spread(w, diffusion))
        if jax.tree.map(jnp.shape, product) == jax.tree.map(jnp.shape, y):
            return product
    except (TypeError, ValueError):
        pass
    shapes = (eqx.tree_pformat(x, short_arrays=True) for x in (diffusion, w, y))
    raise ValueError(
        "The diffusion {} does not take noise {} to a state {}. ".format(*shapes)
        + "Return an array of shape (*state, *noise) for each part of the state or, "
        "for diagonal noise, lineax.DiagonalLinearOperator(diagonal)."
    )


def _spread(w: Noise, diffusion: Any) -> Noise:
    """One array of noise drives every part of a pytree state."""
    return jax.tree.map(lambda _: w, diffusion) if eqx.is_array(w) else w


def _contract(matrix: Any, w: Array) -> Array:
    matrix = jnp.asarray(matrix)
    batch = matrix.ndim - w.ndim
    if matrix.shape[batch:] != w.shape or batch < 0:
        raise ValueError
    if not w.ndim:
        return matrix * w
    # A product and a sum fuse with the code around them, where a `dot` does not.
    return jnp.sum(matrix * w[(None,) * batch], axis=range(batch, matrix.ndim))


def advanced(
    solver: Any, fields: Fields, t: Array, h: Array, y: State, areas: Areas
) -> tuple[State, State | None]:
    """`solver.advance`, with an error if what it returns is not a step's result."""
    result = solver.advance(fields, t, h, y, areas)
    is_pair = type(result) is tuple and len(result) == 2
    if not is_pair or jax.tree.map(jnp.shape, result[0]) != jax.tree.map(jnp.shape, y):
        wanted, got = map(eqx.tree_pformat, (y, result))
        raise TypeError(
            f"{type(solver).__name__}.advance must return (the next state, its error "
            f"or None), for a state {wanted}; got {got}"
        )
    return result
