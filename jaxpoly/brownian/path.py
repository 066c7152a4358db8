"""A Brownian path for diffrax that is quick, consistent and differentiable."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .. import _checks
from .cells import Cells

_AREAS = {
    diffrax.BrownianIncrement: ("W",),
    diffrax.SpaceTimeLevyArea: ("W", "H"),
    diffrax.SpaceTimeTimeLevyArea: ("W", "H", "K"),
}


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
        levy_area: `diffrax.BrownianIncrement`, `diffrax.SpaceTimeLevyArea` or
            `diffrax.SpaceTimeTimeLevyArea`.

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
            names = ", ".join(f"diffrax.{kind.__name__}" for kind in _AREAS)
            raise ValueError(f"levy_area must be one of {names}, got {levy_area!r}")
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
        self._cells = structure.unflatten(
            Cells(
                jax.random.fold_in(key, i), self.steps, leaf, "K" in _AREAS[levy_area]
            )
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
        to an earlier one it describes the reversed path: (−W, H, −K).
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
    W, H, K = cells.areas(lo, hi)
    even = jnp.sqrt(h)
    odd = jnp.where(forward, even, -even)
    return {"dt": dt, "W": odd * W, "H": even * H, "K": None if K is None else odd * K}
