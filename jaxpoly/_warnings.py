"""The categories of warning that users may filter."""


class CalibrationWarning(UserWarning):
    """A density or a fit that needs a word of caution."""
