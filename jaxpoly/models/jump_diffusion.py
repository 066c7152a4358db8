"""Any model, with jumps at the times of a Poisson process."""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, PyTree

from .. import _checks, _trees
from ..solvers.fields import State
from .base import AbstractModel, declares_noise, parameters
from .per_path import PerPath
from .scalar import NON_NEGATIVE
from .sde import as_argument


def _the_models(name: str) -> Any:
    return property(operator.attrgetter(f"model.{name}"))


class JumpDiffusion(AbstractModel):
    """A model whose state also jumps, at random times.

    Between jumps the model keeps its own drift, its own step and its Brownian path, so
    nothing is compensated. For several kinds of jump, put one of these inside another.

    Attributes:
        model: The model between jumps.
        rate: The mean number of jumps in unit time, or `rate(t, y, args)`.
        jump: `jump(t, y, z, args)` is the state after a jump, where `z` holds
            independent standard normals.
        args: Any pytree, passed to both. Any part of it may be `PerPath`.
        marks: The shape of `z`.
        max_jumps: The most that a path may take in half a step. More are an error. A
            CPU pays only for those that happen, but a GPU pays for all.

    >>> merton = jp.JumpDiffusion(
    ...     jp.GBM(0.05, 0.2), 0.5, lambda t, y, z, args: y * jnp.exp(0.15 * z - 0.1)
    ... )
    >>> merton.rate
    Array(0.5, dtype=float64, weak_type=True)
    """

    model: AbstractModel
    rate: Any
    jump: Callable[[Array, State, Array, Any], State]
    args: PyTree
    marks: tuple[int, ...] = eqx.field(static=True)
    max_jumps: int = eqx.field(static=True, repr=False)

    if not TYPE_CHECKING:
        calculus, noise = _the_models("calculus"), _the_models("noise")
        noise_shape, jump_ts = _the_models("noise_shape"), _the_models("jump_ts")
        default_method = _the_models("default_method")
        cautions, bond_cautions = _the_models("cautions"), _the_models("bond_cautions")
        longest_step = _the_models("longest_step")
        test_payoff = _the_models("test_payoff")
        _has_noise_shape = property(lambda self: declares_noise(self.model))
        bounds = property(
            lambda self: {} if callable(self.rate) else {"rate": NON_NEGATIVE}
        )

    def __init__(
        self,
        model: AbstractModel,
        rate: ArrayLike | PerPath | Callable[[Array, State, Any], ArrayLike],
        jump: Callable[[Array, State, Array, Any], State],
        args: PyTree = None,
        marks: tuple[int, ...] = (),
        *,
        max_jumps: int = 16,
    ) -> None:
        if not isinstance(model, AbstractModel):
            raise TypeError(f"model must be one such as jaxpoly.GBM, got {model!r}")
        if not callable(jump):
            raise TypeError(f"jump must be a function of (t, y, z, args), got {jump!r}")
        if not isinstance(marks, tuple | list):
            raise TypeError(f"marks must be a tuple like (2,), got {marks!r}")
        self.model, self.jump = model, _trees.as_pytree(jump)
        self.rate = (
            _trees.as_pytree(rate) if callable(rate) else parameters(rate=rate)[0]
        )
        self.args = jax.tree.map(as_argument, args)
        self.marks = tuple(_checks.count("marks", n) for n in marks)
        self.max_jumps = _checks.count("max_jumps", max_jumps)

    def drift(self, t: Any, y: Any, args: Any = None) -> Any:
        """That between jumps."""
        return self.model.drift(t, y, self.model.args)

    def diffusion(self, t: Any, y: Any, args: Any = None) -> Any:
        return self.model.diffusion(t, y, self.model.args)

    def check(self, y0: State) -> None:
        self.model.check(y0)
        super().check(y0)

    def rough_edges(self) -> dict[str, tuple[Array, str]]:
        return {} if callable(self.rate) else {"rate": (self.rate == 0, "rate = 0")}


def layers(model: AbstractModel) -> tuple[AbstractModel, list[JumpDiffusion]]:
    """The model between jumps, and each `JumpDiffusion` about it, innermost first."""
    if not isinstance(model, JumpDiffusion):
        return model, []
    continuous, inner = layers(model.model)
    return continuous, [*inner, model]
