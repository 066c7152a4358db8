"""A model, rewritten in Stratonovich form."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .. import _checks
from .base import AbstractModel
from .sde import SDE


class Stratonovich(SDE):
    """The `SDE` of a scalar model. Its `args` are that model, held once."""

    def __init__(self, model: AbstractModel) -> None:
        self.args, self.calculus = model, "stratonovich"
        self.noise_shape, self.noise = (), "commutative"
        self.correlation = self.jump_ts = None

    def _drift(self, t: Any, y: Any, args: Any = None) -> Array:
        y = jnp.asarray(y, _checks.float_dtype(None, self, y))
        fields = self.args.fields("stratonovich")
        return jnp.vectorize(lambda y: fields.drift(t, y))(y)

    def _diffusion(self, t: Any, y: Any, args: Any = None) -> Array:
        return self.args.diffusion(t, y, None)

    # Methods in place of SDE's fields, which would each hold the parameters again.
    drift: ClassVar = _drift
    diffusion: ClassVar = _diffusion
