from . import classical as classical
from . import log_ode as log_ode
from . import parabola_ode as parabola_ode
from . import terms as terms
