"""A Brownian path for diffrax that is quick, consistent and differentiable.

It is made of unit cells. Each holds a parabola, or a cubic when K is wanted, drawn once
from the stream and kept. A span is a piece of its first cell, a run of whole cells and
a piece of its last. Runs come from running totals, so a query takes constant time.
Subtracting totals over n cells costs a factor of up to n^2.5 in accuracy, so the totals
restart every `radix`, `radix`², … cells, and a run reads the shortest kind it fits in.
The area A between noises is that of the same piecewise cubic, and joins likewise.
"""

import functools
import math
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .. import _checks
from .areas import contribution
from .stream import normal_pair, seeds

Span = tuple[Array, Array, Array | None, Array | None]  # W, H, K and A


class SpaceSpaceLevyArea(diffrax.AbstractSpaceTimeTimeLevyArea):
    """As `diffrax.SpaceTimeTimeLevyArea`, with the Lévy area between noises too.

    Give it to `BrownianPath` as `levy_area`, and `LogODE(noise="general")` has strong
    order 1 on noise that does not commute.

    Attributes:
        A: ½ ∫ (Wⁱ dWʲ − Wʲ dWⁱ), of shape (*shape, *shape). It is exact for the path's
            cubics. Beside Brownian motion's, it lacks a variance of h²/20 for each
            cell of length h that it spans.
    """

    dt: Any
    W: Any
    H: Any
    K: Any
    A: Any


_AREAS = {
    diffrax.BrownianIncrement: "W",
    diffrax.SpaceTimeLevyArea: "WH",
    diffrax.SpaceTimeTimeLevyArea: "WHK",
    SpaceSpaceLevyArea: "WHKA",
}


def _wedge(v: Array, w: Array) -> Array:
    """v_i w_j − w_i v_j."""
    return (jnp.outer(v, w) - jnp.outer(w, v)).reshape(v.shape * 2)


def _add(*parts: Span) -> Span:
    """Consecutive parts' contributions together. For A that is Chen's relation."""

    def pair(first: Span, second: Span) -> Span:
        W, H, K, A = jax.tree.map(jnp.add, first, second)
        return W, H, K, None if A is None else A + _wedge(first[0], second[0]) / 2

    return functools.reduce(pair, parts)


def _placed(width: Array, offset: Array, part: Span) -> Span:
    return *contribution(width, offset, *part[:3]), part[3]


def _with_area(cubic: tuple, wanted: bool) -> Span:
    """A cubic's W, H and K, and its A if that is `wanted`."""
    W, H, K = cubic
    return W, H, K, _wedge(H, W - 12 * K) if wanted else None


def _restrict(lo: Array, hi: Array, W: Array, H: Array, K: Array | None) -> tuple:
    """The areas of a unit cell's polynomial over [lo, hi]."""
    width, v = hi - lo, (lo + hi - 1) / 2
    # About the middle of the cell the slope is W − 12 H v + 720 K (v²/2 − 1/24).
    if K is None:
        return width * (W - 12 * v * H), width**2 * H, None
    mean_slope = W - 12 * v * H + 30 * (12 * v**2 + width**2 - 1) * K
    return width * mean_slope, width**2 * (H - 60 * v * K), width**3 * K


class Cells(eqx.Module):
    """`count` cells of length 1, each holding an array of the given shape."""

    draws: tuple  # W, H and K, each (count, *shape)
    totals: Span  # each (count, levels, *shape), in the frame of a whole block
    blocks: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, key: PRNGKeyArray, count: int, like: jax.ShapeDtypeStruct, names: str
    ) -> None:
        radix = 16 if like.dtype == np.float32 else 256
        levels = max(1, math.ceil(math.log(count, radix)))
        self.blocks = (*(radix**level for level in range(1, levels)), count)
        seed = seeds(key, like.shape)
        self.draws, self.totals = _tables(seed, self.blocks, like.dtype, names)

    def areas(self, lo: Float[Array, ""], hi: Float[Array, ""]) -> Span:
        """The areas over [lo, hi], for 0 ≤ lo ≤ hi ≤ count."""
        dtype, count = lo.dtype, self.blocks[-1]
        length = jnp.where(hi - lo > jnp.finfo(dtype).eps, hi - lo, 1)

        def place(start: Array, width: Array, part: Span) -> Span:
            offset = (start - lo + width / 2) / length - 0.5
            return _placed(width / length, offset, part)

        def piece(cell: Array, start: Array, end: Array) -> Span:
            whole = jax.tree.map(lambda draws: draws[cell], self.draws)
            origin = cell.astype(dtype)
            part = _restrict(start - origin, end - origin, *whole)
            part = _with_area(part, self.totals[3] is not None)
            return place(start, end - start, part)

        first = jnp.minimum(lo.astype(jnp.int32), count - 1)
        last = jnp.clip(jnp.ceil(hi).astype(jnp.int32) - 1, first, count - 1)
        several = last > first
        opening = piece(first, lo, jnp.where(several, (first + 1).astype(dtype), hi))
        closing = piece(last, jnp.where(several, last.astype(dtype), hi), hi)

        # The run is empty for a short span. Skipping it by `lax.cond` would be slower:
        # under `vmap`, XLA then transposes the whole table at every query.
        blocks = jnp.array(self.blocks, jnp.int32)
        level = jnp.sum(blocks < last - first - 1)
        size = blocks[level]
        start = first - first % size
        turn = jnp.maximum(jnp.minimum(start + size, last) - 1, first)
        before, head, tail = (
            jax.tree.map(lambda totals, cell=cell: totals[cell, level], self.totals)
            for cell in (first, turn, last - 1)
        )
        head = _add(jax.tree.map(jnp.negative, before), head)
        tail = jax.tree.map(lambda x: jnp.where(turn < last - 1, x, 0), tail)
        start, size = start.astype(dtype), size.astype(dtype)
        run = place(start, size, head), place(start + size, size, tail)
        return _add(opening, *run, closing)


def _draw(seed: Array, cell: Array, dtype: np.dtype, with_K: bool) -> tuple:
    W, H = normal_pair(seed, cell, 0, dtype)
    K = normal_pair(seed, cell, 1, dtype)[0] / math.sqrt(720) if with_K else None
    return W, H / math.sqrt(12), K


@eqx.filter_jit
def _tables(
    seed: Array, blocks: tuple[int, ...], dtype: np.dtype, names: str
) -> tuple[tuple, Span]:
    """Each cell's areas, and the running totals."""

    def add_cell(totals: Span, drawn: tuple) -> tuple[Span, Span]:
        cell, areas = drawn[0], _with_area(drawn[1], "A" in names)

        def add_at_level(total: Span, size: Array) -> Span:
            position, width = (cell % size).astype(dtype), 1 / size.astype(dtype)
            kept = jax.tree.map(lambda x: jnp.where(position > 0, x, 0), total)
            return _add(kept, _placed(width, (position + 0.5) * width - 0.5, areas))

        totals = jax.vmap(add_at_level)(totals, jnp.array(blocks, jnp.int32))
        return totals, totals

    cells = jnp.arange(blocks[-1], dtype=jnp.int32)
    draws = jax.vmap(lambda cell: _draw(seed, cell, dtype, "K" in names))(cells)
    one = _with_area(jax.tree.map(lambda x: x[0], draws), "A" in names)
    start = jax.tree.map(lambda x: jnp.zeros((len(blocks), *x.shape), dtype), one)
    return draws, lax.scan(add_cell, start, (cells, draws))[1]


def _is_cells(node: Any) -> bool:
    return isinstance(node, Cells)


def _check_resolution(t0: Any, t1: Any) -> None:
    """diffrax would round the ends of a short, distant interval into each other."""
    dtype = _checks.float_dtype(None, t0, t1)
    if _checks.is_traced((t0, t1)):
        return
    if float(t1) - float(t0) < 64 * jnp.finfo(dtype).eps * abs(float(t0)):
        raise ValueError(
            f"{dtype} cannot resolve the interval from {t0} to {t1}: count time from "
            "a nearer origin"
        )


class BrownianPath(diffrax.AbstractBrownianPath):
    """Brownian motion on a grid of `steps` equal cells, with its Lévy areas.

    A query takes constant time, reverse mode works, and adjacent queries join to the
    query over both. Between grid points the law of W, H and K is exact. Inside a
    cell of length h the path is the cell's parabola, which leaves out a variance of
    h/15 on average (with K, its cubic, and 3h/70). So give it at least as many
    cells as the solver takes steps, and many more for adaptive steps.

    Args:
        t0: The start of the path.
        t1: Its end. A query beyond either end, by more than float32 rounding, is an
            error.
        steps: The number of cells. Memory grows in step with it.
        shape: A tuple of ints, or a pytree of `jax.ShapeDtypeStruct`.
        key: A JAX random key.
        levy_area: diffrax's `BrownianIncrement`, `SpaceTimeLevyArea` or
            `SpaceTimeTimeLevyArea`; or `SpaceSpaceLevyArea`, for one array of noises.

    >>> path = jp.BrownianPath(0.0, 1.0, 100, (2,), jax.random.key(0))
    >>> path.evaluate(0.25, 0.5, use_levy=True).H.shape
    (2,)
    """

    t0: Any
    t1: Any
    steps: int = eqx.field(static=True)
    levy_area: type = eqx.field(static=True)
    _cells: PyTree[Cells]

    def __init__(
        self,
        t0: ArrayLike,
        t1: ArrayLike,
        steps: int,
        shape: tuple[int, ...] | PyTree[jax.ShapeDtypeStruct],
        key: PRNGKeyArray,
        levy_area: type = diffrax.SpaceTimeLevyArea,
    ) -> None:
        _checks.interval(t0, t1)
        _checks.key(key)
        if levy_area not in _AREAS:
            raise ValueError(
                "levy_area must be one of diffrax.BrownianIncrement, "
                "diffrax.SpaceTimeLevyArea, diffrax.SpaceTimeTimeLevyArea and "
                f"jaxpoly.SpaceSpaceLevyArea, got {levy_area!r}"
            )
        self.t0, self.t1 = t0, t1
        self.steps, self.levy_area = _checks.count("steps", steps), levy_area
        _check_resolution(t0, t1)

        if isinstance(shape, tuple) and all(isinstance(n, int) for n in shape):
            shape = jax.ShapeDtypeStruct(shape, _checks.float_dtype(None))
        leaves, structure = jax.tree.flatten(shape)
        if not all(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves):
            raise TypeError(
                "shape must be a tuple of ints or a pytree of jax.ShapeDtypeStruct, "
                f"got {shape!r}"
            )
        for leaf in leaves:
            _checks.float_dtype(leaf.dtype)
        if levy_area is SpaceSpaceLevyArea and leaves != [shape]:
            raise ValueError(
                "SpaceSpaceLevyArea needs all the noises in one array, since it holds "
                f"the area of every pair: give a shape such as (3,), not {shape!r}"
            )
        self._cells = structure.unflatten(
            Cells(jax.random.fold_in(key, i), self.steps, leaf, _AREAS[levy_area])
            for i, leaf in enumerate(leaves)
        )

    def _position(self, t: Any) -> Any:
        """A time in units of cells. Python floats keep their precision this far."""
        _checks.within("a query's time", t, self.t0, self.t1)
        with jax.numpy_dtype_promotion("standard"):
            position = (t - self.t0) / (self.t1 - self.t0) * self.steps
            if _checks.concrete(position) is not None:
                return jnp.asarray(position)
            return eqx.error_if(
                position,
                _checks.outside(t, self.t0, self.t1),
                "BrownianPath was queried outside [t0, t1]: make it span the solve",
            )

    def evaluate(
        self,
        t0: Any,
        t1: Any = None,
        left: bool = True,
        use_levy: bool = False,
    ) -> Any:
        """The increment from `t0` to `t1`, with its areas if `use_levy`.

        With one time, the query runs from the start of the path. From a later time
        to an earlier one it describes the reversed path: (−W, H, −K, −A).
        """
        if t1 is None:
            t0, t1 = self.t0, t0
        span = self._position(t0), self._position(t1)
        with jax.numpy_dtype_promotion("standard"):
            times = jnp.asarray(t1 - t0), jnp.asarray((self.t1 - self.t0) / self.steps)
        cells, structure = jax.tree.flatten(self._cells, is_leaf=_is_cells)
        results = [_query(leaf, *span, *times) for leaf in cells]
        fields = {
            name: structure.unflatten(result[name] for result in results)
            for name in ("dt", *_AREAS[self.levy_area])
        }
        return self.levy_area(**fields) if use_levy else fields["W"]


@jax.jit
def _query(cells: Cells, *times: Array) -> dict[str, Array | None]:
    start, end, dt, h = (jnp.asarray(t, cells.totals[0].dtype) for t in times)
    count, forward = cells.blocks[-1], end >= start
    lo, hi = (
        jnp.where(x < 0, 0, jnp.where(x > count, count, x))  # keeps slopes at the ends
        for x in (jnp.where(forward, start, end), jnp.where(forward, end, start))
    )
    W, H, K, A = cells.areas(lo, hi)
    even = jnp.sqrt(h)
    odd = jnp.where(forward, even, -even)
    K, A = None if K is None else odd * K, None if A is None else odd * even * A
    return {"dt": dt, "W": odd * W, "H": even * H, "K": K, "A": A}
