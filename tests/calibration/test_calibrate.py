import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxpoly as jp

SLOW = pytest.mark.slow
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


@SLOW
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


@pytest.mark.parametrize("dtype", [pytest.param("float32", marks=SLOW), "float64"])
@pytest.mark.parametrize(("scale", "unit"), [(1e-8, 1), (1e9, 1e-6), (1, 1e9)])
def test_units_do_not_matter(scale, unit, dtype):
    def loss(x, key):
        return scale * (x / unit - 1.5) ** 2

    found = jp.calibrate(loss, np.array(unit, dtype), key=KEY)
    assert found.converged
    assert found.model.dtype == dtype
    assert found.model == pytest.approx(1.5 * unit, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("unit", "year"), [(1e-6, 365), (1e9, 1e-3)])
def test_a_models_units_do_not_matter(unit, year, dtype):
    def model(a, b, sigma):
        return jp.Vasicek(
            *np.array([a / year, b * unit, sigma * unit / year**0.5], dtype)
        )

    def summary(model):
        y0, ts = np.array(unit, dtype), np.array([0.5 * year, 3 * year], dtype)
        return jnp.append(model.mean(y0, ts), model.variance(y0, ts) ** 0.5)

    truth = model(0.8, 2, 0.5)
    found = jp.calibrate(
        lambda model, key: jnp.sum((summary(model) - summary(truth)) ** 2),
        model(0.3, 3, 0.2),
        key=KEY,
    )
    assert found.converged
    np.testing.assert_allclose(*map(jax.tree.leaves, (found.model, truth)), rtol=1e-3)


@pytest.mark.parametrize(
    ("start", "truth"),
    [
        ({"x": 1e9, "y": 1e-6}, {"x": 3e9, "y": 2e-6}),
        (jp.GBM(1e-12, 0.5), jp.GBM(0.05, 0.2)),  # a start that gives no hint of size
    ],
)
def test_parameters_of_different_sizes(start, truth):
    def loss(tree, key):
        errors = jax.tree.map(lambda x, y: (x / y - 1) ** 2, tree, truth)
        return sum(jax.tree.leaves(errors))

    found = jp.calibrate(loss, start, key=KEY)
    assert found.converged
    np.testing.assert_allclose(*map(jax.tree.leaves, (found.model, truth)), rtol=1e-3)


def parabola(x, key):
    return (x - 1.5) ** 2


def test_a_warm_up_from_zero_is_not_convergence():
    rate = optax.join_schedules(
        [lambda _: 0.0, optax.linear_schedule(0, 0.05, 50)], [60]
    )
    found = jp.calibrate(parabola, 1.0, key=KEY, optimizer=optax.adam(rate))
    assert found.converged
    assert found.model == pytest.approx(1.5, abs=1e-3)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.adam(0.05), 4),
        optax.lookahead(optax.adam(0.05), 5, 0.5),
        pytest.param(optax.lbfgs(), marks=SLOW),
    ],
    ids=["MultiSteps", "lookahead", "lbfgs"],
)
def test_converged_means_a_small_gradient(optimizer, caplog):
    found = jp.calibrate(parabola, 1.0, key=KEY, optimizer=optimizer)
    assert found.converged
    assert found.model == pytest.approx(1.5, abs=2e-4)
    assert not caplog.text


def test_a_start_at_the_minimum_has_converged():
    found = jp.calibrate(parabola, 1.5, key=KEY)
    assert found.converged
    assert found.model == 1.5


@SLOW
@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("summed", [False, True])
def test_a_start_at_zero_has_no_unit(unit, summed):
    def loss(p, key):
        errors = jnp.stack([p[0] / unit - 1, jnp.exp(p[1]) - 2, p[0] / unit - p[1]])
        return errors @ errors if summed else errors

    found = jp.calibrate(loss, (0.0, 1.0), key=KEY)
    best = optimize.least_squares(
        lambda p: [p[0] - 1, np.exp(p[1]) - 2, p[0] - p[1]], [0, 1]
    )
    assert found.converged
    np.testing.assert_allclose(np.array(found.model) / [unit, 1], best.x, rtol=1e-3)


def test_steps_that_are_too_short_are_not_convergence():
    with pytest.warns(jp.CalibrationWarning, match="raise the learning rate"):
        found = jp.calibrate(
            parabola, 1.0, key=KEY, optimizer=optax.sgd(1e-14), max_steps=50
        )
    assert not found.converged


def test_a_flat_loss_is_not_convergence():
    with pytest.warns(jp.CalibrationWarning, match="exactly zero at the start"):
        found = jp.calibrate(
            lambda x, key: jnp.floor(x), 1.5, key=KEY, optimizer=optax.sgd(0.1)
        )
    assert not found.converged


def test_an_integer_is_a_start_unless_it_is_a_count():
    def loss(p, key):
        return jnp.sum((p["x"] * jnp.ones(p["count"]) - 1.5) ** 2) + (p["z"] - 2) ** 2

    found = jp.calibrate(loss, {"x": 1, "count": 3, "z": 2.0}, key=KEY)
    assert found.model == {"x": pytest.approx(1.5), "count": 3, "z": pytest.approx(2)}


@pytest.mark.parametrize("resample", [True, False])
def test_only_resampling_changes_the_key(resample):
    with pytest.warns(jp.CalibrationWarning, match="max_steps"):
        found = jp.calibrate(
            lambda x, key: 1e-9 * x + jax.random.uniform(key),
            0.0,
            key=KEY,
            optimizer=optax.sgd(1.0),
            resample=resample,
            max_steps=7,
        )
    assert len(set(found.losses.round(6))) == (8 if resample else 1)


class Capped(jp.AbstractModel):
    """A model that the package has never heard of."""

    share: float
    ceiling: float
    known: float
    bounds = {"share": (0, 1), "ceiling": (-np.inf, 2)}  # noqa: RUF012
    constants = ("known",)

    def drift(self, t, y, args):
        return self.share * (self.ceiling - y)

    def diffusion(self, t, y, args):
        return self.known


@pytest.mark.parametrize(
    ("model", "limits"),
    [
        (Capped(0.5, 1.0, 0.3), [1, 2, 0.3]),
        (jp.Heston(1, 0.04, 0.3, -1, 0.02), [0, 0, 0, 1, 0.02]),
    ],
)
def test_a_model_says_what_may_move_and_how_far(model, limits):
    def loss(model, key):
        beyond = 2 * np.array(limits) - 0.1
        return jnp.sum((jnp.stack(jax.tree.leaves(model)) - beyond) ** 2)

    found = jp.calibrate(loss, model, key=KEY, tolerance=1e-6)
    assert found.converged
    found.model.check(np.ones(2))
    np.testing.assert_allclose(jax.tree.leaves(found.model), limits, atol=1e-4)


def test_a_stratonovich_form_has_each_parameter_once():
    def loss(sde, key):
        return (sde.diffusion(0, 1.0, sde.args) - 0.3) ** 2

    found = jp.calibrate(loss, TRUTH.stratonovich(), key=KEY)
    np.testing.assert_allclose(jax.tree.leaves(found.model), [0.8, 0.04, 0.3], 1e-6)
    assert "sigma=0.3" in repr(found)
    assert "converged=True" in repr(found)


@pytest.mark.parametrize(
    ("loss", "model", "options", "message"),
    [
        (lambda x, key: jnp.log(-x), 1.0, {}, "not finite at the starting"),
        (lambda x, key: jnp.sqrt(x**2), 0.0, {}, "not finite at the starting"),
        (
            lambda x, key: x[:1],
            jnp.ones(2),
            {},
            "1 residuals, which cannot determine 2",
        ),
        (lambda x, key: [x, np.nan], 1.0, {}, r"residual \[1] is not finite"),
        (lambda x, key: 0.0, {"n": 3}, {}, "no floats"),
        (lambda x, key: x, -1.0, {"positive": lambda x: x}, "must stay positive"),
        (lambda x, key: x, 1.0, {"resample": True}, "stochastic optimizer"),
    ],
)
def test_bad_input(loss, model, options, message):
    with pytest.raises(ValueError, match=message):
        jp.calibrate(loss, model, key=KEY, **options)
