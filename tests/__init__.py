"""A package, so that an installed `tests`, such as pymle's, cannot hide it."""
