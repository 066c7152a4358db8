"""Operations for random programs. Each maps (c, x) to an array of x's shape.

c is a scalar that all paths share, and x is a vector of three or more numbers. The
results and their derivatives are finite for any x in [-2, 2].
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
from jax import lax


def matrix(rows, columns):
    return np.random.default_rng(0).normal(size=(rows, columns)) / columns**0.5


def square(x):
    return matrix(x.size, x.size)


def flat(f):
    """An operation from a function with values of any size."""
    return lambda c, x: jnp.resize(f(c, x), x.shape).astype(x.dtype)


def unary(f, domain=lambda x: x):
    return lambda c, x: f(domain(c * x))


def positive(x):
    return 0.3 + x * x


def inside_unit(x):
    return x / 4


def rolled(f):
    return lambda c, x: f(c * x, positive(jnp.roll(x, 1)))


def loop(length):
    def turn(x, weight):
        return x - weight * x * x[::-1] / 4, None

    return lambda c, x: lax.scan(turn, x, c * np.linspace(0, 0.1, length))[0]


def layer(width):
    return lambda c, x: matrix(x.size, width) @ jnp.tanh(matrix(width, x.size) @ x * c)


def table(size):
    knots = np.linspace(-2, 2, size)
    return lambda c, x: jnp.interp(x, knots, jnp.sin(c * knots))


def through_reference(c, x):
    reference = jax.new_ref(jnp.zeros_like(x))
    reference[...] = c * x
    reference[0] += x[1]
    return reference[...]


def counted(c, x):
    count = lax.while_loop(lambda n: n < 3 * x[0] ** 2, lambda n: n + 1, 0.0)
    return c * x * lax.stop_gradient(count)


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, dx: (straight_through(*x), 3 * dx[0]))


@jax.custom_vjp
def reversed_slope(x):
    return x


reversed_slope.defvjp(lambda x: (x, None), lambda _, g: (-g,))


def own_key(x):
    return jax.random.fold_in(jax.random.key(0), (x[0] > 0).astype(int))


ON_THE_LINE = [
    *(jnp.negative, jnp.abs, jnp.square, jnp.exp, jnp.exp2, jnp.expm1, jnp.sin),
    *(jnp.cos, jnp.tanh, jnp.sinh, jnp.cosh, jnp.arctan, jnp.arcsinh, jnp.sinc),
    *(jnp.sign, jnp.floor, jnp.ceil, jnp.round, jnp.cumsum, jnp.cumprod, jnp.sort),
    *(jnp.flip, jnp.gradient, special.erf, special.erfc, special.ndtr, special.i0),
    *(jax.nn.relu, jax.nn.sigmoid, jax.nn.softplus, jax.nn.gelu, jax.nn.elu),
    *(jax.nn.softmax, jax.nn.hard_tanh, lax.cummax, lax.cumlogsumexp),
    *(straight_through, reversed_slope, lax.stop_gradient),
]
ON_POSITIVES = [
    *(jnp.sqrt, lax.rsqrt, jnp.cbrt, jnp.log, jnp.log2, jnp.log1p, jnp.reciprocal),
    *(special.gammaln, special.digamma),
]
IN_THE_UNIT = [jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctanh, special.erfinv]
BINARY = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum, jnp.minimum),
    *(jnp.arctan2, jnp.hypot, jnp.logaddexp, jnp.remainder, jnp.copysign),
]
REDUCTIONS = [
    *(jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.std, jnp.median, jnp.linalg.norm),
    special.logsumexp,
]

OPERATIONS = {
    **{f.__name__: unary(f) for f in ON_THE_LINE},
    **{f.__name__: unary(f, positive) for f in ON_POSITIVES},
    **{f.__name__: unary(f, inside_unit) for f in IN_THE_UNIT},
    **{f.__name__: rolled(f) for f in BINARY},
    **{f.__name__: lambda c, x, f=f: x * f(c * x / 2) for f in REDUCTIONS},
    "shared power": lambda c, x: positive(x) ** c + positive(x) ** (c - 1),
    "own power": lambda c, x: positive(x) ** (x / 4) + c**x,
    "whole powers": lambda c, x: x**3 + positive(x) ** -2 + x**0,
    "shared divisor": lambda c, x: x / c - x / 3,
    "like terms": lambda c, x: c * x - 2 * x + c * x[::-1],
    "tied maximum": lambda c, x: (
        x * (x - lax.stop_gradient(x) + c).max() + (x - lax.stop_gradient(x)).min()
    ),
    "where": lambda c, x: jnp.where(x > 0.1, c * x, 0.0),
    "clip": lambda c, x: jnp.clip(x, -c, 0.5) + lax.clamp(-0.3, x, 0.2),
    "logic": lambda c, x: jnp.where((x > 0).any() & ~(x > 1).all() ^ (x < c), x, 1.0),
    "integers": lambda c, x: x * ((3 * x).astype(int) // 2 % 3 << 1).astype(x.dtype),
    "floor of a power": lambda c, x: x * jnp.floor((jnp.round(3 * x) ** 2) ** 0.5),
    "boolean product": lambda c, x: jnp.where((x[:, None] > x[None]) @ (x > 0), x, c),
    "complex": lambda c, x: jnp.exp(lax.complex(x, c * x)).imag,
    "fft": lambda c, x: jnp.fft.irfft(jnp.fft.rfft(x) ** 2, x.size) / x.size,
    "set": lambda c, x: x.at[1].set(c),
    "add at": lambda c, x: x.at[np.array([0, 0, 2])].add(x[:3] ** 2),
    "multiply at": lambda c, x: x.at[2].multiply(x[0]),
    "maximum at": lambda c, x: x.at[0].max(c * x[1]),
    "apply at": lambda c, x: x * lax.stop_gradient(x).at[0].apply(jnp.tanh),
    "dropped update": lambda c, x: x.at[np.array([1, 99])].set(c, mode="drop"),
    "filled": flat(
        lambda c, x: x.at[np.array([1, 99])].get(mode="fill", fill_value=2.0)
    ),
    "own index": lambda c, x: x[jnp.argsort(x)] + x[jnp.argmin(x)],
    "window": flat(lambda c, x: lax.dynamic_slice(x, (99,), (2,))),
    "own window": lambda c, x: lax.dynamic_update_slice(x, c * x[:2], (x.argmax(),)),
    "top": flat(lambda c, x: lax.top_k(x, 2)[0]),
    "pad": lambda c, x: jnp.diff(jnp.pad(x, 1, constant_values=c), 2),
    "tile": lambda c, x: jnp.tile(x, 2)[1::2] * jnp.repeat(x, 2)[: x.size],
    "pieces": lambda c, x: jnp.concatenate(jnp.split(x, [1, 2])[::-1]),
    "stack": lambda c, x: jnp.stack([x, c * x]).T.ravel()[: x.size],
    "nothing": lambda c, x: jnp.concatenate([x[:0] * c, x]) + x[:0].sum(),
    "product": lambda c, x: square(x) @ x,
    "scalar product": lambda c, x: x * jnp.tensordot(c, x[0], 0),
    "scaled rows": lambda c, x: jnp.diag(c * x) @ square(x) @ np.ones(x.size),
    "triangle": lambda c, x: jnp.tril(jnp.outer(x, x)).mean(axis=0),
    "einsum": lambda c, x: jnp.einsum("i,ij,j->j", x, square(x), x),
    "solve": lambda c, x: jnp.linalg.solve(jnp.diag(4 + x * x) + square(x), x),
    "convolve": lambda c, x: jnp.convolve(x, jnp.array([c, 1, 0.5]), "same"),
    "polynomial": lambda c, x: jnp.polyval(jnp.array([c, 0, 1]), x),
    "cond": lambda c, x: lax.cond(x[0] > 0, jnp.sin, lambda x: c * x, x),
    "switch": lambda c, x: lax.switch(x.argmax(), [jnp.sin, jnp.cos, jnp.abs], x),
    "stacking scan": lambda c, x: lax.scan(lambda a, b: (a / 2 + b,) * 2, c, x)[1],
    "while": lambda c, x: x * counted(*lax.stop_gradient((c, x))),
    "checkpoint": jax.checkpoint(lambda c, x: jnp.sin(c * x)),
    "jit": jax.jit(lambda c, x: x * jnp.log(c + x * x)),
    "random": lambda c, x: x * jax.random.normal(jax.random.key(1), x.shape),
    "dropout": lambda c, x: eqx.nn.Dropout(0.3)(x, key=own_key(x)),
    "guard": lambda c, x: eqx.error_if(x, (x > 9).any(), "never"),
    "reference": through_reference,
    # On both sides of the limits on loops, shared arrays, constants and own arrays.
    **{f"loop of {n}": loop(n) for n in (16, 17)},
    **{f"table of {n}": table(n) for n in (36, 37, 256, 257)},
    **{f"layer of {n}": layer(n) for n in (8, 700)},
    **{
        f"sort of {n}": flat(lambda c, x, n=n: jnp.sort(matrix(n, x.size) @ x))
        for n in (256, 257)
    },
    **{
        f"roll of {n}": flat(lambda c, x, n=n: jnp.roll(matrix(n, x.size) @ x, 1))
        for n in (31, 32)
    },
}
