"""Diagnostics: the one report of all that makes a solve doubtful.

Some faults make a method wrong in silence. To find them, a few paths each give their
state at one step, as a probe, and the fields are examined there. That costs little
beside the solve, and a fault that only rare paths meet may go unseen.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from .. import _checks
from .._compiler import at_probes, debugging, is_smooth
from ..solvers.fields import Fields, State
from .scheme import Scheme
from .stability import Verdict, judge
from .step import Dynamics

_HALVINGS = 10
# Over those halvings, a second difference falls 1,000 times at a kink, 32 times at a
# square root, and not at all at a jump.
_AT_ROOT, _AT_JUMP = 1 / 128, 1 / 4
_NEGLIGIBLE = 1e-3  # a share of the diffusion

_ON_ROOTS = (
    'use a model such as jaxpoly.CIR or jaxpoly.Heston, or else method="euler" with '
    "sqrt(maximum(y, 0)) and many steps"
)
_ROUNDED = (
    "Each step's drift moves the state so little that rounding to float32 can build up "
    'to more than 0.1% of it: take fewer steps, or use dtype="float64", after '
    'jax.config.update("jax_enable_x64", True).'
)
_REMEDIES = (
    "More steps cure an overflow, and jaxpoly.Exit stops a path at a barrier. If the "
    f"diffusion has a square root, {_ON_ROOTS}."
)


class Probes(NamedTuple):
    """For each probed path: a step's start since t0, its length, the carry after it."""

    t: Float[Array, " probes"]
    h: Float[Array, " probes"]
    carry: PyTree


class Report(NamedTuple):
    """What is doubtful about some paths. It is a pytree of counts, so it suits `jit`.

    Attributes:
        failed: The paths that overflowed, left the fields' domain, or gave a NaN.
        bad_rates: Of those, the ones that met a negative or infinite rate of jumps.
        overruns: Those with more jumps in half a step than could be taken.
        rounded: The paths of a long run that float32's rounding may have spoilt.
        unreliable: Those, and how often the probes met any of the next three faults.
        jumps: Those near a jump of the diffusion in the state.
        roots: Those near a point where the diffusion's slope is infinite.
        unstable: Those where the method makes a mode grow that should not.
        pumped: Of those, the ones where it does so slowly, to an oscillation.
        stiff: Of those too, the ones that `Stabilised` would cure.
        excess: The factor by which the steps are too few for stability.

    A new count needs a field here, and a sentence below. It is zero unless it is set by
    `_replace`, and is summed over blocks, parts and levels.
    """

    failed: Int[Array, ""]
    bad_rates: Int[Array, ""]
    overruns: Int[Array, ""]
    rounded: Int[Array, ""]
    unreliable: Int[Array, ""]
    jumps: Int[Array, ""]
    roots: Int[Array, ""]
    unstable: Int[Array, ""]
    pumped: Int[Array, ""]
    stiff: Int[Array, ""]
    excess: Int[Array, ""]

    def counting(self, failed: Bool[Array, " paths"]) -> "Report":
        return self._replace(failed=failed.sum())

    def pooled(self) -> "Report":
        """The one report of all those along the leading axis."""
        totals = Report(*(x.sum() for x in self))
        return totals._replace(excess=self.excess.max())

    def refuse_failures(self, paths: int) -> None:
        """Raise if paths are known to have failed: dropping them would bias a mean."""
        if count := _checks.concrete(self.failed):
            if self.rounded:
                raise ValueError(_ROUNDED)
            message = self._on_jumps(paths) or (
                f"{count} of {paths} paths overflowed, left the domain of the drift or "
                "diffusion, or gave a non-finite payoff or tracked value; an average "
                "without them would be biased. `simulate` with the same arguments "
                "shows where, and a tracked value must be finite at every saved time. "
                + _REMEDIES
            )
            raise ValueError(message)

    def _on_jumps(self, paths: int) -> str | None:
        """Why paths failed, if it was for their jumps."""
        if count := _checks.concrete(self.bad_rates):
            return (
                f"JumpDiffusion's rate was negative or not finite on {count} of "
                f"{paths} paths. If the state can leave the range where it makes "
                "sense, write it with jnp.maximum(rate, 0)."
            )
        if count := _checks.concrete(self.overruns):
            return (
                f"{count} of {paths} paths had more jumps in half a step than "
                "JumpDiffusion's max_jumps, so some were lost: take more steps, or "
                "raise max_jumps."
            )
        return None

    def sentences(self, paths: int, steps: int) -> Iterator[str]:
        """What to warn of, unless the counts are traced."""
        if _checks.is_traced(self):
            return
        if self.failed:
            which = "The path" if paths == 1 else f"{self.failed} of {paths} paths"
            yield self._on_jumps(paths) or (
                f"{which} overflowed or left the domain of the drift or diffusion, or "
                "of a tracker. Such paths are kept as they are, most as NaN. "
                + _REMEDIES
            )
        if not self.unreliable:
            return
        if self.rounded:
            yield _ROUNDED
        if self.jumps:
            yield (
                "The diffusion jumps in the state, where the paths go. Converting "
                "between Itô and Stratonovich form misses a jump, so this method is "
                'wrong at any number of steps: use method="euler" for an Itô '
                'equation, and method="linear" for a Stratonovich one.'
            )
        if self.roots:
            yield (
                "The paths reach a point where the diffusion's slope is infinite, as a "
                "square root's is at zero. Whatever guards the root, this method may "
                f"be biased or explode there: {_ON_ROOTS}."
            )
        if self.unstable:
            yield self._on_instability(steps * int(self.excess))

    def _on_instability(self, enough: int) -> str:
        opening = "The steps are too long for the drift, so"
        advice = f"use steps={enough} or more"
        if self.pumped == self.unstable:
            return (
                f"{opening} this method makes an oscillation grow as the equation does "
                f'not, and the paths have the wrong law: {advice}. method="log_ode" '
                "and jaxpoly.Splitting(stages=4) need only about twelve to a period."
            )
        if self.stiff == self.unstable:
            advice += ', or else method="stabilised", which is made for such a drift'
        return f"{opening} the paths are unstable or have the wrong law: {advice}."


NOTHING_TO_REPORT = Report._make(np.zeros(len(Report._fields), np.int32))


def probe_count(scheme: Scheme, paths: int) -> int:
    """How many of a block's paths to probe. A model vouches for its own formulas."""
    fewest = min(64, math.ceil(1024 / scheme.numbers))  # a large state has short blocks
    return 0 if scheme.closed or debugging() else min(max(paths // 16, fewest), 256)


def probe_times(count: int, length: Array | int) -> Int[Array, " probes"]:
    """For each probe, the pass of a loop of that length at which it is taken."""
    shares = jnp.arange(count, dtype=jnp.float32) / max(count, 1)
    return (shares * jnp.asarray(length, jnp.float32)).astype(jnp.int32)


def probe(due: Bool[Array, " probes"], state: PyTree, probed: PyTree) -> PyTree:
    """The states probed so far, with those that are now `due` taken from `state`.

    Probe i watches path i. Both pytrees have the paths along their last axis.
    """
    if not len(due):
        return None
    state = jax.tree.map(lambda y: lax.stop_gradient(y[..., : len(due)]), state)
    if probed is None:
        return state
    return jax.tree.map(lambda *y: jax.vmap(jnp.where, -1, -1)(due, *y), state, probed)


def examine(
    dynamics: Dynamics, own: list, probes: Probes | None, span: Array
) -> Report:
    """The faults at some probes, given their paths' own parameters."""
    report = jax.tree.map(jnp.asarray, NOTHING_TO_REPORT)
    if probes is None:
        return report
    scheme, probes, span = dynamics.scheme, *lax.stop_gradient((probes, span))
    own = [x[: len(probes.t)] for x in own]
    points = probes.t + probes.h / 2, probes.h, probes.carry.y, own

    def roughness(elapsed: Array, h: Array, y: State, own: list) -> tuple[Array, Array]:
        path = dynamics.of_path(own)
        written, t = lax.stop_gradient((path.scheme.fields, path.t0 + elapsed))
        converts, fields = written.calculus != scheme.calculus, written.factored(t, y)
        if not converts or is_smooth(lambda y: fields.noise(t, y, fields.ones(y)), y):
            return jnp.array(False), jnp.array(False)
        # A jump matters however short the steps, and a root only within a step.
        reaches = jnp.sqrt(jnp.stack([jnp.maximum(h, span / 16), 2 * h]))
        wide, near = jax.vmap(lambda x: _roughness(fields, t, y, x))(reaches)
        return wide > _AT_JUMP, (near > _AT_ROOT) & (near <= _AT_JUMP)

    def stability(elapsed: Array, h: Array, y: State, own: list) -> Verdict | None:
        path = dynamics.of_path(own)
        return judge(*lax.stop_gradient((path.scheme, path.t0 + elapsed)), h, y, span)

    jumps, roots = jax.vmap(roughness)(*points)
    counts = {"jumps": jumps.sum(), "roots": roots.sum()}
    # Eigenvalues are costly for a large state, so it has them found at fewer probes.
    some = np.s_[:: math.ceil(len(probes.t) / max(1024 // scheme.numbers**2, 16))]
    if verdicts := jax.vmap(stability)(*jax.tree.map(lambda x: x[some], points)):
        diverges, pumps, damped, excess, _ = verdicts.overall()
        unstable = diverges | pumps
        sums = jnp.stack([unstable, pumps, unstable & damped]).sum(axis=1)
        counts |= zip(("unstable", "pumped", "stiff"), sums, strict=True)
        counts["excess"] = jnp.ceil(excess - 1e-3)
    counts["unreliable"] = (jumps | roots).sum() + counts.get("unstable", 0)
    return report._replace(**{k: x.astype(jnp.int32) for k, x in counts.items()})


def _flat(function: Callable[[State], State], y: State) -> tuple[Callable, Array]:
    x, unflatten = ravel_pytree(y)
    return lambda x: ravel_pytree(function(unflatten(x)))[0], x


def _arbitrary(x: Array) -> Array:
    """A direction of about unit size, in which nothing is likely to cancel."""
    draws = np.random.default_rng(0).uniform(0.7, 1.3, x.shape)
    return jnp.asarray(draws / np.sqrt(x.size), x.dtype)


def _roughness(fields: Fields, t: Array, y: State, reach: Array) -> Array:
    """How much of the diffusion's second difference survives zooming in on it.

    The search is along the line on which a noise of size `reach` moves the state.
    """
    w = jax.tree.map(_arbitrary, fields.ones(y))
    noise, x = _flat(lambda y: fields.noise(t, y, w), y)
    direction, stencil = reach * noise(x), jnp.linspace(-1, 1, 5, dtype=x.dtype)

    def zoom(carry: tuple[Array, ...], _: None) -> tuple[tuple, Array]:
        centre, radius, scale = carry
        values = at_probes(
            lambda u: noise(x + u * direction), centre + radius * stencil
        )
        scale = jnp.maximum(scale, abs(values).max(axis=0))
        bends = abs(jnp.diff(values, 2, axis=0)) / jnp.where(scale > 0, scale, 1)[None]
        bends = bends.max(axis=1)
        centre += radius * stencil[1:-1][jnp.argmax(bends)]
        return (centre, radius / 2, scale), bends.max()

    start = jnp.zeros_like(reach), jnp.ones_like(reach), jnp.zeros_like(x)
    _, bends = lax.scan(zoom, start, length=_HALVINGS + 3)
    return jnp.where(bends[-1] > _NEGLIGIBLE, bends[-1] / bends[2:7].max(), 0)
