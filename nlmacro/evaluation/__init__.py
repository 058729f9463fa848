"""Backtests, scores, and tests of equal accuracy."""
