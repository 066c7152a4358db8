"""A computation on scalars, as a graph in static single assignment form.

Building it does the classical local optimisations: constant folding, algebraic
identities, value numbering, and the hoisting of factors that all paths share.
"""

import logging
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

Node = int
logger = logging.getLogger("jaxpoly")

_MOST_NODES = 40_000  # dead ones included; it bounds the time lost before giving up


class Unsuitable(Exception):
    """A pass gives up on a computation, for the reason that it logs."""


class Operation(NamedTuple):
    """`function(*static, *operands)`.

    Attributes:
        cost: About how many arithmetic instructions it takes.
        apart: Whether it runs in a kernel of its own, on operands in memory.
        exact: Whether its operands must each be computed just once. Two kernels may
            round one formula differently, which spoils a test of equality.
    """

    function: Callable
    static: tuple = ()
    cost: int = 1
    apart: bool = False
    exact: bool = False


ADD, SUB, MUL, NEG = map(Operation, (lax.add, lax.sub, lax.mul, lax.neg))
DIV = Operation(lax.div, cost=8)
SQRT = Operation(lax.sqrt, cost=8)
SELECT = Operation(lax.select_n)


class Graph:
    """Nodes are numbered in the order of their making, so operands come first.

    Attributes:
        varying: Whether each node differs from path to path.
        constants: The value of each scalar that is known.
        known: The same, with the arrays that are known.
        joints: Nodes that end a turn of some loop, where few values are in flight.

    Args:
        regroups: Whether to gather the shared factors of products, and multiply them
            once. That could overflow float32.
    """

    def __init__(self, regroups: bool) -> None:
        self.joints: set[Node] = set()
        self._regroups = regroups
        self._factors: dict[Node, tuple[Node, Node]] = {}  # as shared · varying
        self.operations: list[Operation | None] = []
        self.operands: list[tuple[Node, ...]] = []
        self.varying: list[bool] = []
        self.constants: dict[Node, Any] = {}
        self.known: dict[Node, Any] = {}
        self._made: dict[Hashable, Node] = {}

    def source(self, varying: bool) -> Node:
        """A new node whose value comes from outside."""
        if len(self.operations) > _MOST_NODES:
            raise Unsuitable(f"it has over {_MOST_NODES} operations")
        self.operations.append(None)
        self.operands.append(())
        self.varying.append(varying)
        return len(self.operations) - 1

    def table(self, value: Any) -> Node:
        """A new node with a known value, which is never folded."""
        self.known[node := self.source(False)] = value
        return node

    def constant(self, value: np.generic) -> Node:
        key = value.dtype, value.tobytes()
        if key not in self._made:
            self._made[key] = node = self.table(value)
            self.constants[node] = value
        return self._made[key]

    def apply(self, operation: Operation, *operands: Node) -> Node:
        key = operation, operands
        if key not in self._made:
            node = self.source(any(self.varying[x] for x in operands))
            self.operations[node], self.operands[node] = key
            self._made[key] = node
        return self._made[key]

    def add(self, a: Node, b: Node) -> Node:
        x, y = self.constants.get(a), self.constants.get(b)
        if x is not None and y is not None:
            return self.constant(x + y)
        if x == 0 or y == 0:
            return b if x == 0 else a
        return self._collected(self.add, a, b) or self.apply(ADD, *sorted((a, b)))

    def sub(self, a: Node, b: Node) -> Node:
        x, y = self.constants.get(a), self.constants.get(b)
        if x is not None and y is not None:
            return self.constant(x - y)
        if x == 0 or y == 0:
            return a if y == 0 else self.neg(b)
        return self._collected(self.sub, a, b) or self.apply(SUB, a, b)

    def _collected(self, join: Callable, a: Node, b: Node) -> Node | None:
        """c x ± d x as (c ± d) x, and c x ± c y as c (x ± y)."""
        if a not in self._factors or b not in self._factors:
            return None
        (c, x), (d, y) = self._factors[a], self._factors[b]
        if x == y:
            return self.mul(join(c, d), x)
        return self.mul(c, join(x, y)) if c == d else None

    def neg(self, a: Node) -> Node:
        if a in self._factors:
            return self.mul(self.neg(self._factors[a][0]), self._factors[a][1])
        x = self.constants.get(a)
        return self.apply(NEG, a) if x is None else self.constant(-x)

    def mul(self, a: Node, b: Node) -> Node:
        """a · b. A known zero is an absent entry of a matrix, so it beats a NaN."""
        x, y = self.constants.get(a), self.constants.get(b)
        if x is not None and y is not None:
            return self.constant(x * y)
        if x == 0 or y == 1:
            return a
        if y == 0 or x == 1:
            return b
        a, b = sorted((a, b), key=lambda x: (self.varying[x], x in self._factors, x))
        if b in self._factors:
            c, x = self._factors[b]
            if self.varying[a]:
                return self.mul(c, self.mul(a, x))
            return self.mul(self.mul(a, c), x)
        node = self.apply(MUL, a, b)
        if self._regroups and self.varying[b] and not self.varying[a]:
            self._factors[node] = a, b
        return node

    def div(self, a: Node, b: Node, one: np.generic) -> Node:
        """a / b. If all paths share b, they share its reciprocal, as XLA would do.

        A path's own b is not inverted: 1 / b can underflow where a / b does not. A
        square root's cannot, and all its derivatives share it.
        """
        if a in self.constants and b in self.constants:
            return self.constant(self.constants[a] / self.constants[b])
        if self.constants.get(b) == 1:
            return a
        if self.operations[b] == SELECT:
            which, *cases = self.operands[b]
            if all(self.constants.get(x) in (1, 2) for x in cases):
                # The derivative of a maximum divides by the number of ties.
                inverses = (self.constant(one / self.constants[x]) for x in cases)
                return self.mul(a, self.apply(SELECT, which, *inverses))
        if self.operations[b] == SQRT or (self.varying[a] and not self.varying[b]):
            return self.mul(a, self.apply(DIV, self.constant(one), b))
        return self.apply(DIV, a, b)

    def raised(self, a: Node, n: int, one: np.generic) -> Node:
        """aⁿ for n ≠ 0, by repeated squaring, so that all its powers share work."""
        if n < 0:
            return self.raised(self.div(self.constant(one), a, one), -n, one)
        if n == 1:
            return a
        return self.mul(self.raised(a, n // 2, one), self.raised(a, n - n // 2, one))

    def needed(self, outputs: Sequence[Node]) -> list[Node]:
        """The nodes that the outputs depend on, operands first."""
        live = set(outputs)
        for node in reversed(range(len(self.operands))):
            if node in live:
                live.update(self.operands[node])
        return sorted(live)

    def dependents(self, sources: Iterable[Node]) -> set[Node]:
        """These nodes, and all that depend on them."""
        found = set(sources)
        for node, operands in enumerate(self.operands):
            if not found.isdisjoint(operands):
                found.add(node)
        return found

    def evaluate(self, node: Node, operands: Iterable[Any]) -> Any:
        """A node's value, from those of its operands."""
        operation: Any = self.operations[node]
        return operation.function(*operation.static, *operands)
