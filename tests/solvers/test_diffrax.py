"""The solvers as citizens of diffrax."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix as optx
import pytest

import jaxpoly as jp
from tests.solvers.problems import NONLINEAR, NOT_COMMUTING, PAPER, Problem, solve
from tests.stats import assert_covariance, assert_gradient, assert_mean, rms

KEY = jax.random.key(1)
PATH = jp.BrownianPath(0, 1, 256, (), KEY)
WHOLE = PATH.evaluate(0, 1, use_levy=True)
SOLVERS = jp.LogODE(), jp.ParabolaODE(), jp.Splitting()
each = pytest.mark.parametrize("solver", SOLVERS, ids=["log", "parabola", "splitting"])
BROWNIAN = Problem(lambda t, y, _: 0.0, lambda t, y, _: 1.0, 0.0)


def run(problem, solver, dt0=1.0, path=PATH, t1=1.0, **options):
    options.setdefault("adjoint", diffrax.ForwardMode())  # the quickest to compile
    return diffrax.diffeqsolve(
        problem.terms(path), solver, 0.0, t1, dt0, problem.y0, **options
    )


@each
def test_integrals_that_one_step_gets_exactly(solver):
    timed = run(BROWNIAN._replace(diffusion=lambda t, y, _: t), solver)
    np.testing.assert_allclose(timed.ys[0], WHOLE.W / 2 - WHOLE.H)
    langevin = Problem(
        lambda t, y, _: {"x": y["v"], "v": 0.0},
        lambda t, y, _: {"x": 0.0, "v": 1.0},
        {"x": 0.0, "v": 0.0},
    )
    np.testing.assert_allclose(run(langevin, solver).ys["x"][0], WHOLE.W / 2 + WHOLE.H)


@pytest.mark.parametrize(("solver", "steps"), [(jp.LogODE(), 8), (jp.Splitting(), 128)])
def test_pytree_noise(solver, steps):
    leaf = jax.ShapeDtypeStruct((), float)
    path = jp.BrownianPath(0, 1, steps, {"p": leaf, "q": leaf}, KEY)
    problem = Problem(
        lambda t, y, _: {"p": 0, "q": 0},
        lambda t, y, _: y,
        {"p": 1.0, "q": 2.0},
        ito=True,
    )
    got, W = run(problem, solver, 1 / steps, path).ys, path.evaluate(1)
    for name, start in problem.y0.items():
        np.testing.assert_allclose(got[name], start * np.exp(W[name] - 0.5), rtol=1e-4)


def test_operator_of_integer_ones():
    ones = lineax.DiagonalLinearOperator(jnp.ones(2, int))
    problem = Problem(lambda t, y, _: -y, lambda t, y, _: ones, jnp.zeros(2), (2,))
    ys = solve(problem, jp.LogODE(), 8, paths=20_000, cells=8)
    assert_covariance(ys, 0.4323324 * np.eye(2))


@pytest.mark.parametrize(
    "path",
    [
        diffrax.VirtualBrownianTree(0, 1, 1e-3, (), KEY, diffrax.SpaceTimeTimeLevyArea),
        diffrax.UnsafeBrownianPath((), KEY, diffrax.SpaceTimeLevyArea),
    ],
    ids=["tree", "unsafe"],
)
@pytest.mark.slow
def test_diffraxs_own_paths(path):
    problem = Problem(lambda t, y, _: 0.0, lambda t, y, _: y / 2, 1.0)
    got = run(problem, jp.LogODE(), 0.25, path).ys[0]
    ts = jnp.linspace(0, 1, 5)
    W = jax.jit(jax.vmap(path.evaluate))(ts[:-1], ts[1:]).sum()
    np.testing.assert_allclose(got, np.exp(W / 2), rtol=1e-5)


@each
def test_dense_output_follows_the_parabola(solver):
    ts = jnp.array([0.2, 0.5, 0.9])
    solution = run(BROWNIAN, solver, saveat=diffrax.SaveAt(ts=ts, dense=True))
    parabola = ts * WHOLE.W + 6 * ts * (1 - ts) * WHOLE.H
    np.testing.assert_allclose(solution.ys, parabola)
    np.testing.assert_allclose(solution.evaluate(0.2), parabola[0])


def test_event():
    problem = BROWNIAN._replace(drift=lambda t, y, _: 10.0)
    event = diffrax.Event(lambda t, y, args, **_: y > 2)
    solution = run(problem, jp.LogODE(), 1 / 64, event=event)
    ts = np.arange(1, 65) / 64
    first = next(t for t in ts if 10 * t + PATH.evaluate(t) > 2)
    assert solution.result == diffrax.RESULTS.event_occurred
    assert solution.ts[0] == pytest.approx(first)


@pytest.mark.slow
@pytest.mark.heavy
def test_bisection_finds_every_exit():
    """The output between steps need not be monotone, which defeats Newton's method."""
    problem = BROWNIAN._replace(drift=lambda t, y, _: 0.8)
    finder = optx.Bisection(1e-9, 1e-9, flip=True)
    event = diffrax.Event(lambda t, y, args, **_: 1 - y**2, finder)

    def exit_of(key):
        path = jp.BrownianPath(0, 2, 256, (), key)
        solution = run(problem, jp.LogODE(), 1 / 128, path, 2.0, event=event)
        return solution.event_mask, solution.ts[0], solution.ys[0]

    left, ts, ys = jax.jit(jax.vmap(exit_of))(jax.random.split(KEY, 300))
    assert 200 < left.sum() < 300
    np.testing.assert_allclose(abs(ys[left]), 1, atol=1e-7)
    np.testing.assert_allclose(ts[~left], 2, atol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_solvers_that_take_no_derivatives(solver):
    @jax.custom_jvp
    def opaque(y):
        return y

    opaque.defjvp(lambda *_: pytest.fail("differentiated"))
    problem = Problem(lambda t, y, _: -opaque(y), lambda t, y, _: opaque(y), 1.0)
    got = run(problem, solver, 1 / 128).ys[0]
    np.testing.assert_allclose(got, np.exp(WHOLE.W - 1), rtol=1e-4)


SCALED = NONLINEAR._replace(diffusion=lambda t, y, s: 1 + s * jnp.cos(y))


def end_for(s, adjoint):
    options = {"args": s, "adjoint": adjoint, "max_steps": 15}
    return run(SCALED, jp.LogODE(), 1 / 256, t1=15 / 256, **options).ys[0]


@pytest.mark.parametrize(
    ("adjoint", "differentiate", "tolerance"),
    [
        (diffrax.RecursiveCheckpointAdjoint(), jax.grad, 1e-6),
        (diffrax.DirectAdjoint(), jax.grad, 1e-6),
        (diffrax.ForwardMode(), jax.jacfwd, 1e-6),
        (diffrax.BacksolveAdjoint(solver=diffrax.Heun()), jax.grad, 2e-2),
    ],
    ids=["checkpoint", "direct", "forward", "backsolve"],
)
def test_adjoints_agree_with_finite_differences(adjoint, differentiate, tolerance):
    up, down = (
        end_for(jnp.array(0.5 + e), diffrax.ForwardMode()) for e in (1e-5, -1e-5)
    )
    gradient = differentiate(end_for)(0.5, adjoint)
    np.testing.assert_allclose(gradient, (up - down) / 2e-5, rtol=tolerance)


@pytest.mark.slow
def test_network_drift():
    network = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=KEY)

    def end(network):
        problem = NONLINEAR._replace(drift=lambda t, y, network: network(y))
        options = {"adjoint": diffrax.RecursiveCheckpointAdjoint(), "max_steps": 8}
        return run(problem, jp.LogODE(), 1 / 8, args=network, **options).ys[0]

    assert_gradient(end, network)


@pytest.mark.parametrize(
    "solver",
    [
        jp.LogODE(),
        diffrax.HalfSolver(jp.ParabolaODE(corrected=True)),
        pytest.param(jp.Splitting(), marks=pytest.mark.slow),
    ],
    ids=["log", "halved parabola", "splitting"],
)
@pytest.mark.heavy
@pytest.mark.slow
def test_adapting_brings_no_bias(solver):
    """IGBM is y = G (y0 + ab ∫ 1/G) for a geometric Brownian motion G."""

    def error(key, tolerance):
        path = jp.BrownianPath(0, 5, 2048, (), key)
        controller = diffrax.PIDController(0, tolerance, pcoeff=0.1, icoeff=0.3)
        solution = run(PAPER, solver, 0.5, path, 5.0, stepsize_controller=controller)
        ts = jnp.linspace(0, 5, 2049)
        noise = jax.vmap(lambda s, t: path.evaluate(s, t, use_levy=True))(
            ts[:-1], ts[1:]
        )
        G = jnp.exp(0.6 * jnp.cumulative_sum(noise.W, include_initial=True) - 0.28 * ts)
        integral = jnp.sum((1 / G[1:] + 1 / G[:-1]) / 2 * (1 - 0.6 * noise.H)) * ts[1]
        return solution.ys[0] - G[-1] * (0.06 + 0.004 * integral), solution.stats

    batch = jax.jit(jax.vmap(error, (0, None)))
    (loose, stats), (tight, _) = (
        batch(jax.random.split(KEY, 500), x) for x in (1e-5, 1e-6)
    )
    assert stats["num_rejected_steps"].sum() > 100
    assert rms(tight) < rms(loose) / 2.5
    assert_mean(loose, 0)
    assert_mean(tight, 0)


@pytest.mark.parametrize("solver", SOLVERS[::2])
def test_float32_stays_float32(solver):
    path = jp.BrownianPath(0, 1, 8, jax.ShapeDtypeStruct((), jnp.float32), KEY)
    arguments = jnp.float32([0, 1, 0.125, 1])
    ys = diffrax.diffeqsolve(NONLINEAR.terms(path), solver, *arguments).ys
    assert ys.dtype == np.float32


def test_noise_is_refused_even_if_it_commutes_at_the_start():
    def diffusion(t, y, _):
        return jnp.diag(jnp.array([1.0, t * y[0] ** 2]))

    with pytest.raises(Exception, match='noise="general"'):
        solve(
            NOT_COMMUTING._replace(diffusion=diffusion), jp.LogODE(), 4, paths=2
        ).block_until_ready()


DRIFT, DIFFUSION = NONLINEAR.terms(PATH).terms
RIGHT_TERMS = r"expected:\s+diffrax.MultiTerm\[tuple\[diffrax.ODETerm, diffrax.Control"
NO_H = diffrax.VirtualBrownianTree(0, 1, 1e-3, (), KEY)


@pytest.mark.parametrize(
    ("terms", "y0", "message"),
    [
        (NONLINEAR.terms(NO_H), 1.0, "levy_area=diffrax.SpaceTimeLevyArea"),
        (NONLINEAR.terms(lambda s, t: t - s), 1.0, "jp.BrownianPath"),
        (DRIFT, 1.0, RIGHT_TERMS),
        ((DRIFT, DIFFUSION), 1.0, RIGHT_TERMS),
        (diffrax.MultiTerm(DIFFUSION, DRIFT), 1.0, RIGHT_TERMS),
        (
            NONLINEAR.terms(jp.BrownianPath(0, 1, 2, (2,), KEY)),
            jnp.ones(2),
            "DiagonalLinearOperator",
        ),
        (NONLINEAR.terms(PATH), 1j, "real and imaginary"),
    ],
)
@pytest.mark.filterwarnings("ignore:Complex dtype")
def test_errors_show_the_right_call(terms, y0, message):
    with pytest.raises((ValueError, TypeError), match=message):
        diffrax.diffeqsolve(terms, jp.LogODE(), 0, 1, 0.5, y0)


def test_backsolve_needs_a_solver_of_its_own():
    def end(y0):
        return run(
            NONLINEAR._replace(y0=y0), jp.LogODE(), adjoint=diffrax.BacksolveAdjoint()
        ).ys[0]

    with pytest.raises(ValueError, match=f"(?s)AdjointTerm.*{RIGHT_TERMS}"):
        jax.grad(end)(1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.LogODE(inner=diffrax.Euler()), "order 2 or more"),
        (lambda: jp.LogODE(inner=diffrax.Kvaerno3()), "explicit"),
        (lambda: jp.ParabolaODE(inner=diffrax.Bosh3()), "order 4 or more"),
        (lambda: jp.LogODE(substeps=0), "substeps must be"),
        (lambda: jp.LogODE(noise="diagonal"), "noise must be one of"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(ValueError, match=message):
        call()
