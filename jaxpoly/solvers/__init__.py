"""One pure step function per method, and the diffrax solvers over them.

The modules that need diffrax load on first use, which IGBM's closed forms never make.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
