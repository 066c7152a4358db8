"""Any other scalar model, in θ = its free parameters as they are written."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array
from scipy.special import exprel

from ... import _checks, _trees
from ...models.base import AbstractModel
from ...models.sde import SDE
from ..equation import Equation
from ..intervals import Interval, clipped
from ..likelihood import Theta
from ..residuals import Sketch
from ..search import Peak, Space, search
from ..series import Observations
from .base import Estimate, Family
from .leaves import Leaves


class General(Family):
    def __init__(
        self, model: AbstractModel, data: Observations, fixed: Mapping[str, Any]
    ) -> None:
        self.data, self.leaves = data, Leaves(model)
        self.fixed = self.leaves.spelled_out(fixed)
        self.names = [name for name in self.leaves.values if name not in self.fixed]
        self.start = np.array([self.leaves.values[name] for name in self.names])
        self.limits = limits = {
            name: model.bounds.get(name, (-math.inf, math.inf))
            for name in self.leaves.values
        }
        for name, value in (self.leaves.values | self.fixed).items():
            _checks.between(name, value, *limits[name])

        with jax.enable_x64(True):
            self.equation = Equation.of(self._traced, self.start)
        if not self.leaves.values:
            raise ValueError(
                "The model has nothing to fit: give its parameters as floats, which "
                "for an SDE go in args"
            )
        self.equation.check(self.start, data.steps[:2])
        self.density = Partial(Equation.logpdf, self.equation)
        lower, upper = np.reshape([limits[name] for name in self.names], (-1, 2)).T
        count = len(self.names)
        free = np.ones(count, bool)
        self.space = Space(np.zeros(count), np.eye(count), lower, upper, free)

    def _traced(self, theta: Array) -> AbstractModel:
        def make(values: list, old: Any) -> Any:
            if _is_count(values, old):
                return int(values[0])
            return jnp.array(values, theta.dtype).reshape(np.shape(old))

        values = dict(zip(self.names, theta, strict=True)) | self.fixed
        return _trees.cast(self.leaves.replaced(values, make), theta.dtype)

    def starts(self) -> Iterator[Theta]:
        """Euler's estimate: far from the peak, his density is the better behaved."""
        sign = np.sign(self.equation.at(self.start, self.data.steps[0, :1])[1][0])
        euler = Partial(Equation.euler, self.equation, sign)
        peak = search(euler, self.data.steps, self.space, [self.start])
        yield peak.theta
        if not peak.converged:
            yield self.start

    def estimate(self, peak: Peak) -> Estimate:
        hessian, names = peak.expansion.hessian, np.array(self.names, str)
        if (idle := (hessian == 0).all(axis=0)).any():
            raise ValueError(
                f"The likelihood does not depend on {', '.join(names[idle])}: leave "
                "that out of the model, or name it in fixed"
            )
        cautions = [
            f"The likelihood is highest at {name} = {value:g}, one of its bounds."
            for name, value, stuck in zip(
                names, peak.theta, peak.at_lower | peak.at_upper, strict=True
            )
            if stuck
        ]
        errors, failure = np.sqrt(np.diag(peak.covariance)), None
        if (tied := _tied(hessian)).any():
            failure = (
                f"The data determines only a combination of {', '.join(names[tied])}, "
                "so the likelihood has no peak. Hold one of them fixed."
            )
            errors = np.where(tied, math.inf, errors)

        def named(values: Theta, others: Mapping[str, float]) -> dict[str, float]:
            known = dict(zip(self.names, values.tolist(), strict=True)) | dict(others)
            return {name: known[name] for name in self.leaves.values}

        return Estimate(
            peak,
            parameters=named(peak.theta, self.fixed),
            stderr=named(errors, dict.fromkeys(self.fixed, 0.0)),
            half_life=None,
            at_boundary=bool(cautions),
            cautions=cautions,
            failure=failure,
            sensitive=dict(zip(self.names, np.eye(len(names)), strict=True)),
        )

    def model(self, parameters: Mapping[str, float]) -> AbstractModel:
        def make(values: list, old: Any) -> Any:
            if _is_count(values, old):
                return int(values[0])
            if np.ndim(old):
                return jnp.array(values).reshape(np.shape(old))
            return _trees.as_float(values[0]) if eqx.is_array(old) else values[0]

        return self.leaves.replaced(parameters, make)

    def arranged(self, values: Mapping[str, float]) -> Any:
        tree = self.leaves.replaced(
            values,
            lambda x, old: np.reshape(x, np.shape(old)) if np.ndim(old) else x[0],
        )
        return tree.args if isinstance(tree, SDE) else tree

    def interval(self, name: str, found: Estimate, z: float) -> Interval:
        return clipped(super().interval(name, found, z), *self.limits[name])

    def sketch(self, theta: Theta) -> Sketch:
        """From the fields' tangents."""
        y0, y1, dt = self.data.steps
        f, g, df, dg = self.equation.at(theta, y0)
        variance = dt * exprel(2 * np.minimum(df, 0) * dt)
        median = y0 + f * dt * exprel(df * dt) - g * dg * variance / 2
        _, g, _, dg = self.equation.at(theta, y1)
        return Sketch(median, np.abs(g), np.sign(g) * dg, variance)


def _is_count(values: list, old: Any) -> bool:
    """Whether an integer stays one, as it must if it counts something."""
    return type(old) is int and type(values[0]) is float and values[0].is_integer()


def _tied(hessian: np.ndarray) -> np.ndarray:
    """Which parameters lie along a ridge that is flat to within rounding."""
    scale = np.sqrt(np.abs(np.diag(hessian)))
    if not (np.isfinite(hessian).all() and scale.all()):
        return np.zeros(len(hessian), bool)
    curvatures, axes = np.linalg.eigh(hessian / np.outer(scale, scale))
    return np.linalg.norm(axes[:, np.abs(curvatures) < 1e-9], axis=1) > 0.01
