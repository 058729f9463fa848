"""Shared Gibbs blocks and the one chain runner. Arrays only."""
