"""Random fields, payoffs and trackers give plain JAX's values and gradients.

The steps deal out all the operations, so that each is met at a size that is scalarised
and at one that is not. The expectations draw from them, at the sizes around each limit.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpoly as jp
from jaxpoly._compiler import VectorisedStep, primitives, stage, trace
from tests.compiler.operations import OPERATIONS

STEPS = 2
SIZES = {"key": jax.random.key(0), "paths": 4, "steps": STEPS, "method": "euler"}


def dealt(seed, hands):
    names = np.random.default_rng(seed).permutation(list(OPERATIONS)).tolist()
    return [names[i::hands] for i in range(hands)]


def composed(names):
    """The operations in turn. Each keeps a share of its input, and stays in range."""

    def function(c, x):
        for name in names:
            x = jnp.tanh(OPERATIONS[name](c, x) / 2) + x / 2
        return x

    return function


def assert_same(found, expected, names):
    for pair in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.isfinite(pair[1]).all(), names
        np.testing.assert_allclose(*pair, rtol=1e-9, atol=1e-11, err_msg=str(names))


def test_there_are_over_a_hundred_operations_and_nearly_all_are_rewritten():
    def is_known(name):
        return primitives.is_known(trace(OPERATIONS[name], 0.7, np.ones(3))[0])

    assert sum(map(is_known, OPERATIONS)) > 100


def check_step(names, size):
    c, ys = np.array(0.7), np.random.default_rng(size).uniform(-1, 1, (4, size))
    function = composed(names)

    def ours(c, ys):
        staged = stage(function, c, ys[0])
        step = VectorisedStep(lambda c, y, _: staged(c, y), c, ys[0], ())
        return step.leave(step(c, step.enter(ys), ()))

    def with_gradient(run):
        values, pull_back = jax.vjp(run, c, ys)
        return values, pull_back(jnp.cos(ys))

    found, expected = (
        jax.jit(with_gradient, static_argnums=0)(run)
        for run in (ours, jax.vmap(function, (None, 0)))
    )
    assert_same(found, expected, names)


@pytest.mark.parametrize(
    ("size", "hand"),
    [
        pytest.param(size, hand, marks=[pytest.mark.slow] * (hand > 0))
        for size in (3, 17)
        for hand in range(24)
    ],
)
def test_steps(size, hand):
    check_step(dealt(size, 24)[hand], size)


class Running(jp.AbstractTracker):
    function: object = eqx.field(static=True)
    c: jax.Array

    def start(self, t0, y0):
        return jnp.zeros_like(y0)

    def update(self, carried, step):
        return carried + step.h * self.function(self.c, step.y1)


@pytest.fixture(scope="module")
def increments():
    """Each path's W over each step, from dy = dW."""
    sde = jp.SDE(lambda *_: 0.0, lambda *_: 1.0, calculus="ito")
    times = np.linspace(0, 1, STEPS + 1)
    return np.diff(jp.simulate(sde, 0.0, 1, save_at=times, **SIZES).ys)


def check_expectation(parts, size, increments):
    """Up to a size of 7, few enough inputs vary for forward mode."""
    drift, diffusion, tracked, payoff = map(composed, parts)

    def paid(c, y, total):
        return payoff(c, (jnp.tanh(y) + total) / 2) @ np.linspace(1, 2, size)

    def ours(c, y0):
        sde = jp.SDE(
            lambda t, y, c: drift(c + t / 8, jnp.tanh(y)),
            lambda t, y, c: diffusion(c, jnp.tanh(y)),
            c,
            calculus="ito",
            noise_shape=(),
        )
        return jp.expectation(
            lambda ys, totals: paid(c, ys[-1], totals[-1]),
            *(sde, y0, 1.0),
            track=Running(lambda c, y: tracked(c, jnp.tanh(y)), c),
            smoothing=0,
            **SIZES,
        ).value

    def plain(c, y0):
        def step(carry, inputs):
            (y, total), (t, w) = carry, inputs
            x = jnp.tanh(y)
            y = y + drift(c + t / 8, x) / STEPS + diffusion(c, x) * w
            return (y, total + tracked(c, jnp.tanh(y)) / STEPS), None

        def path(ws):
            inputs = np.arange(STEPS) / STEPS, ws
            return paid(c, *lax.scan(step, (y0, 0 * y0), inputs)[0])

        return jax.vmap(path)(increments).mean()

    inputs = jnp.array(0.7), np.random.default_rng(size).uniform(-1, 1, size)
    found = jax.value_and_grad(ours, (0, 1))(*inputs)
    assert_same(found, jax.jit(jax.value_and_grad(plain, (0, 1)))(*inputs), parts)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 7, 8, 16, 17])
def test_expectations(size, increments):
    check_expectation(dealt(100 + size, 48)[:4], size, increments)
