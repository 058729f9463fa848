"""VARs whose mean and priors the user writes, sampled by NUTS."""
