"""The area between noises: in the path, in the log-ODE step, and in `simulate`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from jaxpoly.brownian.coefficients import octaves, polynomial_area
from jaxpoly.engine.coupled import Twin
from jaxpoly.engine.noise import Noise, noise_like
from jaxpoly.engine.samplers import Random
from tests.solvers.problems import Problem, solve
from tests.stats import assert_mean, order, rms

KEY = jax.random.key(0)
WITH_A, GENERAL = jp.SpaceSpaceLevyArea, jp.LogODE(noise="general")


def lifted(t, y, scale):
    """The diffusion of two noises and `scale` times the area between them."""
    return jnp.array([[1, 0], [0, 1], [-scale * y[1] / 2, scale * y[0] / 2]])


def heisenberg(scale=1.0, diffusion=lifted):
    options = {"calculus": "stratonovich", "noise_shape": (2,), "noise": "general"}
    return jp.SDE(lambda t, y, _: 0 * y, diffusion, scale, **options)


def test_the_paths_area_is_that_of_a_fine_polygon_through_it():
    """In float32 these spans read totals of every level, and cross their restarts."""
    like = jax.ShapeDtypeStruct((3,), "float32")
    path = jp.BrownianPath(0, 2, 300, like, KEY, WITH_A)
    query = jax.jit(jax.vmap(lambda s, t: path.evaluate(s, t, use_levy=True)))
    ts = np.linspace(0, 2, 2**16 + 1)
    ws = np.asarray(query(0 * ts, ts).W, float)
    spans = np.array([[0, 2**16], [7, 90], [300, 4000], [3000, 6000], [999, 60_001]])
    for (i, j), found in zip(spans, query(*ts[spans.T]).A, strict=True):
        half = (ws[i:j] - ws[i]).T @ np.diff(ws[i : j + 1], axis=0) / 2
        np.testing.assert_allclose(found, half - half.T, atol=3e-5)
    backwards = query(*ts[spans.T[::-1]]).A
    np.testing.assert_allclose(backwards, -query(*ts[spans.T]).A, atol=1e-6)


@pytest.mark.slow
def test_the_area_leaves_the_path_as_it_is_and_lacks_what_the_docs_say():
    def areas(key, kind):
        return jp.BrownianPath(0, 1, 2, (2,), key, kind).evaluate(1, use_levy=True)

    keys = jax.random.split(KEY, 100_000)
    own, plain = (
        jax.jit(jax.vmap(areas, (0, None)), static_argnums=1)(keys, kind)
        for kind in (WITH_A, diffrax.SpaceTimeTimeLevyArea)
    )
    np.testing.assert_allclose(own.K, plain.K, atol=1e-14)
    assert_mean(own.A[:, 0, 1] ** 2, 1 / 4 - 2 * 0.5**2 / 20)


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="one array"):
        jp.BrownianPath(0, 1, 4, [jax.ShapeDtypeStruct((), float)] * 2, KEY, WITH_A)
    with pytest.raises(ValueError, match="degree"):
        jp.LogODE(degree=1)
    W, method = np.zeros((1, 2)), jp.LogODE(degree=4)
    with pytest.raises(ValueError, match="degree is for simulate"):
        jp.integrate(heisenberg(), np.zeros(3), [0, 1], W, W, K=W, method=method)


@pytest.mark.slow
def test_one_step_solves_the_heisenberg_equation_either_way_with_its_derivative():
    path = jp.BrownianPath(0, 1, 100, (2,), KEY, WITH_A)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, y, _: 0 * y), diffrax.ControlTerm(lifted, path)
    )

    @jax.jit
    def both(t0, t1):
        def end(scale):
            arguments = terms, GENERAL, t0, t1, t1 - t0, np.zeros(3), scale
            found = diffrax.diffeqsolve(*arguments, adjoint=diffrax.ForwardMode())
            return found.ys[0, 2]

        return jax.jvp(end, (3.0,), (1.0,))

    for span in (0.1, 0.9), (0.9, 0.1):
        area = path.evaluate(*span, use_levy=True).A[0, 1]
        np.testing.assert_allclose(both(*span), [3 * area, area])
    assert GENERAL.strong_order(terms) == 1


WEIGHTS = np.random.default_rng(0).normal(size=(2, 3, 2)) / 2
NETWORK = Problem(
    lambda t, y, _: -y, lambda t, y, _: jnp.tanh(WEIGHTS @ y + t), np.ones(2), (3,)
)


@pytest.mark.slow
def test_strong_order_one_against_heuns_method_inside_the_cells():
    """With 16 steps to a cell, Heun's method solves the ODE that the cubics drive.

    So the reference uses no area. The path lacks a little, which costs no order.
    """
    options = {"paths": 256, "cells": 256, "levy_area": WITH_A}
    exact, steps = solve(NETWORK, diffrax.Heun(), 4096, **options), [8, 16, 32, 64]
    errors = [rms(solve(NETWORK, GENERAL, n, **options) - exact) for n in steps]
    assert order(steps, errors) > 0.9
    assert errors[-1] < rms(solve(NETWORK, diffrax.Heun(), 64, **options) - exact) / 5


@pytest.mark.slow
def test_adaptive_steps_meet_their_tolerance_in_few_steps():
    path = jp.BrownianPath(0, 1, 2**14, (3,), KEY, WITH_A)

    @jax.jit
    def solved(atol):
        steps = diffrax.PIDController(rtol=0, atol=atol, pcoeff=0.1, icoeff=0.3)
        arguments = NETWORK.terms(path), GENERAL, 0, 1, 0.1, NETWORK.y0
        return diffrax.diffeqsolve(*arguments, stepsize_controller=steps)

    coarse, fine = solved(1e-3), solved(3e-5)
    assert abs(coarse.ys - fine.ys).max() < 3e-3
    assert coarse.stats["num_steps"] < 200


@pytest.mark.slow
def test_coefficients_join_and_reverse_as_polynomials_do():
    parts, h, index = octaves(8), jnp.array(0.3), jnp.arange(2, dtype="uint32")
    like = noise_like(jax.ShapeDtypeStruct((2,), h.dtype), ["K", *parts])
    source = Random.of(KEY, index, like, None, 2)

    def polynomial(noise, *span):
        z = [noise.W, -noise.H, noise.K, *(x for k in parts for x in noise.parts[k])]
        return jp.BrownianPolynomial._from_normals(jnp.stack(z)[..., 0], *span)

    def area(first, h, second):
        areas = Noise.join(first, h, second, 0.3).areas(h + 0.3, ["K", *parts])
        one = jax.tree.map(lambda x: x[..., 0] if x.ndim else x, areas)
        return polynomial_area(one, 7)

    @jax.jit
    def found():
        own, twin = (
            [Twin(source, x).draw(k, h, None, lambda x: x)[0] for k in index]
            for x in (False, True)
        )
        whole = polynomial(own[0], 0, 0.6).merge(polynomial(own[1], 0.6, 0.9))
        exact = jp.levy_area(jp.BrownianPolynomial(whole.coefficients[:7], 0, 0.9))
        opposite = area(own[0], h, own[1]), -area(twin[0], h, twin[1])
        return (area(own[0], 2 * h, own[1]), exact), opposite

    for one, other in found():
        assert abs(one[0, 1]) > 1e-3
        np.testing.assert_allclose(one, other, atol=1e-12)


@pytest.mark.slow
def test_the_areas_mean_square_error_at_each_degree():
    """The reference, which has the highest degree too, lacks a tenth of its own."""
    methods = {n: jp.LogODE(degree=n) for n in (3, 6)}
    sizes = {"key": KEY, "paths": 16_384, "steps": [1], "fine_steps": 10}
    study = jp.convergence(heisenberg(), np.zeros(3), 1, methods=methods, **sizes)
    for n in methods:
        expected = (1 / (8 * n - 4) - 1 / 44 / 10) ** 0.5
        assert abs(study.strong[n] - expected) < 4 * study.strong_stderr[n]


@pytest.mark.slow
def test_the_areas_variance_and_its_derivative_with_w_unchanged():
    def ends(scale, degree=16):
        sizes = {"key": KEY, "paths": 65_536, "steps": 1}
        method = jp.LogODE(degree=degree)
        return jp.simulate(
            heisenberg(scale), np.zeros(3), 1, method=method, **sizes
        ).ys[:, 0]

    y, slope = jax.jvp(ends, (1.0,), (1.0,))
    assert_mean(y[:, 2] ** 2, 1 / 4 - 1 / 124)
    np.testing.assert_allclose(slope[:, 2], y[:, 2], atol=1e-12)
    np.testing.assert_allclose(y[:, :2], ends(1.0, 2)[:, :2], atol=1e-12)


@pytest.mark.slow
def test_a_derivative_through_a_kink_in_noise_that_does_not_commute():
    """z = ∫ max(a + W¹, 0) dW², so d E z² / da = 2 ∫ E max(a + W_t, 0) dt."""

    def kinked(t, y, _):
        return jnp.diag(jnp.array([1, jnp.maximum(y[0], 0)]))

    def batches(a):
        sizes = {"key": KEY, "paths": 8192, "steps": 16, "method": jp.LogODE(degree=4)}
        model, y0 = heisenberg(diffusion=kinked), jnp.array([a, 0])
        return jp.expectation(lambda ys: ys[-1, 1] ** 2, model, y0, 1, **sizes).batches

    slopes = jax.jvp(batches, (0.0,), (1.0,))[1]
    assert_mean(slopes, 4 / 3 / np.sqrt(2 * np.pi), bias=0.02)
