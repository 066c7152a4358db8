"""Simulate a batch under `jit`, sweep a parameter with `vmap`, and differentiate."""

import jax
import jax.numpy as jnp

import jaxpoly as jp


def call_value(sigma):
    model = jp.IGBM(a=0.1, b=0.04, sigma=sigma)
    paths = jp.simulate(
        model, 0.06, 5.0, key=jax.random.key(0), paths=100_000, steps=25
    )
    return jnp.maximum(paths.ys[:, -1] - 0.04, 0).mean()


sigmas = jnp.array([0.2, 0.4, 0.6])
values, vegas = jax.jit(jax.vmap(jax.value_and_grad(call_value)))(sigmas)
for sigma, value, vega in zip(sigmas, values, vegas, strict=True):
    print(f"sigma {sigma:.1f}: call {value:.4f}, vega {vega:.4f}")
