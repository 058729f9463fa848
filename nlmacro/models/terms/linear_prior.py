"""The priors of linear coefficients: from what a user names to arrays, and back to a posterior."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from nlmacro.errors import check_choice, within
from nlmacro.models.design import Variables
from nlmacro.models.minnesota import LEARN, Minnesota, autoregression_sds, own_means
from nlmacro.models.standardised import Standardised
from nlmacro.sampling.coefficients import Shrinkage
from nlmacro.sampling.decay import decay_log_prior
from nlmacro.sampling.kronecker import NearlyKronecker
from nlmacro.sampling.shrinkage import scale_log_prior

Prior = str | Minnesota
# The medians of a learnt Minnesota tightness, and of a learnt cross weight.
TIGHTNESS, CROSS = 0.2, 0.5
CONJUGATE_SCALES = "tightness", "sum_of_coefficients", "initial_observation"
# The prior standard deviation of the intercept and of exogenous coefficients, and one that is flat
# for all purposes.
UNSHRUNK_SD, FLAT_SD = 10.0, 1000.0


def checked_prior(argument: str, prior: object, *others: str) -> Prior:
    """A dict, which is how files hold a `Minnesota`, becomes one."""
    if isinstance(prior, Mapping):
        for key in prior:
            known = (field.name for field in dataclasses.fields(Minnesota))
            check_choice(f"setting of a Minnesota `{argument}`", key, known)
        return Minnesota(**prior)
    if isinstance(prior, Minnesota):
        return prior
    check_choice(argument, prior, ["horseshoe", "minnesota", *others])
    return str(prior)


def _minnesota(prior: Prior) -> Minnesota | None:
    return prior if isinstance(prior, Minnesota) else Minnesota() if prior == "minnesota" else None


def learnt_scales(prior: Prior) -> dict[str, float]:
    """The shared scales' names in a posterior, and the medians of their half-Cauchys."""
    if (given := _minnesota(prior)) is None:
        names = {"horseshoe": ["global_scale"], "flat": [], "conjugate": CONJUGATE_SCALES}
        return dict.fromkeys(names[str(prior)], 1.0)
    scales = {"own_tightness": TIGHTNESS} if given.tightness == LEARN else {}
    if given.cross == LEARN:
        scales["cross_tightness"] = CROSS * _or(given.tightness, TIGHTNESS)
    return scales


def _or(setting: float | str, usual: float) -> float:
    return usual if setting == LEARN else float(setting)


def log_lags(prior: Prior, data: Standardised) -> np.ndarray | None:
    """By column of `x` and the constant, if the prior's decay is learnt."""
    if not (isinstance(prior, Minnesota) and prior.decay == LEARN):
        return None
    lags = 1 + np.arange(data.lagged.shape[1]) // data.y.shape[1]
    return np.pad(np.log(lags), (0, data.x.shape[1] + 1 - len(lags)))


def shrinkage_prior(
    prior: Prior, data: Standardised, allowed: np.ndarray | None = None
) -> Shrinkage:
    """For the columns of `x`, and then a constant. Those not `allowed` are left out.

    The sampler's shared scales are standard half-Cauchys, so `base_sd` holds their medians. Of the
    conjugate prior this gives only the mean.
    """
    n, lagged = data.y.shape[1], data.lagged.shape[1]
    unshrunk, scales = ((0, 0), (0, data.x.shape[1] + 1 - lagged)), learnt_scales(prior)
    lag, series = np.divmod(range(lagged), n)
    own, form = series == np.arange(n)[:, None], None
    mean, base_sd = np.zeros(own.shape), np.full(own.shape, FLAT_SD if prior == "flat" else 1.0)
    groups = np.full((len(scales), *own.shape), prior == "horseshoe")
    if prior == "conjugate":
        mean = _own_lag_mean(Minnesota(), data)
    elif given := _minnesota(prior):
        error_sd, mean = autoregression_sds(data.lagged, data.y), _own_lag_mean(given, data)
        base_sd = np.outer(error_sd, 1 / error_sd[series] / (lag + 1) ** _or(given.decay, 1))
        base_sd /= data.lag_units
        base_sd *= _or(given.tightness, TIGHTNESS) * np.where(own, 1, _or(given.cross, CROSS))
        members = {"own_tightness": own | (given.cross != LEARN), "cross_tightness": ~own}
        groups = np.array([members[name] for name in scales], bool).reshape(groups.shape)
        if allowed is None:
            apart = np.nonzero(np.pad(own, unshrunk, constant_values=True))[1].reshape(n, -1)
            group = len(scales) - 1 if given.cross == LEARN else None
            form = NearlyKronecker(error_sd, apart, group)
    kept = np.ones(own.shape, bool) if allowed is None else allowed[:, :lagged]
    groups = np.pad(groups & kept, ((0, 0), *unshrunk))
    rest = FLAT_SD if prior == "flat" else UNSHRUNK_SD
    base_sd = np.pad(base_sd * kept, unshrunk, constant_values=rest)
    has_local = groups[0] if prior == "horseshoe" else None
    return Shrinkage(np.pad(mean, unshrunk), base_sd, groups, has_local, form)


def _own_lag_mean(prior: Minnesota, data: Standardised) -> np.ndarray:
    with within("`own_mean`"):
        means = own_means(prior, data.sample, data.lagged, data.y)
    return np.eye(len(means), data.lagged.shape[1]) * (means * data.unit_root)[:, None]


def scale_variables(
    scales: Mapping[str, float], draws: Mapping[str, np.ndarray], lagged: int, dims: tuple = ()
) -> Variables:
    """A prior's scales as a posterior has them. `dims` are those of a shared one."""
    variables: Variables = {
        name: (dims, draws["overall_scale"][..., at] * median)
        for at, (name, median) in enumerate(scales.items())
    }
    if "global_scale" in scales:
        variables["local_scale"] = ("variable", "lag_regressor"), draws["local_scale"][..., :lagged]
    if "lag_decay" in draws:
        variables["lag_decay"] = dims, draws["lag_decay"]
    return variables


def coefficients_log_prior(
    prior: Shrinkage,
    scales: Mapping[str, float],
    lags: np.ndarray | None,
    data: Standardised,
    params: Mapping[str, Array],
    values: Float[Array, "n k"],
) -> Float[Array, ""]:
    """Of the slopes and the mean's value at the regressors' centre, and of the prior's scales.

    Those may be shared by all equations, or be each one's own.
    """
    scaling, kept = data.scaling, prior.base_sd > 0
    sd, total = jnp.where(kept, prior.base_sd, 1), jnp.zeros(())
    for members, (scale, median) in zip(prior.groups, scales.items(), strict=True):
        sd *= jnp.where(members, params[scale][..., None] / median, 1)
        total += scale_log_prior(params[scale], median)
    if prior.has_local is not None:
        sd = sd.at[:, : data.lagged.shape[1]].multiply(params["local_scale"])
        total += scale_log_prior(params["local_scale"][kept[:, : data.lagged.shape[1]]])
    if lags is not None:
        sd *= jnp.exp((1 - params["lag_decay"][..., None]) * lags)
        total += jnp.sum(decay_log_prior(params["lag_decay"]))
    units = np.outer(scaling.y_scale, 1 / np.append(scaling.x_scale, 1))
    return total + jnp.sum(norm.logpdf(values, units * prior.mean, units * sd), where=kept)
