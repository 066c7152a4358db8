"""Brownian motion on an interval, known up to a polynomial of any degree."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import _checks
from .basis import integrated_legendre, legendre, scale_rows


def _combine(basis: Float[Array, "n *a"], weights: Float[Array, "n *b"]) -> Array:
    return jnp.tensordot(basis, weights, (0, 0), precision="highest")


def _inverse_deviations(degree: int) -> np.ndarray:
    """One over the standard deviations of W, I_1, I_2, … on [0, 1]."""
    k = np.arange(degree, dtype=float)
    return np.sqrt(np.maximum(k * (k + 1), 1))


def _overlap(degree: int, lo: Array, hi: Array) -> Float[Array, "degree degree"]:
    """Inner products of the orthonormal Legendre bases of [lo, hi] and of [0, 1]."""
    rule = scipy.special.roots_sh_legendre(degree)
    nodes, weights = (jnp.asarray(x, lo.dtype) for x in rule[:2])
    part = scale_rows(weights, legendre(degree, nodes).T)
    whole = legendre(degree, lo + (hi - lo) * nodes).T
    return jnp.sqrt(hi - lo) * _combine(part, whole)


class BrownianPolynomial(diffrax.AbstractPath):
    """The polynomial part of a Brownian motion that starts from zero at `t0`.

    The polynomial of degree n is Σ_{k<n} c_k e_k((t − t0) / h), where h = t1 − t0.
    It has the same integrals ∫ t^k dW, k < n, as the Brownian motion, and is its
    expectation given those. What is left, the residual, is independent of it.

    It is a diffrax path: `diffrax.ControlTerm(field, poly).to_ode()` drives any ODE
    solver by it.

    Attributes:
        coefficients: c_0 = W and c_k = I_k, of shape (degree, *shape). They are
            independent normals with variances h and h / (k (k + 1)).

    >>> poly = jp.BrownianPolynomial.sample(jax.random.key(0), 5, t1=2.0)
    >>> bool(jnp.isclose(poly(2.0), poly.W))
    True
    """

    coefficients: Float[Array, "degree *shape"]
    t0: Float[Array, ""]
    t1: Float[Array, ""]

    def __init__(
        self, coefficients: ArrayLike, t0: ArrayLike = 0.0, t1: ArrayLike = 1.0
    ) -> None:
        _checks.interval(t0, t1)
        _checks.finite("coefficients", coefficients)
        dtype = _checks.float_dtype(None, coefficients)
        self.coefficients = jnp.atleast_1d(jnp.asarray(coefficients, dtype))
        self.t0, self.t1 = jnp.asarray(t0, dtype), jnp.asarray(t1, dtype)
        _checks.count("degree", self.degree)

    @classmethod
    def _from_normals(
        cls, normals: Array, t0: ArrayLike, t1: ArrayLike
    ) -> "BrownianPolynomial":
        unit = scale_rows(1 / _inverse_deviations(len(normals)), normals)
        h = jnp.asarray(t1, normals.dtype) - jnp.asarray(t0, normals.dtype)
        return cls(unit * jnp.sqrt(h), t0, t1)

    @property
    def normals(self) -> Float[Array, "degree *shape"]:
        """The standard normal coefficients of dW in the orthonormal Legendre basis."""
        unit = self.coefficients / jnp.sqrt(self._h)
        return scale_rows(_inverse_deviations(self.degree), unit)

    @classmethod
    def sample(
        cls,
        key: PRNGKeyArray,
        degree: int,
        *,
        t0: ArrayLike = 0.0,
        t1: ArrayLike = 1.0,
        shape: tuple[int, ...] = (),
        dtype: DTypeLike | None = None,
    ) -> "BrownianPolynomial":
        """Draw a polynomial. One key gives one Brownian path at every degree."""
        _checks.key(key)
        _checks.interval(t0, t1)
        dtype = _checks.float_dtype(dtype, t0, t1)
        normals = jax.vmap(
            lambda k: jax.random.normal(jax.random.fold_in(key, k), shape, dtype)
        )(jnp.arange(_checks.count("degree", degree)))
        return cls._from_normals(normals, t0, t1)

    @classmethod
    def from_path(
        cls, ts: ArrayLike, ws: ArrayLike, degree: int
    ) -> "BrownianPolynomial":
        """Project, exactly, the piecewise linear path through `ws − ws[0]` at `ts`."""
        degree = _checks.count("degree", degree)
        _checks.times("ts", ts, at_least=2)
        _checks.finite("ws", ws)
        dtype = _checks.float_dtype(None, ts, ws)
        ts, ws = jnp.asarray(ts, dtype), jnp.asarray(ws, dtype)
        if ws.shape[:1] != ts.shape:
            raise ValueError(
                f"ws must have one row for each of the {len(ts)} times in ts, "
                f"got shape {ws.shape}"
            )
        h = ts[-1] - ts[0]
        slopes = scale_rows(h / jnp.diff(ts), jnp.diff(ws, axis=0))
        overlaps = jnp.diff(integrated_legendre(degree, (ts - ts[0]) / h)).T
        return cls._from_normals(_combine(overlaps, slopes) / h**0.5, ts[0], ts[-1])

    @property
    def degree(self) -> int:
        return len(self.coefficients)

    @property
    def _h(self) -> Float[Array, ""]:
        return self.t1 - self.t0

    def _coefficient(self, name: str, k: int) -> Array:
        if self.degree <= k:
            raise ValueError(
                f"{name} needs a polynomial of degree {k + 1} or more, and this one "
                f"has degree {self.degree}: call refine(key, {k + 1}) first"
            )
        return self.coefficients[k]

    @property
    def W(self) -> Float[Array, "*shape"]:
        """The increment over the interval, of variance h."""
        return self.coefficients[0]

    @property
    def H(self) -> Float[Array, "*shape"]:
        """The space-time Lévy area, of variance h / 12."""
        return -self._coefficient("H", 1) / math.sqrt(6)

    @property
    def K(self) -> Float[Array, "*shape"]:
        """The space-time-time Lévy area, of variance h / 720."""
        return self._coefficient("K", 2) / math.sqrt(120)

    def time_integrals(self) -> Float[Array, "degree *shape"]:
        """W, ∫W dt, ∫∫W dt dt, …: row k is the k-fold time integral of the path."""
        j, k = np.indices((self.degree, self.degree))
        gammaln = scipy.special.gammaln
        moments = np.exp(gammaln(k + 1) - gammaln(k - j + 1) - gammaln(k + j + 2))
        moments *= (-1) ** j * np.sqrt(2 * j + 1)  # ∫ φ_j(u) (1 − u)^k / k! du
        powers = self._h ** (jnp.arange(self.degree, dtype=self._h.dtype) + 0.5)
        unit = _combine(jnp.asarray(moments, self._h.dtype), self.normals)
        return scale_rows(powers, unit)

    def _unit_time(self, name: str, t: ArrayLike) -> Array:
        _checks.within(name, t, self.t0, self.t1)
        return (jnp.asarray(t, self._h.dtype) - self.t0) / self._h

    def __call__(self, t: ArrayLike) -> Float[Array, "*t_and_shape"]:
        """The value at each time in `t`, of shape (*t.shape, *shape)."""
        basis = integrated_legendre(self.degree, self._unit_time("t", t))
        return _combine(basis, self.normals) * jnp.sqrt(self._h)

    def derivative(self, t: ArrayLike, left: bool = True) -> Array:
        """The slope at each time in `t`, of shape (*t.shape, *shape)."""
        basis = legendre(self.degree, self._unit_time("t", t))
        return _combine(basis, self.normals) / jnp.sqrt(self._h)

    def evaluate(
        self, t0: ArrayLike, t1: ArrayLike | None = None, left: bool = True
    ) -> Array:
        """The value at `t0`, or the increment from `t0` to `t1`, as diffrax asks."""
        return self(t0) if t1 is None else self(t1) - self(t0)

    def residual_covariance(self, s: ArrayLike, t: ArrayLike) -> Array:
        """Cov(Z_s, Z_t) of the residual Z. At degree 2, Z is the Brownian arch."""
        u, v = jnp.broadcast_arrays(self._unit_time("s", s), self._unit_time("t", t))
        known = integrated_legendre(self.degree, u) * integrated_legendre(
            self.degree, v
        )
        return self._h * (jnp.minimum(u, v) - known.sum(axis=0))

    def sample_residual(
        self, key: PRNGKeyArray, ts: ArrayLike
    ) -> Float[Array, "times *shape"]:
        """Draw the residual at `ts`. Added to `self(ts)`, it gives Brownian motion."""
        _checks.times("ts", ts)
        u = jnp.clip(self._unit_time("ts", ts), 0, 1)
        lo, hi = jnp.append(jnp.zeros_like(u[0]), u), jnp.append(u, jnp.ones_like(u[0]))
        # Draw a fresh Brownian motion gap by gap, and take away its own polynomial.
        gaps = jax.random.normal(key, (len(lo), *self.coefficients.shape), u.dtype)
        whole = lax.map(
            lambda gap: _combine(_overlap(self.degree, *gap[:2]), gap[2]),
            (lo, hi, gaps),
        ).sum(axis=0)
        path = jnp.cumsum(scale_rows(jnp.sqrt(hi - lo), gaps[:, 0]), axis=0)[:-1]
        polynomial = _combine(integrated_legendre(self.degree, u), whole)
        return (path - polynomial) * jnp.sqrt(self._h)

    def refine(self, key: PRNGKeyArray, degree: int) -> "BrownianPolynomial":
        """The same Brownian path, known to a higher degree."""
        degree = _checks.count("degree", degree, self.degree)
        fresh = self.sample(key, degree, t0=self.t0, t1=self.t1, shape=self.W.shape)
        coefficients = fresh.coefficients.at[: self.degree].set(self.coefficients)
        return BrownianPolynomial(coefficients, self.t0, self.t1)

    def split(
        self, key: PRNGKeyArray
    ) -> tuple["BrownianPolynomial", "BrownianPolynomial"]:
        """Draw the polynomials of the two halves, given this one.

        This is a step of the Alpert–Rokhlin multiwavelet construction. Each half
        starts from zero.
        """
        overlap = two_scale(self.degree, jnp.asarray(0.5, self._h.dtype))
        halves = jax.random.normal(key, (len(overlap), *self.W.shape), overlap.dtype)
        # The columns are orthonormal: keep the wavelet part, and replace the rest.
        halves += _combine(overlap.T, self.normals - _combine(overlap, halves))
        middle = self.t0 + self._h / 2
        return (
            self._from_normals(halves[: self.degree], self.t0, middle),
            self._from_normals(halves[self.degree :], middle, self.t1),
        )

    def merge(self, right: "BrownianPolynomial") -> "BrownianPolynomial":
        """The polynomial over this interval and the next, at the lower degree."""
        if right.W.shape != self.W.shape:
            raise ValueError(f"cannot merge shapes {self.W.shape} and {right.W.shape}")
        ends = _checks.concrete([self.t0, self.t1, right.t0, right.t1])
        if ends is not None:
            rounding = 4 * np.finfo(ends.dtype).eps * abs(ends).max()
            if abs(ends[2] - ends[1]) > rounding:
                raise ValueError(
                    f"cannot merge intervals that do not touch: the left one ends at "
                    f"{ends[1]} and the right one starts at {ends[2]}"
                )
        degree = min(self.degree, right.degree)
        overlap = two_scale(degree, self._h / (right.t1 - self.t0))
        parts = jnp.concatenate([self.normals[:degree], right.normals[:degree]])
        return self._from_normals(_combine(overlap, parts), self.t0, right.t1)


def two_scale(degree: int, cut: Array) -> Float[Array, "2*degree degree"]:
    """The basis of [0, 1] in terms of those of [0, cut] and [cut, 1]."""
    zero, one = jnp.zeros_like(cut), jnp.ones_like(cut)
    return jnp.concatenate([_overlap(degree, zero, cut), _overlap(degree, cut, one)])


def levy_area(poly: BrownianPolynomial) -> Float[Array, "*batch m m"]:
    """The space-space Lévy area ½ ∫ (W^i dW^j − W^j dW^i) of a polynomial.

    It is the expected area of the Brownian motion given the polynomial, with a mean
    square error of h² / (8n − 4) at degree n. The last axis of the polynomial's
    shape holds the m components.
    """
    if poly.W.ndim == 0:
        raise ValueError("levy_area needs a polynomial of shape (m,), got a scalar one")
    return (poly.t1 - poly.t0) * area_of(poly.normals)


def area_of(z: Float[Array, "degree *batch m"]) -> Float[Array, "*batch m m"]:
    """The same for the path on [0, 1] whose slope has these Legendre coefficients."""
    k = np.arange(len(z) - 1)
    lower = scale_rows(0.5 / np.sqrt((2 * k + 1) * (2 * k + 3)), z[:-1])
    # A product and a sum fuse with the code around them, where a `dot` does not.
    half = jnp.sum(lower[..., :, None] * z[1:, ..., None, :], axis=0)
    return half - half.mT
