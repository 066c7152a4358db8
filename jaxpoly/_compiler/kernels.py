"""Cutting a scalar graph into kernels, and running it.

On the CPU a kernel has one output, or two that are stored as a pair, and recomputes
whatever feeds it that is not in memory. So a value that several kernels share is either
stored or recomputed. XLA chooses badly, so here a greedy search chooses by a model of
the cost, and fusion barriers hold XLA to that choice.
"""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._math.barrier import fusion_barrier
from .graph import Graph, Node

# In arithmetic instructions, as measured on two cores.
_KERNEL = 20  # to start a kernel and write its output
_LOAD = 2
_SLOW = 8  # XLA stores an operation this slow, if two kernels need it
_LONGEST = 400  # the most in one kernel
_AT_JOINT = 80  # a loop is cut after this many, so that successive paths can overlap


@dataclasses.dataclass(eq=False)
class _Kernel:
    """One loop over the paths: what it writes, computes and reads from memory."""

    outputs: list[Node]
    body: set[Node]
    loads: set[Node]


class Kernels:
    """A graph's outputs as a function of its sources.

    Args:
        extras: Further outputs, which share no kernel with the others, so that XLA can
            drop them.
        stores: Whether to keep XLA from fusing the outputs into what reads them.
    """

    def __init__(
        self,
        graph: Graph,
        outputs: Sequence[Node],
        extras: Sequence[Node] = (),
        stores: bool = False,
    ) -> None:
        self._graph, self._outputs = graph, [*outputs, *extras]
        work = [x for x in graph.needed(outputs) if graph.operations[x]]
        work = [x for x in work if graph.varying[x]]
        self._kernels = _Cutter(graph, work, outputs).cut()
        self._stored = {x for kernel in self._kernels for x in kernel.loads}
        self._stored.update(outputs if stores else ())
        operands = {x for node in work for x in graph.operands[node]}
        self._shared = sorted(x for x in operands - {*work} if graph.operations[x])

    def __call__(self, sources: dict[Node, Any]) -> list[Any]:
        graph = self._graph
        values = graph.known | sources

        def compute(nodes: Iterable[Node]) -> None:
            for node in sorted({*nodes} - values.keys()):
                operands = (values[x] for x in graph.operands[node])
                values[node] = graph.evaluate(node, operands)

        def store(nodes: list[Node]) -> None:
            values.update(fusion_barrier({node: values[node] for node in nodes}))

        # Each kernel would compute the shared scalars again, which is slow to compile.
        compute(graph.needed(self._shared))
        store([x for x in self._shared if _is_number(values[x])])
        for kernel in self._kernels:
            compute(kernel.body)
            if len(kernel.outputs) > 1 or kernel.outputs[0] in self._stored:
                store(kernel.outputs)
        compute(graph.needed(self._outputs))
        return [values[node] for node in self._outputs]


def _is_number(x: Any) -> bool:
    """Whether it is a scalar, and not a random key."""
    return not x.ndim and not jnp.issubdtype(x.dtype, jax.dtypes.extended)


class _Cutter:
    """Starts with a kernel for each operation, and joins them while that saves work."""

    def __init__(self, graph: Graph, work: list[Node], outputs: Sequence[Node]) -> None:
        self._graph: Any = graph
        self._kernels = {
            node: _Kernel(
                [node], {node}, {x for x in graph.operands[node] if graph.varying[x]}
            )
            for node in work
        }
        self._readers: dict[Node, set[_Kernel]] = collections.defaultdict(set)
        for kernel in self._kernels.values():
            for node in kernel.loads:
                self._readers[node].add(kernel)
        self._apart = {node for node in work if self._graph.operations[node].apart}
        self._pinned = {*outputs, *self._apart}
        whole = [x for x in work if x in self._apart or self._graph.operations[x].exact]
        self._pinned.update(x for node in whole for x in graph.operands[node])

    def cut(self) -> list[_Kernel]:
        """The kernels, in an order in which they can run."""
        for node in reversed(list(self._kernels)):
            if len(self._readers[node]) == 1 and node not in self._graph.joints:
                self._inline(node)
        while sum(map(self._inline, list(self._kernels))):
            pass

        # Pair them from the last to the first: a pair takes in what both halves share.
        done: dict[_Kernel, None] = {}
        while self._kernels:
            ready = [x for x in self._kernels if self._readers[x] <= done.keys()]
            if not sum(map(self._inline, ready)):
                done |= dict.fromkeys(self._paired(ready))
        return list(done)[::-1]

    def _cost(self, nodes: set[Node]) -> int:
        return sum(self._graph.operations[x].cost for x in nodes)

    def _inline(self, node: Node) -> bool:
        """Have the readers of a value compute it themselves, if that pays."""
        kernel, readers = self._kernels[node], self._readers[node]
        if node in self._pinned:
            return False
        slow = any(self._graph.operations[x].cost >= _SLOW for x in kernel.body)
        if slow and len(readers) > 1:
            return False
        own = self._cost(kernel.body)
        saved = _KERNEL + own + _LOAD * (len(kernel.loads) + len(readers))
        longest = _AT_JOINT if node in self._graph.joints else _LONGEST
        for reader in readers if own else ():
            added = self._cost(kernel.body - reader.body)
            saved -= added + _LOAD * len(kernel.loads - reader.loads)
            if saved < 0 or self._cost(reader.body) + added > longest:
                return False
        for reader in readers:
            reader.body |= kernel.body
            reader.loads = reader.loads - {node} | kernel.loads
        for x in kernel.loads:
            self._readers[x] = self._readers[x] - {kernel} | readers
        del self._kernels[node]
        return True

    def _paired(self, ready: list[Node]) -> list[_Kernel]:
        """Finish kernels whose readers are all finished, in twos where they overlap."""

        def overlap(pair: tuple[Node, Node]) -> int:
            a, b = (self._kernels[x] for x in pair)
            # LLVM gives up on vectors for a long pair that also reads many arrays.
            length = self._cost(a.body | b.body) + 2 * _LOAD * len(a.loads | b.loads)
            if self._apart & {*pair} or length > _LONGEST:
                return 0
            computed = a.loads & b.loads & self._kernels.keys()
            return self._cost(a.body & b.body) + _KERNEL * len(computed)

        finished = []
        overlaps = {pair: overlap(pair) for pair in itertools.combinations(ready, 2)}
        for pair in sorted(overlaps, key=lambda pair: -overlaps[pair]):
            if overlaps[pair] > _LOAD and self._kernels.keys() >= {*pair}:
                a, b = map(self._kernels.pop, pair)
                for x in b.loads:
                    self._readers[x] = self._readers[x] - {b} | {a}
                a.outputs, a.body, a.loads = [*pair], a.body | b.body, a.loads | b.loads
                finished.append(a)
        return finished or [self._kernels.pop(node) for node in ready]
