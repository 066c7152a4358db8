"""Batches of paths."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import psutil
from jax import lax
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .. import _checks, _trees
from .._compiler import compiled
from .._printing import Label, Printed
from .._warnings import warn_of
from ..engine.blocks import Block
from ..engine.diagnostics import Report
from ..engine.discontinuities import missed_discontinuities
from ..engine.jumping import unweighted
from ..engine.problem import Problem
from ..engine.solution import solve
from ..engine.times import TOO_MANY_STEPS
from ..models.base import AbstractModel
from ..solvers.methods import Method


class Paths(Printed):
    """The result of `simulate`.

    Attributes:
        ts: The saved times.
        ys: The states, of shape (paths, saves, *state).
        failed: How many paths overflowed or left the domain of the fields, made a
            tracker NaN, or met a bad rate of jumps.
        unreliable: How many of the paths that were examined, a small sample, met a
            fault that makes the method wrong: a diffusion that jumps or has a guarded
            root, or an unstable step. If it is above zero, trust none of the paths.
        tracked: A pytree like `track`, with values of shape (paths, saves, ...).
    """

    ts: Float[Array, " saves"]
    ys: PyTree[Float[Array, "paths saves *state"]]
    failed: Int[Array, ""]
    unreliable: Int[Array, ""]
    tracked: PyTree[Array] = None
    _method: Label = eqx.field(default=Label(), static=True, repr=False)

    @property
    def method(self) -> str | None:
        """The name of the method that was used, or of its class."""
        return self._method.text


def simulate(
    model: AbstractModel,
    y0: Any,
    t1: ArrayLike,
    *,
    key: PRNGKeyArray,
    paths: int,
    steps: int,
    method: "Method | None" = None,
    sampler: str = "random",
    t0: ArrayLike = 0.0,
    save_at: Any = None,
    track: PyTree = None,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
    block_size: int | None = None,
) -> Paths:
    """Simulate paths of a model from `y0` at `t0`.

    Path i's noise depends on the key, the grid and i alone. New parameters, start
    values, times and keys reuse the compiled code. Paths that fail are kept as they
    are, counted in `failed` and, outside `jit`, reported by a warning.

    Args:
        model: An `IGBM`, an `SDE`, or any other `AbstractModel`.
        y0: The start value: a number, an array or a pytree, or `PerPath`.
        t1: The end time.
        key: A JAX random key.
        paths: The number of paths.
        steps: The number of steps from `t0` to `t1`. A saved time that falls
            between two of them adds at most one more.
        method: "log_ode", "splitting", "parabola_ode", "linear", "milstein", "euler"
            or "stabilised", or a solver such as `LogODE(substeps=2)` or
            `diffrax.Heun()`. By default, the model's own best, which may be its "exact"
            or "matched". An `SDE` gets "log_ode" if it is small and cheap, and
            otherwise `Splitting(stages=4)`. The result's `method` says which.
        sampler: "random", "antithetic" or "sobol". The last two make the paths
            dependent, so take error bars from `expectation`.
        t0: The start time.
        save_at: Increasing times in [t0, t1], each stepped to exactly. By default,
            `t1` alone; otherwise `t1` is saved only if it is among them.
        track: What to work out along each path: a tracker such as `Integral`,
            `Survival`, `Exit` or `Maximum`, or a dict or other pytree of them.
        dtype: float32 or float64. By default that of the arrays in `model` and
            `y0`, or JAX's default if they hold Python numbers only.
        mesh: Devices to share the paths over.
        block_size: About how many paths to step at once. Lower it if a large
            model's gradient runs out of memory. It does not change the result.

    >>> model = jp.IGBM(a=0.1, b=0.04, sigma=0.6)
    >>> key = jax.random.key(0)
    >>> jp.simulate(model, 0.06, 5, key=key, paths=9, steps=10, save_at=[1, 5]).ys.shape
    (9, 2)
    """
    problem = Problem(
        model,
        y0,
        t1,
        key=key,
        paths=paths,
        steps=steps,
        method=method,
        sampler=sampler,
        t0=t0,
        save_at=save_at,
        track=track,
        dtype=dtype,
        mesh=mesh,
        block_size=block_size,
    )
    (ys, tracked), report = all_paths(unweighted(problem))
    if steps > TOO_MANY_STEPS and _checks.concrete(report.rounded):
        report.refuse_failures(paths)
    warn_of(report.sentences(paths, steps))
    ts = _trees.as_times(t1 if save_at is None else save_at)
    ts = jnp.asarray(ts, problem.times.t0.dtype)
    label = Label(problem.dynamics.scheme.method)
    return Paths(ts, ys, report.failed, report.unreliable, tracked, label)


def all_paths(
    problem: Problem, watch: Callable[[list], Iterable] = iter
) -> tuple[PyTree, Report]:
    """The paths' states and tracked values. A long run's parts pass through `watch`."""
    _check_memory(problem)
    warn_of(missed_discontinuities(problem))
    # On a mesh the result stays sharded, which joining parts would undo.
    parts = [problem] if problem.blocks.mesh else problem.parts(problem.steps)
    if len(parts) == 1:
        return _paths(problem)
    results = [jax.block_until_ready(_paths(part)) for part in watch(parts)]
    return _joined(results, problem.blocks.total)


@functools.cache
def _memory(mesh: Mesh | None) -> int:
    """Bytes of memory behind the default device, or behind all of a mesh."""
    device = jax.local_devices()[0] if mesh is None else mesh.local_devices[0]
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # it may be only described
        if limit := (device.memory_stats() or {}).get("bytes_limit"):
            return limit * (1 if mesh is None else mesh.size)
    return psutil.virtual_memory().total * (1 if mesh is None else jax.process_count())


def _check_memory(problem: Problem) -> None:
    """Refuse an output that cannot fit beside the copy that assembling it takes."""
    paths, memory = problem.blocks.paths, _memory(problem.blocks.mesh)
    needed = 2 * paths * problem.blocks.work.saved
    if needed > memory:
        raise ValueError(
            f"paths={paths} with {len(problem.times.saved)} saved times needs "
            f"{needed / 1e9:.1f} GB, and memory holds {memory / 1e9:.1f} GB: lower "
            "paths, shorten save_at, or use expectation, which keeps no paths"
        )


@compiled
def _paths(problem: Problem) -> tuple[PyTree, Report]:
    def one(block: Block, problem: Problem) -> tuple[PyTree, Report]:
        solution = solve(problem, block)
        report = solution.report.counting(solution.failed & block.real)
        return (solution.ys, solution.tracked), report

    gather = functools.partial(_gathered, paths=problem.blocks.paths)
    aligned = not problem.sampler.independent  # Sobol points come a batch at a time
    return problem.blocks.map(one, gather, problem, aligned=aligned)


def _gathered(stacked: tuple[PyTree, Report], paths: int) -> tuple[PyTree, Report]:
    """Blocks or parts along the leading axis as one result, less the padding."""
    ys = jax.tree.map(lambda y: lax.collapse(y, 0, 2)[:paths], stacked[0])
    return ys, stacked[1].pooled()


@jax.jit(static_argnums=1)
def _joined(results: list, paths: int) -> tuple[PyTree, Report]:
    return _gathered(jax.tree.map(lambda *x: jnp.stack(x), *results), paths)
