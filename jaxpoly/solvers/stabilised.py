"""SK-ROCK: an explicit method for stiff drifts, whose stages follow Chebyshev's.

With s stages, a step multiplies a mode of eigenvalue λ by T_s(ω₀ + ω₁ hλ) / T_s(ω₀).
That stays below 1 on a stretch of the negative axis that grows as s², while the cost
grows as s. Here ω₀ = cosh θ, so that T_i(ω₀) = cosh iθ, and the coefficients are
written in θ: float32 cannot tell ω₀ from 1 when there are many stages.
"""

import math
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .. import _checks
from .._trees import combine
from ..brownian.areas import Areas
from .base import AbstractSolver
from .fields import Fields, State
from .spectrum import linearised, spectral_radius

_DAMPING = 0.05  # η in ω₀ = 1 + η/s². The fastest modes then shrink by about η a step.
_REACH = 2 - 4 / 3 * _DAMPING  # s stages are stable up to h |λ| = this times s²
_SAFETY = (
    1.2  # on the estimated spectral radius, as in the RKC code of Sommeijer et al.
)
_MOST_STAGES = 256  # that a step chooses: reverse mode needs a bound

_NO_DERIVATIVE = (
    "Stabilised finds its number of stages from the drift's derivative, and JAX cannot "
    "take that in reverse mode here. Give it Stabilised(stages=s), which is stable for "
    "a step times the drift's fastest rate of decay up to 1.9 s²."
)


class Stabilised(AbstractSolver):
    """SK-ROCK (Abdulle, Almuslimani and Vilmart, 2018), for a drift that damps fast.

    It is explicit, and with s stages it is stable where Euler's method would need
    about s² steps. It is for damping, as in a heat equation or fast reactions, and
    not for oscillation. Modes that decay within a step get too little variance. For
    any noise, its weak order is 1 and its strong order 0.5, or 1 if it is additive.

    Attributes:
        stages: How often a step evaluates the drift; s are stable for h |λ| up to
            1.93 s². By default each step of each path takes as many as the drift needs
            there, up to 256. Finding that costs twelve derivatives of the drift.

    >>> sde = jp.SDE(lambda t, y, _: 1e4 * (1 - y), lambda t, y, _: 0, calculus="ito")
    >>> sizes = {"key": jax.random.key(0), "paths": 1, "steps": 200}
    >>> round(jp.simulate(sde, 0, 1, method="stabilised", **sizes).ys.item(), 4)
    1.0
    """

    stages: int | None = eqx.field(default=None, static=True)

    calculus: ClassVar[str] = "ito"
    needs_commuting: ClassVar[bool] = False
    _passes_roots: ClassVar[bool] = True
    # A cubic through the slopes at a step's ends would overshoot h |λ| times.
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def __check_init__(self) -> None:
        if self.stages is not None:
            _checks.count("stages", self.stages)

    def strong_order(self, terms: Any) -> float:
        return 0.5

    def advance(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> tuple[State, None]:
        s = _stages(fields, t, h, y) if self.stages is None else self.stages
        s = jnp.asarray(s, h.dtype)
        theta = 2 * jnp.arcsinh(math.sqrt(_DAMPING / 2) / s)
        sinh, reach = jnp.sinh(theta), s * jnp.tanh(s * theta)
        omega_0, omega_1 = jnp.cosh(theta), sinh / reach

        # The noise enters at the first stage alone, and the others damp it.
        Q = fields.noise(t, y, areas.W)
        slope = fields.drift(t, combine((s * omega_1 / 2, Q), (1, y)))
        change = combine((omega_1 / omega_0 * h, slope), (s * omega_1 / omega_0, Q))

        def stage(carry: tuple[Array, State, State]) -> tuple[Array, State, State]:
            """From K_i and K_i − K_(i−1), the next two. Differences round less."""
            i, K, change = carry
            tanh = jnp.tanh(i * theta)
            # T_(i−1) and T_(i+1), as multiples of T_i.
            before, after = omega_0 - sinh * tanh, omega_0 + sinh * tanh
            slope = fields.drift(t + i * tanh / reach * h, K)
            change = combine((2 * omega_1 / after * h, slope), (before / after, change))
            return i + 1, combine((1, change), (1, K)), change

        first = jnp.ones_like(h), combine((1, change), (1, y)), change
        if self.stages is not None:
            last = lax.fori_loop(1, self.stages, lambda _, x: stage(x), first)
        else:
            last = eqxi.while_loop(
                lambda x: x[0] < s, stage, first, max_steps=_MOST_STAGES, kind="bounded"
            )
        return last[1], None


def _stages(fields: Fields, t: Array, h: Array, y: State) -> Float[Array, ""]:
    """The fewest that are stable at y. A path that has already failed takes one."""
    t, h, y = lax.stop_gradient((t, h, y))
    if (operator := linearised(lambda y: fields.drift(t + h / 2, y), y)) is None:
        raise TypeError(_NO_DERIVATIVE)
    radius = lax.stop_gradient(spectral_radius(operator, ravel_pytree(y)[0]))
    needed = jnp.ceil(jnp.sqrt(_SAFETY / _REACH * h * radius.astype(h.dtype)))
    return jnp.clip(jnp.where(jnp.isfinite(needed), needed, 1), 1, _MOST_STAGES)
