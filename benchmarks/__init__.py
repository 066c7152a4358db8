"""Benchmarks. `python -m benchmarks` runs them all, on whatever device JAX finds."""
