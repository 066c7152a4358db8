"""The categories of warning that users may filter."""


class CalibrationWarning(UserWarning):
    """A density or a fit that needs a word of caution."""


class SimulationWarning(RuntimeWarning):
    """Paths or prices that are less sound than their error bars suggest."""
