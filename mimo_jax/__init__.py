"""Energy-efficient, robust power allocation in massive MIMO.

The public names are listed in `__init__.pyi`. Each is imported on first use, so reading results never loads JAX.
"""

import lazy_loader

from mimo_jax.core.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
