"""Further random input that a method or a tracker may ask for, beside W, H and K."""

import abc
import dataclasses
from typing import Any, NamedTuple


@dataclasses.dataclass(frozen=True)
class AbstractPart(abc.ABC):
    """An array of standard normals for each step, independent of all other noise.

    A part is a key in a dict, so a subclass is a frozen dataclass too.

    Attributes:
        name: What picks its region of the stream.
    """

    name: str

    def __lt__(self, other: "AbstractPart") -> bool:
        return repr(self) < repr(other)  # JAX sorts a dict's keys

    def shape(self, noise_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Its shape for one path, given that of W."""
        return noise_shape

    @abc.abstractmethod
    def join(self, first: "AreasWithParts", second: "AreasWithParts") -> Any:
        """Its normals over two steps together. The first may have no length.

        The arrays have one more axis than one path's, at the end.
        """

    def reversed(self, normals: Any) -> Any:
        """Its normals when the step's increments come in the opposite order."""
        return normals


class AreasWithParts(NamedTuple):
    """As `Areas`, for a method or a tracker that asked for parts, with each of them."""

    h: Any
    W: Any
    H: Any
    K: Any
    parts: dict[AbstractPart, Any]
