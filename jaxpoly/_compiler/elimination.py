"""A step's Jacobian, by vertex elimination on the linear part of its `jax.jvp`.

Forward mode sweeps the whole step once for each direction, and reverse mode once for
each result. Eliminating the vertices in Markowitz's order instead multiplies out each
bottleneck, such as a Runge–Kutta stage, just once. See chapter 9 of Griewank and
Walther, "Evaluating Derivatives".
"""

import collections
import heapq
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jax import lax

from .graph import ADD, DIV, MUL, NEG, SELECT, SUB, Graph, Node, Operation

_AND, _OR, _NOT = map(Operation, (lax.bitwise_and, lax.bitwise_or, lax.bitwise_not))


class Edge(NamedTuple):
    """A partial derivative, which counts only where `live`, if that is given.

    A `where` must drop its other branch even if that has an infinite slope, so it
    cannot be a weight of zero.
    """

    weight: Node
    live: Node | None = None


def eliminated(
    graph: Graph, tangents: set[Node], results: Collection[Node], dtype: np.dtype
) -> tuple[dict[Node, dict[Node, Edge]], list[Node]]:
    """The `tangents` that are left: sums, with an edge for each term, and the rest.

    The rest is whatever is not plain arithmetic, such as a look-up in a table. It is
    left as it is, and so its operands stay, like the `results`.
    """
    edges = _Edges(graph, dtype)
    terms: dict[Node, dict[Node, Edge]] = {}
    users, kept, rest = collections.defaultdict(set), set(results), []

    def connect(source: Node, edge: Edge, node: Node) -> None:
        known = terms[node].get(source)
        terms[node][source] = edge if known is None else edges.sum(known, edge)
        users[source].add(node)

    def fill(node: Node) -> int:
        """How many edges its elimination adds, at most."""
        return (len(terms[node]) - 1) * (len(users[node]) - 1)

    for node in sorted(tangents):
        if (partials := edges.into(node, tangents)) is None:
            kept.update(graph.operands[node])
            rest.append(node)
            continue
        terms[node] = {}
        for source, edge in partials:
            connect(source, edge, node)

    queue = sorted((fill(x), -x) for x in terms.keys() - kept)
    while queue:
        cost, node = heapq.heappop(queue)
        if (node := -node) not in terms or cost != fill(node):
            continue
        sources, targets = terms.pop(node), sorted(users.pop(node))
        for target in targets:
            later = terms[target].pop(node)
            for source, earlier in sources.items():
                users[source].discard(node)
                connect(source, edges.product(earlier, later), target)
        for x in (terms.keys() & {*sources, *targets}) - kept:
            heapq.heappush(queue, (fill(x), -x))
    # Reverse mode applies a mask before the weight, which must then be finite.
    for each in terms.values():
        each.update(
            {x: Edge(edges.masked(edge), edge.live) for x, edge in each.items()}
        )
    return terms, rest


class _Edges:
    """The arithmetic of edges, which adds nodes to the graph."""

    def __init__(self, graph: Graph, dtype: np.dtype) -> None:
        self._graph, self._unit = graph, dtype.type(1)
        self._zero, self._one = (graph.constant(dtype.type(x)) for x in (0, 1))

    def into(self, node: Node, tangents: set[Node]) -> list[tuple[Node, Edge]] | None:
        """A node's terms, or None unless it is plainly linear in the tangents."""
        graph, one = self._graph, self._one
        operation, operands = graph.operations[node], graph.operands[node]
        if operation in (MUL, DIV):
            a, b = operands[
                :: -1 if operation == MUL and operands[1] in tangents else 1
            ]
            if b in tangents:
                return None
            return [(a, Edge(b if operation == MUL else graph.div(one, b, self._unit)))]
        if operation == SELECT and operands[0] not in tangents:
            which, *operands = operands
            edges = [Edge(one, graph.apply(_NOT, which)), Edge(one, which)]
        elif operation and operation in (ADD, SUB, NEG):
            minus = graph.neg(one)
            signs = {ADD: [one, one], SUB: [one, minus], NEG: [minus]}[operation]
            edges = list(map(Edge, signs))
        else:
            return None
        pairs = zip(operands, edges, strict=True)
        terms = [(x, edge) for x, edge in pairs if graph.constants.get(x) != 0]
        return terms if all(x in tangents for x, _ in terms) else None

    def product(self, a: Edge, b: Edge) -> Edge:
        live = sorted({x for x in (a.live, b.live) if x is not None})
        both = (
            self._graph.apply(_AND, *live)
            if len(live) == 2
            else min(live, default=None)
        )
        return Edge(self._graph.mul(a.weight, b.weight), both)

    def sum(self, a: Edge, b: Edge) -> Edge:
        graph = self._graph
        if a.live == b.live:
            return Edge(graph.add(a.weight, b.weight), a.live)
        total = graph.add(self.masked(a), self.masked(b))
        if a.live is None or b.live is None:
            return Edge(total)
        return Edge(total, graph.apply(_OR, *sorted((a.live, b.live))))

    def masked(self, edge: Edge) -> Node:
        if edge.live is None:
            return edge.weight
        return self._graph.apply(SELECT, edge.live, self._zero, edge.weight)
