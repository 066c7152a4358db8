"""Draw the tutorial's pictures: `python docs/draw_tutorial.py [FOLDER]`."""

import contextlib
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxpoly as jp

DOCS = Path(__file__).parent.resolve()


def paths():
    """Run the tutorial as far as its own plot."""
    text, names = (DOCS / "tutorial.md").read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(block, names)
        if "savefig" in block:
            return


def areas():
    """The polynomials come from the library, and their labels from the definitions."""
    u = np.linspace(0, 1, 801)
    path = np.append(0, np.random.default_rng(259).normal(0, u[1] ** 0.5, 800).cumsum())
    W, bridge = path[-1], path - u * path[-1]
    H, K = np.trapezoid(bridge, u), np.trapezoid((0.5 - u) * bridge, u)
    curves = [jp.BrownianPolynomial.from_path(u, path, n)(u) for n in (1, 2, 3)]
    cubic = W * u + 6 * H * u * (1 - u) + 60 * K * u * (1 - u) * (1 - 2 * u)
    np.testing.assert_allclose(curves[2], cubic, atol=1e-4)

    titles = [
        f"W = {W:.2f} gives the line",
        f"H = {H:.2f} adds the shaded area",
        f"K = {K:.3f} moves area earlier",
    ]
    figure, panels = plt.subplots(
        1, 3, figsize=(10, 3), sharey=True, layout="constrained"
    )
    for i, axes in enumerate(panels):
        axes.plot(u, path, color="0.55", linewidth=0.7)
        axes.plot(u, curves[i], linewidth=2)
        axes.fill_between(u, curves[max(i - 1, 0)], curves[i], alpha=0.25, linewidth=0)
        axes.set(title=titles[i], xlabel="u")
    panels[0].set_ylabel("$W_u$, with h = 1")
    figure.savefig("areas.png")


if __name__ == "__main__":
    with contextlib.chdir(sys.argv[1] if sys.argv[1:] else DOCS):
        paths()
        areas()
