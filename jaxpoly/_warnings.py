"""The categories of warning that users may filter."""

import warnings
from collections.abc import Iterable


class CalibrationWarning(UserWarning):
    """A density or a fit that needs a word of caution."""


class SimulationWarning(RuntimeWarning):
    """Paths or prices that are less sound than their error bars suggest."""


def warn_of(sentences: Iterable[str], stacklevel: int = 4) -> None:
    for sentence in sentences:
        warnings.warn(sentence, SimulationWarning, stacklevel)
