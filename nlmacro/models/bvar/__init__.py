"""The linear benchmark: a Bayesian VAR with a horseshoe or Minnesota prior."""
