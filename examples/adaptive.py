"""A nonlinear Itô equation in diffrax, solved with adaptive steps."""

import diffrax
import jax
import jax.numpy as jnp

import jaxpoly as jp

jax.config.update("jax_enable_x64", True)

# Adaptive steps may fall anywhere, so give the path many more cells than steps.
path = jp.BrownianPath(0.0, 4.0, 2**16, (), jax.random.key(0))
ito = diffrax.MultiTerm(
    diffrax.ODETerm(lambda t, y, args: y - y**3),
    diffrax.ControlTerm(lambda t, y, args: 0.5 + jnp.cos(y) / 4, path),
)


@jax.jit
def solve(atol):
    controller = diffrax.PIDController(rtol=0, atol=atol, pcoeff=0.1, icoeff=0.3)
    terms = jp.to_stratonovich(ito)
    return diffrax.diffeqsolve(
        terms, jp.LogODE(), 0.0, 4.0, 0.1, 0.5, stepsize_controller=controller
    )


for atol in (1e-3, 1e-4, 1e-5, 1e-6):
    solution = solve(atol)
    steps = solution.stats["num_steps"]
    print(f"atol {atol:.0e}: y(4) = {solution.ys[0]:.6f} in {steps} steps")
