"""The paper's errors and orders, and the weak order of prices."""

import jax.numpy as jnp
import numpy as np

import jaxpoly as jp

from . import common as c
from .common import KEY, MODEL, Y0, B, T

# From spectral solutions of the Kolmogorov equations.
CALL = 0.0255997
BONDS = {0.5: 0.97071032, 1: 0.94287772, 2: 0.89172768, 5: 0.77254918, 10: 0.64767832}


def errors_table(title, study, kind):
    errors, stderrs, orders = (
        getattr(study, kind + x) for x in ("", "_stderr", "_order")
    )
    rows = [
        (
            m,
            *(f"{e:.2e} ± {s:.0e}" for e, s in zip(errors[m], stderrs[m], strict=True)),
            orders[m],
        )
        for m in errors
    ]
    c.table(title, ["", *(f"{n} steps" for n in study.steps), "order"], rows)


def paths():
    study = jp.convergence(MODEL, Y0, T, key=KEY, paths=100_000, steps=[10, 25, 100])
    errors_table("Strong error, 100,000 paths", study, "strong")
    errors_table("Weak error, 100,000 paths", study, "weak")
    options = {"paths": 20_000_000, "methods": ["log_ode"], "fine_steps": 1}
    study = jp.convergence(MODEL, Y0, T, key=KEY, steps=[5, 10, 20], **options)
    errors_table(
        "Weak error, 20 million paths, ten fine steps to each coarse", study, "weak"
    )

    def call(ys):
        return jnp.maximum(ys[-1] - B, 0)

    value = jp.expectation(call, MODEL, Y0, T, key=KEY, paths=10**6, steps=100)
    print(
        f"\nCall, a million paths: {value.value:.7f} ± {value.stderr:.7f}; exact {CALL}"
    )


def bonds():
    rows = []
    for steps in (4, 8, 16, 32, 64):
        price = jp.bond_prices(MODEL, Y0, 10, key=KEY, paths=2**24, steps=steps)
        rows.append((steps, f"{price.value - BONDS[10]:.2e}", f"{price.stderr:.0e}"))
    c.table("The 10-year bond, 2^24 paths", ["steps", "error", "standard error"], rows)
    prices = jp.bond_prices(MODEL, Y0, list(BONDS), key=KEY, paths=2**20, steps=20)
    worst = np.abs(prices.value - np.array(list(BONDS.values()))).max()
    print(f"\nBonds to 10 years, 2^20 paths, 20 steps: largest error {worst:.1e}")


if __name__ == "__main__":
    paths()
    bonds()
