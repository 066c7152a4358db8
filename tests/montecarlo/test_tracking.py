import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from benchmarks.references import survival
from tests.stats import assert_mean

KEY = jax.random.key(0)
IGBM = jp.IGBM(0.1, 0.04, 0.6)


class Above(jp.AbstractTracker):
    """The share of the steps that end above a level, and the Brownian motion."""

    level: float

    def start(self, t0, y0):
        return {"above": 0, "steps": 0, "W": 0.0}

    def update(self, carried, step):
        return {
            "above": carried["above"] + jnp.where(step.y1 > self.level, 1, 0),
            "steps": carried["steps"] + 1,
            "W": carried["W"] + step.areas.W,
        }

    def value(self, carried):
        return carried["above"] / carried["steps"], carried["W"]


def run(track, model=IGBM, y0=0.06, **options):
    options = {"key": KEY, "paths": 64, "steps": 4} | options
    return jp.simulate(model, y0, 1, track=track, **options)


def test_a_tracker_of_ones_own_sees_every_step_and_does_not_recompile(caplog):
    model, ts = jp.GBM(0.5, 1), np.arange(1, 5) / 4
    ys = run(None, model, 1, save_at=ts).ys
    run(Above(0.5), model, 1, save_at=ts[1::2])
    with jax.log_compiles():
        paths = run(Above(1.2), model, 1, save_at=ts[1::2])
    assert "Compiling" not in caplog.text
    share, W = paths.tracked
    np.testing.assert_allclose(paths.ys, ys[:, 1::2], rtol=1e-12)
    np.testing.assert_allclose(share[:, 1], np.mean(np.asarray(ys) > 1.2, axis=1))
    np.testing.assert_allclose(W, np.log(paths.ys), atol=1e-12)


def test_memory_does_not_grow_with_the_steps():
    def temporaries(steps):
        call = jax.jit(lambda key: run(jp.Integral(), key=key, steps=steps, paths=1024))
        return call.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert temporaries(100_000) < 1024 * 8 * 200  # some steps' noise is drawn ahead


def test_a_nan_in_a_tracker_is_a_failed_path():
    with pytest.warns(jp.SimulationWarning, match="or of a tracker"):
        paths = run(jp.Integral(lambda t, y: jnp.log(y - 0.05)))
    assert 0 < paths.failed == np.isnan(paths.tracked).sum() < 64


BOTH = {"area": jp.Integral(), "alive": jp.Survival(0.03, 0.1)}


@pytest.mark.slow
def test_the_same_on_a_mesh():
    mesh = jax.make_mesh((3,), ("x",))
    shared, alone = (run(BOTH, paths=200, mesh=x).tracked for x in (mesh, None))
    for name in BOTH:
        np.testing.assert_allclose(shared[name], alone[name], atol=1e-12)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("model", "method", "sampler"),
    [
        (IGBM, "euler", "random"),
        (IGBM, "milstein", "antithetic"),
        (IGBM, jp.LogODE(), "random"),
        (jp.Vasicek(0.1, 0.04, 0.03), None, "sobol"),
        (jp.CIR(0.1, 0.04, 0.15), None, "sobol"),
        (jp.CKLS(0.1, 0.04, 0.3, 0.75), None, "sobol"),
    ],
    ids=lambda x: x if isinstance(x, str) else type(x).__name__,
)
def test_every_model_method_and_sampler(model, method, sampler):
    paths = run(BOTH, model, paths=2**15, steps=32, method=method, sampler=sampler)
    assert_mean(paths.tracked["area"], 0.04 + 0.2 * -np.expm1(-0.1))
    exact = survival(model.drift, model.diffusion, 0.06, 0.03, 0.1, 1)
    assert_mean(paths.tracked["alive"], exact, bias=0.005 * (method == "euler"))


class Grows(jp.AbstractTracker):
    def start(self, t0, y0):
        return 0.0

    def update(self, carried, step):
        return jnp.stack([carried, step.y1])


class Truncates(Grows):
    def start(self, t0, y0):
        return 0

    def update(self, carried, step):
        return step.y1


@pytest.mark.parametrize(
    ("track", "message"),
    [
        (lambda: jp.Integral, "track must be a tracker"),
        (lambda: {"a": jnp.sin}, "track must be a tracker"),
        (lambda: jp.Integral(3), r"f must be a function of \(t, y\)"),
        (lambda: jp.Integral(lambda y: y), r"f must be a function of \(t, y\)"),
        (lambda: jp.Integral(lambda t, y: None), "f must return an array"),
        (lambda: jp.Integral(lambda t, y: 1j), "f must be real"),
        (Grows, r"Grows.update must return the shapes .* got f64\[2\]"),
        (Truncates, "Truncates.update must return the shapes and kinds of number"),
    ],
)
def test_bad_trackers(track, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(track())


@pytest.mark.parametrize(
    ("payoff", "track", "wanted"),
    [(lambda ys: ys, BOTH, "ys, tracked"), (lambda ys, x: ys, None, "ys")],
)
def test_a_payoff_with_the_wrong_arguments(payoff, track, wanted):
    with pytest.raises(TypeError, match=rf"payoff must be a function of \({wanted}\)"):
        jp.expectation(payoff, IGBM, 0.06, 1, key=KEY, paths=8, steps=1, track=track)
