"""Predicted quantiles of one series, and the distribution that they imply."""
