"""Error bars and derivatives of a fit, against SciPy's fits of the same residuals."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxpoly as jp

SLOW = pytest.mark.slow
KEY = jax.random.key(0)
TIMES = np.array([0.5, 1, 2, 3, 5, 10])
QUOTES = np.array([5.9, 4.7, 5.0, 4.0, 4.5, 3.7])  # far from any curve of the model's
START = {"a": 1.0, "b": 5.0}


def curve(a, b, y0, exp=np.exp):
    return b + (y0 - b) * exp(-a * TIMES)


def fit(quotes, y0=6.0, summed=False, **options):
    def loss(p, key):
        errors = curve(p["a"], p["b"], y0, jnp.exp) - quotes
        return errors @ errors if summed else {"near": errors[:2], "far": errors[2:]}

    return jp.calibrate(loss, START, key=KEY, positive=lambda p: p["a"], **options)


def scipy_fit(quotes, y0=6.0):
    tight = {"ftol": 1e-15, "xtol": 1e-15}
    return optimize.curve_fit(
        lambda _, *p: curve(*p, y0), TIMES, quotes, [1, 5], **tight
    )


def numbers(tree):
    return jnp.stack(jax.tree.leaves(tree), axis=-1)


def test_least_squares():
    found, (best, covariance) = fit(QUOTES), scipy_fit(QUOTES)
    assert found.converged is True
    assert found.undetermined == ()
    np.testing.assert_allclose(numbers(found.model), best, rtol=1e-3)
    np.testing.assert_allclose(numbers(found.stderr), np.diag(covariance) ** 0.5, 1e-3)
    np.testing.assert_array_equal(numbers(found.fresh_key_move), 0)
    errors = curve(*best, 6) - QUOTES
    np.testing.assert_allclose(found.residuals["far"], errors[2:], atol=1e-3)
    assert found.losses[-1] == pytest.approx(errors @ errors)


@pytest.mark.filterwarnings("error::jaxpoly.CalibrationWarning")
@pytest.mark.parametrize(
    ("options", "transform"),
    [
        ({}, lambda f: f),
        pytest.param({"summed": True}, lambda f: f, marks=SLOW),
        pytest.param({"optimizer": optax.adam(0.03)}, lambda f: f, marks=SLOW),
        pytest.param({}, jax.jit, marks=SLOW),
    ],
    ids=["residuals", "scalar", "adam", "jit"],
)
def test_gradient_in_the_quotes_and_in_what_the_loss_closes_over(options, transform):
    """Gauss and Newton's Hessian would be off by 18%."""

    def speed(x):
        return fit(x[:-1], x[-1], **options).model["a"]

    x = np.append(QUOTES, 6)
    refits = [
        [scipy_fit(y[:-1], y[-1])[0][0] for y in (x + e, x - e)]
        for e in np.eye(7) / 1e3
    ]
    expected = np.array(refits) @ [500, -500]
    np.testing.assert_allclose(transform(jax.grad(speed))(x), expected, rtol=3e-3)


@SLOW
def test_second_derivative():
    curvature = jax.jit(jax.hessian(lambda y0: fit(QUOTES, y0).model["a"]))(6.0)
    speeds = [scipy_fit(QUOTES, y0)[0][0] for y0 in (5.95, 6, 6.05)]
    assert curvature == pytest.approx(np.dot(speeds, [400, -800, 400]), rel=0.01)


@SLOW
@pytest.mark.parametrize("summed", [False, True])
def test_under_vmap_a_failure_stays_in_its_own_row(summed):
    def speed(quotes):
        found = fit(quotes, summed=summed)
        return found.model["a"], found.converged

    rows = np.stack([QUOTES, QUOTES * np.nan])
    slopes, converged = jax.jit(jax.vmap(jax.grad(speed, has_aux=True)))(rows)
    assert converged.tolist() == [True, False]
    assert np.isfinite(slopes[0]).all()
    assert np.isnan(slopes[1]).all()


@pytest.mark.filterwarnings("ignore::jaxpoly.CalibrationWarning")
@pytest.mark.parametrize("summed", [False, pytest.param(True, marks=SLOW)])
def test_a_parameter_on_its_bound_stays_there(summed):
    """With x held at 0, y is 1.5 c. The third number is not read, and so is kept."""

    def found(c):
        def loss(p, key):
            errors = jnp.stack([p[0] + p[1] - c, p[0] + 1, p[1] - 2 * c])
            return errors @ errors if summed else errors

        start = 1.0, 1.0, 3 * c
        return numbers(
            jp.calibrate(loss, start, key=KEY, positive=lambda p: p[0]).model
        )

    values, slopes = jax.jvp(found, (1.0,), (1.0,))
    np.testing.assert_allclose([values, slopes], [[0, 1.5, 3]] * 2, atol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxpoly.CalibrationWarning")
def test_no_derivative_without_convergence():
    with pytest.raises(ValueError, match=r"no derivative.*did not converge"):
        jax.grad(lambda quotes: fit(quotes, max_steps=1).model["a"])(QUOTES)


@pytest.mark.parametrize("summed", [False, pytest.param(True, marks=SLOW)])
def test_a_product_does_not_determine_its_factors(summed):
    def found(quotes):
        def loss(p, key):
            errors = p["level"] - p["slope"].prod() * TIMES - quotes
            return errors @ errors if summed else errors

        return jp.calibrate(loss, {"level": 5.0, "slope": np.array([1, 0.5])}, key=KEY)

    if not summed:
        with pytest.warns(jp.CalibrationWarning, match="do not determine model"):
            result = found(QUOTES)
        assert result.undetermined == ("model['slope'][0]", "model['slope'][1]")
        assert np.isinf(result.stderr["slope"]).all()
        line = np.polyfit(TIMES, QUOTES, 1, cov=True)[1]
        assert result.stderr["level"] == pytest.approx(line[1, 1] ** 0.5)
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(ValueError, match="do not determine all"),
    ):
        jax.grad(lambda quotes: found(quotes).model["level"])(QUOTES)


def test_the_move_on_a_fresh_key_is_that_of_a_refit():
    def noise(key):
        return jax.random.normal(key, dtype=float)

    def loss(x, key):
        return x + noise(key) - np.array([3.01, 2.99])

    with pytest.warns(jp.CalibrationWarning, match="On a fresh key, model moves"):
        found = jp.calibrate(loss, 1.0, key=KEY)
    refit = 3 - noise(jax.random.fold_in(KEY, 0))
    assert found.model + found.fresh_key_move == pytest.approx(refit)


@SLOW
def test_residuals_with_a_rule_for_reverse_mode_alone():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))

    def root(c):
        return jp.calibrate(lambda x, key: [cube(x) - cube(c) / 8], 3.0, key=KEY).model

    np.testing.assert_allclose(jax.value_and_grad(root)(4.0), [2, 0.5], rtol=1e-6)
