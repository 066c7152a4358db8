"""An SDE given by its drift and diffusion."""

import operator
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from .. import _checks, _trees
from ..solvers.fields import CALCULI, Fields
from .base import NOISE_KINDS, AbstractModel
from .noises import checked_correlation, correlated, mixing_matrix

# By an SDE's id: the `args` that it was given, and how they flattened when last copied.
_given: dict[int, tuple[PyTree, tuple]] = {}


class SDE(AbstractModel):
    """The equation dy = drift(t, y, args) dt + diffusion(t, y, args) dW.

    The fields are as in diffrax, and the state may be any pytree of real arrays.
    They are traced at every call, so a change to anything that they read counts, and
    gradients reach `args`, closures and Equinox modules.

    Args:
        drift: Returns the shape of the state.
        diffusion: Returns the shape (*state, *noise_shape), or a lineax operator.
        args: Any pytree, passed to both. Any part of it may be `PerPath`. A pandas
            Series becomes an array, or a dict if its labels are strings.
        calculus: "ito" or "stratonovich".
        noise_shape: The shape of W, unless `correlation` or `noise` tells. Without it
            one noise drives the whole state, and a vector state brings a warning.
        noise: "commutative", which is checked near the start value; "general", which
            takes any noise at strong order 0.5; or "diagonal". Then the diffusion has
            the state's shape, each number has its own noise, and they must commute.
        correlation: The correlation matrix of a vector of noises, or one number for
            every pair of them.
        jump_ts: Times at which the fields jump. The steps land on each.

    >>> sde = jp.SDE(lambda t, y, r: r * y, lambda t, y, r: y / 5, 0.05, calculus="ito")
    >>> jp.simulate(sde, 100, 1, key=jax.random.key(0), paths=8, steps=4).ys.shape
    (8, 1)
    """

    drift: Callable[[Any, Any, Any], Any]
    diffusion: Callable[[Any, Any, Any], Any]
    args: PyTree
    calculus: str = eqx.field(static=True)
    noise_shape: tuple[int, ...] = eqx.field(static=True)
    noise: str = eqx.field(static=True)
    correlation: Float[Array, "..."] | None
    jump_ts: Float[Array, " jumps"] | None
    _has_noise_shape: bool = eqx.field(default=True, static=True, repr=False)

    constants = ("correlation", "jump_ts")

    def __init__(
        self,
        drift: Callable[[Any, Any, Any], Any],
        diffusion: Callable[[Any, Any, Any], Any],
        args: PyTree = None,
        *,
        calculus: str,
        noise_shape: tuple[int, ...] | None = None,
        noise: str = "commutative",
        correlation: Any = None,
        jump_ts: Any = None,
    ) -> None:
        for name, field in (("drift", drift), ("diffusion", diffusion)):
            if not callable(field):
                raise TypeError(
                    f"{name} must be a function f(t, y, args), got {field!r}"
                )
        _checks.choice("calculus", calculus, CALCULI)
        _checks.choice("noise", noise, NOISE_KINDS)
        if not isinstance(noise_shape, tuple | list | None):
            raise TypeError(
                f"noise_shape must be a tuple like (2,), got {noise_shape!r}"
            )
        self.drift, self.diffusion = map(_trees.as_pytree, (drift, diffusion))
        self.args = jax.tree.map(as_argument, args)
        self.calculus, self.noise = calculus, noise
        shape = tuple(_checks.count("noise_shape", n) for n in noise_shape or ())
        self._has_noise_shape = noise_shape is not None
        self.correlation, self.noise_shape = checked_correlation(correlation, shape)
        self.jump_ts = None if jump_ts is None else _trees.as_times(jump_ts)
        if not jax.tree_util.all_leaves([args]) and jax.tree.leaves(args):
            _given[id(self)] = args, jax.tree.flatten(args)
            weakref.finalize(self, _given.pop, id(self))

    def __getattribute__(self, name: str) -> Any:
        # `args` is a copy, whose floats became arrays so that gradients reach them. It
        # follows the caller's own dict or list, also where JAX reads `__dict__`.
        if name in ("args", "__dict__") and id(self) in _given:
            args, (leaves, structure) = _given[id(self)]
            now = jax.tree.flatten(args)
            if now[1] != structure or any(map(operator.is_not, now[0], leaves)):
                _given[id(self)] = args, now
                object.__setattr__(self, "args", jax.tree.map(as_argument, args))
        return super().__getattribute__(name)

    def fields(self, calculus: str) -> Fields:
        fields = super().fields(self.calculus)
        if self.correlation is not None:
            mix = mixing_matrix(self.correlation, self.noise_shape[0])
            noise = Partial(correlated, fields.noise, mix)
            fields = Fields(fields.drift, noise, fields.like, fields.calculus)
        return fields.to(calculus)


def as_argument(leaf: Any) -> Any:
    labels = getattr(leaf, "index", None) if getattr(leaf, "ndim", 0) == 1 else None
    if labels is not None and all(isinstance(label, str) for label in labels):
        return {label: as_argument(value) for label, value in leaf.items()}
    return _trees.as_float(leaf) if isinstance(leaf, float) else _trees.plain(leaf)
