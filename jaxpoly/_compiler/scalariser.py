"""Reading a jaxpr into a scalar graph, one rule for each kind of operation."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, jaxprs_in_params
from jaxtyping import Array

from . import elementary, jaxprs
from .arranging import ARRANGEMENTS, INDEXED, matrix_of, window
from .graph import MUL, SELECT, Graph, Node, Operation, TooLarge
from .jaxprs import literal_value
from .primitives import traits

LONGEST_SCAN = 16
_LARGEST_ARRAY = 2**11
_LARGEST_PASSED = 2**8  # of a path's own arrays, in an operation that is not understood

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


def _opaque(equation: JaxprEqn, *operands: Array) -> list[Array]:
    return jaxprs.apply(equation, operands)


class Reader:
    """Turns jaxprs into a graph.

    Attributes:
        closure: The value of each source that the function closes over.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.closure: dict[Node, Any] = {}
        self._wholes: dict[tuple, Node] = {}
        self._powers: dict[tuple[Node, Node], Node] = {}

    def given(self, value: Any) -> Value:
        """A constant of a jaxpr."""
        known = not isinstance(value, jax.core.Tracer) and np.size(value) <= 256
        if known and not jnp.issubdtype(value.dtype, jax.dtypes.extended):
            return self._constants(np.asarray(value))
        self.closure[node := self.graph.source(False)] = value
        return Whole(node, value.shape)

    def _constants(self, values: np.ndarray) -> np.ndarray:
        nodes = [self.graph.constant(x) for x in values.ravel()]
        return np.array(nodes, int).reshape(values.shape)

    def _known(self, value: Value) -> np.ndarray | None:
        if isinstance(value, Whole) or not value.size:
            return None
        values = [self.graph.constants.get(x) for x in value.ravel().tolist()]
        return None if None in values else np.array(values).reshape(value.shape)

    def elements(self, value: Value) -> np.ndarray:
        if not isinstance(value, Whole):
            return value
        if not value.shape:
            return np.array(value.node)
        picks = (Operation(_element, (i,), 0) for i in np.ndindex(value.shape))
        nodes = tuple(self.graph.apply(pick, value.node) for pick in picks)
        self._wholes[value.shape, nodes] = value.node
        return np.array(nodes, int).reshape(value.shape)

    def whole(self, value: Value) -> Node:
        if isinstance(value, Whole):
            return value.node
        nodes = tuple(value.ravel().tolist())
        if not value.shape:
            return nodes[0]
        if (value.shape, nodes) in self._wholes:
            return self._wholes[value.shape, nodes]
        if (known := self._known(value)) is not None:
            self.closure[node := self.graph.source(False)] = known
            return self._wholes.setdefault((value.shape, nodes), node)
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
        if largest > _LARGEST_PASSED and any(map(self._varies, operands)):
            raise TooLarge
        inner = jaxprs_in_params(equation.params)
        cost = 8 + sum(1 for each in inner for _ in jaxprs.equations(each))
        node = self.graph.apply(
            Operation(_opaque, (equation,), cost), *map(self.whole, operands)
        )
        return [
            Whole(self.graph.apply(Operation(_result, (i,), 0), node), shape)
            for i, shape in enumerate(shapes)
        ]

    def _understood(self, equation: JaxprEqn, operands: list[Value]) -> list | None:
        name, params = equation.primitive.name, equation.params
        shared = not any(map(self._varies, operands))
        if called := jaxprs.callee(equation):
            # A long calculation of a few shared numbers, such as a table's look-up.
            sizes = (getattr(x.aval, "size", 1) for x in equation.outvars)
            is_long = len(list(jaxprs.equations(called.jaxpr))) > 40
            if shared and is_long and sum(sizes) == 1:
                return None
            return self._call(called, operands)
        avals = jaxprs.avals([*equation.invars, *equation.outvars])
        if not all(
            0 < x.size <= _LARGEST_ARRAY and x.dtype.kind in "biuf" for x in avals
        ):
            return None
        if name == "scan":
            return self._scan(equation, operands)
        # Work on tables, which all paths share, is left in bulk.
        tables = [x for x in operands if x.shape]
        is_bulk = tables and all(isinstance(x, Whole) for x in tables)
        if is_bulk and avals[-1].size > 36 and shared:
            return None

        if name in INDEXED and traits(equation).linear:
            return self._indexed(equation, operands)
        if name == "iota":
            axis, shape = params["dimension"], params["shape"]
            return [self._constants(np.indices(shape, params["dtype"])[axis])]
        if name in ARRANGEMENTS:
            moved = ARRANGEMENTS[name](*map(self.elements, operands), **params)
            return list(map(np.asarray, moved if isinstance(moved, list) else [moved]))
        if name == "reduce_sum" or name in _REDUCTIONS:
            return [self._reduced(name, self.elements(operands[0]), params["axes"])]
        if len({x.dtype for x in avals}) == 1:
            if name == "dot_general":
                return [self._dot(params, *map(self.elements, operands))]
            if name == "mul" and any(map(_is_written_zero, equation.invars)):
                return [self._each(functools.partial(self.graph.apply, MUL), operands)]
            if name in _ARITHMETIC:
                return [self._each(getattr(self.graph, _ARITHMETIC[name]), operands)]
            if name == "div" and avals[0].dtype.kind == "f":
                divide = functools.partial(self.graph.div, one=avals[0].dtype.type(1))
                return [self._each(divide, operands)]
            if name == "integer_pow" and avals[0].dtype.kind == "f" and params["y"]:
                raised = functools.partial(
                    self.graph.raised, n=params["y"], one=avals[0].dtype.type(1)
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
        operation = SELECT if name == "select_n" else operation
        dtypes = {x.dtype for x in jaxprs.avals(equation.invars)}
        stands_in = dtypes in ({np.dtype("f4")}, {np.dtype("f8")}) and not any(
            params.values()
        )

        def one(*nodes: Node) -> Node:
            known = [graph.constants.get(x) for x in nodes]
            if name in _FOLDED and None not in known:
                return graph.constant(_FOLDED[name](*known, **params))
            if name == "select_n" and (
                known[0] is not None or len(set(nodes[1:])) == 1
            ):
                return nodes[1 + int(known[0] or 0)]
            if stands_in and graph.varying[nodes[0]]:
                return self._stand_in(name, nodes, *dtypes) or graph.apply(
                    operation, *nodes
                )
            return graph.apply(operation, *nodes)

        return one

    def _stand_in(self, name: str, nodes: tuple[Node, ...], dtype: Any) -> Node | None:
        graph = self.graph
        if name == "log" and dtype == np.float64:
            return graph.apply(Operation(elementary.log, (), 30), *nodes)
        if name in ("sin", "cos"):
            both = graph.apply(
                Operation(elementary.sine_and_cosine, apart=True), *nodes
            )
            return graph.apply(Operation(_result, (int(name == "cos"),), 0), both)
        if name != "pow":
            return None
        (x, p), one = nodes, dtype.type(1)
        if (above := self._powers.get((x, p))) is None:
            node = graph.apply(Operation(elementary.power, (), 80), x, p)
        else:
            node = graph.apply(
                Operation(elementary.power_below, (), 4),
                x,
                p,
                above,
                graph.div(graph.constant(one), x, one),
            )
        below = graph.sub(p, graph.constant(one))
        self._powers.setdefault((x, below), node)
        return node

    def _reduced(self, name: str, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        join = self.graph.add
        if name in _REDUCTIONS:
            join = functools.partial(self.graph.apply, Operation(_REDUCTIONS[name]))
        x = np.moveaxis(x, list(axes), range(len(axes)))
        rows = x.reshape(-1, *x.shape[len(axes) :])
        return np.asarray(
            functools.reduce(
                lambda *x: self._each(join, list(map(np.asarray, x))), rows
            )
        )

    def _dot(self, params: dict, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        (a_sum, b_sum), (a_batch, b_batch) = params["dimension_numbers"]
        shared = len(a_sum) + len(a_batch)
        a = np.moveaxis(a, [*a_sum, *a_batch], range(shared))
        b = np.moveaxis(b, [*b_sum, *b_batch], range(shared))
        if a.size * math.prod(b.shape[shared:]) > 8 * _LARGEST_ARRAY:
            raise TooLarge
        a, b = (
            a.reshape(*a.shape, *[1] * (b.ndim - shared)),
            np.expand_dims(b, tuple(range(shared, a.ndim))),
        )
        products = self._each(self.graph.mul, [a, b])
        return self._reduced("reduce_sum", products, range(len(a_sum)))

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
        sums = [
            functools.reduce(self.graph.add, flat[column == 1].tolist(), zero)
            for column in np.transpose(rows)
        ]
        return [np.array(sums, int).reshape(out.shape)]

    def _scan(self, equation: JaxprEqn, operands: list[Value]) -> list | None:
        (body,), length = jaxprs.bodies(equation), equation.params["length"]
        if length > LONGEST_SCAN:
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


def _is_written_zero(atom: Any) -> bool:
    """The 0 in `0 * x`, which must still pass on a NaN."""
    value = literal_value(atom) if isinstance(atom, Literal) else np.ones(())
    return value.dtype.kind == "f" and not value.any()
