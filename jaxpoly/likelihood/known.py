"""The built-in models whose densities use what is known of their equations."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .. import _checks
from ..models.base import equation_owner
from ..models.cir import CIR
from ..models.ckls import CKLS
from ..models.gbm import GBM
from ..models.igbm import IGBM
from ..models.vasicek import Vasicek
from .densities.cir import cir
from .densities.ckls import ckls
from .densities.igbm import igbm
from .densities.normal import gbm, vasicek
from .densities.quadrature import Batch


class Known(NamedTuple):
    names: tuple[str, ...]
    logpdf: Callable[..., tuple[Batch, Batch]]  # of those, with ab for b; y₀, y₁, dt
    domain: Callable[[str, Any], None] | None  # raises on a value outside it
    gamma: float | None  # the diffusion's power of y, unless it is a parameter


KNOWN: dict[type, Known] = {
    GBM: Known(("mu", "sigma"), gbm, _checks.positive, 1),
    Vasicek: Known(("a", "b", "sigma"), vasicek, None, 0),
    CIR: Known(("a", "b", "sigma"), cir, _checks.non_negative, 0.5),
    IGBM: Known(("a", "b", "sigma"), igbm, None, 1),
    CKLS: Known(("a", "b", "sigma", "gamma"), ckls, _checks.positive, None),
}


def known_class(cls: type) -> type | None:
    """The built-in model whose equation `cls` inherits unchanged, if any."""
    owner = equation_owner(cls)
    return owner if owner in KNOWN else None
