"""The search, on made-up samples whose biases are known."""

import dataclasses

import numpy as np
import pytest

from jaxpoly.montecarlo.multilevel.levels import Hierarchy, Run, Sum
from jaxpoly.montecarlo.multilevel.moments import RunningMoments


def moments_of(sample):
    batches = sample.reshape(-1, 32, 1)
    return RunningMoments(len(sample), batches.mean(axis=0), batches.var(axis=0), 1)


def test_moments_add_up():
    sample = np.random.default_rng(0).exponential(size=320)
    whole = moments_of(sample[:64]) + moments_of(sample[64:])
    assert whole.mean == pytest.approx(sample.mean())
    assert whole.variance == pytest.approx(sample.var(ddof=1) / 320)
    assert not whole.sparse
    assert moments_of(np.maximum(sample - np.sort(sample)[-3], 0)).sparse


def test_coarse_solves_serve_twice_and_the_variance_knows_it():
    """The difference is the coarse payoff again, so the terms are dependent."""
    rng, alone, coupled = np.random.default_rng(0), 2**14, 2**14
    hierarchy = Hierarchy(1.0, 1, True, 2048, 1e-16)
    first, coarse = rng.normal(size=alone), rng.normal(size=coupled)
    hierarchy.record(Run(0, False, alone), *map(moments_of, (first, 0 * first, first)))
    for part in np.split(coarse, 2):
        hierarchy.record(
            Run(1, True, len(part)), *map(moments_of, (2 * part, part, part))
        )
    assert hierarchy.values[0].mean == pytest.approx(np.append(first, coarse).mean())
    weights = np.repeat([0, 1 / coupled], [alone, coupled]) + 1 / (alone + coupled)
    variance = hierarchy.variance(Sum(0, 1, np.zeros(1), [], 0))
    assert variance == pytest.approx(np.sum(weights**2), rel=3 * (2 / coupled) ** 0.5)


def search(bias, difference_spread, rng):
    """The error and the work, for a tolerance of 1 and a payoff whose spread is 200."""

    def drawn(paths, mean, spread):
        means = rng.normal(mean, spread * (32 / paths) ** 0.5, (32, 1))
        return RunningMoments(
            paths, means, np.full((32, 1), spread**2 * (1 - 32 / paths)), 1
        )

    hierarchy = Hierarchy(1.0, 1, True, 2048, 1e-16)
    while True:
        run, best = hierarchy.next_run()
        if run is None:
            return sum(x.mean[0] for x in hierarchy.terms(*best[:2])), hierarchy.spent
        h = 2.0**-run.level
        differences = drawn(run.paths, bias(h) - bias(2 * h), difference_spread(h))
        values = drawn(run.paths, bias(h), 200)
        coarse = dataclasses.replace(values, means=values.means - differences.means)
        hierarchy.record(run, values, differences, coarse)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bias", "difference_spread", "plain_steps"),
    [
        (lambda h: 20 * h**2, lambda h: 50 * h, 8),
        (lambda h: 20 * h, lambda h: 50 * h**0.5, 64),
        (lambda h: 10 * h**0.5, lambda h: 20 * h**0.5, 1024),
        (
            lambda h: 10 * h - 80 / 3 * h**2,
            lambda h: 50 * h,
            32,
        ),  # one difference is zero
    ],
    ids=["second order", "first order", "half order", "turning"],
)
def test_coverage_for_less_work_than_one_level(bias, difference_spread, plain_steps):
    rng = np.random.default_rng(0)
    errors, work = np.array([search(bias, difference_spread, rng) for _ in range(60)]).T
    assert np.mean(abs(errors) < 1) > 0.95 - 2 * (0.05 * 0.95 / 60) ** 0.5
    assert work.mean() < plain_steps * (1.96 * 200) ** 2


@pytest.mark.parametrize(("gain", "solves"), [(1.9, 1.5), (2.1, 3)])
def test_a_level_keeps_its_twins_only_if_they_pay(gain, solves):
    hierarchy, run = Hierarchy(1.0, 1, True, 2048, 1e-16, True), Run(1, True, 2048)
    sample = np.random.default_rng(0).normal(size=2048)
    same, single = [moments_of(sample)] * 3, moments_of(gain**0.5 * sample)
    hierarchy.record(Run(0, False, 2048), *same)
    hierarchy.record(run, *same, single)
    assert hierarchy.spent == 2048 * (1 + 2 * 3)
    assert hierarchy.cost(run) == 2048 * 2 * solves
