"""Maximum likelihood for any scalar model, and what the data leaves in doubt."""

import dataclasses
import functools
import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Float

from .. import _checks
from .._warnings import CalibrationWarning
from ..models.base import AbstractModel
from ..models.igbm import IGBM
from .densities import TOLERANCE
from .density import require_one_noise, row_for
from .general import General
from .linear_drift import Geometric, Reverting, SquareRoot
from .newton import search
from .observations import Observations, observations
from .parametrisation import Findings, Parametrisation


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. It prints as a table.

    Attributes:
        model: The model of `values + shift`.
        parameters: Its parameters by name, as Python floats.
        stderr: Standard errors, from the observed information, read as the model's
            parameters are: `.a` or `.sigma`, and for an `SDE` in the shape of `args`.
            0 for a fixed parameter, and infinite for one that the data leaves open.
        log_likelihood: That of `model`, given each series' first value.
        log_likelihood_error: A rough estimate of its numerical error.
        aic: Akaike's criterion, counting the free parameters.
        half_life: log 2 / a, in the units of `dt`; infinite with no mean reversion,
            and None for a model of your own.
        at_boundary: Whether the likelihood is highest at a parameter's limit.
        converged: Whether the search reached a maximum, on a boundary or not.
        shift: What was added to the values.
        warnings: Sentences on what the data does not determine or the model not fit.
    """

    model: Any
    parameters: dict[str, float]
    stderr: Any
    log_likelihood: float
    log_likelihood_error: float
    aic: float
    half_life: float | None
    at_boundary: bool
    converged: bool
    shift: float
    warnings: tuple[str, ...]
    _problem: Parametrisation
    _found: Findings

    @functools.cached_property
    def residuals(self) -> Float[np.ndarray, " steps"]:
        """One for each interval: independent standard normals if the model is right.

        A step whose density is far off, as `warnings` then says, may give NaN.
        """
        return self._problem.residuals(self._found.peak.theta)

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """A confidence interval for each parameter, by name, within its bounds.

        For a built-in model's b and sigma it is skewed, as their estimates are, and so
        holds its level better than a multiple of `stderr` on each side. That of b has
        no upper end if a may be zero. A fixed parameter's has no width.
        """
        _checks.scalar("level", level)
        _checks.require("level", level, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        z, found = NormalDist().inv_cdf((1 + float(level)) / 2), self._found
        return {
            name: self._problem.interval(name, found, z)
            if found.stderr[name]
            else (value, value)
            for name, value in self.parameters.items()
        }

    def __repr__(self) -> str:
        count, errors = self._problem.data.values.size, self._found.stderr
        width = max(map(len, self.parameters))
        lines = [
            f"{type(self.model).__name__} fitted to {count:,} values"
            + (f", shifted by {self.shift:g}" if self.shift else ""),
            f"{'':{width}}  {'estimate':>12}  standard error",
        ]
        for name, value in self.parameters.items():
            error = f"{errors[name]:.3g}" if errors[name] else "fixed"
            error = error if math.isfinite(errors[name]) else "not determined"
            lines.append(f"{name:{width}}  {value:12.6g}  {error:>14}")
        lines.append(f"Log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}")
        if self.half_life is not None and math.isfinite(self.half_life):
            lines[-1] += f", half-life {self.half_life:.3g}"
        lines += [textwrap.fill(f"Warning: {each}", 88) for each in self.warnings]
        return "\n".join(lines)


def fit(
    values: Any,
    dt: Any = None,
    *,
    model: AbstractModel | type[AbstractModel] = IGBM,
    fixed: Mapping[str, Any] | None = None,
    shift: float = 0.0,
) -> Fit:
    """Fit a scalar model to a series, by maximum likelihood in float64.

    A speed of reversion a comes out too high, by about 4 / (the series' length in
    time). Each of the result's `warnings` is also raised as a `CalibrationWarning`.

    Args:
        values: At least ten observations, in any units: an array with the oldest
            first, a pandas Series, or what `read_series` returns. Dated values are put
            in order. A list of series is fitted with shared parameters.
        dt: The time between them: one number or timedelta, or one for each interval;
            for a list, also one such entry for each series. By default it is inferred
            from the dates, in years.
        model: A built-in scalar model's class, such as `CIR`, or any scalar model to
            start from. An `SDE`'s parameters are the numbers in its `args`.
        fixed: Parameters to hold, by name, such as `{"b": 0.04}`.
        shift: Added to the values, to make them positive. The model, and a fixed b,
            describe the shifted series.

    >>> rates = [4.1, 4.4, 4.2, 3.9, 4.0, 4.3, 4.6, 4.5, 4.2, 4.3, 4.0, 3.8]
    >>> result = jp.fit(rates, dt=1 / 12, fixed={"a": 5.0})
    >>> print(f"b = {result.model.b:.2f} ± {result.stderr.b:.2f}")
    b = 4.15 ± 0.20
    """
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f'fixed must be a dict such as {{"b": 0.04}}, got {fixed!r}')
    data = observations(values, dt, shift)
    problem = _parametrise(model, data, fixed or {})
    peak = search(problem.density, data.steps, problem.space, problem.starts())
    found = problem.estimate(peak)
    sentences = tuple(_cautions(problem, found))
    for sentence in sentences:
        warnings.warn(sentence, CalibrationWarning, stacklevel=2)

    log_likelihood = float(found.peak.expansion.value)
    return Fit(
        model=problem.model(found.parameters),
        parameters=found.parameters,
        stderr=problem.arranged(found.stderr),
        log_likelihood=log_likelihood,
        log_likelihood_error=float(peak.expansion.errors.sum()),
        aic=2 * int(problem.space.free.sum()) - 2 * log_likelihood,
        half_life=found.half_life,
        at_boundary=found.at_boundary,
        converged=peak.converged and found.failure is None,
        shift=data.shift,
        warnings=sentences,
        _problem=problem,
        _found=found,
    )


def _parametrise(
    model: Any, data: Observations, fixed: Mapping[str, Any]
) -> Parametrisation:
    cls = model if isinstance(model, type) else type(model)
    if not issubclass(cls, AbstractModel):
        raise TypeError(
            f"model must be a class such as jp.CIR, or a model to start from, "
            f"got {model!r}"
        )
    row = row_for(cls)
    if row is not None and row.density is not None:
        kind = SquareRoot if row.density.gamma == 0.5 else Reverting
        return (kind if "b" in row.defaults else Geometric)(row, model, data, fixed)
    if isinstance(model, type):
        require_one_noise(cls.__name__, getattr(cls, "noise_shape", ()))
        if row is None:
            raise TypeError(
                f"fit has no first guess for {cls.__name__}: pass a model to start "
                f"from, as in model={cls.__name__}(...)"
            )
        # Start from the typical model, in units that give it the size of the data.
        unit = abs(row.y0) / float(np.abs(data.steps[:2]).mean())
        model = model(**row.rescaled(row.defaults, unit or 1))
    return General(model, data, fixed)


def _cautions(problem: Parametrisation, found: Findings) -> Iterator[str]:
    if found.failure is not None:
        yield found.failure
        return
    if not found.peak.converged:
        yield (
            "The fit did not converge, so the estimates and their standard errors "
            "cannot be trusted. Look for outliers, or hold a parameter fixed."
        )
    else:
        yield from found.cautions
        if np.isnan([*found.stderr.values()]).any():
            yield "The likelihood has no clear peak, so there are no standard errors."
        yield from _on_outliers(problem, found)

    y0, y1, _ = problem.data.steps
    if (repeats := (y0 == y1).sum()) > y0.size / 2:
        yield (
            f"{repeats} of {y0.size} values repeat the one before, which a diffusion "
            "never does. Observations further apart would suit the model better."
        )
    if (inaccurate := ~(found.peak.expansion.errors <= TOLERANCE)).any():
        yield (
            f"The log density of {inaccurate.sum()} of {y0.size} steps may be off by "
            f"more than {TOLERANCE}, because they are very long, far in the tails or "
            "near where the model is not smooth; the first is the one to "
            f"{problem.data.end_of(inaccurate.argmax())}."
        )


def _on_outliers(problem: Parametrisation, found: Findings) -> Iterator[str]:
    """Speak if the sandwich standard error is over thrice the information's."""
    covariance, scores = found.peak.covariance, found.peak.expansion.scores
    suspects = []
    for name, direction in found.sensitive.items():
        influence = direction @ covariance @ scores
        variance = direction @ covariance @ direction
        if influence @ influence > 3**2 * variance > 0:
            ratio = math.sqrt(influence @ influence / variance)
            suspects.append((ratio, name, np.abs(influence).argmax()))
    if suspects:
        ratio, name, step = max(suspects)
        yield (
            "Some moves are far larger than the model allows, above all the one to "
            f"{problem.data.end_of(step)}. They distort {name}, whose standard error "
            f"is about {ratio:.0f} times too small.{problem.outlier_advice}"
        )
