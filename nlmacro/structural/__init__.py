"""Structural shocks: their identification, responses and variance decompositions."""
