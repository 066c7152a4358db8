"""Checks on arguments. Values are checked when concrete, shapes and types always."""

import operator
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: Any) -> np.ndarray | None:
    """`value` as a NumPy array, or None while JAX is tracing it."""
    return None if is_traced(value) else np.asarray(value)


def require(
    name: str, value: Any, holds: Callable[[np.ndarray], Any], wanted: str
) -> None:
    """Raise "`name` must be `wanted`" unless `holds` for every element."""
    values = concrete(value)
    if values is None:
        return
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, got {value!r}")
    bad = ~np.asarray(holds(values))
    if bad.any():
        raise ValueError(f"{name} must be {wanted}, got {values[bad].flat[0]}")


def finite(name: str, value: Any) -> None:
    require(name, value, np.isfinite, "finite")


def non_negative(name: str, value: Any) -> None:
    require(name, value, lambda x: np.isfinite(x) & (x >= 0), "finite and at least 0")


def positive(name: str, value: Any) -> None:
    require(name, value, lambda x: np.isfinite(x) & (x > 0), "finite and above 0")


def scalar(name: str, value: Any) -> None:
    if np.shape(value) != ():
        raise ValueError(
            f"{name} must be a scalar, got shape {np.shape(value)}; "
            "use jax.vmap for a batch of values"
        )


def interval(t0: Any, t1: Any) -> None:
    """Check that [t0, t1] is a finite interval of positive length."""
    for name, value in (("t0", t0), ("t1", t1)):
        scalar(name, value)
        finite(name, value)
    start, end = concrete(t0), concrete(t1)
    if start is not None and end is not None and end <= start:
        raise ValueError(f"t1 must be later than t0, got t0={start} and t1={end}")


def count(name: str, value: Any, minimum: int = 1, maximum: float = np.inf) -> int:
    """`value` as a Python int from `minimum` to `maximum`."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be a Python int: make it static under jax.jit")
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if operator.index(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    if operator.index(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum}, got {value}")
    return operator.index(value)


def key(value: Any) -> None:
    dtype, shape = getattr(value, "dtype", None), np.shape(value)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and len(shape) == 1):
        raise TypeError(f"key must be one key like jax.random.key(0), got {value!r}")


def between(name: str, value: Any, low: float, high: float) -> None:
    """Check that `value` is finite and in [low, high]."""
    wanted = "finite" + (f" and at least {low:g}" if low > -np.inf else "")
    wanted += f" and at most {high:g}" if high < np.inf else ""
    require(name, value, lambda x: np.isfinite(x) & (x >= low) & (x <= high), wanted)


def choice(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, got {value!r}")


def float_dtype(dtype: DTypeLike | None, *inputs: Any) -> np.dtype:
    """The dtype to work in: `dtype`, else that of the inputs, else JAX's default.

    Python numbers and integer arrays among the inputs have no say.
    """
    if dtype is None:
        given = [
            jax.dtypes.canonicalize_dtype(leaf.dtype)
            for leaf in jax.tree.leaves(inputs)
            if isinstance(leaf, jax.Array | np.ndarray | np.generic)
            and jnp.issubdtype(leaf.dtype, jnp.floating)
            and not getattr(leaf, "weak_type", False)
        ]
        if not given:
            return jnp.result_type(float)
        return max(np.dtype("float32"), *given, key=lambda each: each.itemsize)
    dtype = np.dtype(dtype)
    if dtype not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {dtype}")
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(
            "dtype is float64, but JAX's 64-bit mode is off: call "
            'jax.config.update("jax_enable_x64", True) first'
        )
    return dtype


def times(name: str, value: Any, *, at_least: int = 1, repeats: bool = False) -> None:
    """Check a one-dimensional array of finite times in increasing order."""
    traced = is_traced(value)
    shape = jax.eval_shape(jnp.asarray, value).shape if traced else np.shape(value)
    if len(shape) != 1 or shape[0] < at_least:
        raise ValueError(
            f"{name} must be a one-dimensional array of {at_least} or more times, "
            f"got shape {shape}"
        )
    finite(name, value)
    ts = concrete(value)
    if ts is not None:
        (wrong,) = np.nonzero(ts[1:] < ts[:-1] if repeats else ts[1:] <= ts[:-1])
        if wrong.size:
            order = "in increasing order" if repeats else "strictly increasing"
            raise ValueError(
                f"{name} must be {order}, but {ts[wrong[0] + 1]} follows {ts[wrong[0]]}"
            )


def outside(t: Any, t0: Any, t1: Any) -> Any:
    """Whether `t` lies outside [t0, t1] by more than rounding to float32 explains."""
    slack = 2.0**-23 * (abs(t0) + abs(t1))
    return (t < t0 - slack) | (t > t1 + slack) | (t != t)


def within(name: str, t: Any, t0: Any, t1: Any) -> None:
    start, end = concrete(t0), concrete(t1)
    if start is not None and end is not None:
        require(name, t, lambda t: ~outside(t, start, end), f"in [{start}, {end}]")
