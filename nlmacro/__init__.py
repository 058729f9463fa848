"""Nonlinear Bayesian macroeconometrics in JAX.

The public names are in `__init__.pyi`. Each is imported at its first use, since JAX takes seconds.
"""

from importlib.metadata import version

import lazy_loader

__version__ = version("nlmacro")
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
