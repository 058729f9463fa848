"""The names in a posterior that the user's own parameters cannot take."""

# The variables of the posterior that belong to the errors, and their dimensions.
ERROR_DIMS = {
    "covariance": ("variable", "variable_2"),
    "error_sd": ("variable",),
    "error_correlation_factor": ("variable", "variable_2"),
    "outlier_probability": (),
    "outlier_scale": ("time",),
}
