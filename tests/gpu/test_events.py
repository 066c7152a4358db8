"""Jumps, exits and extremes under XLA's GPU compiler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from benchmarks import gpu_compiler

pytestmark = [pytest.mark.gpu, pytest.mark.heavy]


def test_events_and_their_derivatives_wait_for_no_host_and_are_float32():
    def value(x, key):
        model = jp.JumpDiffusion(
            jp.GBM(x[0], x[1]), x[2], lambda t, y, z, _: y * jnp.exp(z)
        )
        track = jp.Exit(upper=2), jp.Minimum()
        sizes = {"key": key, "paths": 2**20, "steps": 100, "dtype": "float32"}
        payoff = lambda ys, x: x[0].time[-1] + x[1][-1]  # noqa: E731
        return jp.expectation(
            payoff, model, 1.0, 5, track=track, smoothing=0, **sizes
        ).value

    def slope(x, key):
        return jax.jvp(lambda x: value(x, key), (x,), (x,))

    x, on = np.float32([0.1, 0.3, 0.5]), gpu_compiler.mesh()
    counts = gpu_compiler.count(
        gpu_compiler.lower(slope, x, jax.random.key(0), on=on).compile()
    )
    assert counts.launches > 0
    assert counts.waits == counts.float64 == 0
