"""A checked request for paths."""

import math
from typing import Any

import equinox as eqx
import jax
from jax import random
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray, PyTree

from .. import _checks, _trees
from .._compiler import platform, widest
from .._warnings import warn_of
from ..models.base import AbstractModel
from ..solvers.fields import State
from ..solvers.methods import Method
from .blocks import Blocks
from .inputs import PerPath, checked_start, first_start, working_dtype
from .noise import SAMPLERS, AbstractSampler
from .plan import Work
from .step import Scheme
from .times import Times, check_resolution, checked_times
from .tracking import Tracking


class Batch(eqx.Module):
    """Everything that defines a set of paths, from `simulate`'s arguments.

    It is safe to pass to `jit`: users' functions have been staged.
    """

    scheme: Scheme
    tracking: Tracking
    y0: State | PerPath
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
    ) -> None:
        _checks.key(key)
        _checks.choice("sampler", sampler, SAMPLERS)
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
        if block_size is not None:
            block_size = _checks.count("block_size", block_size)
        paths = _checks.count("paths", paths, maximum=2**31 - 1)
        if isinstance(y0, PerPath) and len(y0) != paths:
            raise ValueError(f"PerPath holds {len(y0)} starts, but paths is {paths}")
        self.steps = _checks.count("steps", steps, maximum=2**30)
        self._key_data, self._key_kind = random.key_data(key), random.key_impl(key)
        self.sampler = SAMPLERS[sampler]

        dtype = working_dtype(dtype, model, y0)
        times = checked_times(t0, t1, _trees.plain(save_at), model.jump_ts, dtype)
        model, y0 = checked_start(model, y0, dtype)
        t0, one = times.t0, first_start(y0)
        self.scheme = scheme = Scheme(model, method, t0, one)
        self.tracking = tracking = Tracking(track, scheme, times, one)
        self.times = check_resolution(
            times, self.steps, lambda: tracking.is_timed(scheme, t0, one)
        )
        self.y0 = scheme.checked_start(y0, one, times)
        if not _checks.is_traced((model, one)):
            warn_of(model.cautions(one, method or model.default_method))

        numbers, noises = _trees.size(one), math.prod(scheme.noise_shape)
        tracked = _trees.size(tracking.shapes(t0, one))
        work = Work(
            itemsize=dtype.itemsize,
            numbers=max(numbers, noises),
            widest=widest((scheme, tracking)),
            memory=self.sampler.memory,
            saved=dtype.itemsize * (numbers + tracked) * len(times.saved),
            steps=self.steps,
            stops=times.stops,
            light=scheme.closed
            and numbers == self.sampler.memory == 1
            and track is None,
        )
        self.blocks = Blocks(paths, work, block_size, mesh, platform((model, y0, key)))

    @property
    def key(self) -> PRNGKeyArray:
        return random.wrap_key_data(self._key_data, impl=self._key_kind)

    def saved_shapes(self) -> tuple[State, PyTree]:
        """The shapes of one path's states and tracked values, at the saved times."""
        one, saves = first_start(self.y0), len(self.times.saved)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((saves, *x.shape), x.dtype),
            (one, self.tracking.shapes(self.times.t0, one)),
        )
