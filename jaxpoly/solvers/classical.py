"""The paper's three baselines, which use the increment W alone."""

import diffrax
from jaxtyping import Array

from .._trees import combine
from .fields import Fields, Noise, State, derivative_along
from .runge_kutta import flow


def euler(ito: Fields, t: Array, h: Array, y: State, W: Noise) -> State:
    """Euler–Maruyama, of strong order 0.5."""
    return combine((1, y), (1, ito.increment(h, W)(t, y)))


def milstein(stratonovich: Fields, t: Array, h: Array, y: State, W: Noise) -> State:
    """Milstein's method, of strong order 1 for commuting noise."""
    f_W = stratonovich.along(W)
    first_order = euler(stratonovich, t, h, y, W)
    return combine((1, first_order), (0.5, derivative_along(f_W, f_W, t, y)))


def linear(stratonovich: Fields, t: Array, h: Array, y: State, W: Noise) -> State:
    """Wong–Zakai: the ODE driven by a straight line, of order 1 for commuting noise."""
    field = stratonovich.increment(h, W)
    return flow(lambda u, z: field(t + u * h, z), y, h, diffrax.Tsit5(), 1)[0]
