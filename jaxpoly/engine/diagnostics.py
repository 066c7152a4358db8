"""Looking, where the paths have been, for what makes a method wrong in silence.

Some paths are examined, each at one of its steps. That costs little beside the solve,
and a fault that only rare paths meet may go unseen.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from .. import _checks
from .._compiler import debugging, is_smooth
from ..solvers.fields import Fields, State
from .step import Scheme

_STABLE = 2.01  # the most h |λ|; beyond 2, Euler's method diverges and others follow
_HALVINGS = 10
# Over those halvings, a second difference falls 1,000 times at a kink, 32 times at a
# square root, and not at all at a jump.
_AT_ROOT, _AT_JUMP = 1 / 128, 1 / 4
_NEGLIGIBLE = 1e-3  # a share of the diffusion

_ON_ROOTS = (
    'use a model such as jaxpoly.CIR or jaxpoly.Heston, or else method="euler" with '
    "sqrt(maximum(y, 0)) and many steps"
)
REMEDIES = (
    f"More steps cure an overflow. If the diffusion has a square root, {_ON_ROOTS}."
)


class Visits(NamedTuple):
    """For each examined path, a step's middle and length, and the state after it."""

    t: Float[Array, " paths"]
    h: Float[Array, " paths"]
    y: State


class Doubts(NamedTuple):
    """How many examined paths met any fault and each one, and by what factor the steps
    are too long."""

    unreliable: Int[Array, ""]
    jumps: Int[Array, ""]
    roots: Int[Array, ""]
    unstable: Int[Array, ""]
    excess: Int[Array, ""]

    def pooled(self) -> "Doubts":
        """The doubts of all the blocks along the leading axis."""
        return Doubts(*(x.sum() for x in self))._replace(excess=self.excess.max())

    def sentences(self, steps: int) -> Iterator[str]:
        """What to tell the user, unless the counts are traced."""
        if _checks.is_traced(self) or not self.unreliable:
            return
        if self.jumps:
            yield (
                "The diffusion jumps in the state, where the paths go. Converting "
                "between Itô and Stratonovich form misses a jump, so this method is "
                'wrong at any number of steps: use method="euler" for an Itô '
                'equation, and method="linear" for a Stratonovich one.'
            )
        if self.roots:
            yield (
                "The paths reach a point where the diffusion's slope is infinite, as a "
                "square root's is at zero. Whatever guards the root, this method may "
                f"be biased or explode there: {_ON_ROOTS}."
            )
        if self.unstable:
            yield (
                "The steps are too long for the drift, so the paths are unstable or "
                f"have the wrong law: use steps={steps * int(self.excess)} or more."
            )


NO_DOUBTS = Doubts._make(np.zeros(len(Doubts._fields), np.int32))


def visiting(
    scheme: Scheme, paths: int, rounds: Array | int
) -> Int[Array, " examined"]:
    """For each of the first few paths, the round of the loop at which to note it.

    A model vouches for its own formulas, so then there are none.
    """
    fewest = min(64, math.ceil(1024 / scheme.numbers))  # a large state has short blocks
    count = 0 if scheme.closed or debugging() else min(max(paths // 16, fewest), 256)
    shares = jnp.arange(count, dtype=jnp.float32) / max(count, 1)
    return (shares * jnp.asarray(rounds, jnp.float32)).astype(jnp.int32)


def noted(
    now: Bool[Array, " examined"], state: State, seen: State | None
) -> State | None:
    """`seen`, with the states of the paths whose round is now. Paths come last."""
    if not len(now):
        return None
    state = jax.tree.map(lambda y: lax.stop_gradient(y[..., : len(now)]), state)
    if seen is None:
        return state
    return jax.tree.map(lambda *y: jax.vmap(jnp.where, -1, -1)(now, *y), state, seen)


def examine(scheme: Scheme, visits: Visits | None, span: Array) -> Doubts:
    """The faults found at some visits, in a solve of length `span`."""
    if visits is None:
        return jax.tree.map(jnp.asarray, NO_DOUBTS)
    written, visits, span = lax.stop_gradient((scheme.fields, visits, span))
    converts = written.calculus != scheme.calculus

    def one(t: Array, h: Array, y: State) -> tuple[Array, Array, Array]:
        fields = written.factored(t, y)
        drift = functools.partial(fields.to(scheme.calculus).drift, t)
        jump = root = jnp.array(False)
        if converts and not is_smooth(lambda y: fields.noise(t, y, fields.ones(y)), y):
            # A jump matters however short the steps, and a root only within a step.
            reaches = jnp.sqrt(jnp.stack([jnp.maximum(h, span / 16), 2 * h]))
            wide, near = jax.vmap(lambda x: _roughness(fields, t, y, x))(reaches)
            jump, root = wide > _AT_JUMP, (near > _AT_ROOT) & (near <= _AT_JUMP)
        return jump, root, h * _spectral_radius(drift, y)

    jumps, roots, stiffness = jax.vmap(one)(*visits)
    unstable = (stiffness > _STABLE) & jnp.isfinite(stiffness)
    # Where a path has already exploded, the stiffness says nothing of the equation.
    mildest = jnp.where(unstable, stiffness, 1e8).min()
    worst = jnp.minimum(jnp.where(unstable, stiffness, 0).max(), 4 * mildest)
    excess = jnp.ceil(worst - 1e-3)
    flags = jumps | roots | unstable, jumps, roots, unstable
    counts = [x.sum(dtype=jnp.int32) for x in flags]
    return Doubts._make([*counts, excess.astype(jnp.int32)])


def _flat(function: Callable[[State], State], y: State) -> tuple[Callable, Array]:
    x, unflatten = ravel_pytree(y)
    return lambda x: ravel_pytree(function(unflatten(x)))[0], x


def _arbitrary(x: Array) -> Array:
    """A direction of about unit size, in which nothing is likely to cancel."""
    draws = np.random.default_rng(0).uniform(0.7, 1.3, x.shape)
    return jnp.asarray(draws / np.sqrt(x.size), x.dtype)


def _spectral_radius(drift: Callable[[State], State], y: State) -> Array:
    """That of the drift's Jacobian, by the power method, which is blind to units."""
    function, x = _flat(drift, y)

    def iterate(v: Array, _: None) -> tuple[Array, Array]:
        (v,) = pull_back(v)
        size = abs(v).max()
        return v / jnp.where(size > 0, size, 1), size

    with contextlib.suppress(TypeError, ValueError, NotImplementedError):
        _, pull_back = jax.vjp(function, x)
        if x.size == 1:
            return iterate(jnp.ones_like(x), None)[1]
        _, sizes = lax.scan(iterate, _arbitrary(x), length=20)
        return jnp.exp(jnp.log(sizes[4:]).mean())
    return jnp.zeros((), x.dtype)  # Euler's method takes a drift with no derivative


def _roughness(fields: Fields, t: Array, y: State, reach: Array) -> Array:
    """How much of the diffusion's second difference survives zooming in on it.

    The search is along the line on which a noise of size `reach` moves the state.
    """
    w = jax.tree.map(_arbitrary, fields.ones(y))
    noise, x = _flat(lambda y: fields.noise(t, y, w), y)
    direction, stencil = reach * noise(x), jnp.linspace(-1, 1, 5, dtype=x.dtype)

    def zoom(carry: tuple[Array, ...], _: None) -> tuple[tuple, Array]:
        centre, radius, scale = carry
        values = jax.vmap(lambda u: noise(x + u * direction))(centre + radius * stencil)
        scale = jnp.maximum(scale, abs(values).max(axis=0))
        bends = abs(jnp.diff(values, 2, axis=0)) / jnp.where(scale > 0, scale, 1)[None]
        bends = bends.max(axis=1)
        centre += radius * stencil[1:-1][jnp.argmax(bends)]
        return (centre, radius / 2, scale), bends.max()

    start = jnp.zeros_like(reach), jnp.ones_like(reach), jnp.zeros_like(x)
    _, bends = lax.scan(zoom, start, length=_HALVINGS + 3)
    return jnp.where(bends[-1] > _NEGLIGIBLE, bends[-1] / bends[2:7].max(), 0)
