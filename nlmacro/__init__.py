"""Nonlinear Bayesian macroeconometrics in JAX."""

from nlmacro.errors import InputError, NlmacroWarning

__all__ = ["InputError", "NlmacroWarning"]
