"""The density of any scalar model, intervals for CKLS, and the time to rank families.

The comparisons with pymle need `pip install pymle-diffusion`. Name some of `PARTS` to
run only those.
"""

import contextlib
import importlib.util
import io
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxpoly as jp
from tests.likelihood import references as exact

from .commands import RUN
from .common import KEY, machine, seconds, table

CASES = {"rate": exact.RATE, "index": exact.INDEX}
SPACINGS = {"daily": 1 / 252, "monthly": 1 / 12, "quarterly": 1 / 4}
PYMLE = ["AitSahalia", "Kessler", "ShojiOzaki", "Ozaki", "Elerian", "Euler"]


def pymles_best(a, b, sigma, gamma, y0, y1, dt, truth):
    """The least error among its approximations, and whose it is."""
    if importlib.util.find_spec("pymle") is None:
        return "not installed"
    from pymle.core import TransitionDensity
    from pymle.models.CIR import CIR
    from pymle.models.CKLS import CKLS

    model = CIR() if gamma == 0.5 else CKLS()
    model.params = np.array(
        [a, b, sigma] if gamma == 0.5 else [a * b, -a, sigma, gamma]
    )
    errors = {}
    for name in PYMLE:
        with contextlib.redirect_stdout(io.StringIO()):
            density = getattr(TransitionDensity, f"{name}Density")(model)
        error = np.abs(np.log(density(np.full_like(y1, y0), y1, 0, dt)) - truth).max()
        errors[name] = np.nan_to_num(error, nan=np.inf)
    best = min(errors, key=errors.get)
    return f"{errors[best]:.1e} ({best})"


def densities():
    rows = []
    for gamma in (0.5, 0.3, 1.5):
        for name, (a, b, sigma, y0) in CASES.items():
            parameters = a, b, exact.matched_sigma(sigma, y0, gamma), gamma
            models = exact.written_ckls(*parameters), jp.CKLS(*parameters)
            for spacing, dt in SPACINGS.items():
                if gamma == 0.5:
                    law = exact.cir_law(a, b, sigma, y0, dt)
                    truth = law.logpdf(y1 := law.ppf(exact.LEVELS))
                    models = exact.written_cir(a, b, sigma), models[1]
                else:
                    y1, truth = exact.forward_equation(*parameters, y0, dt)
                errors = (jp.transition_logpdf(x, y0, y1, dt) - truth for x in models)
                ours = (f"{np.abs(x).max():.1e}" for x in errors)
                theirs = pymles_best(*parameters, y0, y1, dt, truth)
                rows.append([gamma, name, spacing, *ours, theirs])
    header = ["γ", "case", "spacing", "as an SDE", "as CKLS", "pymle's best"]
    table(
        "Largest error in log density, from the 0.1% to the 99.9% point", header, rows
    )


def histories(model, dt, count, paths, substeps):
    ts, steps = dt * np.arange(count), substeps * (count - 1)
    options = {"key": KEY, "paths": paths, "steps": steps, "save_at": ts}
    return np.asarray(jp.simulate(model, model.b, ts[-1], **options).ys)


def our_fit(values, dt):
    """Its intervals, and those of 1.96 standard errors on each side."""
    result = jp.fit(values, dt, model=jp.CKLS)
    plain = symmetric([*result.parameters.values()], result.stderr)
    return [*result.intervals().values()], plain


def symmetric(estimates, stderr):
    return np.reshape(estimates, (-1, 1)) + np.outer(stderr, [-1.96, 1.96])


@jax.jit
@jax.hessian
def euler_information(parameters, y0, y1, dt):
    a, b, sigma, gamma = parameters
    mean, scale = y0 + a * (b - y0) * dt, sigma * y0**gamma * jnp.sqrt(dt)
    return -jax.scipy.stats.norm.logpdf(y1, mean, scale).sum()


def euler_fit(values, dt):
    """Given γ, Euler's Gaussian likelihood is a weighted regression."""
    y0, y1 = values[:-1], values[1:]

    def given(gamma):
        design = dt * np.stack([-y0, np.ones_like(y0)]) / y0**gamma
        (a, ab), (squares,), *_ = np.linalg.lstsq(design.T, (y1 - y0) / y0**gamma)
        return np.array([a, ab / a, np.sqrt(squares / y0.size / dt), gamma])

    def loss(gamma):
        return np.log(given(gamma)[2]) + gamma * np.log(y0).mean()

    best = given(optimize.minimize_scalar(loss, bounds=(0, 3)).x)
    covariance = np.linalg.inv(euler_information(best, y0, y1, dt))
    return symmetric(best, np.sqrt(np.diag(covariance)))


def coverage():
    a, b, sigma, y0 = exact.RATE
    truth = np.array([a, b, exact.matched_sigma(sigma, y0, 1.5), 1.5])
    series = histories(jp.CKLS(*truth), 1 / 12, 1201, 600, 32)
    ends = np.array([[*our_fit(x, 1 / 12), euler_fit(x, 1 / 12)] for x in series])
    covered = (ends[..., 0] < truth) & (truth < ends[..., 1])
    names = "fit's intervals", "fit ± 1.96 stderr", "Euler ± 1.96 stderr"
    rows = [
        [count, name, *(f"{x:.1%}" for x in shares)]
        for count in (200, len(series))
        for name, shares in zip(names, covered[:count].mean(axis=0), strict=True)
    ]
    title = "Coverage of 95% intervals for CKLS at γ = 1.5, from 1,200 months"
    table(title, ["series", "interval", "a", "b", "σ", "γ"], rows)


def speed():
    """Whole runs with nothing cached, on a series like the 10-year Treasury yield."""
    (values,) = histories(jp.CKLS(0.5, 5.9, 0.58, 0.32), 1 / 252, 160_000, 1, 1)
    rows = []
    for count in (16_000, 160_000):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "rates.csv")
            np.savetxt(path, values[:count], "%.2f", header="rate", comments="")
            variables = os.environ | {"JAXPOLY_CACHE": str(Path(folder, "cache"))}
            variables.pop("JAX_COMPILATION_CACHE_DIR", None)
            flags = ["fit", path, "--dt", "1/252", "--family", "all"]
            run = partial(subprocess.check_output, [sys.executable, "-c", RUN, *flags])
            rows.append([f"{count:,}", seconds(partial(run, env=variables))])
    table("jaxpoly fit --family all", ["daily values", "seconds"], rows)


PARTS = {"speed": speed, "densities": densities, "coverage": coverage}

if __name__ == "__main__":
    machine()
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
