"""Whether a quantile regression has converged, and whether it overfits."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.predictors import all_columns
from nlmacro.errors import ConvergenceWarning, ModelWarning, list_some, warn
from nlmacro.fit import diagnostics
from nlmacro.models.qr.features import Features

MONITORED_ROWS, MOST_FREEDOM = 8, 0.8


def chain_summary(features: Features, posterior: xr.Dataset) -> pd.DataFrame:
    """Diagnostics of each quantile's scale, and of its fit in a few periods."""
    predictors, sample = features.predictors, features.sample
    at = np.unique(np.linspace(0, len(predictors.rows) - 1, MONITORED_ROWS).round().astype(int))
    rows = np.append(predictors.rows[at], predictors.origins[-1])
    x = features.at(all_columns(sample).iloc[rows], rows).astype(np.float32)
    fitted = posterior["coefficients"].values @ x.T + posterior["intercept"].values[..., None]
    values = np.concatenate([posterior["scale"].to_numpy()[..., None], fitted], axis=-1)
    names = ["scale", *(f"predicted in {period}" for period in sample.timeline.labels(rows))]
    return diagnostics.describe(
        {
            (f"quantile {level:g}", name): values[:, :, i, j]
            for i, level in enumerate(posterior.indexes["quantile"])
            for j, name in enumerate(names)
        }
    )


def convergence_failure(features: Features, posterior: xr.Dataset) -> str | None:
    """What is wrong, with its remedy. A linear programme is always solved."""
    if "draw" in posterior.dims:
        failure = diagnostics.failure(chain_summary(features, posterior))
        advice = "Run longer: raise `warmup` and `thin`. `fit.summary()` has the details."
        return failure and f"{failure} {advice}"
    if np.all(posterior.get("converged", 1)):
        return None
    name, remedy = "Variational Bayes", "the default `optimiser`"
    if posterior.attrs["method"] == "ep":
        name, remedy = "Expectation propagation", "another `method`"
    levels = posterior["quantile"][posterior["converged"] == 0].values
    return (
        f"{name} has not converged at the quantiles {list_some(levels)}. Raise "
        f"`max_iterations`, or use {remedy}. `fit.summary()` has details."
    )


def warn_if_unconverged(features: Features, posterior: xr.Dataset) -> None:
    if failure := convergence_failure(features, posterior):
        warn(failure, ConvergenceWarning)
    if np.any(posterior.get("capped", 0)):
        warn(
            "Expectation propagation circled, and was capped at the quantiles that "
            "`fit.summary()` marks. One of several correlated predictors may there have the "
            "weight of all. Use method='mcmc' to read single coefficients.",
            ModelWarning,
        )


def warn_if_interpolating(
    features: Features, posterior: xr.Dataset, fitted: Callable[[], pd.DataFrame]
) -> None:
    outcomes, most = features.predictors.outcomes, MOST_FREEDOM * len(features.y)
    if "degrees_of_freedom" in posterior:
        interpolates = bool(posterior["degrees_of_freedom"].max() > most)
    else:
        errors = fitted().sub(outcomes, axis=0).abs().mean().min()
        spread = np.abs(outcomes - np.median(outcomes)).mean()
        interpolates = posterior.sizes["feature"] > most and errors < (1 - MOST_FREEDOM) * spread
    if interpolates:
        warn(
            "The fit all but interpolates the data, so its bands will be far too narrow. Use "
            "fewer features, or a prior that shrinks more, such as 'ridge'.",
            ModelWarning,
        )
