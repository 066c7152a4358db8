"""The built-in models by the names that files and the command line use."""

from typing import Literal, NamedTuple

ShortRate = Literal["igbm", "vasicek", "cir", "ckls"]
Scalar = Literal[ShortRate, "gbm"]


class Family(NamedTuple):
    """What can be known of a model without importing JAX.

    Attributes:
        title: The name of its class.
        parameters: Their names, in the constructor's order.
        elasticity: The power of y in the diffusion, unless a parameter sets it.
    """

    title: str
    parameters: tuple[str, ...]
    elasticity: float | None = None


FAMILIES = {
    "igbm": Family("IGBM", ("a", "b", "sigma"), 1),
    "vasicek": Family("Vasicek", ("a", "b", "sigma"), 0),
    "cir": Family("CIR", ("a", "b", "sigma"), 0.5),
    "ckls": Family("CKLS", ("a", "b", "sigma", "gamma")),
    "gbm": Family("GBM", ("mu", "sigma"), 1),
    "heston": Family("Heston", ("kappa", "theta", "sigma", "rho", "rate")),
}
