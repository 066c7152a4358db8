"""The fit of any scalar model from its fields, with θ its free parameters."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial, SequenceKey, keystr
from jaxtyping import Array
from scipy.special import exprel

from .. import _checks, _trees
from ..models.base import AbstractModel, are_parameters
from ..models.sde import SDE
from .density import Equation
from .newton import Peak, Space, Theta, search
from .observations import Observations
from .parametrisation import Findings, Interval, Parametrisation, Sketch, wald


class General(Parametrisation):
    """Each number has the name that one would write: "a", "rates.long", "args[0]".

    Of an `SDE`, only the numbers in `args` are parameters.
    """

    def __init__(
        self, model: AbstractModel, data: Observations, fixed: Mapping[str, Any]
    ) -> None:
        self.data, self.given = data, model
        self.labels = list(_labels(model))
        pairs = zip(self.labels, jax.tree.leaves(model), strict=True)
        arrays = {label: np.asarray(leaf, float) for label, leaf in pairs if label}
        values = _elements(arrays)
        self.fixed = _held(fixed, values | arrays)
        self.names = [name for name in values if name not in self.fixed]
        self.start = np.array([values[name] for name in self.names])
        self.limits = limits = {
            name: model.bounds.get(name, (-math.inf, math.inf)) for name in values
        }
        for name, value in (values | self.fixed).items():
            _checks.between(name, value, *limits[name])

        with jax.enable_x64(True):
            self.equation = Equation.of(self._traced, self.start)
        if not values:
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

    def _replaced(self, values: Mapping[str, Any], make: Callable) -> Any:
        """The model, with each parameter as `make(its elements' values, old leaf)`."""
        leaves, structure = jax.tree.flatten(self.given)
        for i, label in enumerate(self.labels):
            if label:
                names = _elements({label: np.zeros(np.shape(leaves[i]))})
                new, old = [values[name] for name in names], leaves[i]
                leaves[i] = int(new[0]) if _is_count(new, old) else make(new, old)
        return structure.unflatten(leaves)

    def _traced(self, theta: Array) -> AbstractModel:
        def make(values: list, old: Any) -> Any:
            return jnp.array(values, theta.dtype).reshape(np.shape(old))

        values = dict(zip(self.names, theta, strict=True)) | self.fixed
        return _trees.cast(self._replaced(values, make), theta.dtype)

    def starts(self) -> Iterator[Theta]:
        """Euler's estimate: far from the peak, his density is the better behaved."""
        sign = np.sign(self.equation.at(self.start, self.data.steps[0, :1])[1][0])
        euler = Partial(Equation.euler, self.equation, sign)
        peak = search(euler, self.data.steps, self.space, [self.start])
        yield peak.theta
        if not peak.converged:
            yield self.start

    def estimate(self, peak: Peak) -> Findings:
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
            return {name: known[name] for name in self.limits}

        return Findings(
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
            if np.ndim(old):
                return jnp.array(values).reshape(np.shape(old))
            return _trees.as_float(values[0]) if eqx.is_array(old) else values[0]

        return self._replaced(parameters, make)

    def arranged(self, values: Mapping[str, float]) -> Any:
        tree = self._replaced(
            values,
            lambda x, old: np.reshape(x, np.shape(old)) if np.ndim(old) else x[0],
        )
        return tree.args if isinstance(tree, SDE) else tree

    def interval(self, name: str, found: Findings, z: float) -> Interval:
        return wald(found.parameters[name], found.stderr[name], z, self.limits[name])

    def sketch(self, theta: Theta) -> Sketch:
        """That of the equation with its fields replaced by their tangents."""
        y0, y1, dt = self.data.steps
        f, g, df, dg = self.equation.at(theta, y0)
        variance = dt * exprel(2 * np.minimum(df, 0) * dt)
        median = y0 + f * dt * exprel(df * dt) - g * dg * variance / 2
        _, g, _, dg = self.equation.at(theta, y1)
        return Sketch(median, np.abs(g), np.sign(g) * dg, variance)


def _labels(model: AbstractModel) -> Iterator[str | None]:
    """For each leaf of the model, its name if it is to be fitted."""
    is_sde, pairs = isinstance(model, SDE), jax.tree.leaves_with_path(model)
    for (path, _), wanted in zip(pairs, are_parameters(model), strict=True):
        text = "".join(
            str(key)
            if isinstance(key, SequenceKey)
            else "." + keystr((key,), simple=True)
            for key in path
        )
        if is_sde:
            wanted &= keystr(path[:1]) == ".args"
            text = text.removeprefix(".args.")
        yield text.removeprefix(".") if wanted else None


def _elements(arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
    return {
        label + (str(list(index)) if index else ""): float(value)
        for label, array in arrays.items()
        for index, value in np.ndenumerate(array)
    }


def _held(fixed: Mapping[str, Any], known: Mapping[str, Any]) -> dict[str, float]:
    """`fixed` by element, where it may also name a whole array."""
    arrays = {}
    for name, value in fixed.items():
        _checks.choice("A key of fixed", name, known)
        _checks.finite(f"fixed {name}", value)
        if (given := np.shape(value)) not in ((), shape := np.shape(known[name])):
            raise ValueError(f"fixed {name} must have shape {shape}, got {given}")
        arrays[name] = np.broadcast_to(value, shape)
    return _elements(arrays)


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
