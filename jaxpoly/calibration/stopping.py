"""When a search may stop, and whether it has then found a minimum."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Array

WINDOW = 20  # steps over which the loss is averaged
_LENGTHS = 10.0 ** -np.arange(5)
_FEW = 12  # arrays, which are then tried one by one too


def levelled(losses: list[float], tolerance: float) -> bool:
    """Whether the loss has stopped falling, at or below where it started."""
    if len(losses) < 2 * WINDOW:
        return False
    before, now = np.reshape(losses[-2 * WINDOW :], (2, -1)).mean(axis=1)
    return before - now <= tolerance * abs(before) and now <= losses[0]


def largest(arrays: list) -> float:
    """The largest magnitude, which is NaN if any is."""
    return float(np.max([np.abs(np.asarray(x)).max(initial=0) for x in arrays]))


def sizes(free: list[Array]) -> list[float]:
    return [largest([x]) or 1 for x in free]


def lower_point(
    loss: Callable[[list], float], free: list[Array], grad: list[Array], margin: float
) -> list | None:
    """A point down the gradient that shows the search to have stopped too soon.

    An optimiser also comes to rest when its steps are too short for the loss's units.
    So try steps of every size, for one that lowers the loss by more than `margin`.
    """
    here = loss(free)
    rounding = 8 * max(float(np.finfo(x.dtype).eps) for x in free) * abs(here)
    best, lowest = None, here - max(margin, rounding)
    for step in _steps(free, [np.asarray(g, float) for g in grad], here):
        point = _moved(free, step)
        if (value := loss(point)) < lowest:
            best, lowest = point, value
    return best


def is_strict_minimum(loss: Callable[[list], float], free: list[Array]) -> bool:
    """Whether the loss rises on both sides of a point at which it has no slope."""
    here = loss(free)
    steps = ([length * size for size in sizes(free)] for length in (-0.1, 0.1))
    return all(loss(_moved(free, step)) > here for step in steps)


def _moved(free: list[Array], step: list) -> list[np.ndarray]:
    with np.errstate(over="ignore"):
        pairs = zip(map(np.asarray, free), step, strict=True)
        return [np.asarray(x + dx, x.dtype) for x, dx in pairs]


def _steps(free: list[Array], grad: list[np.ndarray], loss: float) -> Iterator[list]:
    if not 0 < largest(grad) < math.inf:
        return
    directions = [[1] * len(free), sizes(free)]
    alone = np.eye(len(free)).tolist() if 1 < len(free) <= _FEW else []
    for units in directions + alone:
        slopes = [g * unit for g, unit in zip(grad, units, strict=True)]
        norm = math.sqrt(sum(np.sum(slope**2) for slope in slopes))
        if not norm:
            continue
        reach = abs(loss) / norm  # to a loss of zero, if the slope held
        for length in (
            (reach, *_LENGTHS) if units in directions else reach * _LENGTHS[:3]
        ):
            pairs = zip(slopes, units, strict=True)
            yield [-length / norm * slope * unit for slope, unit in pairs]
