"""Newton's method within bounds, for a handful of parameters."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from jaxtyping import Float
from scipy.optimize import lsq_linear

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
        if not (np.isfinite(here.value) and np.isfinite(here.hessian).all()):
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
        gain, x, here = there.value - here.value, target, there
        if slope > 1e-2 and gain < 1e-5:  # the expansion keeps misleading, as at a kink
            break
    return x, here, False


def _target(x: Vector, here: Quadratic, lower: Vector, upper: Vector) -> Vector:
    """The top of the expansion within the bounds, once it is made concave."""
    if not x.size:
        return x
    scale = np.sqrt(np.abs(np.diag(here.hessian)))
    scale = np.where(scale > 0, scale, 1)
    curvatures, axes = np.linalg.eigh(here.hessian / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(np.abs(curvatures), 1e-12))
    step = lsq_linear(
        roots[:, None] * axes.T,
        axes.T @ (here.gradient / scale) / roots,
        ((lower - x) * scale, (upper - x) * scale),
        method="bvls",
    )
    inside = np.clip(x + step.x / scale, lower, upper)
    return np.choose(step.active_mask.astype(int) + 1, [lower, inside, upper])
