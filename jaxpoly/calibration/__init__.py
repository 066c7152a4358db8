"""Fitting models through the simulator."""
