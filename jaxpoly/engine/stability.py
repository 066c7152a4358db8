"""Linear stability: whether the method in use makes modes grow that should not.

At a probe the drift's Jacobian has eigenvalues λ. Over a step the equation multiplies
such a mode by exp(hλ), and the method by its stability function R(hλ). Two faults are
told apart.

- **Divergence.** hλ lies outside the method's region of stability, so that the mode
  explodes. One probe is evidence enough.
- **Pumping.** The method adds a little energy to an oscillation at each step, as
  Euler's and Heun's do at any step size. That builds up until the mode's own damping
  or the end of the solve stops it. A nonlinear equation passes through states with no
  damping but does not stay in them, so for it most probes must show this.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .._compiler import at_probes, reads
from ..solvers.amplification import Amplification, silent
from ..solvers.fields import State
from ..solvers.spectrum import eigenvalues, linearised
from .scheme import Scheme

# All of these are logarithms of a factor on a mode's amplitude.
_ASTRAY = math.log(2)  # in one step, for a mode that oscillates or truly grows
_BUILT_UP = 0.2  # over many steps, which adds a quarter to an oscillation's variance
_ADVISED = 0.02  # likewise, at the number of steps that a warning advises

_MOST_EXCESS = 2**30  # so that it fits an int32
# Where a path has already exploded, a nonlinear drift's stiffness says nothing of the
# equation. So the advice is at most this multiple of that for the mildest probe.
_SPREAD = 16
# SK-ROCK's region of stability holds the parabola (Im z)² ≤ this × |Re z|, as far as
# the stages that `Stabilised` chooses will reach.
_PARABOLA, _STIFFEST = 0.02, 1e5


class Verdict(NamedTuple):
    """What was found at a probe.

    Attributes:
        diverges, pumps: Whether it shows each fault.
        damped: Whether `Stabilised` would show neither.
        excess: The factor by which the steps are too few, if it shows one.
        linear: Whether the drift's Jacobian is the same at every state.
    """

    diverges: Bool[Array, "*probes"]
    pumps: Bool[Array, "*probes"]
    damped: Bool[Array, "*probes"]
    excess: Float[Array, "*probes"]
    linear: Bool[Array, "*probes"]

    def overall(self) -> "Verdict":
        """That of many probes, in the light of each other. It has one `excess`."""
        pumps = self.pumps & (self.linear | (2 * self.pumps.sum() > self.pumps.size))
        unstable = self.diverges | pumps
        mildest = jnp.where(unstable, self.excess, jnp.inf).min()
        limit = jnp.where(self.linear, jnp.inf, _SPREAD * mildest)
        excess = jnp.where(unstable, jnp.minimum(self.excess, limit), 0).max()
        return self._replace(pumps=pumps, excess=jnp.minimum(excess, _MOST_EXCESS))


def judge(scheme: Scheme, t: Array, h: Array, y: State, span: Array) -> Verdict | None:
    """At the middle of a step of length h, in a solve of length `span`.

    A drift with no derivative, which Euler's method allows, is not judged.
    """
    fields, x = scheme.fields.factored(t, y).to(scheme.calculus), ravel_pytree(y)[0]

    def jacobian(y: State) -> Any:
        return linearised(lambda y: fields.drift(t, y), y)

    if scheme.amplification is None or (operator := jacobian(y)) is None:
        return None
    rates = eigenvalues(operator, x)
    diverges, pumps, excess = _faults(scheme.amplification, t, h, rates, span)
    true, turn = h * rates.real, h * rates.imag
    if not scheme.amplification.exact:  # so its step on the equation must bear that out
        areas = silent(scheme.areas(h), h)
        if step := linearised(lambda y: scheme.advance(t - h / 2, h, y, areas), y):
            growth, slowest = jnp.log(abs(eigenvalues(step, x)).max()), true.max()
            leak = jnp.maximum(abs(slowest), h / span)
            diverges &= growth > _gradual(h, span) / 2
            pumps &= growth - slowest > _BUILT_UP / 2 * leak

    # A mode outside the parabola may turn so slowly that it is not pumped.
    width = jnp.maximum(_PARABOLA * abs(true), 2 * _BUILT_UP * h / span)
    damped = (turn**2 <= width) & (true > -_STIFFEST) & (true < 1)
    linear = not reads(lambda y: jacobian(y)(x), y)[0]
    return Verdict(diverges, pumps, damped.all(), excess, jnp.array(linear))


def _gradual(h: Array, span: Array) -> Array:
    """The most that a step may add to a decaying mode: 1%, or less if it builds up."""
    return jnp.minimum(0.01, _BUILT_UP * h / span)


def _faults(
    amplification: Amplification, t: Array, h: Array, rates: Array, span: Array
) -> tuple[Array, Array, Array]:
    """Whether any mode diverges, or is pumped, and the excess that cures them all."""
    true, turn = h * rates.real, h * abs(rates.imag)
    oscillates, steps = turn > abs(true), jnp.full_like(true, h)
    trials = [(steps, rates)]
    if len(rates) > 1:
        # Pumping is the growth of the same oscillation with no damping: at this step,
        # and at a quarter and an eighth of a radian a step, which show its power law.
        frequency = jnp.where(oscillates, abs(rates.imag), 1 / span)
        undamped = lax.complex(jnp.zeros_like(frequency), frequency)
        trials += [(x, undamped) for x in (steps, 0.25 / frequency, 0.125 / frequency)]
    tried = at_probes(
        lambda x: amplification(t, *x),
        tuple(map(jnp.concatenate, zip(*trials, strict=True))),
    )
    growth, *pumping = jnp.split(tried, len(trials))

    rounding = 4 * jnp.finfo(h.dtype).eps
    slack = jnp.where(oscillates | (true > 0), _ASTRAY, _gradual(h, span) + rounding)
    diverges = ~(growth <= jnp.maximum(true, 0) + slack)
    diverges |= jnp.maximum(growth, 0) < true - _ASTRAY  # or it misses true growth
    # At h |λ| ≤ 1 every explicit method is stable on a mode that does not oscillate.
    excess = jnp.maximum(jnp.hypot(true, turn), 2)
    if not pumping:
        return diverges.any(), jnp.array(False), excess.max()

    # A mode keeps what it gains for 1 / `leak` steps.
    leak = jnp.maximum(abs(true), h / span)
    pumped, quarter, eighth = pumping
    pumps = oscillates & (pumped - rounding > jnp.maximum(_BUILT_UP * leak, true))
    quarter, eighth = jnp.maximum(quarter, rounding), jnp.maximum(eighth, rounding)
    order = jnp.maximum(jnp.log2(quarter / eighth) - 1, 1)
    # The radians a step at which it would be pumped by `_ADVISED`, up to half of one.
    radians = (_ADVISED * leak / turn / (4 * quarter)) ** (1 / order) / 4
    slow = jnp.where(oscillates, turn / jnp.minimum(radians, 0.5), 0)
    return diverges.any(), pumps.any(), jnp.maximum(excess, slow).max()
