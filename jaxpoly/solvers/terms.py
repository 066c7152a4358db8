"""Reading an SDE out of diffrax's terms."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._trees import combine
from ..brownian.areas import Areas
from .adjoint import adjoint_fields
from .diffusion import as_fields
from .fields import Fields, Noise, State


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
    got = [type(_innermost(part)).__name__ for part in parts or [terms]]
    raise ValueError(
        "Write the SDE as terms = diffrax.MultiTerm(diffrax.ODETerm(drift), "
        f"diffrax.ControlTerm(diffusion, path)); got {', '.join(got)}"
    )


def is_adjoint(terms: Any) -> bool:
    """Whether this is the one term in which `BacksolveAdjoint` wraps the user's."""
    return isinstance(getattr(_innermost(terms), "term", None), diffrax.MultiTerm)


def read(terms: Any, t0: Array, t1: Array, args: Any) -> tuple[Fields, Areas]:
    """The fields and the path's areas, in the solver's time, which always rises.

    The path is queried in true time and reversed here, to (−W, H, −K), since the
    signs that diffrax gives to reversed areas differ between its versions.
    """
    adjoint = is_adjoint(terms)
    own, turn = (terms.term.term, terms.direction) if adjoint else (terms, 1)
    drift, diffusion = unpack(own)
    forward = drift.contr(jnp.zeros_like(t0), jnp.ones_like(t0)) > 0
    sign = jnp.where(forward, turn, -turn).astype(t0.dtype)
    span = jnp.where(sign > 0, t0, -t1), jnp.where(sign > 0, t1, -t0)
    areas = _query(_innermost(diffusion).control, *span)
    W, K = combine((sign, (areas.W, getattr(areas, "K", None))))

    def written(args: Any, terms: Any) -> Fields:
        drift, diffusion = unpack(terms)
        return as_fields(drift.vf, diffusion.vf, args, _shapes(W), "stratonovich")

    fields = (
        adjoint_fields(written, (args, own), turn) if adjoint else written(args, own)
    )
    signed = eqx.tree_at(
        lambda fields: fields.drift,
        fields,
        lambda t, y: combine((sign, fields.drift(t, y))),
    )
    return signed, Areas(t1 - t0, W, areas.H, K)


def _query(path: Any, t0: Array, t1: Array) -> diffrax.AbstractSpaceTimeLevyArea:
    try:
        areas = path.evaluate(t0, t1, use_levy=True)
    except TypeError as error:
        if "use_levy" not in str(error):
            raise
        areas = None
    if not isinstance(areas, diffrax.AbstractSpaceTimeLevyArea):
        raise ValueError(
            "The solver needs a Brownian path with the space-time area H: use "
            "jp.BrownianPath(t0, t1, steps, shape, key), or give diffrax's path "
            "levy_area=diffrax.SpaceTimeLevyArea"
        )
    return areas


def _shapes(noise: Noise) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), noise)


class _StratonovichDrift(eqx.Module):
    drift: Any
    diffusion: Any
    noise: tuple = eqx.field(static=True)

    def __call__(self, t: Any, y: State, args: Any) -> State:
        shapes, structure = self.noise
        like, y = structure.unflatten(shapes), jax.tree.map(jnp.asarray, y)
        fields = as_fields(self.drift, self.diffusion, args, like, "ito")
        return fields.factored(t, y).to("stratonovich").drift(t, y)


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
