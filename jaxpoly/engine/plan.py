"""How paths are stepped on each kind of device: block sizes, unrolling and fusion."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
from jaxtyping import Array, PyTree

from .._compiler import (
    LARGEST_STATE,
    after,
    barrier_if_differentiated,
    equations,
    fusion_barrier,
    trace,
)
from .._trees import replaced
from .noise import Noise
from .samplers import Barrier

T = TypeVar("T")

# Bytes of state in one block. On the CPU a block must be long enough to pay for
# waking the threads at each step, and short enough to stay in cache.
_CPU_BLOCK = 2**19
_ACCELERATOR_BLOCK = 2**26
_SAVED_BLOCK = 2**27  # bytes of saved states in one block on the CPU
# Operations in one kernel on a GPU, beyond which XLA splits it, and in a draw of noise.
_FUSED, _DRAW = 2700, 200
# Operations in a step on the CPU, beyond which it is quicker apart from its noise.
_CPU_FUSED = 200
# A run of steps holds this many bytes of states, and as many of each part of the noise,
# which stay in cache. Starting one takes a few µs, which the longest makes negligible
# for a single path, and which a run below the shortest does not win back.
_AHEAD = 2**19
_SHORTEST_RUN, _LONGEST_RUN = 32, 1024
_SHORT = 128  # a loop up to this long keeps every carry for reverse mode


def nesting(length: int) -> tuple[int, int]:
    """The lengths of an outer and an inner loop that together cover `length`."""
    inner = length if length <= _SHORT else math.isqrt(length - 1) + 1
    return math.ceil(length / inner), inner


class Work(NamedTuple):
    """What a plan depends on. The sizes are for one path.

    Attributes:
        itemsize: Bytes in a number.
        numbers: How many are in the state, or in the noise if that has more.
        widest: How many are in the largest array of the user's functions.
        memory: How many steps' worth of noise the sampler holds.
        saved: Bytes of saved states.
        steps: The number of steps.
        stops: The number of times that they must land on.
        light: Whether a step is a formula for one number, on noise with no memory.
    """

    itemsize: int
    numbers: int
    widest: int
    memory: int
    saved: int
    steps: int
    stops: int
    light: bool

    @property
    def small(self) -> bool:
        return self.numbers <= LARGEST_STATE and self.widest <= max(self.numbers**2, 16)


class Plan(NamedTuple):
    """One way to step a block. Every plan gives the same paths, to rounding.

    Attributes:
        block: The most paths to step at once.
        unroll: The most steps in one group, which is one pass of the loop.
        fuses: Whether noise and step share one kernel.
        branches: Whether to jump over an idle group, or else to run and ignore it.
        staggers: Whether to pad a block whose length is a round number.
        saves_lazily: Whether a branch spares the groups that have nothing to save.
        longest_fused: The most operations in a step for which fusing pays.
        ahead: How many steps' noise one pass draws before it takes them.
    """

    block: int
    unroll: int = 1
    fuses: bool = False
    branches: bool = False
    staggers: bool = False
    saves_lazily: bool = False
    longest_fused: float = math.inf
    ahead: int = 1

    @property
    def steps(self) -> int:
        """The most in one pass of the loop."""
        return self.unroll * self.ahead

    def for_step(self, steps: int, step: Callable, *args: PyTree) -> "Plan":
        """With no more in a group than one kernel can hold.

        It holds fewer if some may be idle. `steps` is 0 if the number is not known.
        """
        if not self.fuses:
            return self
        operations = len(list(equations(trace(step, *args)[0])))
        if operations > self.longest_fused:
            return self._replace(unroll=1, fuses=False)
        if self.unroll <= 2:
            return self
        most = _FUSED // (_DRAW + operations)
        masked = min(self.unroll, max(3 * most // 4, 1))
        longer = range(min(self.unroll, most, steps), masked, -1)
        full = (n for n in longer if n * math.prod(nesting(-(-steps // n))) == steps)
        return self._replace(unroll=next(full, masked))

    def for_traced_steps(self) -> "Plan":
        """For a loop whose length is traced, which already waits for the host."""
        return self._replace(unroll=1, fuses=False, saves_lazily=True, ahead=1)

    def barrier(self, state: PyTree) -> Barrier:
        """What to do with noise that is costly to compute twice."""
        if self.fuses:
            return lambda noise: barrier_if_differentiated(noise, state)
        return fusion_barrier

    def save(self, rows: PyTree, state: PyTree, index: Array, due: Array) -> PyTree:
        """`rows` with `state` at `index`. Unless that is `due`, it may be left out."""

        def put(rows: PyTree) -> PyTree:
            update = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
            return jax.tree.map(update, rows, state)

        if not self.saves_lazily:
            return put(rows)
        return jax.lax.cond(due, put, lambda rows: rows, rows)

    def overlapped(self, noises: list[Noise]) -> list[Noise]:
        """A group's noise, in an order that gives the processor two chains of work."""
        if not self.fuses or len(noises) == 1:
            return noises
        first, second, *others = noises
        return [replaced(first, W=after(first.W, second.W)), second, *others]


def for_few_paths(work: Work, paths: int) -> Plan | None:
    """The CPU's plan for a block so short that starting its kernels is most of it."""
    each = paths * max(work.itemsize * work.numbers, work.saved // work.stops)
    most, bound = min(_AHEAD // each, _LONGEST_RUN), work.steps + work.stops - 1
    if min(most, bound) < _SHORTEST_RUN or work.memory > 1:
        return None
    ahead = math.ceil(bound / math.ceil(bound / most))
    return Plan(paths, ahead=ahead, branches=bound - work.steps >= ahead)


def for_cpu(work: Work) -> Plan:
    # A small system is stepped one number at a time, so its width does not count.
    width = work.itemsize * min(work.memory, 8) * (1 if work.small else work.numbers)
    width *= 2 if work.small and not work.light else 1  # for its many stored values
    block = min(_CPU_BLOCK // width, _SAVED_BLOCK // work.saved)
    # Each stop may cost an idle step or two, but a branch copies the state.
    few_stops = 4 * work.stops <= max(work.steps, 4)
    return Plan(
        block=max(1, block),
        unroll=2 if work.light and few_stops else 1,
        fuses=work.light,
        branches=not few_stops,
        staggers=not work.light,
        saves_lazily=few_stops,
        longest_fused=_CPU_FUSED,
    )


def for_accelerator(work: Work) -> Plan:
    """A group is a few launches and one trip through memory, so it takes many steps."""
    width = work.itemsize * work.memory * max(work.numbers, work.widest // 16)
    block = min(_ACCELERATOR_BLOCK // width, 16 * _SAVED_BLOCK // work.saved)
    unroll = max(work.steps // work.stops, 1) if work.light else 1
    return Plan(max(1, block), unroll, fuses=True)


def plan_for(platform: str, work: Work, block_size: int | None) -> Plan:
    plan = for_cpu(work) if platform == "cpu" else for_accelerator(work)
    return plan._replace(block=block_size or plan.block)


def on_platform(platform: str | None, run: Callable[[str], T]) -> T:
    """`run(platform)`. If the platform is not yet known, both kinds are traced."""
    if platform is not None:
        return run(platform)
    return jax.lax.platform_dependent(
        cpu=lambda: run("cpu"), default=lambda: run("gpu")
    )
