"""Reading an SDE out of diffrax's terms, the adjoint equation's included."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._compiler import is_library_code, roughness, warn_if_differentiated
from .._trees import combine
from ..brownian.areas import Areas, SpaceSpaceAreas
from .fields import Fields, Noise, State, as_fields

_CONVERTED = (
    "The fields put the state through `{}`, so the drift from to_stratonovich may "
    "jump, and these derivatives miss that. Use jaxpoly.LogODE() or Splitting(), with "
    "any adjoint but BacksolveAdjoint."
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
        _refuse_overrides(terms, diffrax.MultiTerm, "vf", "contr", "prod", "vf_prod")
        _refuse_overrides(_innermost(parts[0]), diffrax.ODETerm, "contr")
        return parts[0], parts[1]
    got = [type(_innermost(part)).__name__ for part in parts or [terms]]
    raise ValueError(
        "Write the SDE as terms = diffrax.MultiTerm(diffrax.ODETerm(drift), "
        f"diffrax.ControlTerm(diffusion, path)); got {', '.join(got)}"
    )


def _refuse_overrides(term: Any, base: type, *methods: str) -> None:
    for name in methods:
        if getattr(type(term), name) is not getattr(base, name):
            raise ValueError(
                f"{type(term).__name__} overrides {base.__name__}.{name}, which "
                "jaxpoly cannot honour here: put the change in the vector fields"
            )


class _Product(NamedTuple):
    """A diffusion that is known only by its product with the noise, as in lineax."""

    mv: Callable[[Noise], State]
    in_structure: Callable[[], Any]


def _as_fields(terms: Any, args: Any, like: Any, calculus: str) -> Fields:
    """The fields of a pair of terms. A subclass may have its own `vf` or `prod`."""
    drift, diffusion = unpack(without_warnings(terms))

    def function(term: Any, plain: type, by_product: Callable) -> Callable:
        if type(_innermost(term)) is not plain:
            return by_product
        return term.vector_field if type(term) is plain else term.vf

    def f(t: Array, y: State, args: Any) -> State:
        return drift.vf_prod(t, y, args, 1.0)

    def g(t: Array, y: State, args: Any) -> _Product:
        return _Product(lambda w: diffusion.vf_prod(t, y, args, w), lambda: like)

    return as_fields(
        function(drift, diffrax.ODETerm, f),
        function(diffusion, diffrax.ControlTerm, g),
        args,
        like,
        calculus,
    )


def is_adjoint(terms: Any) -> bool:
    """Whether this is the one term in which `BacksolveAdjoint` wraps the user's."""
    return isinstance(getattr(_innermost(terms), "term", None), diffrax.MultiTerm)


def read(terms: Any, t0: Array, t1: Array, args: Any) -> tuple[Fields, Any]:
    """The fields and the path's areas, in the solver's time, which always rises.

    The path is queried in true time and reversed here, to (−W, H, −K, −A), since
    the signs that diffrax gives to reversed areas differ between its versions.
    """
    adjoint = is_adjoint(terms)
    own, turn = (terms.term.term, terms.direction) if adjoint else (terms, 1)
    drift, diffusion = unpack(own)
    sign = (_direction(drift, t0) * turn).astype(t0.dtype)
    span = jnp.where(sign > 0, t0, -t1), jnp.where(sign > 0, t1, -t0)
    areas = _query(_innermost(diffusion), *span)
    W, K, A = combine((sign, [getattr(areas, name, None) for name in "WKA"]))

    def written(args: Any, terms: Any) -> Fields:
        return _as_fields(terms, args, _shapes(W), "stratonovich")

    fields = (
        _adjoint_fields(written, (args, own), turn) if adjoint else written(args, own)
    )
    signed = eqx.tree_at(
        lambda fields: fields.drift,
        fields,
        lambda t, y: combine((sign, fields.drift(t, y))),
    )
    if A is None:
        return signed, Areas(t1 - t0, W, areas.H, K)
    return signed, SpaceSpaceAreas(t1 - t0, W, areas.H, K, A.reshape(W.size, W.size))


def _direction(drift: Any, t: Array) -> Array:
    """1, or −1 if diffrax has reversed time for this term."""
    forward = drift.contr(jnp.zeros_like(t), jnp.ones_like(t)) > 0
    return jnp.where(forward, 1, -1).astype(t.dtype)


def as_written(
    terms: Any, t: Array, args: Any, like: Any
) -> tuple[Fields, Array] | None:
    """The user's own fields, before any `to_stratonovich`, and the direction of time.

    They are in the solver's time. For a built-in model's fields the result is None.
    """
    drift, diffusion = unpack(terms.term.term if is_adjoint(terms) else terms)
    sign, pair = _direction(drift, t), (_innermost(drift), _innermost(diffusion))
    own, calculus = diffrax.MultiTerm(*pair), "stratonovich"
    if isinstance(converted := pair[0].vector_field, _StratonovichDrift):
        own, calculus = converted.terms, "ito"
    if _is_built_in(own):
        return None
    fields = _as_fields(own, args, like, calculus)
    return Fields(
        lambda t, y: combine((sign, fields.drift(sign * t, y))),
        lambda t, y, w: fields.noise(sign * t, y, w),
        like,
        calculus,
    ), sign


def _is_built_in(terms: diffrax.MultiTerm) -> bool:
    plain = tuple(map(type, terms.terms)) == (diffrax.ODETerm, diffrax.ControlTerm)
    return plain and is_library_code([term.vector_field for term in terms.terms])


def _adjoint_fields(build: Callable[..., Fields], inputs: tuple, turn: Any) -> Fields:
    """The fields of (y, its cotangent, those of `inputs`), from `build(*inputs)`'s.

    This is the equation that `diffrax.BacksolveAdjoint` solves backwards in time.
    Its noises commute if the equation's own do. `turn` is −1 if time is reversed.
    """
    arrays, others = eqx.partition(inputs, eqx.is_inexact_array)

    def lifted(name: str) -> Callable[..., State]:
        def field(t: Array, state: State, *w: Any) -> State:
            def own(y: State, arrays: tuple) -> State:
                fields = build(*eqx.combine(arrays, others))
                return getattr(fields, name)(t * turn.astype(t.dtype), y, *w)

            value, pull_back = jax.vjp(own, state[0], arrays)
            by_state, by_inputs = pull_back(combine((-1, state[1])))
            return value, by_state, *by_inputs

        return field

    return Fields(lifted("drift"), lifted("noise"), build(*inputs).like, "stratonovich")


def _query(diffusion: Any, t0: Array, t1: Array) -> diffrax.AbstractSpaceTimeLevyArea:
    try:
        areas = diffusion.contr(t0, t1, use_levy=True)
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
    terms: diffrax.MultiTerm
    noise: tuple = eqx.field(static=True)
    warns: bool = eqx.field(default=True, static=True)

    def __call__(self, t: Any, y: State, args: Any) -> State:
        shapes, structure = self.noise
        like, y = structure.unflatten(shapes), jax.tree.map(jnp.asarray, y)
        fields = _as_fields(self.terms, args, like, "ito")
        drift = fields.factored(t, y).to("stratonovich").drift(t, y)
        if not self.warns or _is_built_in(self.terms):
            return drift
        rough = roughness(lambda y: fields.noise(t, y, fields.ones(y)), y)
        names = *rough, roughness(lambda y: fields.drift(t, y), y).jump
        limits = [(1, _CONVERTED.format(name)) for name in names if name]
        return warn_if_differentiated(drift, limits[:1])


def without_warnings(terms: Any) -> Any:
    """The terms for one of our solvers, which mend what `to_stratonovich` warns of."""

    def is_converted(x: Any) -> bool:
        return isinstance(x, _StratonovichDrift)

    return jax.tree.map(
        lambda x: dataclasses.replace(x, warns=False) if is_converted(x) else x,
        terms,
        is_leaf=is_converted,
    )


def to_stratonovich(terms: diffrax.MultiTerm) -> diffrax.MultiTerm:
    """The Stratonovich terms of an Itô equation, for any Stratonovich solver.

    The drift loses ½ Σ f_i′f_i, found by one forward derivative per noise.
    """
    drift, diffusion = (_innermost(term) for term in unpack(terms))
    # The correction is for a standard Brownian motion, and `contr` could scale it.
    _refuse_overrides(diffusion, diffrax.ControlTerm, "contr")
    noise = jax.eval_shape(diffusion.contr, 0.0, 0.0)
    ito = diffrax.MultiTerm(drift, diffusion)
    if type(diffusion) is diffrax.ControlTerm:  # the drift need not hold a second path
        ito = eqx.tree_at(lambda ito: ito.terms[1].control, ito, None)
    shapes, structure = jax.tree.flatten(noise)
    corrected = _StratonovichDrift(ito, (tuple(shapes), structure))
    return diffrax.MultiTerm(diffrax.ODETerm(corrected), diffusion)
