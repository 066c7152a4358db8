"""The eigenvalues of a field's Jacobian, from its products with vectors.

They say how stiff a drift is, and which of its modes oscillate.
"""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Complex, Float

from .._compiler import exact_products
from .fields import State

Vector = Float[Array, " n"]
Operator = Callable[[Vector], Vector]

_MOST_MODES = 12  # LAPACK takes about 20 µs for so many, and that grows as their cube
# The power method first runs in, and is then averaged over an even number of turns,
# since an oscillator's size alternates between its position's and its velocity's.
_RUN_IN, _AVERAGED = 8, 4
_SQUARINGS = 24  # the power is then 2²⁴, and its root is as exact as float32
_SHIFT = 1 / 64  # of the spectral radius: small, so that the same mode stays fastest


def linearised(field: Callable[[State], State], y: State) -> Operator | None:
    """The product with the transposed Jacobian at y, or None if JAX cannot give it.

    The transpose has the same eigenvalues, and suits a field with `custom_vjp` too.
    """
    x, unflatten = ravel_pytree(y)
    with contextlib.suppress(TypeError, ValueError, NotImplementedError):
        _, pull_back = jax.vjp(lambda x: ravel_pytree(field(unflatten(x)))[0], x)
        product = jax.jit(lambda v: pull_back(v)[0])
        product.trace(x)  # a `while_loop` is refused only when it is transposed
        return product
    return None


def arbitrary(like: Vector) -> Vector:
    """A fixed vector with a share of every mode.

    No entry is small, lest a mode of one component be missed. The signs are mixed but
    not evenly, since in a mean-field model the fastest mode may be a constant.
    """
    random = np.random.default_rng(0)
    signs = random.choice([1, 1, -1], like.shape)
    return jnp.asarray(signs * random.uniform(0.7, 1.3, like.shape), like.dtype)


def spectral_radius(operator: Operator, like: Vector) -> Float[Array, ""]:
    """By the power method, which does not depend on the units of the components."""

    def iterate(v: Vector, _: None) -> tuple[Vector, Array]:
        v = operator(v)
        size = abs(v).max()
        return v / jnp.where(size > 0, size, 1), size

    if like.size == 1:
        return iterate(jnp.ones_like(like), None)[1]
    _, sizes = lax.scan(iterate, arbitrary(like), length=_RUN_IN + _AVERAGED)
    return jnp.exp(jnp.log(sizes[_RUN_IN:]).mean())


def eigenvalues(operator: Operator, like: Vector) -> Complex[Array, " modes"]:
    """All of them for a small state, and estimates of the outermost for a large one.

    They are zero if the operator is not finite.
    """
    if like.size <= _MOST_MODES:
        return _of_matrix(jax.vmap(operator)(jnp.eye(like.size, dtype=like.dtype)))
    ritz = _of_matrix(_arnoldi(operator, like))
    # With components in very different units, a Ritz value can lie far beyond them all.
    # The power method falls short of the radius by less than a fifth.
    limit = 1.25 * spectral_radius(operator, like)
    return ritz * jnp.where(abs(ritz) > limit, limit / abs(ritz), 1).astype(ritz.dtype)


def _arnoldi(operator: Operator, like: Vector) -> Float[Array, "modes modes"]:
    """The operator's projection on a Krylov space, transposed."""
    rounding = 100 * float(jnp.finfo(like.dtype).eps)

    def extend(carry: tuple[Array, Vector], j: Array) -> tuple[tuple, Vector]:
        basis = carry[0].at[j].set(carry[1])
        image = rest = operator(carry[1])
        for _ in range(2):  # Gram–Schmidt loses orthogonality unless it is repeated
            rest -= (basis @ rest) @ basis
        size = jnp.linalg.norm(rest)
        exhausted = size <= rounding * jnp.linalg.norm(image)
        return (basis, rest / jnp.where(exhausted, jnp.inf, size)), image

    first = arbitrary(like)
    start = (
        jnp.zeros((_MOST_MODES, like.size), like.dtype),
        first / jnp.linalg.norm(first),
    )
    with exact_products():
        (basis, _), images = lax.scan(extend, start, jnp.arange(_MOST_MODES))
        return images @ basis.T


def _of_matrix(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    matrix = jnp.where(jnp.isfinite(matrix).all(), matrix, 0)
    if len(matrix) == 1:
        return lax.complex(matrix[0], jnp.zeros_like(matrix[0]))
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        square = ((a - d) / 2) ** 2 + b * c
        half_gap = jnp.sqrt(abs(square)) * jnp.array([1, -1], matrix.dtype)
        real, imaginary = (jnp.where(x, half_gap, 0) for x in (square > 0, square < 0))
        return lax.complex((a + d) / 2 + real, imaginary)
    # On a GPU, LAPACK would wait for the host, and a TPU has no routine for this.
    return lax.platform_dependent(matrix, cpu=jnp.linalg.eigvals, default=_fastest)


def _fastest(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """The eigenvalue λ of largest modulus, n times, from |λ| and |λ − a shift|."""
    radius = _by_squaring(matrix)
    shift = _SHIFT * radius * jnp.eye(len(matrix), dtype=matrix.dtype)
    ratio = _by_squaring(matrix - shift) / jnp.where(radius > 0, radius, 1)
    cosine = jnp.clip((1 + _SHIFT**2 - ratio**2) / (2 * _SHIFT), -1, 1)
    value = lax.complex(radius * cosine, radius * jnp.sqrt(1 - cosine**2))
    return jnp.full(len(matrix), value)


def _by_squaring(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The spectral radius, as the limit of ‖Aᵏ‖ to the power 1/k (Gelfand)."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        size = abs(power).max()
        power /= jnp.where(size > 0, size, 1)
        return jnp.matmul(power, power, precision="highest"), size

    _, sizes = lax.scan(square, matrix, length=_SQUARINGS)
    return jnp.prod(sizes ** jnp.asarray(0.5 ** np.arange(_SQUARINGS), sizes.dtype))
