"""How a minimum moves with the data: its error bars, and its derivatives."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .. import _checks
from .._compiler import Reused
from .._trees import nan_unless
from .._warnings import CalibrationWarning
from .coordinates import Coordinates, Links, Vector
from .search import Objective, Point, detached

_NOTABLE = 0.02  # of its size: a parameter that moves less on a fresh key is not named
_NOISY = 0.1  # the Hessian's relative error beyond which a derivative is warned of

# Central differences for the Hessian, as steps and their weights. Residuals need them
# only for a small correction to JᵀJ, and a scalar loss gets the rule of order four.
# Steps of 1% carry enough paths across a payoff's kink to measure what it adds.
# The last row weights the highest even difference, which cancels a smooth function, and
# is scaled to pick up as much noise from those paths as the derivative does.
_SECOND_ORDER = np.array([[-0.01, 0.01], [-50, 50], [50, 50]])
_FOURTH_ORDER = np.array([[-2, -1, 1, 2], [1, -8, 8, -1], [1, -4, -4, 1]], float)
_FOURTH_ORDER *= [[1 / 200], [200 / 12], [200 / 12 * 5**0.5]]


def uncertainty(
    coordinates: Coordinates, start: Point, at: Point, fresh: Array, names: list[str]
) -> tuple[PyTree, PyTree, tuple[str, ...] | None, list[str]]:
    """`Calibration`'s last three attributes, and the sentences to warn of.

    `fresh` holds the residuals that are data, `at` the minimum but on another key.
    """
    spread = Reused(_spread, None)
    stderr, move, is_loose, is_noisy = spread(coordinates.links, start, at, fresh)
    has_spare = len(fresh) > len(at.x)
    trees = coordinates.shaped(stderr) if has_spare else None, coordinates.shaped(move)
    if _checks.is_traced(move):
        return *trees, None, []
    loose, sentences = tuple(np.compress(is_loose, names).tolist()), []
    if loose:
        more = f" and {len(loose) - 8} more" if len(loose) > 8 else ""
        sentences.append(
            f"The data do not determine {', '.join(loose[:8])}{more}: very different "
            "values fit about as well."
        )
    if (is_noisy := np.asarray(is_noisy)).any():
        i = is_noisy.argmax()
        value, change = np.asarray(coordinates.links(at.x))[i], np.asarray(move)[i]
        sentences.append(
            f"On a fresh key, {names[i]} moves from {value:.3g} to about "
            f"{value + change:.3g}, which is more than its standard error: raise paths."
        )
    return *trees, loose, sentences


def _spread(links: Links, start: Point, at: Point, fresh: Array) -> tuple[Array, ...]:
    """The covariance is s² (JᵀJ)⁻¹, where s² is the residuals' own variance."""
    residuals, jacobian = at.value[: len(fresh)], at.scaled_jacobian[: len(fresh)]
    inverse = jnp.linalg.pinv(jacobian, rtol=at.eps**0.75)
    resolved = jnp.diag(inverse @ jacobian)  # 1, less the share in J's null space
    variance = residuals @ residuals / (len(fresh) - resolved.sum().round())
    slopes = jax.jvp(links, (at.x,), (at.size,))[1]  # for the delta method
    stderr = abs(slopes) * jnp.sqrt(variance * jnp.sum(inverse**2, axis=1))
    stderr = jnp.where(len(fresh) > len(at.x), stderr, 0)
    stderr = jnp.where(resolved < 1 - at.eps ** (1 / 3), jnp.inf, stderr)
    step = at.size * (inverse @ (residuals - fresh))  # one of Gauss and Newton's
    move = links(at.x + step) - links(at.x)
    magnitude, first = (
        abs(links.unit) * jnp.where(links.bounds == 1, jnp.exp(point.x), point.size)
        for point in (at, start)
    )
    is_loose = stderr > jnp.maximum(magnitude, first)
    is_noisy = ~(abs(move) <= jnp.maximum(stderr, _NOTABLE * magnitude))
    return stderr, move, is_loose, is_noisy & ~is_loose


def differentiable(
    function: Callable, start: Vector, objective: Objective, at: Point, converged: Array
) -> tuple[Vector, Array]:
    """The minimum of `function(x, key)`, and the value there, with their derivatives.

    The gradient stays zero as the arrays θ that the function holds are changed. So by
    the implicit function theorem, dx = −H⁻¹ ∂gradient/∂θ dθ, where H is the Hessian.
    """

    @eqx.filter_custom_jvp
    def minimum(function: Callable, start: Vector, found: tuple) -> tuple:
        return found[0].x, found[0].value

    @minimum.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        function, _, (at, converged, links, key) = primals
        x, value = minimum(*primals)  # so that higher derivatives are right too
        _require(converged, "the search did not converge on one set of paths")
        basis, points = _stencil(x, at)
        near = _map(lambda x: objective.linearise(function, links, x, key), points)
        inverse, is_ignored, is_isolated, noise = _inverse_hessian(at, near, basis)
        _require(is_isolated, "the data do not determine all of its parameters")
        if not _checks.is_traced(noise := detached(noise)) and noise > _NOISY:
            warnings.warn(
                f"This fit's derivative may be off by {noise:.0%} or more, since its "
                "Hessian has that much sampling error: raise paths.",
                CalibrationWarning,
                stacklevel=1,
            )
        inverse = nan_unless(converged & is_isolated, inverse)
        solved = points, key, near, basis, inverse, is_ignored
        changes = Reused(_changes, function)(function, *tangents[:2], *solved)
        return (x, value), changes

    return minimum(function, start, (at, converged, objective.links, objective.key))


def _require(holds: Array, fault: str) -> None:
    if not _checks.is_traced(holds) and not holds:
        raise ValueError(f"This fit has no derivative, since {fault}")


def _rule(value: Array) -> np.ndarray:
    return _SECOND_ORDER if value.ndim else _FOURTH_ORDER


@jax.jit
def _stencil(x: Vector, at: Point) -> tuple[Array, Array]:
    """Orthonormal directions, in rows, and x followed by the points along each.

    Along J's singular vectors, a steep direction's error stays out of a flat one.
    """
    basis = jnp.eye(len(x))
    if at.value.ndim:
        basis = jnp.linalg.svd(at.scaled_jacobian)[2]
    steps = _rule(at.value)[0][:, None, None] * (basis * at.size[None])[None]
    return basis, x[None] + jnp.vstack([0 * at.x, *steps])


def _differences(near: Point, basis: Array, of: Array, row: int) -> Array:
    """A row of the rule, on r · `of` with the residuals r fixed, or on `of` alone."""
    value, of = near.value[0], of[1:] - of[:1]
    of = jnp.einsum("r,pr...->p...", value, of) if value.ndim else of
    weights = _rule(value)[row]
    along = jnp.tensordot(weights, of.reshape(-1, len(basis), *of.shape[1:]), 1)
    return basis.T @ along


@jax.jit
def _inverse_hessian(at: Point, near: Point, basis: Array) -> tuple[Array, ...]:
    """H⁻¹, the ignored parameters, whether the minimum is isolated, and H's error.

    H is that of half the sum of squares, JᵀJ + Σ r ∇²r, or that of a scalar loss. Its
    error is relative, and is that of sampling.
    """
    jacobians = near._replace(size=at.size).scaled_jacobian
    hessian, noise = (_differences(near, basis, jacobians, row) for row in (1, 2))
    if at.value.ndim:
        hessian += jacobians[0].T @ jacobians[0]
    is_ignored = (jacobians == 0).reshape(-1, len(basis)).all(axis=0)
    # On its way to a bound, a parameter has a loss like eˣ or e²ˣ, and so a pull as
    # large as its curvature. It stays on the bound when the data change a little.
    is_pinned = (at.bend != 0) & (at.pull >= 0.1 * abs(jnp.diag(hessian)))
    is_free = ~(is_ignored | is_pinned)
    both = is_free[:, None] & is_free[None]
    hessian = jnp.where(both, (hessian + hessian.T) / 2, 0)
    largest = jnp.where(is_free.any(), abs(hessian).max(), 1)
    hessian += jnp.diag(jnp.where(is_free, 0, largest))
    lowest = jnp.linalg.eigvalsh(detached(hessian))[0]
    if at.value.ndim:
        jacobian = jnp.where(is_free[None], at.scaled_jacobian, 0)
        singular = jnp.linalg.svdvals(jacobian)
        rank = jnp.sum(singular > at.eps**0.75 * singular[0])
        is_isolated = (lowest > 0) & (rank == is_free.sum())
    else:  # a curved valley of minima looks like this, to the differences' accuracy
        slope = jnp.where(is_free, abs(at.gradient * at.size), 0).max()
        is_isolated = lowest > 10 * slope + (1e-8 + 100 * at.eps) * largest
    inverse = jnp.where(both, jnp.linalg.inv(hessian), 0)
    error = inverse @ (noise + noise.T) / 2
    return inverse, is_ignored, is_isolated, jnp.sqrt(abs(jnp.sum(error * error.T)))


def _changes(
    function: Callable,
    d_function: Any,
    d_start: Vector | None,
    points: Array,
    key: PRNGKeyArray,
    near: Point,
    basis: Array,
    inverse: Array,
    is_ignored: Array,
) -> tuple[Vector, Array]:
    """The tangents of the minimum and of the value there.

    If only quotes vary, the simulation adds nothing to them, and the compiler drops it.
    """
    is_moving = jax.tree.map(lambda _, dx: dx is not None, function, d_function)
    moving, fixed = eqx.partition(function, is_moving)

    def values(moving: Any) -> Array:
        function = eqx.combine(moving, fixed)
        found = jax.lax.map(lambda x: function(x, jax.random.clone(key)), points)
        return found.astype(float)

    d_values = jax.jvp(values, (moving,), (d_function,))[1]
    jacobian, size = near.jacobian[0], detached(near.size[0])
    d_gradient = _differences(near, basis, d_values, 1)
    if near.value[0].ndim:
        d_gradient += d_values[0] @ jacobian * size
    dx = -size * (inverse @ d_gradient)
    if d_start is not None:
        dx += jnp.where(is_ignored, d_start, 0)
    return dx, d_values[0] + jacobian @ dx


def _map(evaluate: Callable[[Vector], Point], points: Array) -> Point:
    """`jax.lax.map`, which need compile nothing if the points are concrete."""
    if _checks.is_traced(points):
        return jax.lax.map(evaluate, points)
    found = [evaluate(jnp.asarray(x)) for x in np.asarray(points)]
    return jax.tree.map(lambda *each: np.stack(each), *found)
