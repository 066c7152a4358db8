"""Derivatives of a step, for fields with kinks or jumps in the state.

The step's value is always the method's own. Its derivatives gain three terms.

- Where the drift jumps, the derivative of the flow has a term in the local time at the
  jump. A kernel as wide as the step's own noise estimates it.
- A kink in either field has such a term in the second derivative.
- Changing calculus adds ½ g′g to the drift, which jumps wherever g has a kink. Near
  one, the derivatives are those of Platen's explicit method, which has no g′.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._compiler import (
    Roughness,
    Switches,
    Window,
    by_structure,
    corrected,
    has_custom_vjp,
    roughness,
    with_flat_roots,
    without_checks,
)
from .._math.special import ratio, root
from .._trees import combine
from ..brownian.areas import Areas
from .commuting import jvp_by_transposing
from .fields import Field, Fields, Noise, State, sum_over_noises

# The unit of a gap is its standard deviation over the step. A window of this half-width
# has about the peak of a Brownian bridge's normal law at Gauss's two nodes, whose
# standard deviation is 1/√6 of that.
_HALF_WIDTH = 2.5
_NODES = (0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12))
_REACH = 4  # from farther than this, one step in 16,000 meets the switch
# The drift's own move counts three times. A jump then changes a tangent by at most its
# own size in one step, however little noise there is, and so cannot make it unstable.
_DRIFT_WEIGHT = 3

_DIFFUSION_JUMPS = (
    "The diffusion puts the state through `{}`. If it jumps there, derivatives are "
    "wrong: take differences with the same key. If it is continuous, write it with "
    "jnp.interp, maximum, minimum, abs or clip, which are known to be."
)
_ROOT = (
    "{} takes `{}` of a number that is held at zero, as in sqrt(maximum(y, 0)), where "
    "its slope is infinite. If the paths get there, derivatives may be biased or NaN, "
    "and their error bars too small: use a model such as jaxpoly.CIR or jaxpoly.Heston."
)
_TOO_HIGH = (
    "{} puts the state through {}, so derivatives of order {} or more may be wrong: "
    "use a smooth function in its place, or take differences with the same key."
)

Limits = Iterator[tuple[int, str]]


class RoughFields(eqx.Module):
    """Where an equation is rough as it was written, and what a method makes of that.

    Attributes:
        calculus: That in which the mean of a step holds no slope of the diffusion.
    """

    drift: Roughness = eqx.field(static=True)
    diffusion: Roughness = eqx.field(static=True)
    calculus: str = eqx.field(static=True)

    @staticmethod
    @by_structure
    def of(fields: Fields, t: Array, y: State, calculus: str) -> "RoughFields | None":
        """None if the fields are smooth."""
        drift = roughness(lambda y: fields.drift(t, y), y)
        diffusion = roughness(lambda y: fields.noise(t, y, fields.ones(y)), y)
        return (
            RoughFields(drift, diffusion, calculus) if any(drift + diffusion) else None
        )

    @property
    def has_root(self) -> bool:
        return bool(self.drift.root or self.diffusion.root)

    def first_order(self, fields: Fields) -> Iterator[str]:
        """The operations for which even a first derivative needs mending."""
        converts = fields.calculus != self.calculus
        return filter(None, (self.drift.jump, self.diffusion.kink if converts else ""))

    def mended(
        self,
        fields: Fields,
        t: Array,
        y0: State,
        y1: State,
        areas: Areas,
        sign: Any = 1,
    ) -> State:
        """`y1`, the end of the method's step, with the derivatives that it lacks.

        The fields are pytrees of arrays. `sign` is −1 if they run backwards in time.
        """
        ito = sign if fields.calculus == "ito" else 0
        fields = fields.map(without_checks)
        if self.diffusion.kink or self.diffusion.jump:
            step = fields, ito, t, y0, areas
            if fields.calculus != self.calculus:
                y1 = corrected(y1, _platen_if_near, y1, *step)
            y1 = corrected(y1, _diffusion_kinks, *step, order=2)
        if self.drift.kink or self.drift.jump:
            # Euler's and Milstein's methods read the drift only at the step's start.
            moves = self.drift.jump and self.calculus != "ito"
            term = _missed_flow if moves else missed_integral
            step = fields.drift, fields, t, y0, y1, areas
            y1 = corrected(y1, term, *step, order=1 if self.drift.jump else 2)
        return y1

    def limits(self, fields: Fields, t: Array, y: State) -> Limits:
        """The orders of derivative that may still be wrong, and what to say of each."""
        yield from limits("The drift", self.drift, fields.drift, t, y)
        noise = fields.along(fields.ones(y))
        if self.diffusion.jump:
            yield 1, _DIFFUSION_JUMPS.format(self.diffusion.jump)
        else:
            yield from limits("The diffusion", self.diffusion, noise, t, y)


def limits(what: str, rough: Roughness, f: Field, t: Array, y: State) -> Limits:
    """The same for one function of (t, y)."""
    if rough.root:
        yield 1, _ROOT.format(what, rough.root)
    elif first := rough.jump or rough.kink:
        # No window fits an equality, which has no other side.
        limit = 1 if first == "eq" else 2 if rough.jump else 3
        unhandled = Switches(f, t, y).unhandled.items()
        # The root of a kink, as of a table of variances, is harmless away from zero.
        worse = {x: n for x, n in unhandled if n < limit and "of a kink" not in x}
        orders = {f"`{first}`": limit} | worse
        yield from ((n, _TOO_HIGH.format(what, name, n)) for name, n in orders.items())


class _Bandwidth:
    """Gives the switches of a function these units in turn, and records their gaps."""

    def __init__(self, units: list[Array]) -> None:
        self._units, self.gaps = iter(units), []

    def unit(self, gap: Array, equality: bool) -> Array:
        self.gaps.append(jnp.zeros_like(gap) if equality else gap)
        return next(self._units, jnp.zeros_like(gap))

    def window(self, gap: Array, size: Array | None, is_kink: bool) -> Window:
        return Window(jnp.full_like(gap, 1 / _HALF_WIDTH))


def _softened(f: Callable, units: list, t: Array, y: State, *w: Noise) -> tuple:
    """f(t, y, *w) with a kernel's derivatives at its switches, and their gaps."""
    bandwidth, shared = _Bandwidth(units), (f, t, *w)
    switches = Switches(lambda x, y: x[0](x[1], y, *x[2:]), shared, y)
    return switches.softened(bandwidth, shared, y), bandwidth.gaps


def _gaps_and_units(
    f: Callable, fields: Fields, t: Array, h: Array, y: State, *w: Noise
) -> tuple[list[Array], list[Array]]:
    """For each switch of f: its gap, and one over how far a step moves that."""
    f, fields, t, h, y, w = lax.stop_gradient((f, fields, t + h / 2, h, y, w))
    gaps = jax.jit(lambda y: _softened(f, [], t, y, *w)[1])
    jvp = jvp_by_transposing if has_custom_vjp(f, t, y, *w) else jax.jvp

    def squares(length: Any, direction: State) -> list[Array]:
        moves = jvp(gaps, (y,), (combine((length, direction)),))[1]
        return [jnp.where(jnp.isfinite(x), x * x, 0) for x in moves]

    noise = sum_over_noises(
        lambda e: squares(root(h), fields.noise(t, y, e)), fields.ones(y)
    )
    # The drift is read on both sides, since it may be zero on the path's own.
    across = fields.noise(t, y, fields.ones(y))
    sides = (combine((1, y), (side * root(h), across)) for side in (-2, 2))
    up, down = (squares(_DRIFT_WEIGHT * h, fields.drift(t, z)) for z in sides)
    spreads = jax.tree.map(lambda a, *b: root(a + jnp.maximum(*b)), noise, up, down)
    if roughness(lambda y: f(t, y, *w), y).rounding:
        # Its gap is to the nearest whole number, so a wider window would be cut short.
        spreads = [jnp.minimum(x, 0.5 / _HALF_WIDTH) for x in spreads]
    return gaps(y), [ratio(jnp.ones_like(x), x) for x in spreads]


def missed_integral(
    f: Field, fields: Fields, t: Array, y0: State, y1: State, areas: Areas
) -> PyTree:
    """Zero, with the derivatives of ∫ f dt over a step that lie in f's switches."""
    return _along_parabola(f, fields, t, y0, y1, areas)(combine((0, y0)))


def _missed_flow(*step: Any) -> State:
    """The same for the drift, where the term also moves the rest of the step.

    The tangent then grows by the exponential of the local time, here by the midpoint
    rule. With the first power alone, dry friction's bias is several times as large.
    """
    integral = jax.jit(_along_parabola(*step))
    return integral(combine((0.5, integral(combine((0, step[3]))))))


def _along_parabola(
    f: Field, fields: Fields, t: Array, y0: State, y1: State, areas: Areas
) -> Callable[[State], PyTree]:
    """That integral by Gauss's rule, as a function of a shift of the whole path."""
    h, units = areas.h, _gaps_and_units(f, fields, t, areas.h, y0)[1]
    bulge = fields.noise(t + h / 2, y0, areas.H)  # 6u(1 − u) is 1 at both nodes

    @jax.jit
    def missed(u: Array, shift: State) -> PyTree:
        y = combine((1 - u, y0), (u, y1), (1, bulge), (1, shift))
        soft, _ = _softened(f, units, t + u * h, y)
        return combine((h / 2, soft), (-h / 2, f(t + u * h, y)))

    return lambda shift: combine(*((1, missed(u, shift)) for u in _NODES))


def _platen_if_near(
    y1: State, fields: Fields, ito: Any, t: Array, y0: State, areas: Areas
) -> State:
    """What takes `y1` to Platen's step, if the diffusion has a switch within reach."""
    gaps, units = _gaps_and_units(fields.noise, fields, t, areas.h, y0, areas.W)
    near = jax.tree.map(
        lambda x, unit: (unit > 0) & (abs(x) * unit < _REACH), gaps, units
    )
    near = functools.reduce(jnp.logical_or, map(jnp.any, near), False)
    end = _platen(fields.map(with_flat_roots), ito, t, y0, areas)
    return jax.tree.map(lambda a, b: jnp.where(near, a - b, 0), end, y1)


def _diffusion_kinks(
    fields: Fields, ito: Any, t: Array, y0: State, areas: Areas
) -> State:
    """Zero, with the derivatives of a step that lie in the diffusion's switches."""
    _, units = _gaps_and_units(fields.noise, fields, t, areas.h, y0, areas.W)
    soft = dataclasses.replace(
        fields, noise=lambda *x: _softened(fields.noise, units, *x)[0]
    )
    with_kernels, without = (_platen(x, ito, t, y0, areas) for x in (soft, fields))
    return combine((1, with_kernels), (-1, without))


def _platen(fields: Fields, ito: Any, t: Array, y: State, areas: Areas) -> State:
    """Two half steps of Platen's explicit method of weak order 2, less its Lévy areas.

    It is from Kloeden and Platen's book, with the time held at each half's middle.
    `ito` is the multiple of ½ g′g that the equation's calculus takes from the drift.
    With one whole step, a local volatility's delta has over twice the bias.
    """
    h, fields = areas.h / 2, fields.map(lambda f: jax.jit(lambda *x: f(*x)))
    reach = lax.stop_gradient(jnp.sqrt(jnp.where(h > 0, h, 1)))

    def half(y: State, side: Array) -> tuple[State, None]:
        # W/2 ± √3 H are independent, and have the law of the two increments.
        W = combine((0.5, areas.W), (-math.sqrt(3) * side, areas.H))
        middle = t + h + side * h / 2
        f, g = (functools.partial(x, middle) for x in (fields.drift, fields.noise))
        centre = combine((1, y), (h, f(y)))

        def differences(e: Noise) -> State:
            own = jnp.sum(ravel_pytree(e)[0] * ravel_pytree(W)[0])
            square = combine((own / reach, W), (-ito * h / reach, e))
            up, down = (
                g(
                    combine((1, centre), (s * reach, g(y, e))),
                    combine((1, W), (s, square)),
                )
                for s in (1, -1)
            )
            return combine((0.25, up), (0.25, down), (-0.5, g(centre, W)))

        euler = combine((1, centre), (1, g(y, W)))
        ends = (0.5, y), (0.5, euler), (h / 2, f(euler)), (0.5, g(centre, W))
        return combine((1, sum_over_noises(differences, W)), *ends), None

    return lax.scan(half, y, jnp.array([-1, 1], h.dtype))[0]
