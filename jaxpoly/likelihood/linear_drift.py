"""The fit of the models with densities of their own: dy = (ab − a y) dt + σ y^γ dW.

θ is (a, ab, log σ), and γ for CKLS, since the likelihood is smooth in these at a = 0,
where b has no meaning. GBM is the case a = −μ and b = 0, with θ = (μ, log σ).
"""

import abc
import collections
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import boxcox, exprel, ndtri_exp

from .. import _checks, _trees
from .._built_in import BuiltIn
from ..models.base import AbstractModel
from .densities import PerStep
from .newton import Block, Peak, Space, Theta, Thetas, covariance
from .observations import Observations
from .parametrisation import Findings, Interval, Parametrisation, Sketch, fieller, wald

_MIN_NOISE = 1e-8  # in one step, as a share of the values: the root of float64's ε
_MAX_DECAY = 8.0  # a dt at which successive values have a correlation of 0.0003
_BOUNDARY_LOSS = 1e-3  # the log-likelihood given up for a finite b
_GAMMAS = 0, 3  # the range to choose a start from
_NO_NOISE = (
    "The series follows a smooth curve with no noise, so the likelihood has no "
    "maximum and the estimates mean little."
)

# The types of `Fit.stderr`, which must be found by name to be pickled.
GBMParameters = collections.namedtuple("GBMParameters", "mu sigma")
Parameters = collections.namedtuple("Parameters", "a b sigma")
CKLSParameters = collections.namedtuple("CKLSParameters", "a b sigma gamma")


class _Density(eqx.Module):
    logpdf: Callable[..., tuple[PerStep, PerStep]] = eqx.field(static=True)
    sigma_index: int = eqx.field(static=True)

    def __call__(self, thetas: Thetas, block: Block) -> tuple[PerStep, PerStep]:
        rows = list(thetas)
        rows[self.sigma_index] = jnp.exp(rows[self.sigma_index])
        return self.logpdf(*rows, *block)


class LinearDrift(Parametrisation):
    def __init__(
        self, row: BuiltIn, model: Any, data: Observations, fixed: Mapping[str, Any]
    ) -> None:
        assert row.density is not None
        self.given, self.data, self.names = model, data, tuple(row.defaults)
        self.density = _Density(row.density.logpdf, self.names.index("sigma"))
        self.gamma = row.density.gamma
        self.positive = self.gamma != 0
        for name, value in fixed.items():
            _checks.choice("A key of fixed", name, self.names)
            _checks.scalar(f"fixed {name}", value)
            check = _checks.non_negative if self._is_unsigned(name) else _checks.finite
            (_checks.positive if name == "sigma" else check)(f"fixed {name}", value)
        self.fixed = {name: float(value) for name, value in fixed.items()}
        self.gamma = self.fixed.get("gamma", self.gamma)
        if self.positive:
            data.require_positive(row.title)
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
        values = {name: _trees.as_float(x) for name, x in parameters.items()}
        return _trees.replaced(self.given, **values)

    def arranged(self, values: Mapping[str, float]) -> tuple:
        kinds = GBMParameters, Parameters, CKLSParameters
        return next(kind for kind in kinds if kind._fields == self.names)(**values)

    def interval(self, name: str, found: Findings, z: float) -> Interval:
        """Each comes from the normal law of θ."""
        value, stderr = found.parameters[name], found.stderr[name]
        floor = 0.0 if self._is_unsigned(name) else -math.inf
        if name == "sigma":
            with np.errstate(over="ignore"):
                low, high = value * np.exp(np.array([-z, z]) * stderr / value)
        elif name == "b" and math.isfinite(stderr):
            # An a that is too high makes b look too well known. Its bias, 4 / T, is
            # twice its variance over itself.
            a, covariance = found.peak.theta[0], found.peak.covariance[:2, :2]
            a = max(a - 2 * covariance[0, 0] / a, a / 100)
            low, high = np.maximum(fieller(a, a * value, covariance, z), floor)
        else:
            low, high = wald(value, stderr, z, (floor, math.inf))
        return float(low), float(high)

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


class Geometric(LinearDrift):
    def _guess(self) -> Theta:
        y0, y1, dt = self.data.steps
        returns = np.log(y1 / y0)
        growth = returns.sum() / dt.sum()
        variance = np.mean((returns - growth * dt) ** 2 / dt)
        return self.theta({"mu": growth + variance / 2, "sigma": variance**0.5})

    def _coefficients(self, theta: Theta) -> tuple[float, float, float, float]:
        return -theta[0], 0, math.exp(theta[1]), 1

    def estimate(self, peak: Peak) -> Findings:
        mu, sigma = float(peak.theta[0]), math.exp(peak.theta[1])
        stderr = np.sqrt(np.diag(peak.covariance)) * [1, sigma]
        return Findings(
            peak,
            parameters={"mu": mu, "sigma": sigma} | self.fixed,
            stderr=dict(zip(self.names, stderr.tolist(), strict=True)),
            half_life=math.inf,
            at_boundary=False,
            cautions=[],
            failure=_NO_NOISE if peak.at_lower[1] else None,
            sensitive={"sigma": np.array([0, 1])},
        )


class Reverting(LinearDrift):
    """The search is over a ≥ 0 and γ ≥ 0, and ab ≥ 0 if the values must be positive."""

    def _space(self) -> Space:
        if self.fixed.get("a") == 0 and "b" not in self.fixed:
            raise ValueError(
                "with a fixed at 0, b has no effect: fix b too, at any value"
            )
        _, basis, lower, upper, _ = space = super()._space()
        lower[:2] = 0, 0 if self.positive else -np.inf
        upper[0] = _MAX_DECAY / self.data.steps[2].min()
        basis[1, 0] = self.fixed.get("b", 0)
        if self.gamma is None:
            lower[3] = 0
            basis[2, 3] = 0 if "sigma" in self.fixed else -math.log(self.unit)
        return space

    def _guess(self) -> Theta:
        if self.gamma is not None:
            return self._regression(self.gamma)[1][: len(self.names)]
        best = minimize_scalar(lambda x: -self._regression(x)[0], bounds=_GAMMAS)
        return self._regression(best.x)[1]  # pyright: ignore

    def _regression(self, gamma: float) -> tuple[float, Theta]:
        """A rough mean log-likelihood and θ, from Euler's step for x = ∫ y^−γ dy.

        That is dx = (ab − a y) y^−γ dt − γ σ² y^(γ−1) dt / 2 + σ dW.
        """
        y0, y1, dt = self.data.steps
        moves, log_slope = (y1 - y0) / np.sqrt(dt), 0
        if gamma:
            moves = y0 ** (1 - gamma) * boxcox(y1 / y0, 1 - gamma) / np.sqrt(dt)
            moves += gamma * np.var(moves) * y0 ** (gamma - 1) * np.sqrt(dt) / 2
            log_slope = -gamma * np.log(y1).mean()
        design = (np.stack([-y0, np.ones_like(y0)]) * np.sqrt(dt) / y0**gamma).T
        norms = np.linalg.norm(design, axis=0)
        norms = np.where(norms > 0, norms, 1)
        drift = np.linalg.lstsq(design / norms, moves)[0] / norms
        spread = max(np.std(moves - design @ drift), np.finfo(float).tiny)
        sigma = self.fixed.get("sigma", spread)
        quality = log_slope - math.log(sigma) - (spread / sigma) ** 2 / 2
        return float(quality), np.array([*drift, math.log(sigma), gamma])

    def _coefficients(self, theta: Theta) -> tuple[float, float, float, float]:
        gamma = theta[3] if self.gamma is None else self.gamma
        return theta[0], theta[1], math.exp(theta[2]), gamma

    def estimate(self, peak: Peak) -> Findings:
        no_reversion, no_level, no_noise, *no_power = peak.at_lower
        expansion, free = peak.expansion, self.space.free
        variances = np.diag(peak.covariance).copy()
        if no_reversion and np.isnan(variances[0]):  # it need not be concave in a there
            others = self.space.basis[:, free][:, 1:]
            peak = peak._replace(covariance=covariance(expansion, others))
            variances = np.append(math.inf, np.diag(peak.covariance)[1:])

        a, ab, sigma, gamma = self._coefficients(peak.theta)
        if "b" in self.fixed:
            b = self.fixed["b"]
        elif a > 0:
            b = ab / a
            slope = np.array([-b, 1]) / a
            variances[1] = slope @ peak.covariance[:2, :2] @ slope
        elif ab != 0:  # a steady drift, which the model can hold only with some a > 0
            slope, bend = expansion.gradient[0], expansion.hessian[0, 0]
            a = _BOUNDARY_LOSS / (abs(slope) + math.sqrt(abs(bend)))
            b, variances[1] = ab / a, math.inf
            peak = peak._replace(
                theta=np.append(a, peak.theta[1:]),
                expansion=expansion._replace(value=expansion.value + a * slope),
            )
        else:
            b, variances[1] = self.data.steps[0].mean(), math.inf
        variances[2] *= sigma**2

        values = zip(self.names, map(float, (a, b, sigma, gamma)), strict=False)
        parameters = dict(values) | self.fixed
        errors = np.where(free, np.sqrt(variances), 0).tolist()
        stderr = dict(zip(self.names, errors, strict=True))
        noise = np.array([0, 0, 1, math.log(self.unit)])  # at a typical value
        return Findings(
            peak,
            parameters,
            stderr,
            half_life=math.inf if no_reversion or a == 0 else float(math.log(2) / a),
            at_boundary=bool(
                no_reversion or no_level or any(no_power) or peak.at_upper[0]
            ),
            cautions=[*self._cautions(peak, parameters, stderr["a"])],
            failure=_NO_NOISE if no_noise else None,
            sensitive={"sigma": noise[: len(self.names)]},
        )

    def _cautions(
        self, peak: Peak, parameters: Mapping[str, float], stderr_a: float
    ) -> Iterator[str]:
        a, sigma = parameters["a"], parameters["sigma"]
        no_reversion, no_level, _, *no_power = peak.at_lower
        weak = a < 2 * stderr_a
        if no_reversion:
            yield from self._on_no_reversion(peak)
        elif peak.at_upper[0] or (weak and a * self.data.steps[2].min() > 2):
            yield (
                "Successive values look independent. The data determines b and "
                f"sigma²/a = {sigma**2 / a:.3g}, but only more frequent observations "
                "could determine a or sigma."
            )
        elif no_level:
            yield (
                "The likelihood is highest at b = 0, its lower limit: the series falls "
                "with no sign of levelling off, so a is a rate of decay and the data "
                "determines no long-run level."
            )
        elif weak:
            yield (
                f"The data barely determines the speed of reversion: a = {a:.3g} is "
                f"within two standard errors ({stderr_a:.2g}) of zero. Such an "
                "estimate also tends to be too high."
            )
        if any(no_power):
            yield (
                "The likelihood is highest at gamma = 0, its lower limit: the noise "
                "does not grow with the level, and the model is Vasicek's."
            )

    def _on_no_reversion(self, peak: Peak) -> Iterator[str]:
        opening = "The data shows no mean reversion: the likelihood is highest at a = 0"
        if "b" in self.fixed:
            yield f"{opening}, where b has no effect."
        elif peak.theta[1] == 0:
            yield (
                f"{opening}, with no drift. It determines sigma, but not b or a "
                "half-life; the model's b is the series' mean and has no effect."
            )
        else:
            yield (
                f"{opening}, with a steady drift of a·b = {peak.theta[1]:.3g} ± "
                f"{math.sqrt(peak.covariance[1, 1]):.2g}. It determines that drift "
                "and sigma, but not b or a half-life; the model has a tiny a and a "
                "huge b with that product, and its b is not a long-run level."
            )
        scores = peak.expansion.scores[0]
        if scores.sum() < -3 * np.linalg.norm(scores):
            yield "The model fits poorly even so: the data calls for a negative a."


class SquareRoot(Reverting):
    """CIR, whose law near zero is too far from lognormal for the usual quadrature."""

    def residuals(self, theta: Theta) -> np.ndarray:
        from scipy.stats import ncx2  # slow to import

        (y0, y1, dt), (a, ab, sigma, _) = self.data.steps, self._coefficients(theta)
        c = 4 / (sigma**2 * dt * exprel(-a * dt))
        freedom, centre = max(4 * ab / sigma**2, 1e-12), c * y0 * np.exp(-a * dt)
        residuals = super().residuals(theta)
        # SciPy's law is slow for large arguments, where the quadrature is good.
        near = np.minimum(centre, c * y1) + freedom < 200
        law = ncx2(freedom, centre[near])
        with np.errstate(divide="ignore"):
            below, above = np.log([law.cdf((c * y1)[near]), law.sf((c * y1)[near])])
        exact = np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
        residuals[near] = np.where(np.isfinite(exact), exact, residuals[near])
        return residuals
