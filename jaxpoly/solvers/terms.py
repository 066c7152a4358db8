"""Reading an SDE out of diffrax's terms."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
from jaxtyping import Array

from .. import _trees
from .fields import Fields, Noise, State, convert

RIGHT_TERMS = (
    "terms = diffrax.MultiTerm(diffrax.ODETerm(drift), "
    "diffrax.ControlTerm(diffusion, path))"
)


def _innermost(term: Any) -> Any:
    """The user's term inside the wrapper by which diffrax reverses time."""
    while hasattr(term, "direction"):
        term = term.term
    return term


def unpack(terms: Any) -> tuple[diffrax.AbstractTerm, diffrax.AbstractTerm]:
    """The drift and diffusion terms, or an error that shows how to write them."""
    parts = terms.terms if isinstance(terms, diffrax.MultiTerm) else ()
    kinds = diffrax.ODETerm, diffrax.ControlTerm
    if len(parts) == 2 and all(map(isinstance, map(_innermost, parts), kinds)):
        return parts[0], parts[1]
    if type(_innermost(terms)).__name__ == "AdjointTerm":
        raise ValueError(
            "The adjoint equation is not a drift and a commuting diffusion, so it "
            "needs a solver of its own: "
            "adjoint=diffrax.BacksolveAdjoint(solver=diffrax.Heun())"
        )
    got = [type(_innermost(part)).__name__ for part in parts or [terms]]
    raise ValueError(f"Write the SDE as {RIGHT_TERMS}; got {', '.join(got)}")


def control(terms: Any) -> Any:
    """The user's Brownian path, in true time."""
    return _innermost(unpack(terms)[1]).control


def apply_diffusion(diffusion: Any, w: Noise, y: State) -> State:
    """A diffusion's value times noise, by `diffrax.ControlTerm`'s rule."""
    try:
        with jax.numpy_dtype_promotion("standard"):
            if isinstance(diffusion, lineax.AbstractLinearOperator):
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
    # A product and a sum fuse with the code around them, where a `dot` does not.
    return jnp.sum(matrix * w[(None,) * batch], axis=range(batch, matrix.ndim))


def real_fields(drift: Any, diffusion: Any, args: Any) -> Fields:
    """`Fields` from functions f(t, y, args), giving values in the state's dtypes."""

    def as_state(name: str, value: State, y: State) -> State:
        if any(map(jnp.iscomplexobj, jax.tree.leaves((value, y)))):
            raise TypeError(
                f"Complex values are not supported, in the state or the {name}: "
                "split the state into its real and imaginary parts"
            )
        try:
            return jax.tree.map(
                lambda x, y: jnp.broadcast_to(jnp.asarray(x, y.dtype), y.shape),
                value,
                y,
            )
        except ValueError:
            raise ValueError(
                f"The {name} must return the shape of the state, "
                f"{eqx.tree_pformat(y)}; got {eqx.tree_pformat(value)}"
            ) from None

    return Fields(
        lambda t, y: as_state("drift", drift(t, y, args), y),
        lambda t, y, w: as_state(
            "diffusion", apply_diffusion(diffusion(t, y, args), w, y), y
        ),
    )


class _StratonovichDrift(eqx.Module):
    drift: Any
    diffusion: Any
    noise: Noise = eqx.field(static=True)

    def __call__(self, t: Any, y: State, args: Any) -> State:
        shapes, structure = self.noise
        like = structure.unflatten(jnp.zeros(x.shape, x.dtype) for x in shapes)
        fields = real_fields(self.drift, self.diffusion, args)
        return convert(fields, like, "stratonovich").drift(
            t, jax.tree.map(jnp.asarray, y)
        )


def to_stratonovich(terms: diffrax.MultiTerm) -> diffrax.MultiTerm:
    """The Stratonovich terms of an Itô equation, for any Stratonovich solver.

    The drift loses ½ Σ f_i′f_i, found by one forward derivative per noise.
    """
    drift, diffusion = (_innermost(term) for term in unpack(terms))
    noise = jax.eval_shape(diffusion.contr, 0.0, 0.0)
    shapes, structure = jax.tree.flatten(noise)
    corrected = _StratonovichDrift(
        drift.vector_field, diffusion.vector_field, (tuple(shapes), structure)
    )
    return diffrax.MultiTerm(diffrax.ODETerm(corrected), diffusion)
