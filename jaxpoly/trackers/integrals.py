"""The integral of a function along a path."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._compiler import Roughness, corrected, roughness, without_checks
from .._trees import combine, replaced
from ..engine.scheme import Scheme
from ..engine.times import Times
from ..engine.tracking import (
    AbstractTracker,
    BuiltinTracker,
    Step,
    held_function,
    staged_function,
)
from ..solvers.brackets import mean_L_row
from ..solvers.fields import Fields, State, derivative_along, sum_over_noises
from ..solvers.rough import Limits, limits, missed_integral


class Integral(BuiltinTracker):
    """The tracker of ∫ f(t, y) dt from t0, to strong order 1.5 and weak order 2.

    Over a step it is the integral of the cubic that has the parabola-driven ODE's
    slopes at both ends, plus the term Σ E[L_ij] ∂_i ∂_j f that the cubic misses, where
    ∂_i is the derivative along noise i. A kink or a jump in f lowers the order,
    and derivatives count it, as for the time above a level.

    Attributes:
        f: Gives an array or a pytree of them. By default it is y itself.

    >>> model, key = jp.IGBM(a=0.1, b=0.04, sigma=0.6), jax.random.key(0)
    >>> track = jp.Integral(lambda t, y: t**2)
    >>> paths = jp.simulate(model, 0.06, 3, key=key, paths=1, steps=2, track=track)
    >>> print(paths.tracked.round(6))
    [[9.]]
    """

    f: Callable[[Array, State], PyTree] | None

    def __init__(self, f: Callable[[Array, State], PyTree] | None = None) -> None:
        self.f = held_function("Integral's f", f, "(t, y)")

    def staged(self, times: Times, y0: State) -> "Integral":
        if self.f is None:
            return self
        f = staged_function("Integral's f", self.f, times.t0, y0)
        rough = roughness(lambda y: f(times.t0, y), y0)
        return _RoughIntegral(f, rough) if any(rough) else replaced(self, f=f)

    def specialised(self, scheme: Scheme) -> AbstractTracker:
        if self.f is None and scheme.integral is not None:
            return _ClosedIntegral(scheme.integral)
        return self

    def watched(self, t: Array, y: State) -> PyTree:
        return None if self.f is None else self.f(t, y)

    def start(self, t0: Array, y0: State) -> PyTree:
        shapes = y0 if self.f is None else jax.eval_shape(self.f.__call__, t0, y0)
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def update(self, carried: PyTree, step: Step) -> PyTree:
        fields, h, areas = step.fields, step.h, step.areas
        f = (lambda t, y: y) if self.f is None else step.on_piece(self.f)

        def from_end(t: Array, y: State, side: int) -> PyTree:
            def twice_along(e: Array) -> PyTree:
                row = fields.along(mean_L_row(h, areas, e))
                return derivative_along(
                    fields.along(e), lambda t, y: derivative_along(row, f, t, y), t, y
                )

            velocity = fields.increment(h, areas.W + side * 6 * areas.H)(t, y)
            value, slope = jax.jvp(f, (t, y), (h, velocity))
            bend = combine(
                (side / 6, slope), (1, sum_over_noises(twice_along, areas.W))
            )
            # Where there is no derivative, as for √y at 0, the trapezium rule is left.
            return jax.tree.map(
                lambda x, dx: x + jnp.where(jnp.isfinite(dx), dx, 0), value, bend
            )

        first, last = from_end(step.t, step.y0, 1), from_end(step.t + h, step.y1, -1)
        return combine((1, carried), (h / 2, combine((1, first), (1, last))))


class _RoughIntegral(Integral):
    """One whose f has kinks or jumps in y, which derivatives treat as a drift's."""

    f: Callable[[Array, State], PyTree]
    rough: Roughness = eqx.field(static=True)
    fields: Fields | None

    def __init__(self, f: Callable, rough: Roughness) -> None:
        self.f, self.rough, self.fields = f, rough, None

    def specialised(self, scheme: Scheme) -> AbstractTracker:
        if scheme.pathwise:
            return Integral(self.f)
        return replaced(self, fields=scheme.fields.map(without_checks))

    def limits(self, t0: Array, y0: State) -> Limits:
        return limits("Integral's f", self.rough, self.f, t0, y0)

    def update(self, carried: PyTree, step: Step) -> PyTree:
        inputs = (
            without_checks(self.f),
            self.fields,
            step.t,
            step.y0,
            step.y1,
            step.areas,
        )
        total, order = super().update(carried, step), 1 if self.rough.jump else 2
        return corrected(total, missed_integral, *inputs, order=order)


class _ClosedIntegral(AbstractTracker):
    """∫ y dt by the model's own formula for a step."""

    over_step: Callable[..., State]

    def start(self, t0: Array, y0: State) -> State:
        return jax.tree.map(jnp.zeros_like, y0)

    def update(self, carried: State, step: Step) -> State:
        more = self.over_step(step.h, step.y0, step.y1, step.areas)
        return combine((1, carried), (1, more))
