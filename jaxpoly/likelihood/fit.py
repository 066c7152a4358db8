"""Maximum likelihood for IGBM, from an observed series."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .. import _checks
from .._warnings import CalibrationWarning
from ..models.igbm import IGBM
from .diagnosis import cautions
from .estimate import Parameters, estimate
from .likelihood import Transitions
from .residuals import quantile_residuals
from .series import transitions


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`.

    Attributes:
        model: The `IGBM` of `values + shift`.
        stderr: Standard errors `.a`, `.b` and `.sigma`, from the observed information:
            0 for a fixed parameter, and infinite for one that the data leaves open.
        log_likelihood: That of `model`, given the first value.
        aic: Akaike's criterion, counting the free parameters.
        half_life: log 2 / a, in the units of `dt`; infinite with no mean reversion.
        at_boundary: Whether the likelihood is highest at a = 0, b = 0 or a = ∞.
        converged: Whether the search reached a maximum, on a boundary or not.
        shift: What was added to the values.
        warnings: Sentences on what the data does not determine or the model not fit.
    """

    model: IGBM
    stderr: Parameters
    log_likelihood: float
    aic: float
    half_life: float
    at_boundary: bool
    converged: bool
    shift: float
    warnings: tuple[str, ...]
    _data: Transitions = dataclasses.field(repr=False)

    @functools.cached_property
    def residuals(self) -> Float[np.ndarray, " steps"]:
        """One for each interval: independent standard normals if the model is right."""
        return quantile_residuals(self.model, self._data)


def fit(
    values: ArrayLike,
    dt: ArrayLike,
    *,
    fixed: Mapping[str, float] | None = None,
    shift: float = 0.0,
) -> Fit:
    """Fit an `IGBM` with b ≥ 0 to a series, by maximum likelihood in float64.

    The estimate of a is biased upward, by about 4 / (the series' length in time).
    Each of the result's `warnings` is also raised as a Python warning.

    Args:
        values: At least ten observations, oldest first, in any units.
        dt: The time between them: one number, or one for each interval.
        fixed: Parameters to hold, such as `{"b": 0.04}`.
        shift: Added to the values to make them positive. The model, and a fixed b,
            describe the shifted series.

    >>> rates = [4.1, 4.4, 4.2, 3.9, 4.0, 4.3, 4.6, 4.5, 4.2, 4.3, 4.0, 3.8]
    >>> result = jp.fit(rates, dt=1 / 12, fixed={"a": 5.0})
    >>> print(f"b = {result.model.b:.2f} ± {result.stderr.b:.2f}")
    b = 4.15 ± 0.20
    """
    data, fixed = transitions(values, dt, shift), _checked(fixed)
    found = estimate(data, fixed)
    sentences = tuple(cautions(found, data, fixed))
    for sentence in sentences:
        warnings.warn(sentence, CalibrationWarning, stacklevel=2)

    a, log_likelihood = found.parameters.a, float(found.expansion.value)
    return Fit(
        model=IGBM(*found.parameters),
        stderr=found.stderr,
        log_likelihood=log_likelihood,
        aic=2 * (3 - len(fixed)) - 2 * log_likelihood,
        half_life=math.inf if found.no_reversion or a == 0 else math.log(2) / a,
        at_boundary=found.no_reversion or found.no_level or found.no_memory,
        converged=found.converged,
        shift=float(shift),
        warnings=sentences,
        _data=data,
    )


def _checked(fixed: Mapping[str, float] | None) -> dict[str, float]:
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping):
        raise TypeError(f'fixed must be a dict such as {{"b": 0.04}}, got {fixed!r}')
    for name, value in fixed.items():
        _checks.choice("A key of fixed", name, Parameters._fields)
        _checks.scalar(f"fixed {name}", value)
        check = _checks.positive if name == "sigma" else _checks.non_negative
        check(f"fixed {name}", value)
    if fixed.get("a") == 0 and "b" not in fixed:
        raise ValueError("with a fixed at 0, b has no effect: fix b too, at any value")
    return {name: float(value) for name, value in fixed.items()}
