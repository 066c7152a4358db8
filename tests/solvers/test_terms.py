"""Subclasses of diffrax's terms, and fields that guard their domain."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from jaxpoly.solvers.commuting import commutes
from jaxpoly.solvers.fields import as_fields
from jaxpoly.solvers.terms import read

KEY = jax.random.key(0)
PATH = jp.BrownianPath(0, 1, 4, (), KEY)


def doubling(base, method):
    def doubled(self, *args, **options):
        return jax.tree.map(
            lambda x: 2 * x, getattr(base, method)(self, *args, **options)
        )

    return type("Doubling", (base,), {method: doubled})


def terms(drift=diffrax.ODETerm, diffusion=diffrax.ControlTerm, both=diffrax.MultiTerm):
    """dy = y dt + y dW."""
    return both(drift(lambda t, y, _: y), diffusion(lambda t, y, _: y, PATH))


def increments(terms):
    """What the solvers take for the drift's and the noise's parts of a step from 1."""
    zero, one = jnp.zeros(()), jnp.ones(())
    fields, areas = read(terms, zero, one, None)
    return fields.drift(zero, one), fields.noise(zero, one, areas.W) / PATH.evaluate(1)


@pytest.mark.parametrize("method", ["vf", "prod", "vf_prod"])
def test_a_drift_terms_own_method_counts(method):
    own = terms(drift=doubling(diffrax.ODETerm, method))
    np.testing.assert_allclose(increments(own), [2, 1])
    np.testing.assert_allclose(increments(jp.to_stratonovich(own)), [1.5, 1])


@pytest.mark.parametrize("method", ["vf", "prod", "vf_prod", "contr"])
def test_a_noise_terms_own_method_counts(method):
    own = terms(diffusion=doubling(diffrax.ControlTerm, method))
    np.testing.assert_allclose(increments(own), [1, 2])
    if method == "contr":
        with pytest.raises(ValueError, match=r"overrides ControlTerm\.contr"):
            jp.to_stratonovich(own)
    else:
        np.testing.assert_allclose(increments(jp.to_stratonovich(own)), [-1, 2])


@pytest.mark.slow
def test_a_solve_and_its_gradient_with_a_terms_own_product():
    own = terms(diffusion=doubling(diffrax.ControlTerm, "prod"))

    def end(y0):
        return diffrax.diffeqsolve(own, jp.LogODE(substeps=8), 0, 1, 1 / 4, y0).ys[0]

    exact = np.exp(1 + 2 * PATH.evaluate(1))
    np.testing.assert_allclose(jax.value_and_grad(end)(1.0), [exact] * 2, rtol=1e-6)


@pytest.mark.parametrize(
    "own",
    [
        {"drift": doubling(diffrax.ODETerm, "contr")},
        {"both": doubling(diffrax.MultiTerm, "vf_prod")},
    ],
)
def test_what_cannot_be_honoured_is_refused(own):
    with pytest.raises(ValueError, match="Doubling overrides"):
        diffrax.diffeqsolve(terms(**own), jp.Splitting(), 0, 1, 1 / 4, 1.0)


def by_equinox(y):
    return eqx.error_if(y, (y <= 0).any(), "not positive")


def by_callback(y):
    jax.debug.callback(lambda y: np.testing.assert_array_less(0, y), y)
    return y


@pytest.mark.parametrize("guard", [by_equinox, by_callback])
@pytest.mark.parametrize("commuting", [True, False])
def test_the_check_for_commuting_trips_no_guard_and_still_decides(guard, commuting):
    def diffusion(t, y, _):
        y = guard(y)
        # The two fields commute at the start, so only the other probes can tell.
        return jnp.diag(y if commuting else 1 + (y[::-1] - 0.01) ** 2)

    like = jax.ShapeDtypeStruct((2,), float)
    fields = as_fields(lambda t, y, _: y, diffusion, None, like, "ito")
    times = jnp.zeros(()), jnp.ones(())
    assert commutes(fields, *times, jnp.full(2, 0.01)) == commuting


def test_the_search_for_singular_times_trips_no_guard():
    def drift(t, y, _):
        return t * eqx.error_if(y, y < 50, "too low")

    sde = jp.SDE(drift, lambda *_: 0.0, calculus="ito")
    paths = jp.simulate(sde, 100.0, 1, key=KEY, paths=2, steps=2, method="euler")
    np.testing.assert_allclose(paths.ys, 125)
