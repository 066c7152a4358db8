"""Brownian motion: the Gaussian stream, polynomials, areas and the diffrax path."""
