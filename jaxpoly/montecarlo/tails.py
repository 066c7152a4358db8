"""Whether a standard error can be believed, judged from a payoff's largest values.

A run that misses rare large values underestimates both the mean and its error. As in
Pareto-smoothed importance sampling (Vehtari et al., arXiv:1507.02646), the sign of that
is a tail whose generalised Pareto shape is above 0.7. So that nothing need be sorted,
the paths are dealt into groups and the largest magnitude in each is kept, and the shape
comes from the moment estimator of Dekkers, Einmahl and de Haan (1989).

`benchmarks/error_bars.py` counts the alarms, true and false, that set the constants.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_GROUPS = 8  # in each batch
_HEAVY = 0.7
_FEWEST_PATHS = 512  # below this, the largest values are not in the tail
_FEWEST_LARGE = 16  # values above the mean, below which they give no shape or variance
# A variance that is shared among this many batches does not rest on a few values. That
# clears a rare but bounded loss, such as a default, whose tail looks heavy.
_ENOUGH_BATCHES = 10

_SENTENCES = (
    "{} has a heavy tail, or mostly comes from a handful of paths. Rarer and larger "
    "values have probably been missed, and then the estimate is off by far more than "
    "its error bar. Take more paths, price a call from its put, or use importance "
    "sampling, for which the manual has a recipe.",
    "{} is zero on every path. If it can be anything else, 0 ± 0 says only that this "
    "is too rare for these paths: take more, or use importance sampling, for which "
    "the manual has a recipe.",
)


class Doubts(NamedTuple):
    """For each entry of a payoff: whether its tail is too heavy, or was not reached."""

    heavy: Any
    unreached: Any


def largest_by_group(values: Float[Array, "rows *shape"]) -> Float[Array, "8 *shape"]:
    """The largest magnitude in each group of rows, or 0 if the group is empty."""
    length, others = -(-len(values) // _GROUPS), values.ndim - 1
    padding = [(0, length * _GROUPS - len(values)), *[(0, 0)] * others]
    window, zero = (length, *[1] * others), np.zeros((), values.dtype)
    # On the CPU a plain reduction copies its operand. A GPU runs windows serially.
    return lax.platform_dependent(
        abs(values),
        cpu=lambda x: lax.reduce_window(x, zero, lax.max, window, window, padding),
        default=lambda x: jnp.pad(x, padding).reshape(-1, length, *x.shape[1:]).max(1),
    )


def doubts(mean: Any, squares: Any, largest: Any, saved: Any, paths: int) -> Doubts:
    """From each batch's sum of squared deviations, and its groups' largest values.

    `saved` holds the saved times since t0. NumPy's arrays are judged by NumPy, so that
    a plain call compiles nothing for this.
    """
    xp: Any = np if isinstance(largest, np.ndarray) else jnp
    largest = largest.reshape(_GROUPS * largest.shape[1], *mean.shape)

    def count(chosen: Any) -> Any:
        return chosen.sum(axis=0, dtype=largest.dtype)

    def average(x: Any, chosen: Any) -> Any:
        return xp.where(chosen, x, 0).sum(axis=0) / xp.maximum(count(chosen), 1)

    # At t0 a payoff is the same on every path, so one entry may be zero by right.
    unreached = ~largest.any(axis=0)
    unreached &= (saved[0] > 0) | unreached.all()
    shares = squares / xp.where(squares.any(axis=0), squares.max(axis=0), 1)[None]
    lopsided = shares.sum(axis=0) ** 2 < _ENOUGH_BATCHES * (shares**2).sum(axis=0)
    if xp is np and not lopsided.any():
        return Doubts(lopsided, unreached)

    excess, eps = largest - abs(mean)[None], float(xp.finfo(largest.dtype).eps)
    above = excess > 64 * eps * largest
    logs = xp.log(xp.where(above, excess, 1))
    logs -= average(logs, above)[None]  # so the threshold is their geometric mean
    tail = above & (logs > 0)
    hill, square = average(logs, tail), average(logs**2, tail)
    # This is 0 for a Pareto tail. From few values it can be far too negative.
    correction = 1 - square / xp.maximum(square - hill**2, eps) / 2
    shape = hill + xp.maximum(correction, -0.4)
    is_heavy = shape > _HEAVY + 0.5 / xp.sqrt(xp.maximum(count(tail), 1))
    few = above.any(axis=0) & (count(above) < min(_FEWEST_LARGE, paths / 64))
    return Doubts(lopsided & (few | (is_heavy & (paths >= _FEWEST_PATHS))), unreached)


def sentences(found: list[Doubts]) -> Iterator[str]:
    """What to warn of, for all the arrays in a payoff."""
    for sentence, *arrays in zip(_SENTENCES, *found, strict=True):
        flags = np.concatenate([np.ravel(x) for x in arrays])
        if flags.any():
            some = f"In {flags.sum()} of its {flags.size} entries, the payoff"
            yield sentence.format(some if flags.size > 1 else "The payoff")
