"""A fast, differentiable SDE simulator in pure JAX, built on Brownian polynomials.

The public names are those listed in `__init__.pyi`; all else is private. Each is
imported on first use, so that `jaxpoly --help` does not wait for JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
