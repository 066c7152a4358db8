"""GBM, in θ = (μ, log σ)."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..likelihood import Theta
from ..search import Peak
from .base import NO_NOISE, Estimate
from .power import Power


class GBMParameters(NamedTuple):
    mu: float
    sigma: float


class Geometric(Power):
    def _guess(self) -> Theta:
        y0, y1, dt = self.data.steps
        returns = np.log(y1 / y0)
        growth = returns.sum() / dt.sum()
        variance = np.mean((returns - growth * dt) ** 2 / dt)
        return self.theta({"mu": growth + variance / 2, "sigma": variance**0.5})

    def _coefficients(self, theta: Theta) -> tuple[float, float, float, float]:
        return -theta[0], 0, math.exp(theta[1]), 1

    def arranged(self, values: Mapping[str, float]) -> GBMParameters:
        return GBMParameters(**values)

    def estimate(self, peak: Peak) -> Estimate:
        mu, sigma = float(peak.theta[0]), math.exp(peak.theta[1])
        stderr = np.sqrt(np.diag(peak.covariance)) * [1, sigma]
        return Estimate(
            peak,
            parameters={"mu": mu, "sigma": sigma} | self.fixed,
            stderr=dict(zip(self.names, stderr.tolist(), strict=True)),
            half_life=math.inf,
            at_boundary=False,
            cautions=[],
            failure=NO_NOISE if peak.at_lower[1] else None,
            sensitive={"sigma": np.array([0, 1])},
        )
