import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpoly as jp

KEY = jax.random.key(0)
TRUTH = jp.IGBM(0.8, 0.04, 0.5)


def paths(model, key, y0=0.1):
    return jp.simulate(model, y0, 2, key=key, paths=64, steps=8, save_at=[0.5, 2]).ys


def test_recovers_a_model_from_its_own_paths():
    target = paths(TRUTH, KEY)

    def loss(model, key):
        return jnp.mean((paths(model, key) - target) ** 2)

    found = jp.calibrate(loss, jp.IGBM(0, 0.2, 0.1), key=KEY)
    assert found.converged
    np.testing.assert_allclose(
        jax.tree.leaves(found.model), jax.tree.leaves(TRUTH), rtol=1e-4
    )
    assert found.losses[-1] < 1e-8 * found.losses[0]


def test_an_sde_with_adam_and_fresh_paths():
    sde = jp.SDE(
        lambda t, y, p: p["drift"],
        lambda t, y, p: p["scale"],
        {"drift": 0.0, "scale": 2.0},
        calculus="ito",
    )

    def loss(sde, key):
        ys = jp.simulate(sde, 0, 1, key=key, paths=1024, steps=1).ys
        return (ys.mean() + 1) ** 2 + (ys.std() - 0.5) ** 2

    found = jp.calibrate(
        loss,
        sde,
        key=KEY,
        optimizer=optax.adam(0.05),
        positive=lambda sde: sde.args["scale"],
        resample=True,
    )
    # Four standard errors of the mean of one batch.
    np.testing.assert_allclose(
        jax.tree.leaves(found.model.args), [-1, 0.5], atol=4 * 0.5 / 32
    )
    assert found.converged


def test_parameters_stay_valid_under_huge_steps():
    def loss(model, key):
        return jnp.where(
            (model.a > 0) & (model.sigma > 0), model.a + model.sigma, jnp.nan
        )

    with pytest.warns(UserWarning, match="max_steps=5"):
        found = jp.calibrate(
            loss, TRUTH, key=KEY, optimizer=optax.adam(5.0), max_steps=5
        )
    assert not found.converged
    assert len(found.losses) == 6
    assert np.all(np.diff(found.losses) < 0)


def test_a_loss_that_turns_non_finite_keeps_the_best_model():
    with pytest.warns(UserWarning, match="non-finite at step 2"):
        found = jp.calibrate(
            lambda x, key: jnp.log(x), 1.0, key=KEY, optimizer=optax.sgd(0.6)
        )
    assert found.model == pytest.approx(0.4)
    assert not found.converged


def test_a_non_finite_gradient_is_not_convergence():
    with pytest.warns(UserWarning, match="non-finite"):
        found = jp.calibrate(
            lambda x, key: jnp.sqrt(x**2) + 1, 0.0, key=KEY, optimizer=optax.sgd(0.1)
        )
    assert not found.converged


@pytest.mark.parametrize(
    ("loss", "model", "options", "message"),
    [
        (lambda x, key: jnp.log(-x), 1.0, {}, "not finite at the starting"),
        (lambda x, key: jnp.sqrt(x**2), 0.0, {}, "not finite at the starting"),
        (lambda x, key: x, jnp.ones(2), {}, "loss must return a scalar"),
        (lambda x, key: 0.0, {"n": 3}, {}, "no floats"),
        (lambda x, key: x, -1.0, {"positive": lambda x: x}, "must stay positive"),
        (lambda x, key: x, 1.0, {"resample": True}, "stochastic optimizer"),
    ],
)
def test_bad_input(loss, model, options, message):
    with pytest.raises(ValueError, match=message):
        jp.calibrate(loss, model, key=KEY, **options)
