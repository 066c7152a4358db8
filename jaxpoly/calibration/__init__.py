"""Fitting models: by likelihood, and through the simulator."""
