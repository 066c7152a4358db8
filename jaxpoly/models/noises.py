"""Noises other than a matrix times independent ones: correlated, and diagonal.

Correlated noises are a fixed mixture of independent ones, by a Cholesky factor.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _checks, _trees
from .._compiler import exact_products
from ..solvers.fields import Fields, State

_TOLERANCE = 1e-6  # what rounding to float32 explains


def checked_correlation(
    correlation: Any, noise_shape: tuple[int, ...]
) -> tuple[Array | None, tuple[int, ...]]:
    """The correlation as an array, and the shape of the noise that it is for."""
    if correlation is None:
        return None, noise_shape
    correlation = _trees.as_float(_trees.plain(correlation))
    shape = noise_shape or correlation.shape[:1]
    if len(shape) != 1 or correlation.shape not in ((), shape * 2):
        raise ValueError(
            "correlation must be an m × m matrix, or a number with noise_shape=(m,); "
            f"got shape {correlation.shape} and noise_shape={noise_shape}"
        )
    _checks.between("correlation", correlation, -1 - _TOLERANCE, 1 + _TOLERANCE)
    if (known := _checks.concrete(correlation)) is not None:
        matrix = _as_matrix(known.astype(float), shape[0], np)
        if abs(matrix - matrix.T).max() > _TOLERANCE:
            raise ValueError("correlation must be symmetric, and not a Cholesky factor")
        if abs(np.diag(matrix) - 1).max() > _TOLERANCE:
            raise ValueError(
                "correlation must have ones on its diagonal: put the volatilities of "
                "a covariance matrix into the diffusion"
            )
        if (lowest := np.linalg.eigvalsh(matrix)[0]) < -_TOLERANCE * shape[0]:
            raise ValueError(
                "No noises have this correlation: it must be positive semidefinite, "
                f"and has an eigenvalue of {lowest:.3g}"
            )
    return correlation, shape


def _as_matrix(correlation: Any, size: int, numpy: Any = jnp) -> Any:
    if correlation.ndim:
        return correlation
    return numpy.where(numpy.eye(size, dtype=bool), 1, correlation)


def mixing_matrix(correlation: Array, size: int) -> Float[Array, "size size"]:
    """The Cholesky factor. It is NaN for a matrix that is not a correlation."""
    with jax.ensure_compile_time_eval():
        return _cholesky(correlation, size)


@jax.jit(static_argnums=1)
def _cholesky(correlation: Array, size: int) -> Array:
    """Unlike LAPACK's, this takes a singular matrix, as when two noises are one."""
    matrix, tolerance = _as_matrix(correlation, size), _TOLERANCE * size

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        spent = rest[j, j] <= size * float(jnp.finfo(rest.dtype).eps)
        root = jnp.sqrt(jnp.where(spent, 1, rest[j, j]))
        column = jnp.where(spent | (jnp.arange(size) < j), 0, rest[:, j] / root)
        return rest - jnp.outer(column, column), column

    rest, columns = jax.lax.scan(eliminate, matrix, jnp.arange(size))
    return _trees.nan_unless(abs(rest).max() <= tolerance**0.5, columns.T)


def correlated(noise: Callable, mix: Array, t: Array, y: State, w: Array) -> State:
    """`noise(t, y, mix @ w)`."""
    return noise(t, y, jnp.sum(mix.astype(w.dtype) * w[None], axis=1))


def is_diagonal(fields: Fields) -> bool:
    """Whether each number has a noise of its own, which no correlation mixes."""
    return getattr(fields.noise, "func", None) is diagonal_noise


def diagonal_noise(
    diffusion: Callable, args: Any, t: Array, y: State, w: Array
) -> State:
    """Each number of a diffusion that has the state's shape, times its own noise."""
    leaves, structure = jax.tree.flatten(y)
    sizes = [leaf.size for leaf in leaves]
    if w.size != sum(sizes):
        raise ValueError(
            f'noise="diagonal" needs a noise for each of the state\'s {sum(sizes)} '
            f"numbers, but noise_shape is {w.shape}"
        )
    with exact_products():
        scales = diffusion(t, y, args)

    def product(scale: Any, y: Array, w: Array) -> Array:
        scale = jnp.asarray(scale)
        if scale.shape not in ((), y.shape) or jnp.iscomplexobj(scale):
            raise ValueError
        return scale.astype(y.dtype) * w.reshape(y.shape).astype(y.dtype)

    parts = [w] if len(sizes) == 1 else jnp.split(w.ravel(), np.cumsum(sizes)[:-1])
    try:
        return jax.tree.map(product, scales, y, structure.unflatten(parts))
    except (TypeError, ValueError):
        raise ValueError(
            'With noise="diagonal" the diffusion must be real, and have the shape of '
            f"the state, {eqx.tree_pformat(y)}; got {eqx.tree_pformat(scales)}"
        ) from None
