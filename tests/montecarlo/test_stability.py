"""Growth that the equation does not have is told, whatever the method, and no other."""

import re
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from jaxpoly.engine.scheme import Scheme
from jaxpoly.engine.stability import judge
from jaxpoly.solvers import amplification, spectrum
from jaxpoly.solvers.fields import Fields
from jaxpoly.solvers.methods import METHODS, solver_for
from tests.stats import assert_mean

pytestmark = pytest.mark.filterwarnings("error::jaxpoly.SimulationWarning")

KEY = jax.random.key(0)


def sde(drift, diffusion=lambda y: 1 + 0 * y, args=None):
    return jp.SDE(
        lambda t, y, args: drift(y) if args is None else drift(y, args),
        lambda t, y, _: diffusion(y),
        args,
        calculus="ito",
        noise_shape=(),
    )


def linear(matrix):
    return sde(lambda y: jnp.asarray(matrix, y.dtype) @ y)


def run(model, y0, t1, steps, method, paths=64, **options):
    sizes = {"key": KEY, "paths": paths, "steps": steps}
    return jp.simulate(model, y0, t1, method=method, **sizes, **options)


def advised(match, *call, **options):
    with pytest.warns(jp.SimulationWarning) as caught:
        assert run(*call, **options).unreliable > 0
    message = str(caught[-1].message)
    assert re.search(match, message)
    return int(re.search(r"steps=(\d+)", message)[1])


def judged(model, y0, method):
    """What gives the verdict at the start value, for a step and a span."""
    y0 = jnp.asarray(y0)
    zero = jnp.zeros((), y0.dtype)
    scheme = Scheme(model, method, zero, y0)
    return jax.jit(lambda h, span: judge(scheme, zero, zero + h, y0, zero + span))


SPRING = np.array([[0, 1], [-400, -0.1]])
OSCILLATOR = sde(lambda y: SPRING @ y, lambda y: jnp.array([0, 0.2**0.5]))
SQUARED_VELOCITY = 0.993  # at t = 50, from the Lyapunov equation


class ImplicitEuler(jp.AbstractSolver):
    calculus: ClassVar = "ito"

    def advance(self, fields, t, h, y, areas):
        slope = jax.jacfwd(lambda y: fields.drift(t, y))(y).reshape(y.size, y.size)
        change = h * fields.drift(t, y) + fields.noise(t, y, areas.W)
        change = jnp.linalg.solve(jnp.eye(y.size) - h * slope, change.ravel())
        return y + change.reshape(y.shape), None


class Symplectic(jp.AbstractSolver):
    def advance(self, fields, t, h, y, areas):
        y = y.at[1].add(h * fields.drift(t, y)[1] + fields.noise(t, y, areas.W)[1])
        return y.at[0].add(h * fields.drift(t, y)[0]), None


class SemiImplicit(jp.AbstractSolver):
    """It inverts a matrix of its own, and so is stable on its own equation alone."""

    inverse: jax.Array

    def advance(self, fields, t, h, y, areas):
        change = h * fields.drift(t, y) + fields.noise(t, y, areas.W)
        return y + self.inverse @ change, None


class Explicit(jp.AbstractSolver):
    def advance(self, fields, t, h, y, areas):
        return y + h * fields.drift(t, y) + fields.noise(t, y, areas.W), None


@pytest.mark.slow
def test_an_oscillation_that_is_pumped_slowly_and_the_advice():
    """The method's growth is less than the damping here, and triples the variance."""
    call = OSCILLATOR, [0, 0], 50
    steps = advised("oscillation grow.*log_ode", *call, 4000, "splitting")
    velocity = run(*call, steps, "splitting", 512).ys[:, -1, 1]
    assert_mean(velocity**2, SQUARED_VELOCITY, bias=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "steps", "sound"),
    [
        ("splitting", 1000, False),
        ("euler", 20_000, False),
        (diffrax.Heun(), 4000, False),
        (Explicit(), 20_000, False),
        ("stabilised", 20_000, False),
        ("log_ode", 300, False),
        ("log_ode", 2000, True),
        (jp.Splitting(stages=4), 2000, True),
        (Symplectic(), 1000, True),
        (ImplicitEuler(), 100, True),
    ],
)
def test_each_method_on_the_oscillator(method, steps, sound):
    at = judged(OSCILLATOR, [0.0, 0.0], method)
    found = at(50 / steps, 50)
    assert (found.diverges | found.pumps) != sound
    if not sound:
        assert not found.damped
        again = at(50 / steps / found.excess, 50)
        assert not again.diverges | again.pumps


@pytest.mark.slow
def test_the_default_method_is_right_on_the_oscillator():
    velocity = run(OSCILLATOR, [0, 0], 50, 1000, None, 1024).ys[:, -1, 1]
    assert_mean(velocity**2, SQUARED_VELOCITY)


def test_divergence_that_builds_up_slowly():
    at = judged(sde(lambda y: -y), 1.0, "euler")
    assert at(2.002, 10_000).diverges
    assert not at(2.002, 10).diverges | at(1.998, 10_000).diverges


def test_one_stiff_component_among_many_is_not_missed():
    def radius(i):
        rates = jnp.ones(4096).at[i].set(1.25)
        return spectrum.spectral_radius(lambda v: -rates * v, rates)

    np.testing.assert_allclose(jax.jit(jax.vmap(radius))(np.arange(64)), 1.25)


def test_an_implicit_method_is_left_in_peace():
    found = run(sde(lambda y: -100 * y), 1, 10, 10, ImplicitEuler(), 2048)
    assert found.unreliable == 0
    assert_mean(found.ys**2, 1 / (101**2 - 1))


@pytest.mark.slow
def test_a_method_that_holds_its_own_matrix():
    laplacian = np.diff(np.eye(42)[:, 1:-1], 2, axis=0) * 41**2
    method = SemiImplicit(np.linalg.inv(np.eye(40) - 0.1 * laplacian))
    assert not judged(linear(laplacian), np.ones(40), method)(0.1, 1).diverges
    assert judged(linear(3 * laplacian), np.ones(40), method)(0.1, 1).diverges


@pytest.mark.slow
def test_the_advice_suits_the_stiffest_path_and_names_a_remedy():
    model = sde(lambda y, a: -a * y, args=jp.PerPath(np.geomspace(1, 3e3, 64)))
    steps = advised('method="stabilised"', model, 1, 1, 10, "euler")
    assert run(model, 1, 1, steps, "euler").unreliable == 0
    assert run(model, 1, 1, 10, "stabilised").unreliable == 0


@pytest.mark.slow
def test_too_few_stages_are_counted_under_jit():
    @jax.jit
    def count(rate):
        return run(sde(lambda y: -rate * y), 1, 1, 10, jp.Stabilised(4)).unreliable

    assert count(305.0) == 0 < count(315.0)  # four stages reach h λ = 30.9


@pytest.mark.slow
@pytest.mark.parametrize(("extra", "dtype"), [(2, "float32"), (30, "float64")])
def test_pumping_shows_beside_faster_decay_and_true_growth(extra, dtype):
    matrix = np.diag([0, 0, 1.0, *-np.linspace(50, 1, extra)])
    matrix[:2, :2] = SPRING * [[1, 1e3], [1e-3, 1]] if extra == 2 else SPRING
    at = judged(linear(matrix), np.ones(len(matrix), dtype), "splitting")
    assert at(50 / 4000, 50).pumps
    assert not at(50 / 16_000, 50).pumps


def lorenz(y):
    x, y, z = y
    return jnp.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "y0", "t1", "steps"),
    [
        (lorenz, [1, 1, 1], 20, 2000),
        (lambda y: jnp.array([y[1], (1 - y[0] ** 2) * y[1] - y[0]]), [1, 1], 100, 2000),
        (lambda y: np.array([[1, -5.0], [5, 1]]) @ y, [1, 1], 20, 1000),
        (lambda y: 3 * y, 1, 10, 50),
    ],
    ids=["Lorenz", "van der Pol", "spiral", "growth"],
)
def test_no_alarm_on_chaos_or_true_growth(drift, y0, t1, steps):
    model = sde(drift, lambda y: 0.1 + 0 * y)
    assert run(model, y0, t1, steps, "euler").unreliable == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        *(solver_for(x, "commutative") for x in METHODS if x != "stabilised"),
        jp.Splitting(noise="general"),
        jp.Splitting(stages=4),
        jp.LogODE(inner=diffrax.Bosh3(), substeps=3),
    ],
)
def test_a_declared_stability_function_is_that_of_the_step(solver):
    """The diffusion reads the state, which `Splitting` looks at, but is zero."""
    one, rate = jnp.array(1.0), -0.7 + 1.3j
    matrix = np.array([[rate.real, -rate.imag], [rate.imag, rate.real]])
    like = jax.eval_shape(lambda: one)
    fields = Fields(
        lambda t, y: matrix @ y, lambda t, y, w: 0 * y, like, solver.calculus
    )
    y = jnp.array([1.0, 0.0])
    areas = jp.Areas(one, 0 * one, 0 * one)
    stepped = eqx.filter_jit(solver.advance)(fields, one, one, y, areas)[0]
    declared = amplification.Amplification.of(solver, fields, one, y, areas)
    found = declared(one, one, jnp.asarray(rate))
    np.testing.assert_allclose(found, np.log(np.linalg.norm(stepped)), rtol=1e-10)


def test_an_accelerator_finds_the_fastest_mode_in_any_units():
    matrix = np.diag([0, 0, -3.0])
    matrix[:2, :2] = SPRING * [[1, 1e4], [1e-4, 1]]
    fastest = jax.jit(spectrum._fastest)
    np.testing.assert_allclose(fastest(matrix), -0.05 + 20j, atol=1e-3)
    np.testing.assert_allclose(fastest(np.diag([2.0, -2, 1])), -2, atol=1e-2)
