"""One file for each method, and what they share.

The modules that need diffrax load on first use, which closed forms never make.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
