import numpy as np
import pytest


@pytest.fixture(scope="session")
def fine_paths():
    """Times on [0, 2], and 20,000 Brownian paths sampled at them by NumPy."""
    ts = np.linspace(0, 2, 513)
    steps = np.random.default_rng(1).normal(0, np.sqrt(ts[1]), (512, 20_000))
    return ts, np.cumulative_sum(steps, axis=0, include_initial=True)
