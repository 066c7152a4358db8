"""Polynomial stand-ins for elementary functions, for the innermost loop.

XLA's CPU backend does not fuse its logarithm, sine or exponential into one vector
loop with the code around them. Multiplications and additions always fuse.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float


class Approximation:
    """The Chebyshev interpolant of `function` on [lo, hi], of one degree per dtype."""

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        lo: float,
        hi: float,
        *,
        float32: int,
        float64: int,
    ) -> None:
        fit = functools.partial(
            np.polynomial.Chebyshev.interpolate, function, domain=[lo, hi]
        )
        self._coefficients = {
            np.dtype(dtype): fit(degree).convert(kind=np.polynomial.Polynomial).coef
            for dtype, degree in ((np.float32, float32), (np.float64, float64))
        }

    def __call__(self, x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        # Estrin's scheme. The loop is bound by latency, and this chain of dependent
        # operations is logarithmic in the degree where Horner's is linear.
        terms = self._coefficients[x.dtype].tolist()
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            unpaired = terms[-1:] if len(terms) % 2 else []
            terms, x = [low + high * x for low, high in pairs] + unpaired, x * x
        return terms[0]
