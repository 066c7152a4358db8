"""Every solver on every kind of problem, against SlowRK or a closed form."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from tests.solvers import problems
from tests.solvers.problems import solve
from tests.stats import order, rms

SOLVERS = {
    "log": (jp.LogODE(), 1.5),
    "splitting": (jp.Splitting(), 1.5),
    "corrected": (jp.ParabolaODE(corrected=True), 1.5),
    "plain": (jp.ParabolaODE(), 1.0),
}
NAMES = ["TIMED_ITO", "COMMUTING", "ADDITIVE"]  # all with a nonlinear drift
STEPS = [16, 32, 64, 128]
WITH_K = diffrax.SpaceTimeTimeLevyArea


@functools.cache
def stratonovich(name):
    problem = getattr(problems, name)
    if name == "TIMED_ITO":  # corrected by hand

        def drift(t, y, _, ito=problem):
            return ito.drift(t, y, _) - ito.diffusion(t, y, _) * t * jnp.cos(y) / 6

        problem = problem._replace(drift=drift, ito=False)
    return problem


@functools.cache
def reference(name):
    return solve(stratonovich(name), diffrax.SlowRK(), 1024)


def errors(name, solver, steps, **options):
    """Forwards, and then backwards from the end of the fine solve to its start."""
    problem, ends = getattr(problems, name), reference(name)
    forward = solve(problem, solver, steps, **options)
    backward = solve(problem, solver, steps, t0=1.0, t1=0.0, starts=ends, **options)
    return np.array([rms(forward - ends), rms(backward - np.array([problem.y0]))])


def orders(name, solver):
    return order(STEPS, [errors(name, solver, n) for n in STEPS])


@pytest.mark.parametrize(
    "solver",
    [
        pytest.param(
            name, marks=() if name in ("log", "splitting") else pytest.mark.slow
        )
        for name in SOLVERS
    ],
)
@pytest.mark.parametrize("name", NAMES)
def test_strong_order_forwards_and_backwards(name, solver):
    solver, expected = SOLVERS[solver]
    assert solver.strong_order(None) == expected
    # At these steps, some of a splitting's error is still its drift's, of order 2.
    above = 0.3 if isinstance(solver, jp.Splitting) else 0.15
    excess = orders(name, solver) - expected
    assert np.all((excess > -0.15) & (excess < above))


@pytest.mark.parametrize(
    ("solver", "name", "gain"),
    [
        (jp.LogODE(), "COMMUTING", 1.5),
        pytest.param(jp.Splitting(), "TIMED_ITO", 1.25, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_K_lowers_the_error_in_both_directions(solver, name, gain):
    with_K = errors(name, solver, 64, levy_area=WITH_K)
    assert np.all(with_K < errors(name, solver, 64) / gain)


@pytest.mark.parametrize("name", NAMES)
def test_splitting_beats_diffraxs_best_on_the_same_path(name):
    peer = diffrax.ShARK() if name == "ADDITIVE" else diffrax.SlowRK()
    theirs = rms(solve(stratonovich(name), peer, 128) - reference(name))
    assert errors(name, jp.Splitting(), 128)[0] < theirs


def closed_form(method, steps, paths=1000):
    def one(key):
        path, ts = jp.BrownianPath(0, 5, 1280, (), key), jnp.linspace(0, 5, steps + 1)
        noise = jax.vmap(lambda s, t: path.evaluate(s, t, use_levy=True))(
            ts[:-1], ts[1:]
        )
        model = jp.IGBM(0.1, 0.04, 0.6)
        return jp.integrate(model, 0.06, ts, noise.W, noise.H, method=method)[-1]

    return jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), paths))


@pytest.mark.slow
def test_paper_model_is_solved_as_well_as_by_the_closed_forms():
    exact = closed_form("log_ode", 1280)

    def error(solver, steps, **options):
        got = solve(
            problems.PAPER, solver, steps, t1=5.0, paths=1000, cells=1280, **options
        )
        return rms(got - exact)

    for method, solver in [
        ("log_ode", jp.LogODE()),
        ("parabola_ode", jp.ParabolaODE()),
    ]:
        for steps in (32, 128):
            assert error(solver, steps) < 1.25 * rms(closed_form(method, steps) - exact)
    assert error(jp.LogODE(), 160, levy_area=WITH_K) < error(jp.LogODE(), 160) / 2


@pytest.mark.parametrize(
    ("solver", "levy_area", "degree"),
    [
        (jp.LogODE(noise="general"), diffrax.SpaceTimeLevyArea, 2),
        (jp.LogODE(noise="general"), WITH_K, 3),
        (jp.ParabolaODE(noise="general"), diffrax.SpaceTimeLevyArea, 2),
    ],
)
@pytest.mark.slow
def test_general_noise_misses_only_the_unknown_area(solver, levy_area, degree):
    fine = solve(problems.NOT_COMMUTING, diffrax.Heun(), 512, paths=2000, cells=512)
    options = {"paths": 2000, "cells": 512, "levy_area": levy_area}
    assert solver.strong_order(None) == 0.5
    for steps in (1, 16):
        error = rms(
            (solve(problems.NOT_COMMUTING, solver, steps, **options) - fine)[:, 1]
        )
        # 8% is four standard errors of a root mean square with the area's kurtosis.
        assert error == pytest.approx(np.sqrt(1 / steps / (8 * degree - 4)), rel=0.08)


@pytest.mark.slow
def test_a_low_order_inner_solver_reports_its_lower_order():
    solver = jp.LogODE(inner=diffrax.Heun(), substeps=2)
    assert solver.strong_order(None) == 1
    np.testing.assert_allclose(orders("TIMED_ITO", solver), 1, atol=0.15)
