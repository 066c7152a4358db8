"""SK-ROCK against Chebyshev's polynomials, exact variances and fine solutions."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import eval_chebyt, eval_chebyu

import jaxpoly as jp
from jaxpoly.solvers.fields import Fields
from tests.stats import assert_mean

pytestmark = pytest.mark.filterwarnings("error::jaxpoly.SimulationWarning")

KEY = jax.random.key(0)


def factors(s, z):
    """A and B in y ← A y + B W, for dy = z y dt + dW (Abdulle et al., section 3)."""
    omega_0 = 1 + 0.05 / s**2
    omega_1 = eval_chebyt(s, omega_0) / (s * eval_chebyu(s - 1, omega_0))
    x = omega_0 + omega_1 * z
    B = eval_chebyu(s - 1, x) / eval_chebyu(s - 1, omega_0) * (1 + omega_1 * z / 2)
    return eval_chebyt(s, x) / eval_chebyt(s, omega_0), B


def one_step(solver, z, y, W):
    like, h = jax.ShapeDtypeStruct((), z.dtype), jnp.ones_like(z)
    fields = Fields(lambda t, y: z * y, lambda t, y, w: w, like, "ito")
    return solver.advance(fields, h, h, y * h, jp.Areas(h, W * h, 0 * h))[0]


@pytest.mark.parametrize(("s", "dtype"), [(1, "float64"), (200, "float32")])
def test_a_step_is_chebyshevs_polynomial(s, dtype):
    z = -np.geomspace(1e-3, 1.9 * s**2, 20).astype(dtype)
    step = jax.jit(jax.vmap(lambda *x: one_step(jp.Stabilised(s), *x), (0, None, None)))
    found = step(z, 1.0, 0.0), step(z, 0.0, 1.0)
    tolerance = 2e-3 if dtype == "float32" else 1e-12
    np.testing.assert_allclose(found, factors(s, z.astype(float)), atol=tolerance)


def test_each_path_takes_the_stages_that_it_needs_and_has_their_derivative():
    z, stages = -np.array([0.5, 30, 450, 9e4]), np.array([1, 5, 17, 237])
    both = jax.value_and_grad(lambda z: one_step(jp.Stabilised(), z, 1, 0.3))
    value, slope = jax.jit(jax.vmap(both))(z)

    def exact(z):
        return np.array([1, 0.3]) @ np.array(factors(stages, z))

    np.testing.assert_allclose(value, exact(z), atol=1e-9)
    np.testing.assert_allclose(slope, (exact(z + 1e-3) - exact(z - 1e-3)) / 2e-3, 1e-4)


def test_bad_stages_and_a_drift_with_no_derivative_are_refused():
    with pytest.raises(ValueError, match="stages"):
        jp.Stabilised(0)

    def drift(t, y, _):
        return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, y)

    sde = jp.SDE(drift, lambda t, y, _: 1, calculus="ito")
    with pytest.raises(TypeError, match=r"Stabilised\(stages=s\)"):
        jp.simulate(sde, 0, 1, key=KEY, paths=2, steps=2, method="stabilised")


POINTS = 127
SPACING = 1 / (POINTS + 1)


def reaction_diffusion(rate, points=POINTS, noise=1.0):
    def drift(t, u, rate):
        return jnp.diff(jnp.pad(u, 1), 2) * (points + 1) ** 2 + rate * (u - u**3)

    scale = noise * (points + 1) ** 0.5
    return jp.SDE(drift, lambda *_: scale, rate, calculus="ito", noise="diagonal")


@pytest.mark.slow
def test_the_heat_equations_variances():
    """Each sine mode is an Ornstein–Uhlenbeck process, and the step is linear."""
    k = np.arange(1, POINTS + 1)
    rates = (2 * np.sin(k * np.pi * SPACING / 2) / SPACING) ** 2
    modes = np.sqrt(2 * SPACING) * np.sin(np.outer(k, k) * np.pi * SPACING)
    exact = -np.expm1(-rates) / (2 * rates) / SPACING

    # One step's response to each mode of the state, and to each of the noise.
    fields = reaction_diffusion(0.0).fields("ito")
    fields = Fields(fields.drift, fields.noise, jax.eval_shape(lambda: rates), "ito")
    h = jnp.array(0.5 / 64)
    step = jax.jit(
        lambda y, W: jp.Stabilised().advance(fields, h, h, y, jp.Areas(h, W, W))[0]
    )
    mixture, zero = modes.sum(axis=0), np.zeros(POINTS)
    A, B = modes @ step(mixture, zero), modes @ step(zero, mixture)
    found = h * B**2 * (1 - A**128) / (1 - A**2)
    assert abs(found[0] / exact[0] - 1) < 0.005
    middle = modes[POINTS // 2] ** 2
    assert -0.04 < middle @ found / (middle @ exact) - 1 < 0


def chemical_langevin(rate):
    """Dimerisation, 2A ⇌ B, which is fast, and B → ∅, which is slow."""
    changes = np.array([[-2.0, 2, 0], [1, -1, -1]])

    def propensities(y, rate):
        return jnp.array([0.1 * y[0] ** 2, 100 * y[1], rate * y[1]])

    return jp.SDE(
        lambda t, y, rate: changes @ propensities(y, rate),
        lambda t, y, rate: changes * jnp.sqrt(propensities(y, rate))[None],
        rate,
        calculus="ito",
        noise_shape=(3,),
        noise="general",
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "rate", "y0", "payoff"),
    [
        (
            lambda rate: reaction_diffusion(rate, 15, 0.3),
            15.0,
            np.full(15, 0.3),
            lambda ys: ys[-1].mean(),
        ),
        (
            chemical_langevin,
            2.0,
            np.array([1e3, 1e3]),
            lambda ys: ys[-1] @ np.r_[1.0, 2],
        ),
    ],
    ids=["Allen-Cahn", "chemical Langevin"],
)
def test_a_mean_and_its_gradient_against_many_steps_of_eulers(model, rate, y0, payoff):
    def both(method, steps):
        def batches(rate):
            sizes = {"key": KEY, "paths": 256, "steps": steps, "method": method}
            return jp.expectation(payoff, model(rate), y0, 0.5, **sizes).batches

        return np.transpose(jax.jvp(batches, (rate,), (1.0,)))

    found, fine = both("stabilised", 64), both("euler", 1024)
    # The bias allows for a weak order of 1.
    assert_mean(found - fine, 0, bias=abs(fine.mean(axis=0)) / 64)


@pytest.mark.slow
def test_in_diffrax_with_reverse_mode_on_a_drift_that_stiffens():
    """y follows W closely, and z = ∫ y dt, whose derivative in `pull` is known."""

    def solve(pull):
        path = jp.BrownianPath(0, 1, 1024, (), KEY)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(
                lambda t, y, _: (0.0, 1e4 * (1 + 9 * t) * (pull * y[0] - y[1]), y[1])
            ),
            diffrax.ControlTerm(lambda t, y, _: (1.0, 0.0, 0.0), path),
        )
        y0, saved = (1.0, 2.0, 0.0), diffrax.SaveAt(ts=[0.777, 1])
        ys = diffrax.diffeqsolve(
            terms, jp.Stabilised(), 0, 1, 1 / 256, y0, saveat=saved, max_steps=256
        ).ys
        areas = path.evaluate(0, 1, use_levy=True)
        return ys[2][-1], (1 + areas.W / 2 + areas.H, ys[1][0] - pull * ys[0][0])

    (z, (integral, lag)), slope = jax.value_and_grad(solve, has_aux=True)(2.0)
    np.testing.assert_allclose([z / 2, slope], integral, atol=0.01)
    assert abs(lag) < 0.05  # between two steps


@pytest.mark.slow
def test_the_derivative_through_a_kink_in_a_stiff_drift():
    """With no noise, x relaxes at once to max(a, 0)/2 + a, and y = ∫ x dt."""

    def mean(a):
        def drift(t, y, a):
            return 1e4 * (jnp.maximum(a, 0) / 2 + a - y[0]), y[0] - jnp.maximum(
                y[1], 0.0
            )

        sde = jp.SDE(drift, lambda *_: (0.0, 0.0), a, calculus="ito", noise_shape=())
        sizes = {"key": KEY, "paths": 2, "steps": 200, "method": "stabilised"}
        return jp.expectation(lambda ys: ys[1][-1], sde, (0.0, 0.0), 1, **sizes).value

    slopes = jax.vmap(jax.grad(mean))(jnp.array([1.0, -1.0]))
    np.testing.assert_allclose(slopes, [1.5 * -np.expm1(-1), 1], rtol=0.01)
