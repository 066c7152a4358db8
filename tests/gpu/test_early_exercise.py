"""What XLA's GPU compiler makes of `early_exercise` in float32. Nothing here is run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from benchmarks import gpu_compiler

pytestmark = [pytest.mark.gpu, pytest.mark.heavy]


@pytest.mark.parametrize(("card", "cards"), [("A100", 1), ("H100", 4)])
def test_a_price_and_its_gradient_never_wait_for_the_host(card, cards):
    on = gpu_compiler.mesh(card, cards)

    def price(x, key):
        def put(t, S):
            return jnp.exp(-x[1] * t) * jnp.maximum(40 - S, 0)

        options = {"key": key, "paths": 2**20, "steps": 1, "dtype": "float32"}
        model, dates = jp.GBM(x[1], x[2]), np.arange(1, 13) / 12
        mesh = on if cards > 1 else None
        return jp.early_exercise(put, model, x[0], dates, mesh=mesh, **options).value

    inputs = np.float32([36, 0.06, 0.2]), jax.random.key(0)
    lowered = gpu_compiler.lower(jax.value_and_grad(price), *inputs, on=on)
    assert not gpu_compiler.loose_products(lowered)
    counts = gpu_compiler.count(lowered.compile())
    assert counts.launches > 0
    assert counts.waits == counts.float64 == 0
