"""Log densities of a batch of transitions, each with an estimate of its error."""

TOLERANCE = 1e-3
"""The estimated error in a log density above which it is called inaccurate."""
