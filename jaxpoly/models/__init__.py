"""The equations: IGBM in closed form, and any drift and diffusion."""
