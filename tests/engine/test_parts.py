"""A long call runs in parts, so that Ctrl-C can stop it, with the same result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from jaxpoly.engine import blocks
from jaxpoly.montecarlo import estimates

MODEL = jp.IGBM(0.1, 0.04, 0.6)
SIZES = {"key": jax.random.key(0), "paths": 330, "steps": 4, "block_size": 64}


def in_parts(monkeypatch):
    monkeypatch.setattr(blocks, "_LIGHT_PART", 1)
    monkeypatch.setattr(blocks, "_HEAVY_PART", 1)


@pytest.mark.parametrize(
    "sampler", ["antithetic", pytest.param("sobol", marks=pytest.mark.slow)]
)
def test_parts_give_what_the_whole_does(sampler, monkeypatch):
    def run():
        y0 = jp.PerPath(np.linspace(0, 1, 330))
        mean = jp.expectation(jnp.sum, MODEL, y0, 1, sampler=sampler, **SIZES)
        ys = jp.simulate(MODEL, y0, 1, sampler=sampler, **SIZES).ys
        return mean.value, mean.stderr, mean.batches, ys

    whole = run()
    in_parts(monkeypatch)
    for found, expected in zip(run(), whole, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_an_interrupt_leaves_the_later_parts_undone(monkeypatch):
    done, run = [], estimates._summarise

    def interrupted(sample, part, *inputs):
        if len(done) == 2:
            raise KeyboardInterrupt
        done.append(int(part.blocks.first))
        return run(sample, part, *inputs)

    in_parts(monkeypatch)
    monkeypatch.setattr(estimates, "_summarise", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jp.expectation(jnp.sum, MODEL, 0.06, 1, **SIZES)
    assert done == [0, 128]
