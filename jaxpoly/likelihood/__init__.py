"""Transition densities, and fitting by maximum likelihood."""
