"""Paths given all of a scenario's conditions, earlier and later, for each posterior draw."""
