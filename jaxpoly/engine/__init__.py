"""The time loop, and all that it needs: the problem, grid, noise, step and blocks."""
