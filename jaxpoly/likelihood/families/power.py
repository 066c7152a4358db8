"""The built-in models, whose diffusion is σ y^γ and whose drift is linear."""

import abc
import math
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.special import exprel

from ... import _checks, _trees
from ...models.base import AbstractModel
from ..densities.quadrature import Batch
from ..intervals import Interval, clipped, logarithmic, ratio
from ..known import KNOWN
from ..likelihood import Block, Theta, Thetas
from ..residuals import Sketch
from ..search import Space
from ..series import Observations
from .base import Estimate, Family

_MIN_NOISE = 1e-8  # in one step, as a share of the values


class _Density(eqx.Module):
    kind: type = eqx.field(static=True)

    def __call__(self, thetas: Thetas, block: Block) -> tuple[Batch, Batch]:
        known = KNOWN[self.kind]
        rows = zip(known.names, thetas, strict=True)
        values = (jnp.exp(row) if name == "sigma" else row for name, row in rows)
        return known.logpdf(*values, *block)


class Power(Family):
    """θ is the model's parameters, with log σ for σ and with ab for b."""

    def __init__(
        self, kind: type, model: Any, data: Observations, fixed: Mapping[str, Any]
    ) -> None:
        self.given, self.data, self.density = model, data, _Density(kind)
        self.names, _, _, self.gamma = KNOWN[kind]
        self.positive = self.gamma != 0
        for name, value in fixed.items():
            _checks.choice("A key of fixed", name, self.names)
            _checks.scalar(f"fixed {name}", value)
            check = _checks.non_negative if self._is_unsigned(name) else _checks.finite
            (_checks.positive if name == "sigma" else check)(f"fixed {name}", value)
        self.fixed = {name: float(value) for name, value in fixed.items()}
        self.gamma = self.fixed.get("gamma", self.gamma)
        if self.positive:
            data.require_positive(kind.__name__)
            self.outlier_advice = " If they happen near zero, a larger shift helps."
        self.unit = float(np.abs(data.steps[:2]).mean())
        self.space = self._space()

    def _space(self) -> Space:
        """The search moves the noise at a typical value, which has a floor."""
        count, noise = len(self.names), self.names.index("sigma")
        lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
        floor = _MIN_NOISE / math.sqrt(self.data.steps[2].mean())
        lower[noise] = math.log(floor * self.unit ** (1 - (self.gamma or 0)))
        free = np.array([name not in self.fixed for name in self.names])
        origin = self.theta(dict.fromkeys(self.names, 0) | {"sigma": 1} | self.fixed)
        return Space(origin, np.eye(count), lower, upper, free)

    def theta(self, parameters: Mapping[str, float]) -> Theta:
        values = {name: parameters[name] for name in self.names}
        values["sigma"] = math.log(max(values["sigma"], np.finfo(float).tiny))
        if "b" in values:
            values["b"] *= values["a"]
        return np.array([*values.values()], float)

    @abc.abstractmethod
    def _guess(self) -> Theta: ...

    @abc.abstractmethod
    def _coefficients(self, theta: Theta) -> tuple[float, float, float, float]:
        """a, ab, σ and γ."""

    def starts(self) -> Iterator[Theta]:
        yield self._guess()
        if not isinstance(self.given, type):
            for name in self.names:
                _checks.scalar(name, getattr(self.given, name))
            yield self.theta({x: float(getattr(self.given, x)) for x in self.names})

    def model(self, parameters: Mapping[str, float]) -> AbstractModel:
        if isinstance(self.given, type):
            return self.given(**parameters)
        values = [_trees.as_float(value) for value in parameters.values()]
        return eqx.tree_at(
            lambda model: [getattr(model, name) for name in parameters],
            self.given,
            values,
        )

    def interval(self, name: str, found: Estimate, z: float) -> Interval:
        """Each comes from the normal law of θ."""
        value, stderr = found.parameters[name], found.stderr[name]
        if name == "sigma":
            return logarithmic(value, stderr, z)
        if name == "b" and math.isfinite(stderr):
            # An a that is too high makes b look too well known. Its bias, 4 / T, is
            # twice its variance over itself.
            a, covariance = found.peak.theta[0], found.peak.covariance[:2, :2]
            a = max(a - 2 * covariance[0, 0] / a, a / 100)
            interval = ratio(a, a * value, covariance, z)
        else:
            interval = super().interval(name, found, z)
        return clipped(interval, 0, math.inf) if self._is_unsigned(name) else interval

    def _is_unsigned(self, name: str) -> bool:
        return name != "mu" and (name != "b" or self.positive)

    def sketch(self, theta: Theta) -> Sketch:
        """Lognormal if the values are positive, and else normal."""
        (y0, y1, dt), (a, ab, sigma, gamma) = self.data.steps, self._coefficients(theta)
        mean = y0 + (ab - a * y0) * dt * exprel(-a * dt)
        variance = sigma**2 * dt * exprel(-2 * max(a, 0) * dt)
        if not self.positive:
            return Sketch(mean, np.ones_like(y1), np.zeros_like(y1), variance)
        median = mean * np.exp(-gamma * variance * mean ** (2 * gamma - 2) / 2)
        return Sketch(median, y1, np.ones_like(y1), variance * y1 ** (2 * gamma - 2))
