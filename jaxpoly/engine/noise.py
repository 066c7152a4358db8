"""What drives a step: a pytree with named parts, which scales and joins.

W and H are always there. K, and any `AbstractPart`, is there only if the scheme or a
tracker asks for it.
"""

import zlib
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray, UInt32

from ..brownian.areas import Areas
from ..brownian.halving import scaled
from ..brownian.parts import AbstractPart, AreasWithParts
from ..brownian.stream import seeds

Parts = Collection[AbstractPart | str]  # in which "K" asks for that area


class Noise(eqx.Module):
    """The random input of one step.

    Attributes:
        W: The Brownian increment.
        H: The space-time Lévy area.
        K: The space-time-time area, if it was asked for.
        parts: The standard normals of each other part that was.
        standard: Whether W, H and K are still standard normals too. Scaling is left to
            the step, where √h folds into the model's own constants.
    """

    W: Any
    H: Any
    K: Any = None
    parts: dict[AbstractPart, Any] = eqx.field(default_factory=dict)
    standard: bool = eqx.field(default=True, static=True)

    def over(self, h: Array) -> "Noise":
        """With W, H and K scaled for a step of length h."""
        if not self.standard:
            return self
        _, W, H, K, *_ = scaled((self.W, self.H, self.K), h)
        return Noise(W, H, K, self.parts, standard=False)

    def areas(self, h: Array, wanted: Parts = ("K",)) -> Any:
        """As a solver or a tracker gets it: `Areas`, unless it `wanted` a part."""
        noise = self.over(h)
        areas = h, noise.W, noise.H, noise.K if "K" in wanted else None
        parts = {part: z for part, z in self.parts.items() if part in wanted}
        return AreasWithParts(*areas, parts) if parts else Areas(*areas)

    def join(self, h: Array, later: "Noise", later_h: Array) -> "Noise":
        """The noise over this step and the next, by Chen's relation."""
        _, W, H, K, *_ = self.areas(h).join(later.areas(later_h))
        every = ("K", *self.parts)
        halves = self.areas(h, every), later.areas(later_h, every)
        parts = {part: part.join(*halves) for part in self.parts}
        return Noise(W, H, K, parts, standard=False)


def noise_like(w: jax.ShapeDtypeStruct, wanted: Parts, standard: bool = True) -> Noise:
    """The shapes of one path's noise, for a W like `w`."""
    parts = {
        part: jax.ShapeDtypeStruct(part.shape(w.shape), w.dtype)
        for part in wanted
        if isinstance(part, AbstractPart)
    }
    return Noise(w, w, w if "K" in wanted else None, parts, standard)


def named_seeds(
    key: PRNGKeyArray, name: str, shape: tuple[int, ...]
) -> UInt32[Array, "*shape 2"]:
    """Streams that are independent of W and H, and of those with other names."""
    number = zlib.crc32(name.encode())
    return seeds(jax.random.fold_in(jax.random.clone(key), number), shape)
