"""What the simulator asks of a model."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from .. import _checks, _trees
from .._printing import Printed
from ..brownian.areas import Areas
from ..solvers.fields import Fields, State, as_fields
from .noises import diagonal_noise
from .per_path import PerPath, unwrapped

Rule = Callable[[Array, Array, State, Areas], State]

NOISE_KINDS = ("commutative", "general", "diagonal")

# What defines an equation. A class that sets any of these has one of its own.
_EQUATION = {"drift", "diffusion", "calculus", "noise_shape", "fields"}
# What a class knows of its own equation, and must not hand down to a different one.
_OF_THE_EQUATION = (
    *("default_method", "closed_form", "closed_integral"),
    *("longest_step", "rough_edges"),
    *("cautions", "bond_cautions", "mean", "variance", "stationary", "bond_price"),
)


class AbstractModel(Printed):
    """An SDE. A subclass defines `drift(t, y, args)` and `diffusion(t, y, args)`.

    They are as in diffrax, and the subclass's attributes are its parameters. All else
    is optional. A subclass that redefines either function, or `fields`, loses its
    parent's closed forms.

    Attributes:
        calculus: "ito", the default, or "stratonovich".
        noise_shape: The shape of W; () by default.
        noise: "commutative", the default, "general" or "diagonal", as for `SDE`.
        args: What the two functions get as `args`; None by default.
        jump_ts: Times at which the fields jump, which the steps then land on.
        default_method: The method to use if none is named; "log_ode" by default.
        bounds: Each scalar parameter's lowest and highest value, by name. They are
            checked, and `calibrate` stays within them.
        constants: The names of attributes that `calibrate` must leave alone.
    """

    drift: eqx.AbstractVar[Callable[[Any, Any, Any], Any]]
    diffusion: eqx.AbstractVar[Callable[[Any, Any, Any], Any]]

    if TYPE_CHECKING:  # unannotated at run time, so a subclass may make them fields
        calculus: str
        noise_shape: tuple[int, ...]
        noise: str
        args: Any
        jump_ts: Any
        default_method: str
        bounds: Mapping[str, tuple[float, float]]
        constants: tuple[str, ...]
    else:
        calculus, noise_shape, noise = "ito", (), "commutative"
        args, jump_ts, default_method = None, None, "log_ode"
        bounds, constants = {}, ("jump_ts",)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)

        def depth(name: str) -> float:
            owners = (i for i, base in enumerate(cls.__mro__) if name in vars(base))
            return next(owners, float("inf"))

        equation = cls.__mro__.index(equation_owner(cls))
        for name in _OF_THE_EQUATION:
            if equation < depth(name) < cls.__mro__.index(AbstractModel):
                setattr(cls, name, vars(AbstractModel).get(name) or _refusal(name))

    def __check_init__(self) -> None:
        for name, (low, high) in self.bounds.items():
            _checks.between(name, unwrapped(getattr(self, name)), low, high)

    def check(self, y0: State) -> None:
        """Raise if the model cannot start from `y0`. Either may be traced."""
        for name in self.bounds:
            _checks.scalar(name, getattr(self, name))
        AbstractModel.__check_init__(self)  # an optimiser's updates skip it

    def fields(self, calculus: str) -> Fields:
        """The `.drift(t, y)` and `.noise(t, y, w)` of "ito" or "stratonovich" form."""
        like = jax.ShapeDtypeStruct(tuple(self.noise_shape), jnp.float32)
        written = as_fields(self.drift, self.diffusion, self.args, like, self.calculus)
        if self.noise == "diagonal":
            noise = Partial(diagonal_noise, self.diffusion, self.args)
            written = dataclasses.replace(written, noise=noise)
        return written.to(calculus)

    def closed_form(self, method: str) -> Rule | None:
        """The model's own step for a method's name, or None for the general one.

        It is a function of (t, h, y, areas) that gives one path's state at t + h.
        """
        return None

    def closed_integral(self, method: str) -> Callable[..., State] | None:
        """∫ y dt over a step of that closed form, as a function of (h, y0, y1, areas).

        With None, `Integral` and bonds work it out from the fields.
        """
        return None

    def rough_edges(self) -> Mapping[str, tuple[Any, str]]:
        """For parameters in which paths can lack a derivative: if they do, and why."""
        return {}

    def cautions(self, y0: State, method: Any) -> Iterable[str]:
        """Sentences to warn of, if `method` is unsound here. Values are concrete."""
        return ()

    def bond_cautions(self, y0: State) -> Iterable[str]:
        """The same for bond prices, with the model as the short rate."""
        return ()

    def longest_step(self) -> float:
        """The step beyond which accuracy fades. `bond_prices` warns at twice this."""
        return float("inf")

    def test_payoff(self, y: State) -> Array:
        """The function of the final state whose weak error `convergence` measures."""
        return ravel_pytree(y)[0].sum()


def noise_shape_for(model: AbstractModel, y: State) -> tuple[int, ...]:
    """The shape of W. Diagonal noise has that of the state, flat if it is a pytree."""
    if model.noise != "diagonal" or model.noise_shape:
        return tuple(model.noise_shape)
    return y.shape if eqx.is_array(y) else (_trees.size(y),)


def declares_noise(model: AbstractModel) -> bool:
    """Whether its author said how many noises there are, or else got one by default."""
    if model.noise == "diagonal" or model.noise_shape:
        return True
    # An `SDE` always has a `noise_shape`, and so records whether it was given one.
    owners = (x for x in type(model).__mro__ if x is not AbstractModel)
    declared = any("noise_shape" in _names_in(owner) for owner in owners)
    return getattr(model, "_has_noise_shape", declared)


def _names_in(cls: type) -> set[str]:
    """What a class itself defines, or declares as a field."""
    return {*vars(cls), *inspect.get_annotations(cls)}


def equation_owner(cls: type) -> type:
    """The class whose equation `cls` has: itself, or the nearest parent to set one."""
    return next((base for base in cls.__mro__ if _EQUATION & _names_in(base)), cls)


def are_parameters(tree: PyTree) -> list[bool]:
    """For each leaf, whether it is a number outside every model's `constants`.

    Python's integers count, since users write `sigma=1`. Arrays of them do not.
    """
    flags = []
    for node in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, AbstractModel)):
        if not isinstance(node, AbstractModel):
            is_number = isinstance(node, float) or type(node) is int
            flags.append(is_number or eqx.is_inexact_array(node))
            continue
        children = jax.tree.leaves_with_path(node, lambda x, node=node: x is not node)
        for path, child in children:
            free = jax.tree_util.keystr(path, simple=True) not in node.constants
            flags += [free and flag for flag in are_parameters(child)]
    return flags


def parameters(**values: Any) -> list[Any]:
    """Numbers as a built-in model holds them: arrays, so that gradients reach them."""
    for name, value in values.items():
        _checks.require(name, unwrapped(value), lambda x: x == x, "finite")
    return [
        PerPath(_trees.as_float(x.values))
        if isinstance(x, PerPath)
        else _trees.as_float(x)
        for x in values.values()
    ]


def _refusal(name: str) -> Callable[..., NoReturn]:
    def refuse(self: AbstractModel, *args: Any, **options: Any) -> NoReturn:
        raise NotImplementedError(
            f"{type(self).__name__} redefines its parent's equation, so the parent's "
            f"{name} does not hold: define {name} too"
        )

    return refuse
