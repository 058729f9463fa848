"""The paper's scaled form: from a sample to each equation's sampler, and back to users' units."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError
from nlmacro.models.design import Scaling, Variables
from nlmacro.models.errors.triangular import error_variables, initial_volatility
from nlmacro.models.gp import sampler
from nlmacro.models.gp.grids import KERNELS, Grids
from nlmacro.models.gp.kernels import Choice, decompose
from nlmacro.runtime.memory import memory_bytes
from nlmacro.runtime.runner import Schedule, run_blocks
from nlmacro.runtime.stepping import Draws
from nlmacro.sampling.shrinkage import Horseshoe
from nlmacro.sampling.volatility import Volatility, VolatilityPrior

# Of the constant and of the linear mean's coefficient, on standardised data.
CONSTANT_SD, OWN_LAG_SD = 10.0, 0.5
MEMORY_SHARE = 0.6
# Chains start apart, at these quantiles of the kernels' priors.
STARTS = (0.3, 0.9, 0.1, 0.7)


def equations_at_once(periods: int, kappas: int, rank: int | None = None) -> int:
    """As many as the memory holds. Not even one is an error."""
    # Two kernels' factors in float32, here and on the device, and a few float64 matrices.
    needed = periods * (2 * 2 * 4 * kappas * (rank or periods) + 8 * 8 * periods)
    available = MEMORY_SHARE * memory_bytes()
    if needed > available:
        raise InputError(
            f"{periods:,} rows are too many for a GP-VAR: the kernels of one equation would need "
            f"{needed / 1e9:,.1f} GB, and {available / 1e9:.1f} GB can be used. Shorten the sample "
            f"or `kappa_grid`, which has {kappas} values."
        )
    return int(available // needed)


def sample_equations(
    sample: Sample,
    grids: Grids,
    prior: VolatilityPrior,
    stochastic: bool,
    linear_mean: bool,
    schedule: Schedule,
    progress: bool,
) -> Iterator[Variables]:
    (periods, n), scaling = sample.y.shape, Scaling.by_moments(sample.x, sample.y)
    volatility = initial_volatility(prior, len(sample.used), stochastic)
    y = earlier = scaling.standardise_y(sample.y)
    unit_root = scaling.x_scale[:n] / scaling.y_scale if linear_mean else None
    if unit_root is not None:
        earlier = y - persistence(sample) * unit_root * grids.inputs[:, :n]
    build = partial(_equation, sample, y, earlier, grids, prior, volatility, unit_root)
    at_once = equations_at_once(periods, len(grids.kappa), grids.rank)
    rounds = run_blocks(sampler.SAMPLER, build, n, schedule, progress, at_once)
    return map(partial(_variables, sample, unit_root), rounds)


def _variables(sample: Sample, unit_root: np.ndarray | None, draws: Draws) -> Variables:
    (periods, n), scaling = sample.y.shape, Scaling.by_moments(sample.x, sample.y)
    variables = error_variables(draws, scaling.y_scale, periods)
    intercept = scaling.restore_y(draws["constant"]) - draws["contemporaneous"] @ scaling.y_centre
    if unit_root is not None:
        draws["own_lag"] /= unit_root
        variables["own_lag"] = ("variable",), draws["own_lag"]
        variables["linear_mean"] = ("variable", "variable_2"), lag_matrix(draws, sample)
        intercept -= variables["linear_mean"][1] @ scaling.x_centre[:n]
    kernels: Variables = {name: (("variable", "kernel"), draws[name]) for name in Choice._fields}
    return {"intercept": (("variable",), intercept), **kernels, **variables}


def lag_matrix(draws: Mapping[str, Any], sample: Sample) -> Any:
    """The linear mean's weights on all first lags.

    Earlier variables enter an equation less their own autoregression. In levels, a random walk's
    news could not reach a later variable without its whole past doing so.
    """
    own = draws["own_lag"][..., None] * np.eye(len(sample.variables))
    return own - draws["contemporaneous"] * persistence(sample)


def persistence(sample: Sample) -> np.ndarray:
    """Each series' least-squares slope on its first lag."""
    lagged, scaling = sample.x[:, : sample.y.shape[1]], Scaling.by_moments(sample.x, sample.y)
    covariance = np.mean((lagged - lagged.mean(axis=0)) * (sample.y - scaling.y_centre), axis=0)
    return covariance / scaling.x_scale[: len(covariance)] ** 2


def _equation(
    sample: Sample,
    y: np.ndarray,
    earlier: np.ndarray,
    grids: Grids,
    prior: VolatilityPrior,
    volatility: Volatility,
    unit_root: np.ndarray | None,
    number: int,
) -> tuple[list[sampler.State], sampler.Data]:
    kernels, choices = [], []
    for name in KERNELS:
        distance = grids.distance(number, name)
        kappa, xi, log_prior = grids.table(distance)
        kernels.append(
            decompose(distance, kappa, xi, log_prior, np.float32, sample.spare, grids.rank)
        )
        places = [np.searchsorted(np.exp(log_prior).sum(at).cumsum(), STARTS) for at in (1, 0)]
        choices.append(map(Choice._make, np.transpose(places)))
    periods, n = y.shape
    x = np.vstack([np.ones(periods), grids.inputs[:, number], earlier.T])
    shrunk = np.append([False, False], np.arange(n) < number)
    mean, sd = np.zeros(n + 2), np.append([CONSTANT_SD, 0], shrunk[2:])
    if unit_root is not None:
        mean[1], sd[1] = unit_root[number], OWN_LAG_SD * unit_root[number]
    horseshoe, zero = Horseshoe._make([np.array(0.3), np.ones(n + 2)]), np.zeros(len(sample.used))
    pairs = zip(*choices, strict=True)
    starts = [sampler.State._make([mean, horseshoe, volatility, *at, zero, zero]) for at in pairs]
    rows = sample.padded(y[:, number]), sample.padded(x, axis=1)
    return starts, sampler.Data._make([*rows, mean, sd, shrunk, *kernels, prior, sample.used])
