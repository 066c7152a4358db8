"""What is particular to `Splitting`. Its strong orders are in test_order.py."""

import itertools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxpoly as jp
from tests.solvers import problems
from tests.solvers.problems import ADDITIVE, COMMUTING, NONLINEAR, Problem, solve
from tests.stats import order, rms

KEY = jax.random.key(2)
WITH_K = diffrax.SpaceTimeTimeLevyArea


def run(problem, solver, path, steps, t0=0.0, t1=1.0, **options):
    terms, dt0 = problem.terms(path), (t1 - t0) / steps
    return diffrax.diffeqsolve(terms, solver, t0, t1, dt0, problem.y0, **options).ys


@pytest.mark.parametrize(
    "levy_area",
    [WITH_K, pytest.param(diffrax.SpaceTimeLevyArea, marks=pytest.mark.slow)],
)
def test_the_path_has_the_increment_the_integral_and_the_mean_square(levy_area):
    problem = Problem(
        lambda t, y, _: jnp.array([0, y[0], y[0] ** 2]),
        lambda t, y, _: jnp.array([1.0, 0, 0]),
        jnp.zeros(3),
    )
    path = jp.BrownianPath(0, 2, 1, (), KEY, levy_area)
    areas = path.evaluate(0, 2, use_levy=True)
    W, H, K = areas.W, areas.H, getattr(areas, "K", None)
    got = run(problem, jp.Splitting(), path, 1, t1=2.0, adjoint=diffrax.ForwardMode())
    expected = W, W + 2 * H, jp.square_integral_mean(2.0, W, H, K)
    np.testing.assert_allclose(got[0], expected)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("problem", "t1", "peer"),
    [
        (problems.PAPER, 5.0, diffrax.SlowRK()),
        (NONLINEAR, 1.0, diffrax.SlowRK()),
        (
            Problem(lambda t, y, _: jnp.sin(y), lambda t, y, _: 1.0, 1.0),
            1.0,
            diffrax.ShARK(),
        ),
    ],
    ids=["paper", "scalar", "additive"],
)
def test_errors_against_diffraxs_best(problem, t1, peer):
    def ends(solver, steps, levy_area=WITH_K):
        return solve(problem, solver, steps, t1=t1, cells=2048, levy_area=levy_area)

    exact = ends(jp.LogODE(), 2048)
    theirs = rms(ends(peer, 128) - exact)
    assert rms(ends(jp.Splitting(), 128) - exact) < theirs / 2
    assert rms(ends(jp.Splitting(), 128, diffrax.SpaceTimeLevyArea) - exact) < theirs


@pytest.mark.parametrize(
    ("problem", "noise", "expected"),
    [
        (ADDITIVE, "commutative", (2, 3)),
        (ADDITIVE, "general", (2, 3)),
        (COMMUTING, "commutative", (2, 12)),
        (COMMUTING, "general", (8, 8)),
    ],
)
def test_evaluations_in_a_step(problem, noise, expected):
    """Counted as the marks that survive the removal of dead code."""

    def marked(field, mark):
        return lambda t, y, _: jax.tree.map(lambda x: x * mark(t), field(t, y, _))

    def count(jaxpr, name):
        return sum(
            (each.primitive.name == name)
            + each.params.get("length", 1)
            * sum(count(x, name) for x in jax.extend.core.jaxprs_in_params(each.params))
            for each in jaxpr.eqns
        )

    drift = marked(problem.drift, jnp.arctan)
    diffusion = marked(problem.diffusion, jnp.sinh)
    sde = jp.SDE(drift, diffusion, calculus="stratonovich", noise_shape=problem.shape)

    def step(t, w):
        fields, areas = sde.fields("stratonovich"), jp.Areas(t, w, w)
        return jp.Splitting(noise=noise).advance(fields, t, t, problem.y0, areas)[0]

    jaxpr = jax.make_jaxpr(step)(jnp.ones(()), jnp.ones(problem.shape)).jaxpr
    jaxpr, _ = jax.interpreters.partial_eval.dce_jaxpr(jaxpr, [True])
    assert (count(jaxpr, "atan"), count(jaxpr, "sinh")) == expected


def test_additive_noise_is_a_shortcut_to_the_same_numbers():
    def ends(diffusion):
        sde = jp.SDE(NONLINEAR.drift, diffusion, calculus="ito")
        return jp.simulate(
            sde, 1.0, 1, key=KEY, paths=8, steps=4, method="splitting"
        ).ys

    expected = ends(lambda t, y, _: 1 + t + 0 * y)
    np.testing.assert_allclose(ends(lambda t, y, _: 1 + t), expected, rtol=1e-13)


def test_simulate_draws_K_for_one_noise_and_leaves_W_and_H():
    sde = jp.SDE(
        lambda t, y, _: jnp.array([0, y[0], y[0] ** 2]),
        lambda t, y, _: jnp.array([1.0, 0, 0]),
        calculus="ito",
        noise_shape=(),
    )
    ours, without_K = (
        jp.simulate(sde, jnp.zeros(3), 1, key=KEY, paths=4000, steps=1, method=m).ys[
            :, 0
        ]
        for m in ("splitting", "log_ode")
    )
    np.testing.assert_allclose(ours[:, :2], without_K[:, :2], atol=1e-12)
    # K adds 120/7 (K² − 1/720) − 2 W K to the mean of ∫ W² du.
    added = 2 * (120 / 7 / 720) ** 2 + 4 / 720
    assert rms(ours[:, 2] - without_K[:, 2]) ** 2 == pytest.approx(added, rel=0.2)


def test_weak_order_for_noise_that_does_not_commute_by_quadrature():
    """E y ⊗ y is linear in its start, so one step's mean gives every step's."""
    A = np.array([[-0.5, 1.0], [-0.7, 0.2]])
    B = np.array([[[0.3, 0.5], [0.0, -0.2]], [[0.1, 0.0], [0.6, 0.4]]])
    sde = jp.SDE(
        lambda t, y, _: A @ y,
        lambda t, y, _: jnp.einsum("nij,jk->ikn", B, y),
        calculus="ito",
        noise_shape=(2,),
        noise="general",
    )
    generator = np.kron(A, np.eye(2)) + np.kron(np.eye(2), A)
    exact = scipy.linalg.expm(generator + sum(np.kron(b, b) for b in B))
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    z = np.array(list(itertools.product(nodes, repeat=4)))
    weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=4)), 1)

    @jax.jit
    @jax.vmap
    def step(h, z):
        W, H = z[None, :2] * h**0.5, z[None, 2:] * (h / 12) ** 0.5
        ts = jnp.stack([0 * h, h])
        return jp.integrate(sde, jnp.eye(2), ts, W, H, method="splitting")[1]

    def error(steps):
        M = step(np.full(len(z), 1 / steps), z)
        mean = np.einsum("n,nij,nkl->ikjl", weights, M, M).reshape(4, 4)
        return np.linalg.norm(np.linalg.matrix_power(mean, steps) - exact)

    steps = [8, 16, 32, 64]
    assert order(steps, [error(n) for n in steps]) == pytest.approx(2, abs=0.05)


@pytest.mark.slow
@pytest.mark.heavy
def test_weak_order_for_noise_that_does_not_commute_by_sampling():
    """Two noises turn a point on the sphere. Its height z has mean z0 exp(−t).

    The state is arcsinh of the point, which makes the fields nonlinear.
    """

    def diffusion(t, y, _):
        x = jnp.sinh(y)
        turns = jnp.array([[0, x[2]], [-x[2], 0], [x[1], -x[0]]])
        return turns / jnp.cosh(y)[:, None]

    sde = jp.SDE(
        lambda t, y, _: jnp.zeros(3),
        diffusion,
        calculus="stratonovich",
        noise_shape=(2,),
        noise="general",
    )
    y0, steps = np.arcsinh([0.6, 0, 0.8]), [2, 4]
    options = {"key": KEY, "paths": 2**18, "sampler": "sobol", "method": "splitting"}
    estimates = [
        jp.expectation(lambda ys: jnp.sinh(ys[-1, 2]), sde, y0, 0.5, steps=n, **options)
        for n in steps
    ]
    biases = np.array([abs(x.value - 0.8 / np.e**0.5) for x in estimates])
    assert np.all(biases > [5 * x.stderr for x in estimates])
    assert order(steps, biases) == pytest.approx(2, abs=0.3)


@jax.custom_vjp
def reverse_only(x):
    return jnp.cos(x)


reverse_only.defvjp(lambda x: (jnp.cos(x), x), lambda x, g: (-g * jnp.sin(x),))


def diagonal(cos):
    return Problem(
        lambda t, y, s: s * cos(y[::-1] + t),
        lambda t, y, s: jnp.diag(0.6 + s * cos(y)),
        jnp.array([1.0, -0.5]),
        (2,),
    )


def loss(inputs, cos, adjoint, t0=0.0, t1=1.0):
    y0, s = inputs
    path = jp.BrownianPath(0, 1, 64, (2,), KEY)
    problem, options = diagonal(cos)._replace(y0=y0), {"args": s, "adjoint": adjoint}
    return jnp.sum(run(problem, jp.Splitting(), path, 64, t0, t1, **options) ** 2)


@pytest.mark.slow
def test_backsolve_with_fields_that_have_only_reverse_derivatives():
    inputs = jnp.array([1.0, -0.5]), jnp.array(0.4)
    forward = eqx.filter_jit(jax.jacfwd(loss))
    backward = eqx.filter_jit(jax.grad(loss))
    for span in jnp.array([[0.0, 1.0], [1.0, 0.0]]):
        expected = forward(inputs, jnp.cos, diffrax.ForwardMode(), *span)
        got = backward(inputs, reverse_only, diffrax.BacksolveAdjoint(), *span)
        np.testing.assert_allclose(np.hstack(got), np.hstack(expected), rtol=2e-4)


def test_such_fields_are_still_checked_for_commuting():
    sde = jp.SDE(
        lambda t, y, _: -y,
        lambda t, y, _: jnp.diag(reverse_only(y[::-1])),
        calculus="stratonovich",
        noise_shape=(2,),
    )
    with pytest.raises(ValueError, match='noise="general"'):
        jp.simulate(sde, jnp.ones(2), 1, key=KEY, paths=2, steps=2, method="splitting")


def test_wrong_terms_show_the_right_call():
    drift, diffusion = NONLINEAR.terms(jp.BrownianPath(0, 1, 2, (), KEY)).terms
    for terms in (drift, diffrax.MultiTerm(diffusion, drift)):
        with pytest.raises(ValueError, match=r"MultiTerm\(diffrax.ODETerm\(drift\)"):
            diffrax.diffeqsolve(terms, jp.Splitting(), 0, 1, 0.5, 1.0)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::jaxpoly.SimulationWarning")  # of the root
def test_heston_as_a_plain_sde():
    """Jelinčič's case. The price is from the characteristic function."""
    sde = jp.SDE(
        lambda t, y, _: jnp.array([0.1 * y[0], 2 * (0.1 - y[1])]),
        lambda t, y, _: jnp.sqrt(jnp.maximum(y[1], 0)) * jnp.diag(y.at[1].set(0.5)),
        calculus="ito",
        noise_shape=(2,),
        noise="general",
    )
    price = jp.expectation(
        lambda ys: np.exp(-0.1) * jnp.maximum(ys[-1, 0] - 20, 0),
        sde,
        np.array([20, 0.4]),
        1,
        key=KEY,
        paths=2**19,
        steps=12,
        method="splitting",
        sampler="sobol",
    )
    assert abs(price.value - 4.58356384) + 4 * price.stderr < 0.005


@pytest.mark.filterwarnings("ignore::jaxpoly.SimulationWarning")
def test_a_guarded_root_is_passed_and_an_unguarded_one_fails():
    def ends(root):
        sde = jp.SDE(lambda t, y, _: 1.0, lambda t, y, _: root(y), calculus="ito")
        options = {"key": KEY, "paths": 2, "steps": 2, "method": "splitting"}
        return jp.simulate(sde, -2.0, 1, **options).ys

    np.testing.assert_allclose(ends(lambda y: jnp.sqrt(jnp.maximum(y, 0))), -1)
    assert np.isnan(ends(lambda y: jnp.sqrt(jnp.minimum(y, 5)))).all()
