"""Rewriting a function's small arrays as scalars: scalar replacement of aggregates.

XLA vectorises along an array's last axis, and for a state of three numbers that gains
nothing. As scalars under `vmap`, each operation is one vector operation over the
paths, and the zeros of unit vectors and sparse matrices cost nothing. An operation
that has no rule here is left to JAX as it is, custom derivatives included.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive
from jaxtyping import Array

from . import jaxprs, stand_ins
from .graph import MUL, SELECT, SQRT, Graph, Node, Operation, Unsuitable
from .indexing import ARRANGEMENTS, INDEXED, matrix_of, window
from .jaxprs import literal_value
from .primitives import Traits, traits

LARGEST_STATE = 16  # numbers: two vectors of float64, beyond which arrays do as well
LONGEST_SCAN = 16  # turns of a loop that is unrolled; Dopri8 has 13 stages
# These bound the time that is spent on a function which turns out to be too large.
_MOST_TRACED = 600_000  # numbers in all its arrays
_LARGEST_ARRAY = 2**11  # numbers in one array that is split
_LARGEST_MATRIX = LARGEST_STATE**2  # numbers in a constant, or in an array left to JAX
# Work that all paths share is done once a step, so large pieces are left whole.
_LARGEST_SHARED, _LONGEST_SHARED = 36, 40  # numbers in an array; operations in a call

# What NumPy does with known operands, which is enough to find indices and masks.
_FOLDED: dict[str, Callable] = {
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "abs": np.abs},
    **{"max": np.maximum, "min": np.minimum, "stop_gradient": lambda x: x},
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
}
_ARITHMETIC = {"add": "add", "add_any": "add", "sub": "sub", "mul": "mul", "neg": "neg"}
_REDUCTIONS = {
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_ORDERS = {
    (lax.eq_p, lax.max_p): Operation(lax.ge),
    (lax.eq_p, lax.min_p): Operation(lax.le),
}
_LOG = Operation(stand_ins.log, cost=30)
_POWER = Operation(stand_ins.power, cost=80)
_POWER_BELOW = Operation(stand_ins.power_below, cost=4)
_SINE_AND_COSINE = Operation(stand_ins.sine_and_cosine, apart=True)


def as_graph(
    body: jaxprs.Body, varying: list[bool]
) -> tuple[Graph, list[Node], list[Node]]:
    """A jaxpr's graph, with its input and output nodes. It may raise `Unsuitable`.

    Args:
        body: The jaxpr, with a value for each of its inputs, or None for an unknown.
        varying: Whether each unknown differs from path to path.
    """
    jaxpr = body.jaxpr
    if jaxpr.effects:
        raise Unsuitable("it has an effect, such as a print")
    if _traced_size(jaxpr) > _MOST_TRACED:
        raise Unsuitable("it computes large arrays")
    results = (x.aval for each in jaxprs.equations(jaxpr) for x in each.outvars)
    single = any(getattr(x, "dtype", None) == np.float32 for x in results)
    scalariser = _Scalariser(graph := Graph(regroups=not single))
    supply = iter(inputs := list(map(graph.source, varying)))
    values = [
        Whole(next(supply), x.aval.shape) if value is None else scalariser.given(value)
        for x, value in zip(jaxprs.inputs(jaxpr), body.constants, strict=True)
    ]
    with np.errstate(all="ignore"):
        return graph, inputs, list(map(scalariser.whole, scalariser.run(jaxpr, values)))


def _traced_size(jaxpr: Jaxpr) -> int:
    def size(equation: JaxprEqn) -> int:
        inner = sum(_traced_size(body.jaxpr) for body in jaxprs.bodies(equation))
        inner *= min(equation.params.get("length", 1), LONGEST_SCAN)
        return inner + sum(getattr(x.aval, "size", 0) for x in equation.outvars)

    return sum(map(size, jaxpr.eqns))


class Whole(NamedTuple):
    """An array that one node holds."""

    node: Node
    shape: tuple[int, ...]


Value = Whole | np.ndarray  # the latter holds a node for each element


def _bind(primitive: Primitive, params: tuple, *operands: Array) -> Array:
    return primitive.bind(*operands, **dict(params))


def _element(index: tuple[int, ...], array: Array) -> Array:
    return lax.slice(array, index, [i + 1 for i in index]).reshape(())


def _stacked(shape: tuple[int, ...], *elements: Array) -> Array:
    return jnp.stack(elements).reshape(shape)


def _result(i: int, results: Sequence[Array]) -> Array:
    return results[i]


def _extreme(join: Callable, *xs: Array) -> Array:
    """The largest or smallest. As in JAX, all that tie for it share its derivative."""
    best = lax.stop_gradient(functools.reduce(join, xs))
    ties = [(x == best) & jnp.isfinite(best) for x in xs]
    zero = sum(jnp.where(tie, x - best, 0) for tie, x in zip(ties, xs, strict=True))
    return best + zero / jnp.maximum(sum(tie.astype(best.dtype) for tie in ties), 1)


def _opaque(equation: JaxprEqn, *operands: Array) -> list[Array]:
    return jaxprs.apply(equation, operands)


class _Scalariser:
    """An abstract interpreter, which runs jaxprs on the nodes of a graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._wholes: dict[tuple, Node] = {}
        self._powers: dict[tuple[Node, Node], Node] = {}

    def given(self, value: Any) -> Value:
        """A constant of a jaxpr."""
        small = 0 < np.size(value) <= _LARGEST_MATRIX
        if small and not jnp.issubdtype(value.dtype, jax.dtypes.extended):
            return self._constants(np.asarray(value))
        return Whole(self.graph.table(value), value.shape)

    def _constants(self, values: np.ndarray) -> np.ndarray:
        nodes = [self.graph.constant(x) for x in values.ravel()]
        return np.array(nodes, int).reshape(values.shape)

    def _known(self, value: Value) -> np.ndarray | None:
        if isinstance(value, Whole) or not value.size:
            return None
        values = [self.graph.constants.get(x) for x in value.ravel().tolist()]
        return None if None in values else np.array(values).reshape(value.shape)

    def elements(self, value: Value) -> np.ndarray:
        """A node for each of a value's numbers."""
        if not isinstance(value, Whole):
            return value
        if not value.shape:
            return np.array(value.node)
        picks = (Operation(_element, (i,), 0) for i in np.ndindex(value.shape))
        nodes = tuple(self.graph.apply(pick, value.node) for pick in picks)
        self._wholes[value.shape, nodes] = value.node
        return np.array(nodes, int).reshape(value.shape)

    def whole(self, value: Value) -> Node:
        """One node for a value as an array, which is put together only if need be."""
        if isinstance(value, Whole):
            return value.node
        nodes = tuple(value.ravel().tolist())
        if not value.shape:
            return nodes[0]
        if (value.shape, nodes) in self._wholes:
            return self._wholes[value.shape, nodes]
        if (known := self._known(value)) is not None:
            return self._wholes.setdefault(
                (value.shape, nodes), self.graph.table(known)
            )
        stack = Operation(_stacked, (value.shape,), apart=len(nodes) > 1)
        return self.graph.apply(stack, *nodes)

    def _varies(self, value: Value) -> bool:
        nodes = [value.node] if isinstance(value, Whole) else value.ravel().tolist()
        return any(self.graph.varying[x] for x in nodes)

    def run(self, jaxpr: Jaxpr, values: list[Value]) -> list[Value]:
        def rule(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
            results = self._understood(equation, operands)
            return results or self._passed_through(equation, operands)

        return jaxprs.interpret(
            jaxpr, values, rule, lambda atom: self.given(literal_value(atom))
        )

    def _call(self, body: jaxprs.Body, operands: list[Value]) -> list[Value]:
        return self.run(body.jaxpr, [*map(self.given, body.constants), *operands])

    def _passed_through(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        shapes = [getattr(x.aval, "shape", ()) for x in equation.outvars]
        largest = max(map(math.prod, shapes), default=0)
        if largest > _LARGEST_MATRIX and any(map(self._varies, operands)):
            raise Unsuitable(f"`{equation.primitive}` gives {largest} numbers a path")
        inner = (jaxprs.equations(body.jaxpr) for body in jaxprs.bodies(equation))
        cost = Traits().cost + sum(1 for each in inner for _ in each)
        node = self.graph.apply(
            Operation(_opaque, (equation,), cost), *map(self.whole, operands)
        )
        return [
            Whole(self.graph.apply(Operation(_result, (i,), 0), node), shape)
            for i, shape in enumerate(shapes)
        ]

    def _understood(self, equation: JaxprEqn, operands: list[Value]) -> list | None:
        """The results of an equation, or None if there is no rule for it."""
        name, params = equation.primitive.name, equation.params
        shared = not any(map(self._varies, operands))
        if called := jaxprs.callee(equation):
            # A long calculation of shared numbers, such as a row of a table. One that
            # gives a tangent too is opened, so that the two can be told apart.
            is_long = len(list(jaxprs.equations(called.jaxpr))) > _LONGEST_SHARED
            if shared and is_long and len(equation.outvars) == 1:
                return None
            return self._call(called, operands)
        avals = jaxprs.avals([*equation.invars, *equation.outvars])
        if not avals or not all(map(_can_be_split, avals)):
            return None
        if name == "scan":
            return self._scan(equation, operands)
        # Work on tables, which all paths share, is left in bulk.
        tables = [x for x in operands if x.shape]
        is_bulk = tables and all(isinstance(x, Whole) for x in tables)
        if is_bulk and avals[-1].size > _LARGEST_SHARED and shared:
            return None

        if name in INDEXED and traits(equation).linear:
            return self._indexed(equation, operands)
        if name == "iota":
            axis, shape = params["dimension"], params["shape"]
            return [self._constants(np.indices(shape, params["dtype"])[axis])]
        if name in ARRANGEMENTS:
            moved = ARRANGEMENTS[name](*map(self.elements, operands), **params)
            return list(map(np.asarray, moved if isinstance(moved, list) else [moved]))
        dtype = avals[0].dtype
        if name == "reduce_sum" or name in _REDUCTIONS:
            x = self.elements(operands[0])
            return [self._reduced(self._reduction(name, dtype), x, params["axes"])]
        if dtype.kind != "b" and all(x.dtype == dtype for x in avals):
            if name == "dot_general":
                return [self._dot(params, *map(self.elements, operands))]
            if name == "mul" and any(map(_is_written_zero, equation.invars)):
                return [self._each(functools.partial(self.graph.apply, MUL), operands)]
            if name in _ARITHMETIC:
                return [self._each(getattr(self.graph, _ARITHMETIC[name]), operands)]
            if name == "div" and dtype.kind == "f":
                divide = functools.partial(self.graph.div, one=dtype.type(1))
                return [self._each(divide, operands)]
            if name == "integer_pow" and dtype.kind == "f" and params["y"]:
                raised = functools.partial(
                    self.graph.raised, n=params["y"], one=dtype.type(1)
                )
                return [self._each(raised, operands)]
            if name == "convert_element_type":
                return operands
        if traits(equation).elementwise and not jaxprs.bodies(equation):
            return [self._each(self._elementwise(equation), operands)]
        return None

    def _each(self, function: Callable, operands: Sequence[Value]) -> np.ndarray:
        arrays = np.broadcast_arrays(*map(self.elements, operands))
        nodes = list(map(function, *(x.ravel().tolist() for x in arrays)))
        return np.array(nodes, int).reshape(arrays[0].shape)

    def _elementwise(self, equation: JaxprEqn) -> Callable[..., Node]:
        graph, name, params = self.graph, equation.primitive.name, equation.params
        static = equation.primitive, tuple(params.items())
        operation = Operation(_bind, static, traits(equation).cost)
        dtype = jaxprs.avals(equation.invars)[0].dtype
        if not any(params.values()) and dtype.kind in "bf":  # the graph knows these two
            operation = {"select_n": SELECT, "sqrt": SQRT}.get(name, operation)
        stands_in = stand_ins.has_stand_in(equation)
        # NumPy and XLA make different integers of a float that is out of range.
        rounds = name == "convert_element_type" and not traits(equation).linear
        folds = name in _FOLDED and not rounds

        def one(*nodes: Node) -> Node:
            known = [graph.constants.get(x) for x in nodes]
            if folds and None not in known:
                return graph.constant(_FOLDED[name](*known, **params))
            if name == "select_n" and (
                known[0] is not None or len(set(nodes[1:])) == 1
            ):
                return nodes[1 + int(known[0] or 0)]
            if name in ("eq", "ne") and dtype.kind == "f":
                return self._equality(operation, *nodes)
            if stands_in and graph.varying[nodes[0]]:
                return self._stand_in(name, nodes, dtype)
            return graph.apply(operation, *nodes)

        return one

    def _equality(self, test: Operation, a: Node, b: Node) -> Node:
        """A test of real numbers. A maximum's derivative asks if x == max(x, y)."""
        graph = self.graph
        for x, extreme in ((a, b), (b, a)):
            operation, rivals = graph.operations[extreme], graph.operands[extreme]
            order = operation and _ORDERS.get((test.static[0], *operation.static[:1]))
            if order and x in rivals:
                return graph.apply(order, x, rivals[1 - rivals.index(x)])
        is_recomputed = a != b and graph.varying[a] and graph.varying[b]
        return graph.apply(test._replace(exact=is_recomputed), a, b)

    def _stand_in(self, name: str, nodes: tuple[Node, ...], dtype: Any) -> Node:
        """A sine and a cosine are found together, and xᵖ⁻¹ from xᵖ if that is known."""
        graph = self.graph
        if name == "log":
            return graph.apply(_LOG, *nodes)
        if name != "pow":
            both = graph.apply(_SINE_AND_COSINE, *nodes)
            return graph.apply(Operation(_result, (int(name == "cos"),), 0), both)
        (x, p), one = nodes, graph.constant(dtype.type(1))
        if (above := self._powers.get((x, p))) is None:
            node = graph.apply(_POWER, x, p)
        else:
            inverse = graph.div(one, x, dtype.type(1))
            node = graph.apply(_POWER_BELOW, x, p, above, inverse)
        self._powers.setdefault((x, graph.sub(p, one)), node)
        return node

    def _sum(self, *nodes: Node) -> Node:
        return functools.reduce(self.graph.add, nodes)

    def _reduction(self, name: str, dtype: np.dtype) -> Callable[..., Node]:
        """What makes one node of several."""
        graph = self.graph
        if name == "reduce_sum":
            return self._sum
        if dtype.kind == "f":
            static = (_REDUCTIONS[name],)
            return lambda *x: graph.apply(Operation(_extreme, static, 5 * len(x)), *x)
        join = functools.partial(graph.apply, Operation(_REDUCTIONS[name]))
        return lambda *x: functools.reduce(join, x)

    def _reduced(
        self, reduction: Callable, x: np.ndarray, axes: Sequence[int]
    ) -> np.ndarray:
        x = np.moveaxis(x, list(axes), range(len(axes)))
        rows = x.reshape(-1, *x.shape[len(axes) :])
        return self._each(reduction, list(map(np.asarray, rows)))

    def _dot(self, params: dict, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        (a_sum, b_sum), (a_batch, b_batch) = params["dimension_numbers"]
        shared = len(a_sum) + len(a_batch)
        a = np.moveaxis(a, [*a_sum, *a_batch], range(shared))
        b = np.moveaxis(b, [*b_sum, *b_batch], range(shared))
        if a.size * math.prod(b.shape[shared:]) > 8 * _LARGEST_ARRAY:
            raise Unsuitable("it has a large matrix product")
        a, b = (
            np.expand_dims(a, tuple(range(a.ndim, a.ndim + b.ndim - shared))),
            np.expand_dims(b, tuple(range(shared, a.ndim))),
        )
        products = self._each(self.graph.mul, [a, b])
        return self._reduced(self._sum, products, range(len(a_sum)))

    def _indexed(self, equation: JaxprEqn, operands: list[Value]) -> list | None:
        name, out = equation.primitive.name, jaxprs.avals(equation.outvars)[0]
        data = 2 if name in ("dynamic_update_slice", "pad") else 1
        places = [1] if name.startswith("scatter") else range(data, len(operands))
        indices: Any = {i: self._known(operands[i]) for i in places}
        if any(x is None for x in indices.values()):
            return None
        arrays = [self.elements(x) for i, x in enumerate(operands) if i not in indices]
        if name.startswith("dynamic"):
            x, part = arrays[0].copy(), out if data == 1 else arrays[1]
            covered = window(x.shape, part.shape, list(indices.values()))
            if data == 2:
                x[covered] = part
            return [np.asarray(x[covered]) if data == 1 else x]
        flat = np.concatenate([x.ravel() for x in arrays])
        if out.dtype.kind != "f" or flat.size * out.size > 64 * _LARGEST_ARRAY:
            return None
        offset, *rows = matrix_of(equation, indices).reshape(flat.size + 1, -1)
        if offset.any():  # it fills in for indices that are out of bounds
            return None
        zero = self.graph.constant(out.dtype.type(0))
        sums = [self._sum(zero, *flat[x == 1].tolist()) for x in np.transpose(rows)]
        return [np.array(sums, int).reshape(out.shape)]

    def _scan(self, equation: JaxprEqn, operands: list[Value]) -> list | None:
        (body,), length = jaxprs.bodies(equation), equation.params["length"]
        if not 0 < length <= LONGEST_SCAN:
            return None
        constants, carry, sliced = jaxprs.scan_operands(equation, operands)
        xs, ys, carried = [self.elements(x) for x in sliced], {}, len(carry)
        for i in range(length)[:: -1 if equation.params["reverse"] else 1]:
            slices = [np.asarray(x[i]) for x in xs]
            results = self._call(body, [*constants, *carry, *slices])
            carry, ys[i] = (
                results[:carried],
                list(map(self.elements, results[carried:])),
            )
            arrays = (x for x in carry if not isinstance(x, Whole))
            self.graph.joints.update(*(x.ravel().tolist() for x in arrays))
        rows = (ys[i] for i in range(length))
        return [*carry, *map(np.stack, zip(*rows, strict=True))]


def _can_be_split(aval: Any) -> bool:
    """Keys, complex numbers, half precision and empty arrays are left to JAX."""
    dtype = getattr(aval, "dtype", None)
    plain = isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fd")
    return plain and 0 < aval.size <= _LARGEST_ARRAY


def _is_written_zero(atom: Any) -> bool:
    """The 0 in `0 * x`, which must still pass on a NaN."""
    value = literal_value(atom) if isinstance(atom, Literal) else np.ones(())
    return value.dtype.kind == "f" and not value.any()
