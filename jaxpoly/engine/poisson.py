"""One path's jumps, by a random time change of a Poisson process of unit rate.

A path jumps whenever its integrated rate uses up a unit exponential, as in Gillespie's
algorithm. Jump n of path i comes from place (i, n) of a stream of its own, whatever the
grid, so fine and coarse solves share their jumps.

A jump's time has no pathwise derivative in the rate. So the times are held fixed, and
each path carries the likelihood ratio of its own: Σ log λ at the jumps, less ∫ λ dt. It
is 1 in value, and its derivatives are the score function's terms of every order.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from .. import _checks
from .._compiler import (
    corrected,
    fusion_barrier,
    roughness,
    stage,
    warn_if_differentiated,
)
from ..brownian.sobol import to_normal
from ..brownian.stream import radius, threefry
from ..models.jump_diffusion import JumpDiffusion
from ..solvers.fields import State
from .inputs import as_real, check_arguments

_ROUGH = (
    "JumpDiffusion's {} puts a number that is being differentiated through `{}`, so "
    "derivatives of order {} or more may be wrong. Take differences with the same key. "
    "To choose between kinds of jump, nest a JumpDiffusion for each, with its own rate."
)


class Clock(NamedTuple):
    """Where one path stands among its jumps.

    Attributes:
        drawn: How many exponentials it has drawn, which is one more than its jumps.
        hazard: The integrated rate that is left until the next.
        left: The share of the current half step that is still to pass.
        due: Whether the path is waiting to jump.
        log_weight: The logarithm of its likelihood ratio.
        bad_rate: Whether it has met a rate that is negative or not finite.
        behind: Whether a half step has ended with a jump still due.
    """

    drawn: UInt32[Array, ""]
    hazard: Float[Array, ""]
    left: Float[Array, ""]
    due: Bool[Array, ""]
    log_weight: Float[Array, ""]
    bad_rate: Bool[Array, ""]
    behind: Bool[Array, ""]

    @staticmethod
    def unwound(dtype: Any) -> "Clock":
        zero, no = jnp.zeros((), dtype), jnp.zeros((), bool)
        return Clock(jnp.uint32(0), zero, zero, no, zero, no, no)

    @property
    def overran(self) -> Bool[Array, ""]:
        """Whether it has had more jumps in a half step than could be taken."""
        return self.behind | self.due

    def wound(self, first: Array) -> "Clock":
        """With its first exponential, unless it has had that."""
        hazard = jnp.where(self.drawn == 0, first, self.hazard)
        return self._replace(drawn=jnp.maximum(self.drawn, 1), hazard=hazard)

    def opened(self) -> "Clock":
        """At the start of a half step."""
        return self._replace(left=jnp.ones_like(self.left), behind=self.overran)


class Draw(NamedTuple):
    """The random input of one jump.

    Attributes:
        hazard: A unit exponential, for the wait until the next.
        choice: A uniform that picks its kind, if there are several.
        normals: As many as the marks of any kind hold.
    """

    hazard: Any
    choice: Any
    normals: list


class Jumps(eqx.Module):
    """Each kind of jump of a model, staged. It is safe to pass to `jit`."""

    rates: list[Callable[[Array, State], Array]]
    maps: list[Callable[[Array, State, Array], State]]
    marks: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    most: int = eqx.field(static=True)

    def __init__(self, kinds: list[JumpDiffusion], t0: Array, y0: State) -> None:
        self.rates = [_staged_rate(kind, t0, y0) for kind in kinds]
        self.maps = [_staged_map(kind, t0, y0) for kind in kinds]
        self.marks = tuple(kind.marks for kind in kinds)
        self.most = max(kind.max_jumps for kind in kinds)

    @property
    def streams(self) -> int:
        """Each gives two words: for the next exponential, the kind, and the marks."""
        words = 1 + (len(self.rates) > 1) + max(map(math.prod, self.marks))
        return math.ceil(words / 2)

    def draw(self, seeds: Array, paths: Array, places: Array, dtype: Any) -> Draw:
        """For a block: each path's input, from its own place in each stream."""
        pairs = (threefry(seed, paths, places) for seed in seeds)
        words = itertools.chain.from_iterable(map(fusion_barrier, pairs))

        def exponential() -> Array:
            return radius(next(words), dtype) ** 2 / 2

        hazard = exponential()
        choice = jnp.exp(-exponential()) if len(self.rates) > 1 else None
        normals = [to_normal(word, dtype) for word in words]
        return jax.tree.map(fusion_barrier, Draw(hazard, choice, normals))

    def values(self, t: Array, y: State) -> tuple[list[Array], list[State]]:
        """Each kind's rate, and its jump with marks of zero."""
        pairs = zip(self.maps, self.marks, strict=True)
        ends = [jump(t, y, jnp.zeros(marks, t.dtype)) for jump, marks in pairs]
        return [rate(t, y) for rate in self.rates], ends

    def limits(self, t0: Array, y0: State) -> Iterator[tuple[int, str]]:
        """The orders of derivative that a rough dependence on the state spoils."""
        yield from _limits("rate", lambda y: self.values(t0, y)[0], y0)
        yield from _limits("jump", lambda y: self.values(t0, y)[1], y0)

    def waited(self, clock: Clock, t: Array, h: Array, y: State, live: Any) -> Clock:
        """The clock at the next jump, or at the end of a half step of length h."""
        rates = [rate(t, y) for rate in self.rates]
        sound = jnp.stack([(x >= 0) & (x < jnp.inf) for x in rates]).all()
        finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(y)]).all()
        total = jnp.where(sound & live, sum(rates) * h, 0)
        fixed = lax.stop_gradient(total)
        due = clock.hazard < fixed * clock.left
        passes = jnp.where(due, clock.hazard / jnp.where(due, fixed, 1), clock.left)
        return clock._replace(
            hazard=jnp.where(due, 0, clock.hazard - fixed * passes),
            left=clock.left - passes,
            due=due,
            log_weight=corrected(clock.log_weight, _quiet, total, passes),
            bad_rate=clock.bad_rate | (~sound & finite & live),
        )

    def taken(
        self, clock: Clock, t: Array, h: Array, y: State, draw: Draw
    ) -> tuple[Clock, State]:
        """The clock and the state after a jump."""
        rates = [rate(t, y) for rate in self.rates]
        *edges, total = itertools.accumulate(rates)
        passed = ((draw.choice * total > edge).astype(jnp.int32) for edge in edges)
        kind = sum(passed, jnp.int32(0))
        ends = [
            jump(t, y, jnp.stack(draw.normals[: math.prod(marks)]).reshape(marks))
            for jump, marks in zip(self.maps, self.marks, strict=True)
        ]
        likelihood = jnp.where(clock.due, lax.select_n(kind, *rates) * h, 1)
        clock = clock._replace(
            drawn=clock.drawn + 1,
            hazard=draw.hazard,
            log_weight=corrected(clock.log_weight, jnp.log, likelihood),
        )
        return clock, jax.tree.map(functools.partial(lax.select_n, kind), *ends)


def _quiet(total: Array, share: Array) -> Array:
    """The logarithm of the chance of no jump in a share of a half step."""
    return -total * share


def _staged_rate(kind: JumpDiffusion, t0: Array, y0: State) -> Callable:
    if callable(kind.rate):
        check_arguments("rate", kind.rate, "t", "y", "args")

    def rate(t: Array, y: State) -> Array:
        value = kind.rate(t, y, kind.args) if callable(kind.rate) else kind.rate
        value = as_real("rate", value, t.dtype)
        if getattr(value, "shape", None) != ():
            raise ValueError(
                f"rate must give one number, got {eqx.tree_pformat(value)}: for "
                "several kinds of jump, nest a JumpDiffusion for each"
            )
        return value

    return _watched("rate", stage(rate, t0, y0), t0, y0)


def _staged_map(kind: JumpDiffusion, t0: Array, y0: State) -> Callable:
    check_arguments("jump", kind.jump, "t", "y", "z", "args")

    def jump(t: Array, y: State, z: Array) -> State:
        after = as_real("jump", kind.jump(t, y, z, kind.args), t.dtype)
        if jax.tree.map(jnp.shape, after) != jax.tree.map(jnp.shape, y):
            raise ValueError(
                "jump must give the whole state after the jump, like "
                f"{eqx.tree_pformat(y)}; got {eqx.tree_pformat(after)}"
            )
        return after

    z = jax.ShapeDtypeStruct(kind.marks, t0.dtype)
    return _watched("jump", stage(jump, t0, y0, z), t0, y0, z)


def _watched(name: str, function: Callable, *args: PyTree) -> Callable:
    """A staged function, in which a derivative warns if it meets a kink or a jump."""
    leaves, structure = jax.tree.flatten(function)

    def watched(i: int, leaf: Any) -> Any:
        def in_leaf(x: Array) -> PyTree:
            zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), args)
            return structure.unflatten([*leaves[:i], x, *leaves[i + 1 :]])(*zeros)

        traced = _checks.is_traced(leaf)
        return warn_if_differentiated(
            leaf, _limits(name, in_leaf, leaf) if traced else ()
        )

    return structure.unflatten(itertools.starmap(watched, enumerate(leaves)))


def _limits(name: str, function: Callable, x: PyTree) -> Iterator[tuple[int, str]]:
    rough = roughness(function, x)
    if operation := rough.jump or rough.kink:
        order = 1 if rough.jump else 2
        yield order, _ROUGH.format(name, operation, order)
