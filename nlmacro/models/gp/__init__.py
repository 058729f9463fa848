"""The Gaussian process VAR of Hauzenberger, Huber, Marcellino and Petz."""
