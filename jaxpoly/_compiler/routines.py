"""A scalarised function as one primitive, which is differentiated before it is cut.

Kernels that suit a step's value suit its derivative badly. So the derivative rule here
makes a second graph, for the value and its Jacobian, and cuts that afresh. Tangents
then meet only a small matrix product, which JAX batches or transposes as usual. The
primitive also spares JAX's transformations a walk through thousands of equations.
"""

import functools
from collections.abc import Callable, Collection, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, PyTree

from . import jaxprs
from .elimination import eliminated
from .graph import Graph, Node, Unsuitable, logger
from .kernels import Kernels
from .scalariser import LARGEST_STATE, as_graph

_MOST_OPERATIONS = 2400  # compiling takes about two seconds a thousand
# A Jacobian may have this many times the operations of one `jax.jvp`. It has more if
# many numbers all depend on each other, or on many parameters.
_MOST_SWEEPS = 2


def scalarise(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    own: PyTree,
    has_aux: bool = False,
    carried: int = 0,
) -> Callable[[PyTree, PyTree], PyTree] | None:
    """`function(shared, own)` as scalars, or None if it is better left as it is.

    It is meant for a `vmap` over `own`. The arguments here are examples.

    Args:
        has_aux: Whether it gives a pair, whose second part must cost nothing if it goes
            unused. JAX prunes nothing in a `while_loop`, so XLA is shown the kernels.
        carried: How many of the first leaves of `own` a loop feeds back.
    """
    if jaxprs.debugging():
        return None
    sizes = [np.size(x) for x in jax.tree.leaves(own)]
    try:
        # Six arrays leave room for a state or two, and the areas that drive them.
        if max(sizes) > LARGEST_STATE or sum(sizes) > 6 * LARGEST_STATE:
            raise Unsuitable(f"its state and noise have {sum(sizes)} numbers")
        jaxpr, constants, shapes = jaxprs.trace(function, shared, own)
        closure = [x for x in constants if isinstance(x, jax.core.Tracer)]
        known = [None if isinstance(x, jax.core.Tracer) else x for x in constants]
        body = jaxprs.Body(jaxpr, known + [None] * len(jaxpr.invars))
        first = len(closure) + len(jaxpr.invars) - len(sizes)
        graph, inputs, outputs = as_graph(body, [False] * first + [True] * len(sizes))
        if (count := len(graph.needed(outputs))) > _MOST_OPERATIONS:
            raise Unsuitable(f"it has {count} operations, over {_MOST_OPERATIONS}")
    except Unsuitable as reason:
        logger.info("The step is left as arrays, since %s.", reason)
        return None
    logger.info("The step runs as %d operations on scalars.", count)
    if has_aux:
        main = len(jax.tree.leaves(shapes[0]))
        run = Kernels(graph, outputs[:main], outputs[main:])
    else:
        routine = _Step(graph, inputs, outputs, body, inputs[first:][:carried])
        run = functools.partial(routine, outputs)

    def scalarised(shared: PyTree, own: PyTree) -> PyTree:
        values = closure + jax.tree.leaves((shared, own))
        results = run(dict(zip(inputs, values, strict=True)))
        return jax.tree.structure(shapes).unflatten(map(jnp.asarray, results))

    return scalarised


class _Routine:
    """A graph, as a function of its inputs."""

    def __init__(self, graph: Graph, inputs: list[Node]) -> None:
        self.graph, self.inputs = graph, inputs

    def __call__(self, wanted: Sequence[Node], values: dict[Node, Any]) -> list:
        work = tuple(x for x in dict.fromkeys(wanted) if self.graph.operations[x])
        call = _Call(self, self.sources(work), work)
        results = _call_p.bind(*(values[x] for x in call.inputs), call=call)
        found = self.graph.known | values | dict(zip(work, results, strict=True))
        return [found[x] for x in wanted]

    def sources(self, outputs: Sequence[Node]) -> tuple[Node, ...]:
        return tuple(sorted({*self.graph.needed(outputs)}.intersection(self.inputs)))

    def jacobian(self, moving: Collection[Node]) -> "_Jacobian | None":
        """Its Jacobian in these inputs, or None to differentiate its kernels."""


class _Step(_Routine):
    """A routine that still has the jaxpr that it came from, and so JAX's rules."""

    def __init__(
        self,
        graph: Graph,
        inputs: list[Node],
        outputs: list[Node],
        body: jaxprs.Body,
        carried: list[Node],
    ) -> None:
        super().__init__(graph, inputs)
        self.outputs, self.body, self._carried = outputs, body, carried
        pairs = zip(jaxprs.inputs(body.jaxpr), body.constants, strict=True)
        avals = jaxprs.avals([variable for variable, value in pairs if value is None])
        self.avals = dict(zip(inputs, avals, strict=True))
        self._jacobians: dict[frozenset[Node], _Jacobian | None] = {}

    def jacobian(self, moving: Collection[Node]) -> "_Jacobian | None":
        # JAX finds what moves in a loop by trying ever larger sets. This serves all.
        real = (x for x in self._carried if self.avals[x].dtype.kind == "f")
        if (key := frozenset([*moving, *real])) not in self._jacobians:
            try:
                self._jacobians[key] = _Jacobian(self, sorted(key))
                logger.info("Its tangents share one Jacobian for each step.")
            except Unsuitable as reason:
                logger.info("Each tangent goes through the whole step: %s.", reason)
                self._jacobians[key] = None
        return self._jacobians[key]

    def jvp(self, values: dict[Node, Any], changes: dict[Node, Any]) -> tuple:
        """`jax.jvp` of the jaxpr. A result that is not real has a tangent of 0."""

        def function(moved: dict[Node, Any]) -> list:
            supply = iter((values | moved).values())
            inputs = [next(supply) if x is None else x for x in self.body.constants]
            return jaxprs.interpret(self.body.jaxpr, inputs, jaxprs.apply)

        ys, dys = jax.jvp(function, ({x: values[x] for x in changes},), (changes,))
        return ys, [0 if dy.dtype == jax.dtypes.float0 else dy for dy in dys]


class _Jacobian:
    """A step's `jax.jvp`, as a routine for the partial derivatives and a few sums."""

    def __init__(self, step: _Step, moving: list[Node]) -> None:
        self._step, changes = step, {x: step.avals[x] for x in moving}
        jaxpr, constants, _ = jaxprs.trace(step.jvp, step.avals, changes)
        made = jaxprs.avals([x for y in jaxprs.equations(jaxpr) for x in y.outvars])
        strong = (x for x in made if not getattr(x, "weak_type", True))
        dtypes = {x.dtype for x in (*changes.values(), *strong)}
        dtype, *others = (x for x in dtypes if jnp.issubdtype(x, jnp.inexact))
        if others or dtype.kind != "f":
            raise Unsuitable("it has numbers of several dtypes")
        varying = [step.graph.varying[x] for x in (*step.inputs, *moving)]
        body = jaxprs.Body(jaxpr, constants + [None] * len(varying))
        graph, inputs, outputs = as_graph(body, varying)
        n, m = len(step.inputs), len(step.outputs)
        self._routine, self._zero = _Routine(graph, inputs[:n]), dtype.type(0)
        self._changes = dict(zip(moving, inputs[n:], strict=True))
        self._ys = dict(zip(step.outputs, outputs[:m], strict=True))
        self._dys = dict(zip(step.outputs, outputs[m:], strict=True))

        sweep = graph.needed(outputs)
        tangents = graph.dependents(inputs[n:]).intersection(sweep)
        if not tangents.isdisjoint(outputs[:m]):
            raise Unsuitable("one of its operations gives both a value and a tangent")
        self._sums, rest = eliminated(graph, tangents, outputs[m:], dtype)
        self._linear = sorted({*self._sums, *rest}.difference(inputs))
        read = [x for terms in self._sums.values() for y in terms.values() for x in y]
        read += [x for node in rest for x in graph.operands[node]]
        self._read = sorted({*read, *outputs} - tangents - {None})
        size = len(graph.needed(self._read))
        if size > _MOST_SWEEPS * min(len(sweep), _MOST_OPERATIONS):
            raise Unsuitable(f"its Jacobian has {size} operations")

    def __call__(self, values: dict, changes: dict, wanted: Sequence[Node]) -> tuple:
        """The `wanted` nodes of the step, and their tangents, or None for zero."""
        graph, given = self._routine.graph, self._routine.inputs
        inputs = {
            # Such an input feeds only what is not wanted.
            new: values[old] if old in values else np.zeros(aval.shape, aval.dtype)
            for new, (old, aval) in zip(given, self._step.avals.items(), strict=True)
        }
        found = dict(zip(self._read, self._routine(self._read, inputs), strict=True))
        found |= {self._changes[x]: dx for x, dx in changes.items()}
        for node in self._linear:
            if node not in self._sums:
                operands = (found.get(x, self._zero) for x in graph.operands[node])
                found[node] = graph.evaluate(node, operands)
            elif terms := [
                found[weight] * found[x]
                if live is None
                else jnp.where(found[live], found[weight] * found[x], 0)
                for x, (weight, live) in self._sums[node].items()
                if x in found
            ]:
                found[node] = sum(terms[1:], terms[0])
        dys = (self._dys[x] for x in wanted)
        tangents = [None if x in graph.known else found.get(x) for x in dys]
        return [found[self._ys[x]] for x in wanted], tangents


class _Call(NamedTuple):
    """Some of a routine's nodes, from the inputs that they need.

    Attributes:
        axes: For each `vmap`, from the innermost, each input's axis or None.
    """

    routine: _Routine
    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]
    axes: tuple[tuple[int | None, ...], ...] = ()

    def reached(self, chosen: Sequence[bool]) -> list[bool]:
        """Which outputs depend on the chosen inputs."""
        found = self.routine.graph.dependents(compress(self.inputs, chosen))
        return [x in found for x in self.outputs]

    def out_axes(self, axes: Sequence[int | None]) -> list[int | None]:
        return [0 if x else None for x in self.reached([i is not None for i in axes])]

    def mapped(self, function: Callable, *args: dict[Node, Any]) -> tuple:
        """A function of one path's inputs, under all the `vmap`s.

        It takes dicts of some inputs, and gives as many lists of all the outputs.
        """
        for axes in self.axes:
            by_node = dict(zip(self.inputs, axes, strict=True))
            if any(i is not None for i in axes):
                in_axes = tuple({x: by_node[x] for x in each} for each in args)
                out_axes = (self.out_axes(axes),) * len(args)
                function = jax.vmap(function, in_axes, out_axes)
        return function(*args)


@jax.jit(static_argnums=0)
def _evaluate(call: _Call, *values: Array) -> list[Array]:
    kernels = Kernels(
        call.routine.graph, call.outputs, stores=not isinstance(call.routine, _Step)
    )
    given = dict(zip(call.inputs, values, strict=True))
    return call.mapped(lambda given: (kernels(given),), given)[0]


def _jvp(primals: Sequence, tangents: Sequence, *, call: _Call) -> tuple[list, list]:
    moves = [type(dx) is not ad.Zero for dx in tangents]
    values = dict(zip(call.inputs, primals, strict=True))
    changes = dict(compress(zip(call.inputs, tangents, strict=True), moves))
    if jacobian := call.routine.jacobian(changes):
        function = functools.partial(jacobian, wanted=call.outputs)
        ys, dys = call.mapped(function, values, changes)
    else:
        ys, dys = jax.jvp(
            lambda moved: _evaluate(call, *(values | moved).values()),
            ({x: values[x] for x in changes},),
            (changes,),
        )
    return ys, [
        dy
        if reached and dy is not None and jnp.issubdtype(y.dtype, jnp.inexact)
        else ad.Zero(jax.typeof(y).to_tangent_aval())
        for y, dy, reached in zip(ys, dys, call.reached(moves), strict=True)
    ]


def _batched(values: Sequence, axes: Sequence, *, call: _Call) -> tuple[list, list]:
    mapped = call._replace(axes=(*call.axes, tuple(axes)))
    return _call_p.bind(*values, call=mapped), call.out_axes(axes)


def _pruned(used: list[bool], *context: Any) -> tuple[list[bool], Any]:
    """Without its unused results, the rest is cut as if they had never been there."""
    equation: Any = context[-1]  # what comes before it differs between versions
    routine, inputs, outputs, axes = equation.params["call"]
    outputs = tuple(compress(outputs, used))
    sources = routine.sources(outputs)
    reads = [x in sources for x in inputs]
    axes = tuple(tuple(compress(each, reads)) for each in axes)
    pruned = equation.replace(
        invars=list(compress(equation.invars, reads)),
        outvars=list(compress(equation.outvars, used)),
        params={"call": _Call(routine, sources, outputs, axes)},
    )
    return reads, pruned if outputs else None


def _run(*values: Array, call: _Call) -> list[Array]:
    return _evaluate(call, *values)


_call_p = Primitive("routine")
_call_p.multiple_results = True
_call_p.def_impl(_run)
_call_p.def_abstract_eval(
    lambda *avals, call: (
        jax.make_jaxpr(functools.partial(_run, call=call))(*avals).out_avals
    )
)
ad.primitive_jvps[_call_p] = _jvp
batching.primitive_batchers[_call_p] = _batched
partial_eval.dce_rules[_call_p] = _pruned
mlir.register_lowering(_call_p, mlir.lower_fun(_run))
