"""What the simulator asks of a model, and the steps that any model gets."""

import abc

import equinox as eqx
from jaxtyping import Array

from .. import solvers
from ..solvers.fields import Fields, State

METHODS = ("log_ode", "parabola_ode", "linear", "milstein", "euler")


class AbstractModel(eqx.Module):
    """An SDE. A subclass gives its fields, and may override steps by closed forms."""

    noise_shape: eqx.AbstractVar[tuple[int, ...]]
    noise: eqx.AbstractVar[str]

    @abc.abstractmethod
    def _fields(self, calculus: str) -> Fields:
        """The drift and diffusion, in "ito" or "stratonovich" form."""

    @abc.abstractmethod
    def _checked_start(self, y0: State, t0: Array, t1: Array, method: str) -> State:
        """`y0`, after raising on whatever keeps the model from being solved."""

    def _step(
        self, method: str, t: Array, h: Array, y: State, W: Array, H: Array
    ) -> State:
        """One path's state at t + h."""
        if method == "euler":
            return solvers.classical.euler(self._fields("ito"), t, h, y, W)
        fields = self._fields("stratonovich")
        if method in ("milstein", "linear"):
            return getattr(solvers.classical, method)(fields, t, h, y, W)
        solver = {
            "log_ode": solvers.log_ode.LogODE,
            "parabola_ode": solvers.parabola_ode.ParabolaODE,
        }[method]
        return solver(noise=self.noise).advance(fields, t, h, y, (W, H, None))[0]
