"""Assertions on samples, with tolerances from the standard error, and on gradients."""

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree


def assert_mean(samples, expected, *, errors=4.0, bias=0.0):
    """The mean over the first axis is within `errors` standard errors, plus `bias`."""
    samples = np.asarray(samples, dtype=float)
    stderr = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    gap = abs(samples.mean(axis=0) - np.asarray(expected))
    assert np.all(gap <= errors * stderr + bias), (gap, stderr)


def assert_value_and_slopes(estimate, exact, x, *, bias=0.0):
    """A function that gives an `Estimate`, and its Jacobian, against exact ones."""
    slopes, batches = jax.jacfwd(lambda x: (estimate(x).batches,) * 2, has_aux=True)(x)
    assert_mean(batches, exact(x), bias=bias)
    assert_mean(slopes, jax.jacfwd(exact)(x), bias=bias)


def assert_covariance(samples, expected, *, errors=4.5):
    """The second moments of centred samples, of shape (draws, n)."""
    samples = np.asarray(samples, dtype=float)
    products = samples[:, :, None] * samples[:, None, :]
    assert_mean(products, expected, errors=errors, bias=1e-12)


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))


def order(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


def assert_gradient(loss, model):
    """The gradient of a loss, against a central difference in a random direction.

    Along the gradient itself, a component that had been dropped would go unseen.
    """
    both = eqx.filter_jit(eqx.filter_value_and_grad(loss))
    _, gradient = both(model)
    normal = np.random.default_rng(0).standard_normal
    direction = jax.tree.map(lambda g: normal(g.shape), gradient)
    up, down = (
        both(eqx.apply_updates(model, jax.tree.map(lambda d, e=e: e * d, direction)))[0]
        for e in (1e-6, -1e-6)
    )
    terms = ravel_pytree(gradient)[0] * ravel_pytree(direction)[0]
    assert abs(terms).sum() > 0
    assert abs((up - down) / 2e-6 - terms.sum()) < 1e-6 * np.linalg.norm(terms)
