"""Differentiating through a function's jumps and kinks, by interpreting its jaxpr.

Values are left alone. Beside each goes a soft copy, which adds the terms of
`windows.py`: they are zero, and their derivatives are what the pathwise one misses.

A boolean carries its gap, a signed distance to its switch. Logic acts on gaps, as the
minimum for `and`, so a barrier on many dates is one switch with a smooth density. The
size of a jump is then found in one of two ways.

- Locally: where the boolean picks a branch, it is the difference of the branches. That
  is right if all that follows is linear, and costs little however many switches there
  are.
- By flipping: otherwise the function runs again for each switch, with that one flipped.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from . import jaxprs
from .flipping import NO_LEVEL, Switch, flipping_terms
from .primitives import JUMPING, SMOOTH, traits
from .rewrites import Rival, as_comparisons, kink_name, with_kinks
from .windows import TIE, Bandwidth, Window

_FAR = 1e4  # a gap, in its own units, that no window reaches
LONGEST_UNROLLED = 300  # a year of daily dates; a longer loop is too slow to unroll
# Up to this many switches that multiply each other are flipped. That is exact even if
# two of them are one comparison written twice, which the local rule only approximates.
_FEW_SWITCHES = 64
_SIDED = 1.6  # times wider, a boundary kernel has the bias of the two-sided one

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "lt_to": -1, "le_to": -1}
_COMPARISONS |= {"eq": 0, "eq_to": 0, "ne": 0}
_LOGIC: dict[str, Callable] = {
    "and": jnp.minimum,
    "or": jnp.maximum,
    "not": jnp.negative,
    "reduce_and": lambda gap, axes: gap.min(axes, initial=_FAR),
    "reduce_or": lambda gap, axes: gap.max(axes, initial=-_FAR),
    "eq": lambda a, b: jnp.maximum(jnp.minimum(a, b), -jnp.maximum(a, b)),
    "ne": lambda a, b: -_LOGIC["eq"](a, b),
    "xor": lambda a, b: -_LOGIC["eq"](a, b),
    "convert_element_type": lambda gap, **_: gap,
}
# The same for numbers that are 0 or 1, as in `jnp.prod(ys > 90)`.
_ON_INDICATORS = {"mul": "and", "min": "and", "max": "or"}
_ON_INDICATORS |= {"reduce_prod": "reduce_and", "reduce_min": "reduce_and"}
_ON_INDICATORS |= {"reduce_max": "reduce_or"}
_CALLS = ("jit", "closed_call", "remat2")


@dataclasses.dataclass(frozen=True, eq=False)
class _Value:
    """An array, and what is known of it.

    Attributes:
        soft: A real copy with the terms for the switches behind it, if there are any.
        gap: For a boolean, or a number that is 0 or 1: positive where it is true.
        moves: Whether it varies continuously with the path.
        switches: The comparisons that it depends on.
        risky: Whether it may be NaN, or have an infinite slope, on some paths.
        kinked: Whether a kink lies behind it.
        active: Where it moves, if a kink leaves it resting on a level elsewhere.
        name: For a boolean, its number among all the booleans.
    """

    plain: Any
    soft: Any = None
    gap: Any = None
    moves: bool = False
    switches: frozenset[int] = frozenset()
    risky: bool = False
    kinked: bool = False
    active: Any = None
    name: int = 0

    @property
    def best(self) -> Any:
        return self.plain if self.soft is None else self.soft


@dataclasses.dataclass
class _Findings:
    """What a first pass learns of a function.

    Attributes:
        sizes: The number of entries in each comparison.
        kinks: Whether it has any.
        nested: Whether something nonlinear follows one.
        nonlinear: Whether something nonlinear follows a jump.
        products: Whether one jump multiplies another.
        compound: Whether a gap is made of others, or has a kink of its own.
        uses: For each boolean, whether each of its uses is in logic.
        unhandled: Each operation that no rule covers, and the first order it spoils.
    """

    sizes: dict[int, int] = dataclasses.field(default_factory=dict)
    kinks: bool = False
    nested: bool = False
    nonlinear: bool = False
    products: bool = False
    compound: bool = False
    uses: dict[int, list[bool]] = dataclasses.field(
        default_factory=lambda: defaultdict(list)
    )
    unhandled: dict[str, int] = dataclasses.field(default_factory=dict)

    @property
    def flips(self) -> bool:
        few = sum(self.sizes.values()) <= _FEW_SWITCHES
        return self.nonlinear or (self.products and few)


class Switches:
    """The jumps and kinks of `function(shared, path)` as `path` varies at random.

    The arguments here are examples. With `wide`, a window may be wide enough to hold
    other switches, so more is done to keep them out of it.
    """

    def __init__(
        self, function: Callable, shared: PyTree, path: PyTree, wide: bool = False
    ) -> None:
        shared, rest = eqx.partition(shared, eqx.is_array)
        jaxpr, constants, shapes = jaxprs.trace(
            lambda shared, path: function(eqx.combine(shared, rest), path), shared, path
        )
        self._body = jaxprs.Body(jaxpr, constants)
        self._structure, self._found = jax.tree.structure(shapes), _Findings()
        first = _Pass(_AnyBandwidth(), self._found)
        jax.eval_shape(lambda *x: self._run(first, *x) and None, shared, path)
        self._found.nested &= wide
        self._wide = wide

    @property
    def jumps(self) -> bool:
        return bool(self._found.sizes)

    @property
    def kinks(self) -> bool:
        return self._found.kinks

    @property
    def unhandled(self) -> dict[str, int]:
        """What `softened` cannot mend, with the first order that it spoils."""
        found, limits = self._found, {}
        if self.jumps or self.kinks:
            limits["a jump or a kink"] = 3
        if found.compound or (found.flips and sum(found.sizes.values()) > 1):
            limits = {"a jump that depends on another jump or on a kink": 2}
        return limits | found.unhandled

    def _run(self, each: "_Pass", shared: PyTree, path: PyTree) -> list[_Value]:
        inputs = [_Value(x) for x in jax.tree.leaves(shared) if eqx.is_array(x)]
        inputs += [_Value(x, moves=_is_real(x)) for x in jax.tree.leaves(path)]
        return each.run(self._body, inputs)

    def softened(self, bandwidth: Bandwidth, shared: PyTree, path: PyTree) -> PyTree:
        """The function's value, with derivatives whose mean is that of its mean."""
        found = self._found
        main = _Pass(bandwidth, _Findings(), found)
        values = self._run(main, shared, path)
        results = [x.best if _is_real(x.plain) else x.plain for x in values]
        if not main.switches:
            return self._structure.unflatten(results)

        def flipped(entries: dict[int, Array]) -> list[Array]:
            each = _Pass(None, _Findings(), found, entries)
            return [x.plain for x in self._run(each, shared, path)]

        terms = flipping_terms(main.switches, flipped, bandwidth, results, self._wide)
        return self._structure.unflatten(terms)


class _AnyBandwidth:
    def unit(self, gap: Array, equality: bool) -> Array:
        return jnp.ones_like(gap)

    def window(self, gap: Array, size: Array | None, is_kink: bool) -> Window:
        return Window(jnp.ones_like(gap))


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(jax.typeof(x).dtype, jnp.floating)


def _is_boolean(x: Any) -> bool:
    return jax.typeof(x).dtype == jnp.bool_


def _data(equation: JaxprEqn) -> Sequence[int]:
    """The places of a linear operation's operands, less its indices or predicate."""
    name, count = equation.primitive.name, len(equation.invars)
    if name in ("gather", "dynamic_slice", "dynamic_update_slice"):
        return range(1 + (name == "dynamic_update_slice"))
    return [0, 2] if name.startswith("scatter") else range(name == "select_n", count)


class _Pass:
    """One run through a function.

    Args:
        bandwidth: None if only the values are wanted.
        findings: Where it writes what it learns.
        known: What the first pass learnt, unless this is that pass.
        flipped: For some booleans, the entries to negate.

    Attributes:
        switches: The booleans to flip, if the jumps are found that way.
    """

    def __init__(
        self,
        bandwidth: Bandwidth | None,
        findings: _Findings,
        known: _Findings | None = None,
        flipped: dict[int, Array] | None = None,
    ) -> None:
        self._bandwidth: Any = bandwidth
        self._found, self._known, self._flipped = findings, known, flipped or {}
        self._booleans = 0
        self.switches: dict[int, Switch] = {}

    def run(self, body: jaxprs.Body, operands: Sequence[_Value]) -> list[_Value]:
        inputs = [*map(_Value, body.constants), *operands]
        return jaxprs.interpret(
            body.jaxpr, inputs, self._equation, lambda x: _Value(x.val)
        )

    def _call(self, function: Callable, *operands: _Value) -> list[_Value]:
        jaxpr, constants, _ = jaxprs.trace(function, *(x.plain for x in operands))
        return self.run(jaxprs.Body(jaxpr, constants), operands)

    def _equation(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name, plain = equation.primitive.name, [x.plain for x in operands]
        moves = any(x.moves for x in operands)
        if name == "stop_gradient" or not (moves or any(x.switches for x in operands)):
            return [*map(_Value, jaxprs.apply(equation, plain))]
        if moves and (rewrite := as_comparisons(equation)):
            return self._call(rewrite, *operands)
        if (results := self._inlined(equation, operands)) is not None:
            return results

        switches = frozenset().union(*(x.switches for x in operands))
        risky = any(x.risky for x in operands) or _is_risky(equation, operands)
        kinked = any(x.kinked for x in operands)
        results = [
            _Value(x, None, None, moves and _is_real(x), switches, risky, kinked)
            for x in jaxprs.apply(equation, plain)
        ]
        if all(_is_boolean(x.plain) for x in results):
            return self._booleans_of(equation, operands, results)
        for x in operands:
            self._found.uses[x.name].append(False)
        if self._bandwidth is None:
            return results
        return self._numbers_of(equation, operands, results)

    def _inlined(self, equation: JaxprEqn, operands: list[_Value]) -> list | None:
        """The results of a call, a branch or a loop, if it is to be looked into."""
        name, bodies = equation.primitive.name, jaxprs.bodies(equation)
        if name in _CALLS and kink_name(equation) is None:
            return self.run(bodies[0], operands)
        smooth = traits(equation).regularity == SMOOTH
        if equation.effects or (smooth and not any(x.switches for x in operands)):
            return None
        if name == "cond":  # as under `vmap`: every branch, and then a choice
            branches = [self.run(body, operands[1:]) for body in bodies]
            choose = functools.partial(self._call, lax.select_n, operands[0])
            return [choose(*cases)[0] for cases in zip(*branches, strict=True)]
        if name == "scan" and 0 < equation.params["length"] <= LONGEST_UNROLLED:
            constants, carry, xs = jaxprs.scan_operands(equation, operands)
            rows = [self._call(jnp.unstack, x) for x in xs]
            order = range(equation.params["length"])
            outputs = {}
            for i in reversed(order) if equation.params["reverse"] else order:
                results = self.run(
                    bodies[0], [*constants, *carry, *(x[i] for x in rows)]
                )
                carry, outputs[i] = results[: len(carry)], results[len(carry) :]
            columns = zip(*(outputs[i] for i in order), strict=True)
            return carry + [self._call(lambda *x: jnp.stack(x), *x)[0] for x in columns]
        return None

    def _booleans_of(
        self, equation: JaxprEqn, operands: list[_Value], results: list[_Value]
    ) -> list[_Value]:
        name = equation.primitive.name
        compares = name in _COMPARISONS and any(x.moves for x in operands)
        compares = compares and operands[0] is not operands[1]  # as in a test for NaN
        is_logic = all(_is_boolean(x.plain) for x in operands) and name in _LOGIC
        for x in operands:
            self._found.uses[x.name].append(is_logic)
        gaps: Any = [None] * len(results)
        if self._bandwidth is None:
            pass
        elif compares:
            gaps = [self._gap(name, operands[0], operands[1], results[0].plain)]
            self._found.sizes[self._booleans] = results[0].plain.size
            self._found.nonlinear |= bool(results[0].switches)
        elif is_logic and any(x.gap is not None for x in operands):
            gaps = [self._logic(name, equation, operands)]
        elif not is_logic:
            gaps = self._arranged_gaps(equation, operands) or gaps

        own = {self._booleans} if compares else set()
        return [
            self._boolean(x.plain, gap, x.switches | own, operands if compares else [])
            for x, gap in zip(results, gaps, strict=True)
        ]

    def _boolean(
        self, truth: Array, gap: Any, switches: frozenset[int], compared: list[_Value]
    ) -> _Value:
        """A new boolean. If jumps are found by flipping, its gap may stop here."""
        name = self._booleans = self._booleans + 1
        if name in self._flipped:
            truth = truth ^ self._flipped[name]
        # A boolean with several uses must be flipped for all of them at once.
        stops = self._known and self._known.flips and self._known.uses[name] != [True]
        if stops and gap is not None:
            sides = [x.plain for x in sorted(compared, key=lambda x: not x.moves)]
            has_level = sum(x.moves for x in compared) == 1
            self.switches[name] = Switch(gap, *(sides if has_level else [NO_LEVEL] * 2))
            gap = None
        return _Value(truth, gap=gap, switches=switches, name=name)

    def _gap(self, name: str, a: _Value, b: _Value, truth: Array) -> Array:
        """The gap of a comparison, in its natural units."""
        self._found.compound |= a.soft is not None or b.soft is not None
        gap, sign = jnp.asarray(a.best - b.best), _COMPARISONS[name]
        gap = jnp.where(jnp.isfinite(gap), sign * gap if sign else -abs(gap), jnp.inf)
        unit = self._bandwidth.unit(gap, equality=not sign)
        far = (unit == 0) | ~(abs(gap) * unit < _FAR)
        gap = jnp.where(far, 0, gap) * unit * (-1 if name == "ne" else 1)
        side = jnp.where(truth, 1, -1).astype(gap.dtype)
        return jnp.where(far, _FAR * side, gap + TIE * side)

    def _gaps_of(self, operands: Sequence[_Value]) -> list[Array]:
        dtype = next(x.gap.dtype for x in operands if x.gap is not None)
        return [
            jnp.where(x.plain, _FAR, -_FAR).astype(dtype)
            if x.gap is None
            else x.gap.astype(dtype)
            for x in operands
        ]

    def _logic(self, name: str, equation: JaxprEqn, operands: list[_Value]) -> Array:
        axes = [equation.params["axes"]] if name.startswith("reduce") else []
        several = sum(x.gap is not None for x in operands) > 1
        self._found.compound |= several or bool(axes)
        return _LOGIC[name](*self._gaps_of(operands), *axes)

    def _arranged_gaps(self, equation: JaxprEqn, operands: list[_Value]) -> list | None:
        """The gaps of booleans that are only moved about, or chosen between."""
        data, name = _data(equation), equation.primitive.name
        if not traits(equation).linear or not all(
            _is_boolean(operands[i].plain) for i in data
        ):
            self._found.nonlinear |= name != "is_finite" and any(
                x.switches for x in operands
            )
            return None
        if name == "select_n" and operands[0].gap is not None and len(data) == 2:
            self._found.compound = True
            which, no, yes = self._gaps_of(operands)
            return [jnp.maximum(jnp.minimum(which, yes), jnp.minimum(-which, no))]
        self._check_linear(equation, operands)
        if all(operands[i].gap is None for i in data):
            return None
        gaps = dict(zip(data, self._gaps_of([operands[i] for i in data]), strict=True))
        return jaxprs.apply(
            equation, [gaps.get(i, x.plain) for i, x in enumerate(operands)]
        )

    def _numbers_of(
        self, equation: JaxprEqn, operands: list[_Value], results: list[_Value]
    ) -> list[_Value]:
        name, result = equation.primitive.name, results[0]
        self._found.nested |= result.kinked and not _is_affine(equation, operands)
        gapped = [x for x in operands if x.gap is not None]
        if name in _ON_INDICATORS and len(gapped) == len(operands):
            gap = self._logic(_ON_INDICATORS[name], equation, operands)
            return [self._indicator(result, gap)]
        if name == "convert_element_type" and gapped:
            return [self._indicator(result, gapped[0].gap)]
        if name == "mul" and gapped:  # a choice between 0 and the other factor
            (other,) = (x for x in operands if x is not gapped[0])
            return [self._choice(result, gapped[0], _Value(0), other)]
        if name == "select_n" and operands[0] in gapped and len(operands) == 3:
            return [self._choice(result, *operands)]

        self._check_linear(equation, operands)
        softs = self._softs(equation, operands, results)
        if result.moves and (kink := kink_name(equation)):
            return [self._kinked(kink, equation, operands, result, softs[0])]
        if any(x.moves for x in operands):
            self._check_smooth(equation, operands)
        active = _active_after(equation, operands)
        pairs = zip(results, softs, strict=True)
        return [dataclasses.replace(x, soft=soft, active=active) for x, soft in pairs]

    def _indicator(self, result: _Value, gap: Array) -> _Value:
        gap = jnp.broadcast_to(gap, jnp.shape(result.plain))
        term = self._bandwidth.window(gap, None, False).jump(gap, jnp.ones_like(gap))
        real = (
            result.plain if _is_real(result.plain) else result.plain.astype(gap.dtype)
        )
        return dataclasses.replace(result, soft=real + term.astype(real.dtype), gap=gap)

    def _choice(self, result: _Value, which: _Value, no: _Value, yes: _Value) -> _Value:
        self._note_product(which.switches, no.switches | yes.switches)
        shape = jnp.shape(result.plain)
        dtype = result.plain.dtype if _is_real(result.plain) else which.gap.dtype
        gap = jnp.broadcast_to(which.gap, shape)
        low, high = (jnp.broadcast_to(x.best, shape).astype(dtype) for x in (no, yes))
        size = high - low
        window = self._bandwidth.window(gap, size if result.moves else None, False)
        soft = jnp.where(gap > 0, high, low) + window.jump(gap, size)
        return dataclasses.replace(result, soft=soft)

    def _note_product(self, first: frozenset[int], second: frozenset[int]) -> None:
        self._found.products |= bool(first and second)
        self._found.nonlinear |= bool(first & second)

    def _check_linear(self, equation: JaxprEqn, operands: list[_Value]) -> None:
        """Note it if the operation is not linear in some jump behind its operands."""
        name, places = equation.primitive.name, _data(equation)
        real = jaxprs.is_kind(equation.outvars[0], jnp.floating)
        if name == "mul" or (real and name == "dot_general"):
            self._note_product(operands[0].switches, operands[1].switches)
        elif real and name == "div":
            places = [0]
        elif not traits(equation).linear or not (real or _takes_reals(equation)):
            places = []
        others = (x for i, x in enumerate(operands) if i not in places)
        self._found.nonlinear |= any(x.switches for x in others)

    def _check_smooth(self, equation: JaxprEqn, operands: list[_Value]) -> None:
        name, regularity = equation.primitive.name, traits(equation).regularity
        if name == "sort" and len(operands) == 1:
            self._found.unhandled["`sort`"] = 2
        elif name in ("sqrt", "pow") and operands[0].kinked:
            self._found.unhandled[f"`{name}` of a kink"] = 2
        # A function with a derivative rule of its own has the last word.
        elif regularity != SMOOTH and not name.startswith("custom_"):
            self._found.unhandled[f"`{name}`"] = 1 if regularity == JUMPING else 2

    def _softs(
        self, equation: JaxprEqn, operands: list[_Value], results: list[_Value]
    ) -> list:
        """The operation on its operands' soft copies."""
        result, row = results[0], traits(equation)
        guards = result.risky and row.elementwise and _is_real(result.plain)
        soft = [x.soft for x in operands if x.soft is not None]
        if not (soft or guards):
            return [None] * len(results)
        if equation.primitive.name == "convert_element_type" and soft:
            return [
                soft[0].astype(result.plain.dtype)
                if _is_real(result.plain)
                else soft[0]
            ]
        if all(_is_real(x.plain) for x in results):
            inputs = [x.best if _is_real(x.plain) else x.plain for x in operands]
            inputs = _guarded(equation, inputs, result.plain) if guards else inputs
        elif _takes_reals(equation):  # whole numbers, such as a count
            inputs = [
                jnp.asarray(x.best, soft[0].dtype) if i in _data(equation) else x.plain
                for i, x in enumerate(operands)
            ]
        else:
            inputs = [x.best if _is_real(x.plain) else x.plain for x in operands]
            return [x if _is_real(x) else None for x in jaxprs.apply(equation, inputs)]
        return jaxprs.apply(equation, inputs)

    def _kinked(
        self,
        name: str,
        equation: JaxprEqn,
        operands: list[_Value],
        result: _Value,
        soft: Any,
    ) -> _Value:
        """A result that has kinks, whose soft copy without them is `soft`."""
        self._found.kinks = True
        sided = bool(self._known and self._known.nested)

        def bend(gap: Array) -> Array:
            unit = self._bandwidth.unit(gap, equality=False) / (_SIDED if sided else 1)
            scale = jnp.where(unit > 0, unit, 1)
            gap = jnp.where(jnp.isfinite(gap), gap, jnp.inf) * scale
            window = self._bandwidth.window(gap, None, is_kink=True)
            term = (window._replace(side=1) if sided else window).kink(gap)
            return jnp.where(unit > 0, term / scale, 0)

        def rival(x: _Value) -> Rival:
            value = jnp.asarray(x.best)
            terms = jnp.zeros_like(value) if x.risky else value - x.plain
            return Rival(value, _activity(x), terms)

        terms, active = with_kinks(
            name, equation, bend, sided, list(map(rival, operands))
        )
        soft = (result.plain if soft is None else soft) + terms
        return dataclasses.replace(result, soft=soft, kinked=True, active=active)


def _activity(x: _Value) -> Array:
    return jnp.full(jnp.shape(x.plain), x.moves) if x.active is None else x.active


def _active_after(equation: JaxprEqn, operands: list[_Value]) -> Array | None:
    """Where an operation's one result moves, or None if that is not known."""
    row, (result, *others) = traits(equation), jaxprs.avals(equation.outvars)
    if all(x.active is None for x in operands) or others:
        return None
    if row.elementwise:
        each = (jnp.broadcast_to(_activity(x), result.shape) for x in operands)
        return functools.reduce(jnp.logical_or, each)
    if not (row.linear and jnp.issubdtype(result.dtype, jnp.floating)):
        return None
    counts = [
        _activity(x).astype(result.dtype) if _is_real(x.plain) else x.plain
        for x in operands
    ]
    return jaxprs.apply(equation, counts)[0] != 0


def _is_affine(equation: JaxprEqn, operands: list[_Value]) -> bool:
    """Whether an operation is linear, with coefficients that all the paths share."""
    name = equation.primitive.name
    varying = [i for i, x in enumerate(operands) if x.moves or x.switches]
    if name in ("mul", "dot_general", "div"):
        return varying == [0] or (varying == [1] and name != "div")
    return traits(equation).linear and set(varying) <= set(_data(equation))


def _takes_reals(equation: JaxprEqn) -> bool:
    """Whether an operation on whole numbers is linear, and is the same on reals."""
    name = equation.primitive.name
    return name == "mul" or (
        traits(equation).linear and not name.startswith("scatter-")
    )


def _is_risky(equation: JaxprEqn, operands: list[_Value]) -> bool:
    if equation.primitive.name == "div":
        return operands[1].moves
    row = traits(equation)
    return row.elementwise and row.regularity == SMOOTH and not row.forward_safe


def _guarded(equation: JaxprEqn, operands: list, result: Array) -> list:
    """The operands, with no derivative where the result has none.

    In reverse mode, a branch that is not taken would otherwise give 0 · NaN.
    """
    broken = ~jnp.isfinite(result)
    if equation.primitive.name in ("sqrt", "pow"):
        broken |= (operands[0] == 0) & (operands[1] < 1 if operands[1:] else True)
    return [
        jnp.where(broken, lax.stop_gradient(x), x) if _is_real(x) else x
        for x in operands
    ]
