from .base import AbstractSolver as AbstractSolver
from .borrowed import Borrowed as Borrowed
from .euler import Euler as Euler
from .linear import Linear as Linear
from .log_ode import LogODE as LogODE
from .milstein import Milstein as Milstein
from .parabola_ode import ParabolaODE as ParabolaODE
from .splitting import Splitting as Splitting
