"""The paper's priors by name, set on each part of the features."""

import numpy as np

from nlmacro.errors import InputError
from nlmacro.models.qr.features import Features
from nlmacro.models.qr.local import DirichletLaplace, Horseshoe, NormalGamma
from nlmacro.models.qr.priors import CROSS_FACTOR, OWN_VARIANCE, Fixed, MinnesotaGamma, Ridge
from nlmacro.models.qr.regression import Part

PRIORS = [
    "ridge",
    "horseshoe",
    "normal-gamma",
    "lasso",
    "dirichlet-laplace",
    "minnesota",
    "minnesota-gamma",
    "flat",
]
SEVERAL_OPTIMA = {"horseshoe", "normal-gamma", "dirichlet-laplace"}
FLAT_VARIANCE = 1e6
# Keeps a trend, which its own past fits exactly, from getting no shrinkage at all.
SMALLEST_ERROR_SD = 0.1


def parts_of(
    features: Features, prior: str, hyperprior: tuple[float, float], target: str
) -> tuple[list[Part], np.ndarray]:
    """The intercept and each part. Also the factor that Minnesota priors put on each feature."""
    if prior == "flat":
        refuse_unidentified(features.training)
    parts, factors = [Part.intercept(len(features.y))], [np.ones(1)]
    for name, values in features.by_part.items():
        own = (np.array(features.names[name]) == target) & (name == "linear")
        factor = np.ones(len(values))
        if prior.startswith("minnesota") and name not in features.bases:
            factor = _error_sds(features.y[None]) / _error_sds(values)
        # Local scales would need a coefficient for each predictor and period.
        kind = "ridge" if name == "time-varying" else prior
        parts.append(_part(values * factor[:, None], kind, hyperprior, own))
        factors.append(factor)
    return parts, np.concatenate(factors)


def _part(values: np.ndarray, prior: str, hyperprior: tuple[float, float], own: np.ndarray) -> Part:
    groups = np.array([own, ~own])
    match prior:
        case "ridge":
            return Part.pooled(values, Ridge(*hyperprior))
        case "flat":
            return Part.pooled(values, Fixed(np.array([FLAT_VARIANCE])))
        case "minnesota":
            return Part.pooled(values, Fixed(OWN_VARIANCE * np.array([1, CROSS_FACTOR])), groups)
        case "minnesota-gamma":
            return Part.pooled(values, MinnesotaGamma(), groups)
        case "normal-gamma" | "lasso":
            return Part(values, NormalGamma(1.0 if prior == "lasso" else 0.1, *hyperprior))
        case "horseshoe":
            return Part(values, Horseshoe())
    return Part(values, DirichletLaplace())


def _error_sds(series: np.ndarray) -> np.ndarray:
    """Of first-order autoregressions, for standardised (series, time) values."""
    observed = (series[:, 1:] != 0) & (series[:, :-1] != 0)  # a zero fills a gap
    now, before = series[:, 1:] * observed, series[:, :-1] * observed
    slopes = np.sum(now * before, axis=1) / np.sum(before**2, axis=1).clip(1e-12)
    squares, counts = np.sum((now - slopes[:, None] * before) ** 2, axis=1), observed.sum(axis=1)
    return np.where(counts > 2, np.sqrt(squares / counts.clip(1)), 1).clip(SMALLEST_ERROR_SD)


def refuse_unidentified(x: np.ndarray) -> None:
    rows, columns = x.shape
    if columns + 1 >= rows or np.linalg.matrix_rank(x - x.mean(axis=0), rtol=1e-7) < columns:
        raise InputError(
            "Without shrinkage, a regression needs more rows than coefficients, and no feature "
            f"that the others determine. There are {rows} rows and {columns + 1} coefficients. "
            "Drop some, or use a prior such as 'ridge'."
        )
