"""Learn a drift with a network, by training through `LogODE` in diffrax."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxpoly as jp

starts = jnp.linspace(-1.5, 1.5, 64)


def ends(drift, key):
    def solve(y0, key):
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, args: drift(y)),
            diffrax.ControlTerm(
                lambda t, y, args: 0.3, jp.BrownianPath(0, 0.5, 4, (), key)
            ),
        )
        return diffrax.diffeqsolve(
            terms, jp.LogODE(), 0, 0.5, 0.125, y0, max_steps=4
        ).ys

    return jax.vmap(solve)(starts, jax.random.split(key, len(starts)))


def double_well(y):
    return y - y**3


key = jax.random.key(0)
observed = ends(double_well, key)  # the network is trained on the same noise
found = jp.calibrate(
    lambda network, key: jnp.mean((ends(network, key) - observed) ** 2),
    eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=jax.random.key(1)),
    key=key,
    optimizer=optax.adam(0.03),
    tolerance=0.02,
)
print(f"loss {found.losses[0]:.1e} to {found.losses.min():.1e}")
for y in jnp.array([-1.0, -0.5, 0.5, 1.0]):
    print(f"drift({y:+.1f}) = {found.model(y):+.3f}, truly {double_well(y):+.3f}")
