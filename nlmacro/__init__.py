"""Nonlinear Bayesian macroeconometrics in JAX.

The public names are in `__init__.pyi`. Each is imported at its first use, since JAX takes seconds.
The examples in their docstrings go on from here.

Examples:
    >>> import jax, numpy as np, pandas as pd, nlmacro as nm
    >>> y = nm.datasets.us_macro().loc["1990Q1":"2019Q4", ["GDPC1", "UNRATE", "FEDFUNDS"]]
    >>> fit = nm.BVAR(2, "minnesota", "constant").fit(y)
    >>> tails = nm.QuantileRegression("GDPC1").fit(y)
    >>> naive = {"ar": nm.Autoregression(), "history": nm.HistoricalQuantiles()}
    >>> past = nm.backtest(naive, y, "GDPC1", start="2005Q1")
"""

from importlib.metadata import version

import lazy_loader

__version__ = version("nlmacro")
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
