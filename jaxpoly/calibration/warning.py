"""The one category of warning that calibration raises."""


class CalibrationWarning(UserWarning):
    """A result that needs a word of caution."""
