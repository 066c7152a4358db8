"""`simulate` against its peers on the paper's model. torchsde joins if installed."""

import importlib.util
import shutil
import subprocess
import tempfile
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxpoly as jp

from . import common as c
from .common import KEY, MODEL, PAPER, SIGMA, Y0, A, B, T

PATHS, STEPS, TARGETS = 100_000, 100, (1e-4, 1e-5)


def ours(steps, paths=PATHS, **options):
    return lambda model=MODEL: (
        jp.simulate(model, Y0, T, key=KEY, paths=paths, steps=steps, **options).ys
    )


def inside_jit(steps, **options):
    run = jax.jit(ours(steps, **options))
    return lambda: run(MODEL)


def plain_scan(steps):
    h = T / steps

    def step(y, key):
        z = jax.random.normal(key, (2, PATHS))
        x, H = SIGMA * h**0.5 * z[0] - (A + SIGMA**2 / 2) * h, (h / 12) ** 0.5 * z[1]
        brackets = 1 - SIGMA * H + SIGMA**2 * (0.6 * H**2 + h / 30)
        return y * jnp.exp(x) + A * B * h * brackets * jnp.expm1(x) / x, None

    run = jax.jit(
        lambda key: jax.lax.scan(
            step, jnp.full(PATHS, Y0), jax.random.split(key, steps)
        )[0]
    )
    return lambda: run(KEY)


def build_cpp(folder):
    program, source = Path(folder) / "loop", Path(__file__).with_name("scalar_loop.cpp")
    subprocess.run(["g++", "-O3", "-march=native", source, "-o", program], check=True)
    return lambda steps: (
        lambda: subprocess.check_output([program, str(PATHS), str(steps)])
    )


def torchsde_solve(steps, paths):
    import torch
    import torchsde

    class Model(torch.nn.Module):
        noise_type, sde_type = "diagonal", "ito"

        def f(self, t, y):
            return A * (B - y)

        def g(self, t, y):
            return SIGMA * y

    y0 = torch.full((paths, 1), Y0, dtype=torch.float64)
    bm = torchsde.BrownianInterval(
        0.0,
        T,
        y0.shape,
        y0.dtype,
        entropy=0,
        dt=T / steps,
        levy_area_approximation="space-time",
    )
    ts = torch.tensor([0, T], dtype=y0.dtype)
    with torch.no_grad():
        return torchsde.sdeint(Model(), y0, ts, bm, "srk", T / steps)[
            -1, :, 0
        ].numpy(), bm


def torchsde_error(steps, fine=1024):
    ys, bm = torchsde_solve(steps, 10_000)
    ts = np.linspace(0, T, fine + 1)
    W, U = np.array(
        [[x.numpy()[:, 0] for x in bm(s, s + T / fine, return_U=True)] for s in ts[:-1]]
    ).transpose(1, 2, 0)
    exact = jax.vmap(lambda W, H: jp.integrate(MODEL, Y0, ts, W, H)[-1])(
        W, U * fine / T - W / 2
    )
    return c.rms(ys - exact)


def slow_rk_errors(counts):
    def ends(solver, steps):
        return c.batch(
            lambda key: (
                c.diffeqsolve(
                    PAPER, solver, c.PATHS["BrownianPath"](PAPER, 2048, key), steps
                ).ys
            ),
            10_000,
        )()

    exact = ends(jp.LogODE(), 2048)
    return [c.rms(ends(diffrax.SlowRK(), n) - exact) for n in counts]


def contenders(folder):
    """Name: (scheme, paths, a call for a given number of steps)."""

    def slow_rk(path, paths):
        return (
            "SlowRK",
            paths,
            lambda n: c.solves(PAPER, diffrax.SlowRK(), path, n, paths),
        )

    found = {
        "simulate, float64": ("log-ODE", PATHS, ours),
        "simulate, float32": ("log-ODE", PATHS, lambda n: ours(n, dtype="float32")),
        "simulate in a user's jit, float64": ("log-ODE", PATHS, inside_jit),
        "simulate in a user's jit, float32": (
            "log-ODE",
            PATHS,
            lambda n: inside_jit(n, dtype="float32"),
        ),
        "lax.scan, jax.random.normal": ("log-ODE", PATHS, plain_scan),
        "diffrax SlowRK, UnsafeBrownianPath": slow_rk("UnsafeBrownianPath", 5000),
        "the same, larger batch": slow_rk("UnsafeBrownianPath", 50_000),
        "diffrax SlowRK, VirtualBrownianTree": slow_rk("VirtualBrownianTree", 5000),
    }
    if shutil.which("g++"):
        found["scalar C++"] = "log-ODE", PATHS, build_cpp(folder)
    if importlib.util.find_spec("torchsde"):
        found["torchsde srk"] = (
            "srk",
            20_000,
            lambda n: lambda: torchsde_solve(n, 20_000)[0],
        )
    return found


def compare(found):
    timings = c.race({name: make(STEPS) for name, (_, _, make) in found.items()})
    per_step = {name: 1e9 / (paths * STEPS) for name, (_, paths, _) in found.items()}
    cpp = (
        timings["scalar C++"].best * per_step["scalar C++"]
        if "scalar C++" in found
        else np.nan
    )
    c.table(
        f"Time per path-step, {STEPS} steps",
        ["", "paths", "best, ns", "median, ns", "C++ ÷ best", "first call, s"],
        [
            (
                name,
                f"{found[name][1]:,}",
                t.best * per_step[name],
                t.median * per_step[name],
                cpp / (t.best * per_step[name]),
                t.first,
            )
            for name, t in timings.items()
        ],
    )


def time_to_accuracy(found):
    study = jp.convergence(
        MODEL, Y0, T, key=KEY, paths=PATHS, steps=[8, 16, 32, 64], methods=["log_ode"]
    )
    errors = {"log-ODE": (study.steps, study.strong["log_ode"])}
    counts = [64, 128, 256]
    errors["SlowRK"] = counts, slow_rk_errors(counts)
    if "torchsde srk" in found:
        errors["srk"] = counts, [torchsde_error(n) for n in counts]
    rows = {name: [name] for name in found}
    for target in TARGETS:
        needed = {scheme: c.steps_for(target, *errors[scheme]) for scheme in errors}
        calls = {
            name: make(needed[scheme]) for name, (scheme, _, make) in found.items()
        }
        for name, timing in c.race(calls, rounds=3).items():
            scheme, paths, _ = found[name]
            rows[name] += [needed[scheme], timing.best * PATHS / paths]
    c.table(
        f"Time to a strong error, scaled to {PATHS:,} paths",
        ["", "steps to 1e-4", "seconds", "steps to 1e-5", "seconds"],
        rows.values(),
    )


def scaling():
    every_step = np.linspace(0, T, STEPS + 1)
    calls = {
        "100,000 paths": ours(STEPS),
        "1,000,000 paths": ours(STEPS, 10 * PATHS),
        "100,000 paths, every step saved": ours(STEPS, save_at=every_step),
    }
    c.table(
        "Scaling",
        ["", "best, s"],
        [(name, t.best) for name, t in c.race(calls).items()],
    )
    c.table(
        "Peak memory of the whole process",
        ["paths", "steps", "MB"],
        [
            (
                f"{paths:,}",
                f"{steps:,}",
                c.peak_megabytes(
                    f"jp.simulate(MODEL, Y0, T, key=KEY, paths={paths}, steps={steps})"
                ),
            )
            for paths, steps in [(PATHS, 100), (PATHS, 10_000), (10**7, 100)]
        ],
    )


def main():
    c.machine()
    with tempfile.TemporaryDirectory() as folder:
        found = contenders(folder)
        compare(found)
        time_to_accuracy(found)
    scaling()


if __name__ == "__main__":
    main()
