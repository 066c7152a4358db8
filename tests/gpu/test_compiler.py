"""What XLA's GPU compiler makes of float32 runs, with x64 on. Nothing here is run."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from benchmarks import gpu_compiler
from jaxpoly.engine.samplers import SAMPLERS
from jaxpoly.solvers.methods import METHODS

pytestmark = [pytest.mark.gpu, pytest.mark.heavy]
every_card = pytest.mark.parametrize("card", gpu_compiler.CARDS)

PATHS, STEPS = 2**20, 100
X = np.float32([0.1, 0.04, 0.6, 0.5])
NETWORK = eqx.nn.MLP(4, 4, 32, 1, jnp.tanh, dtype="float32", key=jax.random.key(0))


def igbm(x):
    return jp.IGBM(*x[:3]), 0.06


def two_states(x):
    def drift(t, y, x):
        return jnp.array([0.03 * y[0], x[0] * (x[1] - y[1])])

    def diffusion(t, y, x):
        mix = jnp.array([[y[0], 0], [-0.7 * x[2], 0.7 * x[2]]])
        return jnp.sqrt(jnp.maximum(y[1], 0)) * mix

    options = {"calculus": "ito", "noise_shape": (2,), "noise": "general"}
    return jp.SDE(drift, diffusion, x, **options), [100, 0.04]


def term_structure(x):
    def diffusion(t, y, x):
        return jnp.where(t < 0.3, x[2], x[3]) * y**0.8

    sde = jp.SDE(lambda t, y, x: -x[0] * y, diffusion, x, calculus="ito", jump_ts=[0.3])
    return sde, 1.0


def neural(x):
    fields = lambda t, y, x: x[0] * NETWORK(y), lambda t, y, x: jnp.diag(x[2] * y)
    return jp.SDE(*fields, x, calculus="ito", noise_shape=(4,), correlation=0.3), [
        1
    ] * 4


MODELS = {
    "IGBM": igbm,
    "GBM": lambda x: (jp.GBM(x[0], x[2]), 1.0),
    "Vasicek": lambda x: (jp.Vasicek(*x[:3]), 0.06),
    "CIR": lambda x: (jp.CIR(*x[:3]), 0.06),
    "CKLS": lambda x: (jp.CKLS(*x), 0.06),
    "Heston": lambda x: (jp.Heston(*x), [100, 0.04]),
    "two states": two_states,
    "network": neural,
}


def run(function, model, **options):
    """A call f(x, key, steps, mesh) of `simulate` or one like it."""

    def call(x, key, steps, mesh):
        sizes = {"key": key, "paths": PATHS, "steps": steps, "dtype": "float32"}
        return function(*model(x), 5, **sizes, mesh=mesh, **options)

    return call


def mean(model, **options):
    def payoff(*values):
        return sum(x.sum() for x in jax.tree.leaves(values))

    def value(*args, **options):
        return jp.expectation(payoff, *args, **options).value

    return run(value, model, **options)


def padded_gradient(call):
    """With so many inputs, the gradient is taken in reverse."""
    return lambda x, *rest: jax.grad(call)(jnp.tile(x, 3), *rest)


def density(model):
    def call(x, key, steps, mesh):
        y = 0.05 + jax.random.uniform(key, (2**14,), "float32") / 100
        logs = lambda x: jp.transition_logpdf(model(x)[0], y[:-1], y[1:], 0.1)  # noqa: E731
        return jax.value_and_grad(lambda x: logs(x).sum())(x)

    return call


CALLS = {name: run(jp.simulate, model) for name, model in MODELS.items()}
# Left to find its own stages, `Stabilised` has a loop whose length the host must read.
SOLVERS = {name: name for name in METHODS} | {"stabilised": jp.Stabilised(4)}
CALLS |= {k: run(jp.simulate, term_structure, method=x) for k, x in SOLVERS.items()}
CALLS |= {name: mean(igbm, sampler=name) for name in SAMPLERS}
CALLS |= {name + " density": density(MODELS[name]) for name in ("IGBM", "CIR", "CKLS")}
CALLS |= {
    "five saved times": run(jp.simulate, igbm, save_at=[1, 2, 3, 4, 5]),
    "bonds": run(lambda m, y0, _, **x: jp.bond_prices(m, y0, [1, 2, 5], **x), igbm),
    "Integral": mean(igbm, track=jp.Integral(lambda t, y: jnp.exp(-t) * y)),
    "Survival": mean(MODELS["GBM"], track=jp.Survival(0.5, 2)),
    "forward gradient": jax.grad(mean(igbm, sampler="sobol")),
    "reverse gradient": padded_gradient(mean(two_states, method="euler")),
}


@functools.cache
def compiled(name, card="H100", steps=STEPS, cards=1):
    on = gpu_compiler.mesh(card, cards)
    call = lambda x, key: CALLS[name](x, key, steps, on if cards > 1 else None)  # noqa: E731
    lowered = gpu_compiler.lower(call, X, jax.random.key(0), on=on)
    assert not gpu_compiler.loose_products(lowered)
    return gpu_compiler.count(lowered.compile())


@pytest.mark.parametrize("name", CALLS)
def test_nothing_waits_for_the_host_or_is_float64_and_the_targets_hold(name):
    for card in gpu_compiler.CARDS:
        counts = compiled(name, card)
        assert counts.launches > 0
        assert counts.waits == counts.float64 == 0
        assert_targets(name, counts)


def assert_targets(name, counts):
    for target, quantity, limit in [
        ("IGBM", counts.bytes / (PATHS * STEPS), 2),
        ("two states", counts.bytes / (PATHS * STEPS), 150),
        ("two states", counts.launches / STEPS, 15),
        ("five saved times", counts.launches / STEPS, 3),
        ("bonds", counts.temporary / 2**20, 300),
    ]:
        assert target != name or quantity <= limit


@every_card
def test_four_cards_each_do_a_quarter(card):
    alone, shared = compiled("CIR", card), compiled("CIR", card, cards=4)
    assert shared.waits == shared.float64 == 0
    assert shared.bytes < 0.3 * alone.bytes


@pytest.mark.parametrize("name", ["IGBM", "two states", "Survival", "forward gradient"])
def test_memory_does_not_grow_with_the_steps(name):
    assert (
        compiled(name, steps=10_000).temporary < 1.05 * compiled(name).temporary + 1e6
    )


def test_reverse_mode_keeps_twice_the_root_of_the_steps():
    short, long = (compiled("reverse gradient", steps=n) for n in (STEPS, STEPS**2))
    assert long.temporary < 2.2 * short.temporary


@pytest.mark.parametrize("solver", ["LogODE", "ParabolaODE", "Splitting"])
def test_no_product_in_a_diffrax_step_may_fall_to_tf32(solver):
    def step(y0, key):
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: NETWORK(y)),
            diffrax.ControlTerm(lambda t, y, _: y, jp.BrownianPath(0, 1, 4, (), key)),
        )
        return getattr(jp, solver)().step(terms, 0.0, 0.25, y0, None, 0.0, False)[:3]

    with jax.enable_x64(False):  # for the CPU, since diffrax's checks call the host
        lowered = jax.jit(step).lower(X, jax.random.key(0))
    assert "dot_general" in lowered.as_text()
    assert not gpu_compiler.loose_products(lowered)


def test_the_counts_see_each_fault():
    def faulty(x):
        x = jax.lax.while_loop(lambda x: x[0, 0] < 9, lambda x: x @ x + 1, x)
        return jnp.sin(x.astype("float64"))

    on = gpu_compiler.mesh()
    lowered = gpu_compiler.lower(faulty, np.ones((64, 64), "float32"), on=on)
    counts = gpu_compiler.count(lowered.compile())
    assert len(gpu_compiler.loose_products(lowered)) == counts.waits == 1
    assert counts.float64 > 0
    assert counts.bytes > 64 * 64 * (4 + 8)
