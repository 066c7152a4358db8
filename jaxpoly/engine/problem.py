"""A checked request for paths: everything that defines them, as one pytree."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax, random
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray, PyTree

from .. import _checks, _trees
from .._compiler import inside_jit, platform, widest
from .._warnings import warn_of
from ..models.base import AbstractModel
from ..models.per_path import of_path, per_path_arrays, with_values
from ..solvers.commuting import NOT_COMMUTATIVE, commutes
from ..solvers.fields import State
from ..solvers.methods import Method
from .blocks import Block, Blocks
from .inputs import checked_start, extreme_indices, extreme_paths, working_dtype
from .plan import Work
from .samplers import SAMPLERS, AbstractSampler
from .step import Dynamics, build_dynamics
from .times import Times, check_resolution, checked_times

_DIAGONAL_NOT_COMMUTATIVE = (
    "The noise is diagonal, but one number's diffusion depends on another noisy "
    "number, so it does not commute and order 1.5 is out of reach. Pass "
    'method=jaxpoly.Splitting(noise="general"), which has strong order 0.5 and weak '
    'order 2, or method="euler".'
)


class Problem(eqx.Module):
    """`simulate`'s arguments, checked. It is safe to pass to `jit`.

    Attributes:
        y0: The start value, which may hold `PerPath`.
        own: The arrays of the model's `PerPath` parameters.
    """

    dynamics: Dynamics
    y0: State
    own: list[Array]
    times: Times
    blocks: Blocks
    _key_data: Array  # not a key, which JAX would think that every block reused
    _key_kind: Any = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    sampler: type[AbstractSampler] = eqx.field(static=True)

    def __init__(
        self,
        model: AbstractModel,
        y0: Any,
        t1: Any,
        *,
        key: PRNGKeyArray,
        paths: int,
        steps: int,
        method: "Method | None" = None,
        sampler: str = "random",
        t0: Any = 0.0,
        save_at: Any = None,
        track: PyTree = None,
        dtype: DTypeLike | None = None,
        mesh: Mesh | None = None,
        block_size: int | None = None,
        pathwise: bool = False,
    ) -> None:
        _checks.key(key)
        _checks.choice("sampler", sampler, SAMPLERS)
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
        if block_size is not None:
            block_size = _checks.count("block_size", block_size)
        paths = _checks.count("paths", paths, maximum=2**31 - 1)
        self.steps = _checks.count("steps", steps, maximum=2**30)
        self._key_data, self._key_kind = random.key_data(key), random.key_impl(key)
        self.sampler = SAMPLERS[sampler]

        dtype = working_dtype(dtype, model, y0)
        times = checked_times(t0, t1, _trees.plain(save_at), model.jump_ts, dtype)
        model, y0 = checked_start(model, y0, dtype, paths)
        self.own, first = per_path_arrays(model), of_path(y0)
        self.dynamics = build_dynamics(
            model, method, times, first, track, pathwise=pathwise
        )
        timed = functools.partial(self.dynamics.depends_on_time, first)
        judged = not self.dynamics.accumulates
        self.times = check_resolution(times, self.steps, timed, judged)
        self.y0 = start_if_commuting(self.dynamics, model, y0, times)
        if not _checks.is_traced((model, y0)):
            method = method or model.default_method
            paths_to_ask = extreme_paths(model, y0)
            warn_of(x for each, y in paths_to_ask for x in each.cautions(y, method))
        self.dynamics, self.y0, self.own, self.times = self.dynamics.with_warnings(
            first, self.y0, self.own, self.times
        )
        device = platform((model, y0, key))
        self.blocks = Blocks.of(paths, self._work(first), block_size, mesh, device)

    def _work(self, y0: State) -> Work:
        scheme, tracking = self.dynamics.scheme, self.dynamics.tracking
        numbers, itemsize = _trees.size(y0), self.times.t0.dtype.itemsize
        tracked = _trees.size(tracking.shapes(self.times.t0, y0))
        is_formula = scheme.closed and tracking.track is None
        return Work(
            itemsize=itemsize,
            numbers=max(numbers, math.prod(scheme.like.shape)),
            widest=widest((scheme, tracking)),
            memory=self.sampler.memory,
            saved=itemsize * (numbers + tracked) * len(self.times.saved),
            steps=self.steps,
            stops=self.times.stops,
            light=is_formula and numbers == self.sampler.memory == 1,
        )

    @property
    def key(self) -> PRNGKeyArray:
        return random.wrap_key_data(self._key_data, impl=self._key_kind)

    @property
    def first_start(self) -> State:
        return of_path(self.y0)

    def inputs(self, block: Block) -> tuple[State, list[Array]]:
        """The start and the own parameters of each path in a block."""
        return path_inputs(self.y0, self.own, block.index)

    def saved_shapes(self) -> tuple[State, PyTree]:
        """The shapes of one path's states and tracked values, at the saved times."""
        y0, saves = self.first_start, len(self.times.saved)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((saves, *x.shape), x.dtype),
            (y0, self.dynamics.tracking.shapes(self.times.t0, y0)),
        )

    def on(self, blocks: Blocks) -> "Problem":
        """The same problem, for other paths."""
        return _trees.replaced(self, blocks=blocks)

    def with_key(self, key: PRNGKeyArray) -> "Problem":
        return _trees.replaced(self, _key_data=random.key_data(key))

    def parts(self, steps: int, *inputs: PyTree) -> list["Problem"]:
        """The problem in parts that each run for about a second, or else whole.

        Nothing can interrupt compiled code, so Ctrl-C takes effect between two parts.
        That needs a path's cost in `steps`, and the call's other `inputs` concrete.
        """
        parts = self.blocks.split(steps)
        if len(parts) == 1 or _checks.is_traced((self, inputs)) or inside_jit():
            return [self]
        return list(map(self.on, parts))


def path_inputs(y0: State, own: list[Array], index: Any) -> tuple[State, list[Array]]:
    """The start and the own parameters of the paths with these numbers."""

    def one_path(i: Array) -> tuple[State, list[Array]]:
        starts, parameters = jax.tree.map(
            lambda x: jnp.asarray(x)[i], (per_path_arrays(y0), own)
        )
        return with_values(y0, starts), parameters

    return jax.vmap(one_path)(index)


def start_if_commuting(
    dynamics: Dynamics, model: AbstractModel, y0: State, times: Times
) -> State:
    """`y0`, if the noises commute near it or the method does not need them to.

    Otherwise it is an error, or NaN if that cannot be known yet.
    """
    if not dynamics.scheme.needs_commuting:
        return y0
    with jax.ensure_compile_time_eval():  # so that it can raise inside a `jit` too
        own, indices = per_path_arrays(model), extreme_indices((model, y0))
        fine = _commute(dynamics, times, y0, own, indices)
    if _checks.is_traced(fine):
        return _trees.nan_unless(fine, y0)
    if not fine:
        diagonal = model.noise == "diagonal"
        raise ValueError(_DIAGONAL_NOT_COMMUTATIVE if diagonal else NOT_COMMUTATIVE)
    return y0


@eqx.filter_jit
def _commute(
    dynamics: Dynamics, times: Times, y0: State, own: list[Array], indices: Array
) -> Array:
    def one_path(y0: State, own: list[Array]) -> Array:
        fields, t0 = dynamics.of_path(own).scheme.fields, times.t0
        return commutes(*lax.stop_gradient((fields, t0, t0 + times.span, y0)))

    if not per_path_arrays(y0) and not own:
        return one_path(y0, own)
    return jax.vmap(one_path)(*path_inputs(y0, own, indices)).all()
