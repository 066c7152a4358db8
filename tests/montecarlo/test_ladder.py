"""The search, on made-up samples whose biases are known."""

import dataclasses

import numpy as np
import pytest

from jaxpoly.montecarlo.multilevel.levels import Ladder, Run, Sum
from jaxpoly.montecarlo.multilevel.moments import Tally


def tally(sample):
    batches = sample.reshape(-1, 32, 1)
    return Tally(len(sample), batches.mean(axis=0), batches.var(axis=0), 1)


def test_tallies_add_up():
    sample = np.random.default_rng(0).exponential(size=320)
    whole = tally(sample[:64]) + tally(sample[64:])
    assert whole.mean == pytest.approx(sample.mean())
    assert whole.variance == pytest.approx(sample.var(ddof=1) / 320)
    assert not whole.sparse
    assert tally(np.maximum(sample - np.sort(sample)[-3], 0)).sparse


def test_coarse_solves_serve_twice_and_the_variance_knows_it():
    """The gap is the coarse payoff again, so the terms are far from independent."""
    rng, alone, coupled = np.random.default_rng(0), 2**14, 2**14
    ladder = Ladder(1.0, 1, True, 2048, 1e-16)
    first, coarse = rng.normal(size=alone), rng.normal(size=coupled)
    ladder.record(Run(0, False, alone), *map(tally, (first, 0 * first, first)))
    for part in np.split(coarse, 2):
        ladder.record(Run(1, True, len(part)), *map(tally, (2 * part, part, part)))
    assert ladder.values[0].mean == pytest.approx(np.append(first, coarse).mean())
    weights = np.repeat([0, 1 / coupled], [alone, coupled]) + 1 / (alone + coupled)
    variance = ladder.variance(Sum(0, 1, np.zeros(1), [], 0))
    assert variance == pytest.approx(np.sum(weights**2), rel=3 * (2 / coupled) ** 0.5)


def search(bias, gap_spread, rng):
    """The error and the work, for a tolerance of 1 and a payoff whose spread is 200."""

    def drawn(paths, mean, spread):
        means = rng.normal(mean, spread * (32 / paths) ** 0.5, (32, 1))
        return Tally(paths, means, np.full((32, 1), spread**2 * (1 - 32 / paths)), 1)

    ladder = Ladder(1.0, 1, True, 2048, 1e-16)
    while True:
        run, best = ladder.next_run()
        if run is None:
            return sum(x.mean[0] for x in ladder.terms(*best[:2])), ladder.spent
        h = 2.0**-run.rung
        gaps = drawn(run.paths, bias(h) - bias(2 * h), gap_spread(h))
        values = drawn(run.paths, bias(h), 200)
        coarse = dataclasses.replace(values, means=values.means - gaps.means)
        ladder.record(run, values, gaps, coarse)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bias", "gap_spread", "plain_steps"),
    [
        (lambda h: 20 * h**2, lambda h: 50 * h, 8),
        (lambda h: 20 * h, lambda h: 50 * h**0.5, 64),
        (lambda h: 10 * h**0.5, lambda h: 20 * h**0.5, 1024),
        (lambda h: 10 * h - 80 / 3 * h**2, lambda h: 50 * h, 32),  # one gap is zero
    ],
    ids=["second order", "first order", "half order", "turning"],
)
def test_coverage_for_less_work_than_one_level(bias, gap_spread, plain_steps):
    rng = np.random.default_rng(0)
    errors, work = np.array([search(bias, gap_spread, rng) for _ in range(60)]).T
    assert np.mean(abs(errors) < 1) > 0.95 - 2 * (0.05 * 0.95 / 60) ** 0.5
    assert work.mean() < plain_steps * (1.96 * 200) ** 2
