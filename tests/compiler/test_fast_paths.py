"""Each benchmark's equation takes the fast path that is meant for it.

Falling back to plain JAX changes no value, so no other test would notice.
"""

import logging

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from benchmarks.equations import EQUATIONS, Equation, assets, chain
from jaxpoly._compiler import forward_mode, scalariser, vectorised
from jaxpoly.solvers import fields

# No other test has these sizes, so JAX has no trace to reuse.
SIZES = {"key": jax.random.key(0), "paths": 1234, "steps": 11}


def network():
    layers = eqx.nn.MLP(4, 4, 32, 2, jnp.tanh, key=jax.random.key(0))
    return Equation(lambda t, y, _: layers(y), lambda t, y, _: 0.2 * y, np.ones(4))


@pytest.fixture
def spy(monkeypatch):
    """Records what a module's function returns."""

    def watch(module, name):
        function, results = getattr(module, name), []

        def watched(*args, **kwargs):
            results.append(function(*args, **kwargs))
            return results[-1]

        monkeypatch.setattr(module, name, watched)
        return results

    return watch


def traced(model, y0, **options):
    jax.eval_shape(lambda: jp.simulate(model, y0, 1.0, **SIZES, **options).ys)


def mostly_slow(names, *quick):
    return [pytest.param(x, marks=[pytest.mark.slow] * (x not in quick)) for x in names]


STAND_INS = {"CKLS", "(sin y − y/2) dt + (1 + cos(y)/2) dW"}


@pytest.mark.parametrize("method", mostly_slow([None, "euler"], None))
@pytest.mark.parametrize("name", mostly_slow(EQUATIONS, "Term structure, tuple state"))
def test_small_systems_are_scalarised(name, method, spy):
    steps, equation = spy(vectorised, "scalarise"), EQUATIONS[name]
    stand_ins = spy(scalariser._Scalariser, "_stand_in")
    traced(equation.model, equation.y0, method=method)
    assert steps
    assert None not in steps
    assert name not in STAND_INS or stand_ins


LARGE = {
    **{f"{n} assets": lambda n=n: assets(n) for n in (20, 50)},
    **{f"chain of {n}": lambda n=n: chain(n) for n in (100, 1000)},
    "network": network,
}


@pytest.mark.parametrize("name", mostly_slow(LARGE, "20 assets"))
def test_large_systems_keep_their_paths_last(name, spy):
    mapped, factors = spy(vectorised, "_BatchLast"), spy(fields, "factors")
    equation = LARGE[name]()
    traced(equation.model, equation.y0)
    assert mapped
    assert any(factors) == name.endswith("assets")


@pytest.mark.slow
@pytest.mark.parametrize("equation", [assets(10), chain(10)], ids=["assets", "chain"])
def test_systems_of_ten_are_not_left_to_plain_jax(equation, spy):
    steps, mapped = spy(vectorised, "scalarise"), spy(vectorised, "_BatchLast")
    traced(equation.model, equation.y0)
    assert any(steps) or mapped


def test_the_papers_model_is_scalarised_and_its_gradient_rides_along(spy):
    steps, jacobians = spy(vectorised, "scalarise"), spy(forward_mode, "_with_jacobian")
    gradient = jax.grad(lambda model: jp.simulate(model, 0.06, 5, **SIZES).ys.sum())
    jax.eval_shape(gradient, jp.IGBM(0.1, 0.04, 0.6))
    assert steps
    assert None not in steps
    assert jacobians


def logged(caplog, function, x):
    with caplog.at_level(logging.INFO, "jaxpoly"):
        jax.eval_shape(function, x)
    return caplog.text


def test_hestons_greeks_share_a_jacobian(caplog):
    def total(x):
        return jp.simulate(jp.Heston(*x[:5]), x[5:], 1, **SIZES).ys.sum()

    text = logged(caplog, jax.grad(total), np.full(7, 0.5))
    assert "7 numbers goes in forward mode" in text
    assert "share one Jacobian" in text
    assert "whole step" not in text


@pytest.mark.parametrize(
    ("drift", "size", "reason"),
    [
        (lambda y: -y, 17, "carries 17 numbers"),
        (lambda y: jax.debug.print("{}", y) or -y, 2, "jax.vmap, the slowest way"),
        (lambda y: -jnp.sqrt(y), 2, "in reverse, since `sqrt` is used"),
    ],
)
def test_the_log_says_why_a_path_is_slower(drift, size, reason, caplog):
    equation = Equation(lambda t, y, _: drift(y), lambda t, y, _: y, np.ones(size))

    def ends(y0):
        return jp.simulate(equation.model, y0, 1, method="euler", **SIZES).ys

    assert reason in logged(caplog, ends, equation.y0)
