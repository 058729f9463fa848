"""Paths given a scenario's constraints. `paths.py` chooses the method."""
