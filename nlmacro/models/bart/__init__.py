"""The BART-VAR of Pfarrhofer and Stelzer: a sum of regression trees for each equation."""
