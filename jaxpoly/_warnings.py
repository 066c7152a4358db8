"""The categories of warning that users may filter."""

import sys
import warnings
from collections.abc import Iterable

_LIBRARIES = ("jaxpoly.", "equinox.", "jax.")


class CalibrationWarning(UserWarning):
    """A density or a fit that needs a word of caution."""


class SimulationWarning(RuntimeWarning):
    """Paths or prices that are less sound than their error bars suggest."""


def warn_of(sentences: Iterable[str], stacklevel: int | None = None) -> None:
    """Give each distinct sentence as a `SimulationWarning`, at the user's own line."""
    for sentence in dict.fromkeys(sentences):
        warnings.warn(sentence, SimulationWarning, stacklevel or _outside_level())


def _outside_level() -> int:
    """The stack level of the nearest caller outside this package and JAX.

    From Python 3.12, `warnings.warn` does this by `skip_file_prefixes`.
    """
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    return level
