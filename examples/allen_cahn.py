"""Phases that form and merge in the stochastic Allen–Cahn equation, by SK-ROCK.

du = (ε u″ + u − u³) dt + white noise, on a ring. On a fine grid the second derivative
is stiff: Euler's method would need 50,000 steps to be stable.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxpoly as jp

POINTS, EPSILON, NOISE, T = 1024, 4e-4, 0.05, 60.0


def drift(t, u, args):
    curvature = (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) * POINTS**2
    return EPSILON * curvature + u - u**3


model = jp.SDE(
    drift, lambda t, u, args: NOISE * POINTS**0.5, calculus="ito", noise="diagonal"
)
paths = jp.simulate(
    model,
    jnp.zeros(POINTS),
    T,
    key=jax.random.key(0),
    paths=1,
    steps=600,
    method="stabilised",
    save_at=jnp.linspace(0, T, 301),
)
(u,) = paths.ys
print(f"mean of |u| at the end: {abs(u[-1]).mean():.2f}")

figure, axes = plt.subplots(figsize=(7, 2.8), layout="constrained")
image = axes.imshow(
    u.T,
    extent=(0, T, 0, 1),
    origin="lower",
    aspect="auto",
    cmap="RdBu_r",
    clim=(-1.4, 1.4),
)
axes.set(xlabel="t", ylabel="x", title="Allen–Cahn on 1,024 points, in 600 steps")
figure.colorbar(image, label="u")
figure.savefig("allen-cahn.png", dpi=100)
print("wrote allen-cahn.png")
