"""The linear VAR, with what only a linear model can do exactly."""
