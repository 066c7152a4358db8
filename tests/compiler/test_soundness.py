"""Inputs on which a fast path could change the answer, or fail."""

import functools
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from jax import lax

import jaxpoly as jp
from jaxpoly._compiler import VectorisedStep, rounds_before_jump, stage, xla
from tests.compiler.operations import OPERATIONS

SMALL = {"key": jax.random.key(0), "paths": 4, "steps": 1, "method": "euler"}
BOTH_SIDES = pytest.mark.parametrize("size", [3, 17])


def on_paths(function, y):
    """`function(y)`, as the engine runs it for a block of paths."""
    staged = stage(function, y)
    step = VectorisedStep(lambda _, y, __: staged(y), (), y, ())
    ys = jax.tree.map(lambda x: jnp.stack([x, x]), y)
    ends = jax.jit(lambda ys: step.leave(step((), step.enter(ys), ())))(ys)
    return jax.tree.map(lambda x: x[0], ends)


def euler_step(drift, y0):
    sde = jp.SDE(
        lambda t, y, _: drift(y), lambda t, y, _: 0 * y, calculus="ito", noise_shape=()
    )
    return jp.simulate(sde, y0, 1.0, **SMALL).ys[0, -1]


def fixed_point(y):
    solver = optx.FixedPointIteration(1e-12, 1e-12)
    return optx.fixed_point(lambda x, y: jnp.tanh(x / 2 + y), solver, y, y).value


def loop_with_a_guard(y):
    def turn(y, _):
        return eqx.error_if(y / 2, (y > 9).any(), "never"), None

    return lax.scan(turn, y, length=20)[0]


AWKWARD = {
    **{
        name: lambda y, name=name: OPERATIONS[name](0.7, y)
        for name in ("random", "boolean product", "guard", "reference", "nothing")
    },
    "a key that a path alters": lambda y: (
        y
        * jnp.cos(2.0)
        * jax.random.uniform(
            jax.random.fold_in(jax.random.key(0), (9 * y[0]).astype(int)), y.shape
        )
    ),
    "a function applied in place": lambda y: y.at[0].apply(jnp.tanh),
    "a long loop with a guard": loop_with_a_guard,
    "a loop of no turns": lambda y: lax.scan(lambda y, _: (-y, None), y, length=0)[0],
    "half precision": lambda y: (y.astype("float16") * 300 * 300 / 9).astype(float),
}


@BOTH_SIDES
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_functions(name, size):
    y = np.linspace(0.1, 0.6, size)
    expected = jax.jit(AWKWARD[name])(y)
    tolerance = 2e-3 if name == "half precision" else 1e-12
    np.testing.assert_allclose(on_paths(AWKWARD[name], y), expected, rtol=tolerance)


@pytest.mark.slow
@BOTH_SIDES
def test_a_fixed_point(size):
    y = np.linspace(0.1, 0.6, size)
    x = on_paths(fixed_point, y)
    np.testing.assert_allclose(x, np.tanh(x / 2 + y), rtol=1e-10)


@BOTH_SIDES
def test_a_leaf_of_no_numbers(size):
    def function(y):
        return {"full": y["full"] + y["empty"].sum(), "empty": y["empty"] * np.ones(0)}

    found = on_paths(function, {"full": np.ones(size), "empty": np.ones(0)})
    assert (found["full"].sum(), found["empty"].shape) == (size, (0,))


@pytest.mark.slow
@BOTH_SIDES
@pytest.mark.parametrize("method", ["euler", "milstein"])
def test_a_state_may_have_such_a_leaf(size, method):
    sde = jp.SDE(
        lambda t, y, _: y,
        lambda t, y, _: jax.tree.map(lambda x: 0 * x, y),
        calculus="ito",
        noise_shape=(),
    )
    y0 = {"full": np.ones(size), "empty": np.ones(0)}
    ys = jp.simulate(sde, y0, 1, **SMALL | {"method": method}).ys
    np.testing.assert_allclose(ys["full"], 2)
    assert ys["empty"].shape == (4, 1, 0)


@pytest.mark.parametrize("extreme", [jnp.max, jnp.min])
def test_all_that_tie_share_the_gradient(extreme):
    def first(y):
        return on_paths(lambda y: y * 0 + extreme(y), y)[0]

    np.testing.assert_allclose(jax.grad(first)(jnp.ones(3)), [1 / 3] * 3)
    for edge in (np.inf, -np.inf, np.nan):
        y = np.array([edge, 1, 2])
        found = on_paths(lambda y: jnp.full(3, extreme(y)), y)
        np.testing.assert_array_equal(found[0], extreme(y))


@pytest.mark.parametrize(("dtype", "y"), [("float32", 87.5), ("float64", 709.0)])
def test_a_quotient_of_huge_numbers(dtype, y):
    found = on_paths(lambda y: jnp.exp(y) / (1 + jnp.exp(y)), np.array(y, dtype))
    assert found == 1


ON_THE_EDGE = {
    "a root": (lambda y: jnp.floor(y**0.5), np.arange(1.0, 18) ** 2),
    "a cube": (lambda y: (y**3.0).astype(int).astype(float), np.arange(1.0, 18)),
    "a ratio": (lambda y: jnp.where(y * y / y >= y, 1.0, 0), np.arange(47.0, 64)),
    "a logarithm": (lambda y: jnp.floor(jnp.log(y) * 10), np.exp(np.arange(17) / 10)),
    "in a call": (jax.jit(lambda y: y**0.5 // 1), np.arange(1.0, 18) ** 2),
}


@BOTH_SIDES
@pytest.mark.parametrize("name", ON_THE_EDGE)
def test_what_reaches_a_jump_is_rounded_as_jax_rounds_it(name, size):
    function, y = ON_THE_EDGE[name]
    np.testing.assert_array_equal(on_paths(function, y[:size]), function(y[:size]))


@pytest.mark.slow
def test_the_same_holds_in_simulate_and_in_diffeqsolve():
    def drift(y):
        return jnp.floor(y[0] ** 0.5) * jnp.array([0.0, 1])

    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, y, _: drift(y)),
        diffrax.ControlTerm(
            lambda t, y, _: 0 * y, jp.BrownianPath(0, 1, 1, (), SMALL["key"])
        ),
    )

    def solve(y0):
        return diffrax.diffeqsolve(terms, jp.Splitting(), 0, 1, 1, y0).ys[-1]

    y0 = jnp.array([9.0, 0])
    assert euler_step(drift, y0)[1] == 3
    np.testing.assert_allclose(jax.vmap(solve)(jnp.stack([y0, y0]))[:, 1], 3)


def test_a_test_for_nan_hides_nothing_from_the_fast_paths():
    def function(y):
        return jnp.where(jnp.isnan(y**0.5), 0, 1 / y)

    assert not rounds_before_jump(function, np.ones(3))
    assert rounds_before_jump(lambda y: y**0.5 != y, np.ones(3))


def with_slope(slope, inner=lambda x: 1.0):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (x[0], slope * inner(x[0]) * dx[0]))
    return function


def with_reverse_slope(slope):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, g: (slope * g,))
    return function


def with_batch_rule(scale):
    function = jax.custom_batching.custom_vmap(lambda x: x)
    function.def_vmap(lambda _, batched, x: (scale * x, batched[0]))
    return function


def before_a_loop(function):
    return lambda y: lax.while_loop(lambda y: y < 2, lambda y: 2 * y, function(y))


RULES = {
    "before a loop": lambda x: before_a_loop(with_slope(x)),
    "in reverse, before a loop": lambda x: before_a_loop(with_reverse_slope(x)),
    "in a rule": lambda x: with_slope(1.0, with_slope(x)),
    "for vmap": with_batch_rule,
}


@pytest.mark.parametrize("name", RULES)
def test_functions_that_differ_in_a_rule_alone_share_no_code(name):
    first, again, other = (
        jax.tree.structure(stage(RULES[name](x), np.ones(()))) for x in (2.0, 2.0, 3.0)
    )
    assert first != other
    assert first == again or name == "for vmap"


def test_a_reference_from_outside_is_refused_with_advice():
    rate = jax.new_ref(jnp.ones(()))
    with pytest.raises(TypeError, match=r"beforehand, as ref\[...\]"):
        euler_step(lambda y: rate[...] * y, 1.0)
    value = rate[...]
    assert euler_step(lambda y: value * y, 1.0) == 2


def test_a_jump_in_time_by_way_of_an_index_is_warned_of():
    def drift(t, y, _):
        return jnp.take(jnp.array([0.0, 1]), t.astype(int), mode="clip")

    sde = jp.SDE(drift, lambda *_: 0.0, calculus="ito")
    with pytest.warns(jp.SimulationWarning, match="t = 1"):
        jp.simulate(sde, 0.0, 2, **SMALL | {"steps": 3})


def test_without_the_jaxpr_accessor(monkeypatch):
    """JAX itself may go on using it."""
    closed = type(jax.make_jaxpr(lambda: 0)())
    accessor = closed.jaxpr

    def removed(self):
        if sys._getframe(1).f_globals["__name__"].startswith("jaxpoly"):
            raise AttributeError("jaxpr")
        return accessor.__get__(self)

    def function(y):
        return jnp.cumsum(jax.nn.relu(OPERATIONS["stacking scan"](0.7, y)))

    monkeypatch.setattr(closed, "jaxpr", property(removed))
    assert euler_step(lambda y: jax.nn.relu(y) / 2, 1.0) == 1.5
    for y in (np.linspace(-1, 1, 3), np.linspace(-1, 1, 17)):
        np.testing.assert_allclose(on_paths(function, y), function(y), rtol=1e-12)


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    options = xla._WIDE_VECTORS | {"xla_cpu_no_such_option": 1}
    monkeypatch.setattr(xla, "_WIDE_VECTORS", options)
    assert xla.tuned_jit(lambda n, x: x**n)(2, jnp.array(3.0)) == 9
    assert xla.cpu_jit(lambda n, x: x**n, quick=True)()(2, jnp.array(3.0)) == 9
    assert [xla._is_accepted(*each) for each in options.items()] == [True, False]


THREADS = """
import time
from concurrent.futures import ThreadPoolExecutor
import jax, jaxpoly as jp

def first_call(i):
    time.sleep(i / 10)  # so that some start while another is importing
    sde = jp.SDE(lambda t, y, _: y, lambda t, y, _: 0 * y, calculus="ito")
    options = dict(key=jax.random.key(0), paths=2, steps=1, method="euler")
    return float(jp.simulate(sde, 1.0, 1, **options).ys[0, 0])

assert list(ThreadPoolExecutor(12).map(first_call, range(12))) == [2] * 12
"""


@pytest.mark.slow
def test_first_calls_from_several_threads():
    subprocess.run([sys.executable, "-c", THREADS], check=True, timeout=300)


def test_a_half_imported_lineax_does_no_harm(monkeypatch):
    monkeypatch.setitem(sys.modules, "lineax", type(sys)("lineax"))
    assert euler_step(lambda y: 2 * y, 1.0) == 3


STRUCK = {
    "relu": lambda K, y: jax.nn.relu(y[-1] - K),
    "a branch": lambda K, y: lax.cond(y[-1] > K, lambda: y[-1] - K, lambda: K),
    "a branch in a loop": lambda K, y: lax.scan(
        lambda paid, x: (paid + lax.cond(x > K, lambda: x / K, lambda: 0.0), paid),
        0.0,
        y,
    ),
}


@pytest.mark.parametrize("name", STRUCK)
def test_a_new_strike_counts_and_is_the_same_program(name):
    y = np.array([1.0, 2.0, 4.0])
    first, second = (functools.partial(STRUCK[name], K) for K in (1.5, 3.0))
    staged = stage(first, y), stage(second, y)
    assert jax.tree.structure(staged[0]) == jax.tree.structure(staged[1])
    rebuilt = jax.tree.structure(staged[0]).unflatten(jax.tree.leaves(staged[1]))
    assert eqx.tree_equal(rebuilt(y), jax.jit(second)(y))
