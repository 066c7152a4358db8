"""An expectation to a tolerance, by multilevel Monte Carlo (Giles, 2008)."""
