"""Newton's method within bounds, for a handful of parameters."""

import itertools
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " n"]

_MAX_STEPS = 100
_MAX_HALVINGS = 20


class Quadratic(Protocol):
    """A function's Taylor expansion at a point."""

    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> Vector: ...
    @property
    def hessian(self) -> Float[np.ndarray, "n n"]: ...


Q = TypeVar("Q", bound=Quadratic)


def maximise(
    expand: Callable[[Vector], Q], start: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Q, bool]:
    """The maximiser of a log-likelihood, its expansion there, and whether it converged.

    The slope along a Newton step is the step's squared length in standard errors, so
    the stopping rule does not depend on units. A bound that binds is met exactly.
    """
    x = np.clip(start, lower, upper)
    here = expand(x)
    for _ in range(_MAX_STEPS):
        if not np.isfinite(here.hessian).all():
            break
        target = _target(x, here, lower, upper)
        slope = here.gradient @ (target - x)
        if slope < 1e-8:
            return target, here, True
        for _ in range(_MAX_HALVINGS):
            there = expand(target)
            if there.value > here.value or (slope < 1e-4 and np.isfinite(there.value)):
                break
            target = (x + target) / 2
        else:
            break
        x, here = target, there
    return x, here, False


def _target(x: Vector, here: Quadratic, lower: Vector, upper: Vector) -> Vector:
    """The top of the expansion within the bounds, once it is made concave."""
    scale = np.sqrt(np.abs(np.diag(here.hessian)))
    curvatures, axes = np.linalg.eigh(here.hessian / np.outer(scale, scale))
    bend = axes * np.maximum(np.abs(curvatures), 1e-12) @ axes.T
    slope = here.gradient / scale

    # Try every face of the box: each parameter is on a bound, or free (NaN).
    best, most = x, 0.0
    for face in itertools.product(*np.stack([x * np.nan, lower, upper], axis=1)):
        if np.isinf(face).any():
            continue
        free = np.isnan(face)
        step = np.where(free, 0, (np.array(face) - x) * scale)
        step[free] = np.linalg.solve(bend[free][:, free], (slope - bend @ step)[free])
        point = np.where(free, x + step / scale, face)
        gain = step @ (slope - bend @ step / 2)
        if gain > most and np.all((lower <= point) & (point <= upper)):
            best, most = point, gain
    return best
