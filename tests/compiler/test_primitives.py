import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive

from jaxpoly._compiler import is_smooth, jaxprs, primitives

TABLE = np.array([1.0, 2.0, 4.0])
UNKNOWN = Primitive("unknown")
UNKNOWN.def_abstract_eval(lambda x: x)

SMOOTH = {
    "arithmetic": lambda t: jnp.exp(-t) / (1 + t**2) + jnp.sqrt(t),
    "a kink in something else": lambda t: t * jnp.abs(jnp.asarray(TABLE)).max(),
    "a fixed index": lambda t: jnp.take(t * TABLE, 1, mode="clip"),
    "a loop": lambda t: lax.fori_loop(0, 3, lambda _, x: jnp.sin(x), t),
    "a narrower float": lambda t: t.astype(jnp.float32),
}
ROUGH = {
    "an index": lambda t: jnp.take(TABLE, t.astype(int), mode="clip"),
    "a boolean": lambda t: t.astype(bool).astype(float),
    "a running maximum": lambda t: lax.cummax(t * TABLE),
    "a scattered maximum": lambda t: jnp.asarray(TABLE).at[0].max(t),
    "a scattered function": lambda t: (t * TABLE).at[0].apply(jnp.floor),
    "the largest few": lambda t: lax.top_k(t * TABLE, 2)[0],
    "bits": lambda t: t.view(jnp.int64),
    "fewer digits": lambda t: lax.reduce_precision(t, 5, 2),
    "a branch cut": lambda t: jnp.log(lax.complex(-1.0, t)).imag,
    "a rule": jax.nn.relu,
    "a callback": lambda t: jax.pure_callback(np.floor, t, t),
    "an unknown primitive": UNKNOWN.bind,
}


@pytest.mark.parametrize("name", [*SMOOTH, *ROUGH])
def test_only_what_is_known_to_be_smooth_passes(name):
    assert is_smooth((SMOOTH | ROUGH)[name], jnp.ones(())) == (name in SMOOTH)


def test_an_equation_is_as_rough_as_its_bodies():
    def regularity(function):
        *_, equation = jaxprs.trace(function, 1.0)[0].eqns
        return primitives.traits(equation).regularity

    assert regularity(jax.jit(jnp.sin)) == primitives.SMOOTH
    assert regularity(jax.nn.relu) == primitives.KINKED
    assert regularity(jax.checkpoint(jnp.floor)) == primitives.JUMPING


def test_bodies_come_in_a_fixed_order():
    def last_of_each_body(function):
        *_, equation = jaxprs.trace(function, 1.0)[0].eqns
        return [x.jaxpr.eqns[-1].primitive.name for x in jaxprs.bodies(equation)]

    def branch(x):
        return lax.cond(x > 0, lax.sin, lax.cos, x)

    def loop(x):
        return lax.while_loop(lambda x: x < 2, lax.exp, x)

    assert last_of_each_body(branch) == ["cos", "sin"]
    assert last_of_each_body(loop) == ["exp", "lt"]
