import jax
import numpy as np
import pytest

import jaxpoly as jp
from tests.solvers.problems import NONLINEAR
from tests.stats import order

KEY = jax.random.key(0)
MODEL = jp.IGBM(0.1, 0.04, 0.6)

# The paper's estimators at 10, 25 and 100 steps, from an independent NumPy program
# with 100,000 paths: the middle of the range over four seeds.
STRONG = {
    "log_ode": [6.32e-5, 1.56e-5, 1.96e-6],
    "parabola_ode": [1.405e-4, 5.335e-5, 1.29e-5],
    "linear": [9.94e-4, 3.945e-4, 1.018e-4],
    "milstein": [1.24e-2, 5.14e-3, 1.31e-3],
    "euler": [3.48e-2, 2.415e-2, 1.245e-2],
}
WEAK = {
    "log_ode": [7.4e-7, 1.5e-7, 6.7e-9],
    "parabola_ode": [5.71e-5, 2.29e-5, 5.72e-6],
    "linear": [1.425e-4, 5.70e-5, 1.46e-5],
    "milstein": [2.97e-4, 8.9e-5, 1.79e-5],
    "euler": [2.67e-3, 8.44e-4, 1.88e-4],
}


@pytest.mark.heavy
@pytest.mark.slow
def test_the_papers_errors_and_orders():
    study = jp.convergence(MODEL, 0.06, 5, key=KEY, paths=100_000, steps=[10, 25, 100])
    for method, expected in zip(STRONG, [1.5, 1, 1, 1, 0.5], strict=True):
        assert np.all(
            abs(study.strong[method] - STRONG[method]) < 4 * study.strong_stderr[method]
        )
        assert np.all(
            abs(study.weak[method] - WEAK[method]) < 4 * study.weak_stderr[method]
        )
        assert study.strong_order[method] == pytest.approx(expected, abs=0.1)
    assert study.weak_order["parabola_ode"] == pytest.approx(1, abs=0.1)
    assert np.isnan(study.weak_order["log_ode"])  # lost in the noise, and not made up


def test_weak_order_two_by_quadrature():
    """A step is y ↦ A y + B, so E A, E B, … give the scheme's moments exactly."""
    z, weights = np.polynomial.hermite_e.hermegauss(20)
    z = np.reshape(np.meshgrid(z, z), (2, -1))
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)

    @jax.jit
    @jax.vmap
    def step(y, h, z):
        ts, W, H = jax.numpy.stack([0 * h, h]), z[:1] * h**0.5, z[1:] * (h / 12) ** 0.5
        return jp.integrate(MODEL, y, ts, W, H)[1]

    def error(steps):
        B, total = (
            np.asarray(step(np.full(400, y), np.full(400, 5 / steps), z.T))
            for y in (0.0, 1.0)
        )
        A, mean, square = total - B, 0.06, 0.06**2
        for _ in range(steps):
            square = weights @ (A * A * square + 2 * A * B * mean + B * B)
            mean = weights @ (A * mean + B)
        exact = MODEL.mean(0.06, 5)
        return abs(mean - exact), abs(square - MODEL.variance(0.06, 5) - exact**2)

    steps = [10, 20, 40, 80]
    np.testing.assert_allclose(order(steps, [error(n) for n in steps]), 2, atol=0.05)


def test_any_sde():
    sde = jp.SDE(*NONLINEAR[:2], calculus="stratonovich")
    methods = ["log_ode", "linear", "milstein", "euler"]
    study = jp.convergence(
        sde, 1, 1, key=KEY, paths=2000, steps=[16, 64], methods=methods
    )
    np.testing.assert_allclose(
        list(study.strong_order.values()), [1.5, 1, 1, 0.5], atol=0.15
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 10}, "steps must be a sequence"),
        ({"steps": [4, 0]}, "steps must be at least 1"),
        ({"steps": [4], "methods": ["rk4"]}, "method must be one of"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jp.convergence(MODEL, 0.06, 5, key=KEY, paths=10, **options)


def test_standard_errors_are_the_spread_over_keys():
    sizes = {"paths": 256, "steps": [4], "methods": ["euler"], "fine_steps": 40}
    model = jp.IGBM(1, 1, 0.1)
    studies = [
        jp.convergence(model, 2, 1, key=jax.random.key(seed), **sizes)
        for seed in range(100)
    ]
    for name in ("strong", "weak"):
        errors = [getattr(study, name)["euler"] for study in studies]
        bars = [getattr(study, f"{name}_stderr")["euler"] for study in studies]
        # The spread of 100 draws is known to 7%.
        assert np.std(errors, ddof=1) == pytest.approx(np.mean(bars), rel=0.28)
