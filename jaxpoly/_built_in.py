"""The table of built-in models, from which files, fits and commands learn of them.

It names code by `pkgutil.resolve_name`'s strings, so that reading it loads no JAX.
"""

import pkgutil
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

Parameters = dict[str, float]


class Density(NamedTuple):
    """A transition density written for one case of dy = (ab − a y) dt + σ y^γ dW.

    Attributes:
        function: Its place in `likelihood.densities`. It takes the parameters, with ab
            for b, then y₀, y₁ and dt, and gives the log density and its error.
        gamma: The power γ, or None if that is a parameter.
        domain: Where y may lie.
    """

    function: str
    gamma: float | None
    domain: Literal["finite", "non_negative", "positive"]

    @property
    def logpdf(self) -> Callable[..., Any]:
        return pkgutil.resolve_name(f"jaxpoly.likelihood.densities.{self.function}")


class BuiltIn(NamedTuple):
    """One row of the table.

    Attributes:
        place: That of its class, as "module:name".
        equation: As the commands print it.
        defaults: Typical parameters, in the constructor's order. The commands start
            from them, and so does a fit of a model with no `density`.
        dimensions: Given the parameters, the power of y's unit in each that has one.
        density: Its own, if it has one. Without, `fit` works from its fields.
        y0: A typical start value, which also gives the state's shape.
    """

    place: str
    equation: str
    defaults: Parameters
    dimensions: Callable[[Parameters], Parameters]
    density: Density | None = None
    y0: Any = 0.06

    @property
    def title(self) -> str:
        return self.place.partition(":")[2]

    @property
    def cls(self) -> Any:
        return pkgutil.resolve_name(self.place)

    @property
    def is_scalar(self) -> bool:
        return not isinstance(self.y0, tuple)

    def rescaled(self, parameters: Parameters, unit: float) -> Parameters:
        """The parameters of y / `unit`."""
        powers = self.dimensions(parameters)
        return {name: x / unit ** powers.get(name, 0) for name, x in parameters.items()}


# The defaults are the paper's IGBM, and the other rates with about its volatility at b.
BUILT_IN = {
    "igbm": BuiltIn(
        "jaxpoly:IGBM",
        "dy = a (b - y) dt + sigma y dW",
        {"a": 0.1, "b": 0.04, "sigma": 0.6},
        lambda _: {"b": 1},
        Density("igbm:igbm", 1, "finite"),
    ),
    "vasicek": BuiltIn(
        "jaxpoly:Vasicek",
        "dy = a (b - y) dt + sigma dW",
        {"a": 0.1, "b": 0.04, "sigma": 0.024},
        lambda _: {"b": 1, "sigma": 1},
        Density("exact:vasicek", 0, "finite"),
    ),
    "cir": BuiltIn(
        "jaxpoly:CIR",
        "dy = a (b - y) dt + sigma sqrt(y) dW",
        {"a": 0.1, "b": 0.04, "sigma": 0.12},
        lambda _: {"b": 1, "sigma": 0.5},
        Density("exact:cir", 0.5, "non_negative"),
    ),
    "ckls": BuiltIn(
        "jaxpoly:CKLS",
        "dy = a (b - y) dt + sigma y^gamma dW",
        {"a": 0.1, "b": 0.04, "sigma": 0.27, "gamma": 0.75},
        lambda given: {"b": 1, "sigma": 1 - given["gamma"]},
        Density("ckls:ckls", None, "positive"),
    ),
    "gbm": BuiltIn(
        "jaxpoly:GBM",
        "dy = mu y dt + sigma y dW",
        {"mu": 0.05, "sigma": 0.2},
        lambda _: {},
        Density("exact:gbm", 1, "positive"),
    ),
    "heston": BuiltIn(
        "jaxpoly:Heston",
        "dS = rate S dt + sqrt(v) S dB, dv = kappa (theta - v) dt + sigma sqrt(v) dW",
        {"kappa": 2.0, "theta": 0.04, "sigma": 0.3, "rho": -0.7, "rate": 0.0},
        lambda _: {},
        y0=(100.0, 0.04),
    ),
}


def name_of(cls: type) -> str | None:
    """The key of the row for exactly this class, if it has one."""
    namesakes = (name for name, row in BUILT_IN.items() if row.title == cls.__name__)
    return next((name for name in namesakes if BUILT_IN[name].cls is cls), None)
