"""One pure step function per method, and the diffrax solvers over them."""
