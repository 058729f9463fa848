"""Panels with known quantiles, and small problems for each prior."""

import warnings

import numpy as np
from scipy import stats

import nlmacro as nm
from nlmacro.models.qr.local import DirichletLaplace, Horseshoe, NormalGamma
from nlmacro.models.qr.priors import Fixed, MinnesotaGamma, Ridge
from nlmacro.models.qr.regression import Part
from tests.processes import quarterly

LEVELS = [0.1, 0.5, 0.9]
PRIORS = {
    "ridge": Ridge(3.0, 2.0),
    "horseshoe": Horseshoe(),
    "normal-gamma": NormalGamma(0.3, 3.0, 2.0),
    "lasso": NormalGamma(1.0, 3.0, 2.0),
    "dirichlet-laplace": DirichletLaplace(),
    "minnesota": Fixed(np.array([0.5, 0.2])),
    "minnesota-gamma": MinnesotaGamma(0.8, 0.5),
}


def part(name, features):
    own = np.arange(len(features)) == 0
    if name.startswith("minnesota"):
        return Part.pooled(features, PRIORS[name], np.array([own, ~own]))
    return (Part.pooled if name == "ridge" else Part)(features, PRIORS[name])


def panel(rows=150, columns=4, seed=0):
    """Stress lowers growth and widens its spread. The other columns are noise."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (rows + 1, columns))
    x[1:, 0] = 2 - 2 * x[:-1, 1] + (1 + x[:-1, 1] / 2) * rng.standard_normal(rows)
    return quarterly(x, ["growth", "stress", *(f"x{at}" for at in range(2, columns))], "1700Q1")


def true_quantiles(data, levels):
    stress = data[["stress"]].to_numpy()[:-1]
    return 2 - 2 * stress + (1 + stress / 2) * stats.norm.ppf(levels)


def fit(data, prior="ridge", basis=None, levels=LEVELS, method="vb", settings=None, **options):
    model = nm.QuantileRegression("growth", 1, levels, prior, basis, **(settings or {}))
    return model.fit(data, method, progress=False, **options)


def unconverged(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.ConvergenceWarning)
        warnings.simplefilter("ignore", nm.ModelWarning)
        return fit(*arguments, **options)
