"""Twisted sequential Monte Carlo, for laws without a closed form. Start at `filter.py`."""
