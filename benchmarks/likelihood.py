"""Accuracy, speed and coverage of the likelihood.

The comparisons with pymle need `pip install pymle-diffusion`.
"""

import contextlib
import importlib.util
import io
import json
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxpoly as jp

from .common import table

REFERENCE = Path(__file__).parents[1] / "tests/likelihood/transition_densities.json"
HAS_PYMLE = importlib.util.find_spec("pymle") is not None
NAMES = ("a", "b", "sigma")
TRUTH = np.array([1.0, 4.0, 0.5])


def histories(dt, count, *, paths, substeps):
    times = dt * np.arange(count)
    result = jp.simulate(
        jp.IGBM(*TRUTH),
        TRUTH[1],
        times[-1],
        key=jax.random.key(0),
        paths=paths,
        steps=substeps * (count - 1),
        save_at=times,
    )
    return np.asarray(result.ys)


def our_fit(values, dt):
    result = jp.fit(values, dt)
    estimates = [getattr(result.model, name) for name in NAMES]
    return np.array(estimates), np.array(result.stderr)


def euler_fit(values, dt):
    """Euler's Gaussian likelihood is the regression Δy/y = (ab/y − a) dt + σ ΔW."""
    y0 = values[:-1]
    design = dt * np.stack([-np.ones_like(y0), 1 / y0], axis=1)
    (a, ab), (squares,), *_ = np.linalg.lstsq(design, np.diff(values) / y0)
    covariance = squares / y0.size * np.linalg.inv(design.T @ design)
    b, sigma = ab / a, np.sqrt(squares / y0.size / dt)
    slope = np.array([-b, 1]) / a
    variances = [covariance[0, 0], slope @ covariance @ slope, sigma**2 / (2 * y0.size)]
    return np.array([a, b, sigma]), np.sqrt(variances)


def ait_sahalia(parameters):
    from pymle.core.TransitionDensity import AitSahaliaDensity
    from pymle.models.IGBM import IGBM

    model = IGBM()
    model.params = np.asarray(parameters)
    return AitSahaliaDensity(model)


def pymle_fit(values, dt):
    """pymle's default optimiser, started at Euler's estimate. It gives no errors."""
    from pymle.fit.AnalyticalMLE import AnalyticalMLE

    guess, _ = euler_fit(values, dt)
    estimator = AnalyticalMLE(values, [(1e-3, 50)] * 3, dt, ait_sahalia(guess))
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return estimator.estimate_params(guess).params, None


def density_errors():
    rows = []
    for case in json.loads(REFERENCE.read_text())["cases"]:
        a, b, sigma, y0, dt = (case[name] for name in (*NAMES, "y0", "dt"))
        y1 = np.array(case["y1"])
        densities = [
            jp.transition_logpdf(jp.IGBM(a, b, sigma), y0, y1, dt),
            stats.norm.logpdf(y1, y0 + a * (b - y0) * dt, sigma * y0 * np.sqrt(dt)),
        ]
        if HAS_PYMLE:
            densities.append(np.log(ait_sahalia([a, b, sigma])(y0, y1, 0, dt)))
        errors = np.abs(np.array(densities) - case["log_density"]).max(axis=1)
        rows.append([a, b, sigma, f"1/{1 / dt:.0f}", *(f"{x:.1e}" for x in errors)])
    methods = ["jaxpoly", "Euler"] + ["pymle (Aït-Sahalia)"] * HAS_PYMLE
    table("Largest error in log density", [*NAMES, "dt", *methods], rows)


def speed():
    dt = 1 / 252
    (long,) = histories(dt, 100_000, paths=1, substeps=1)
    short = long[:10_000]
    runs = [
        ("jaxpoly, first call", our_fit, short, 1),
        ("jaxpoly, compiled", our_fit, short, 3),
        ("jaxpoly, compiled", our_fit, long, 3),
    ]
    if HAS_PYMLE:
        runs += [("pymle", pymle_fit, short, 3), ("pymle", pymle_fit, long, 3)]
    rows = []
    for name, method, values, repeats in runs:
        seconds = []
        for _ in range(repeats):
            start = time.perf_counter()
            method(values, dt)
            seconds.append(time.perf_counter() - start)
        rows.append([name, f"{values.size:,}", f"{min(seconds):.2f}"])
    table("Time to fit daily values", ["method", "values", "seconds"], rows)


def coverage():
    rows = []
    methods = {"jaxpoly": our_fit, "Euler": euler_fit}
    for spacing, dt, count in (("monthly", 1 / 12, 2400), ("yearly", 1.0, 500)):
        series = histories(dt, count, paths=200, substeps=round(48 * dt))
        for name, method in methods.items():
            estimates, stderr = np.stack([method(each, dt) for each in series], axis=1)
            covered = (np.abs(estimates - TRUTH) < 1.96 * stderr).mean(axis=0)
            means = (f"{x:.3f}" for x in estimates.mean(axis=0))
            rows.append([spacing, count, name, *means, *(f"{x:.1%}" for x in covered)])
    table(
        "Mean estimate, and coverage of 95% intervals, over 200 series with "
        "a = {:g}, b = {:g}, sigma = {:g}".format(*TRUTH),
        ["spacing", "values", "method", *NAMES, *(f"covers {x}" for x in NAMES)],
        rows,
    )


def pymle_errors():
    rows = []
    for dt, count in ((1 / 252, 10_000), (1 / 12, 2400), (1.0, 500)):
        (values,) = histories(dt, count, paths=1, substeps=max(1, round(48 * dt)))
        best, stderr = our_fit(values, dt)
        distance = (pymle_fit(values, dt)[0] - best) / stderr
        rows.append([f"1/{1 / dt:.0f}", count, *(f"{x:+.3f}" for x in distance)])
    title = "pymle's estimate less the maximum likelihood one, in standard errors"
    table(title, ["dt", "values", *NAMES], rows)


def main():
    speed()  # first, so that nothing of the fit is compiled yet
    density_errors()
    coverage()
    if HAS_PYMLE:
        pymle_errors()


if __name__ == "__main__":
    main()
