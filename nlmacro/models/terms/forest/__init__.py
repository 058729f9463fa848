"""A sum of regression trees for each equation."""
