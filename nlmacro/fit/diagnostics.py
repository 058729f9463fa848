"""Convergence, judged on quantities that mean the same in every draw.

Trees and shrinkage scales are not identified, so their R-hats say nothing. Fitted values, linear
coefficients, nonlinear shares and the error covariance are, and forecasts depend on them.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.sampling.convergence import ess_and_r_hat

FEWEST_DRAWS = 4
MONITORED_FITS, MONITORED_GAPS = 200, 50
MOST_CORRELATIONS = 300
# Among hundreds of quantities a few look poor by chance: complain about many, or one far off.
R_HAT_LIMIT, R_HAT_ALARM, ESS_LIMIT, TOLERATED_SHARE = 1.05, 1.2, 100, 0.05
# A large panel's are thinned, as its correlations are.
MOST_COEFFICIENTS = 20_000
# So many quantities are described together, which bounds the memory.
AT_ONCE = 2000


def monitored_rows(rows: np.ndarray, variables: int) -> np.ndarray:
    """Evenly spaced rows whose fitted values are monitored. The last is always among them."""
    count = min(len(rows), max(MONITORED_FITS // variables, 4))
    return rows[::-1][np.linspace(0, len(rows) - 1, count).round().astype(int)][::-1]


def summarise(
    posterior: xr.Dataset, fitted: xr.DataArray, parameters: Sequence[str] = ()
) -> pd.DataFrame:
    """Moments, effective sample size and R-hat of each monitored quantity."""
    series = {
        ("parameter", _entry(posterior[name], at)): values[(..., *at)]
        for name in parameters
        for values in [posterior[name].to_numpy()]
        for at in np.ndindex(values.shape[2:])
    }
    return describe(series | _monitored(posterior, fitted) | _linear_and_nonlinear(posterior))


def describe(series: dict[tuple[str, str], np.ndarray]) -> pd.DataFrame:
    """The same for any (chain, draw) values, by their kind and name."""
    items = list(series.items())
    parts = (items[first : first + AT_ONCE] for first in range(0, len(items), AT_ONCE))
    return pd.concat([_described(dict(part)) for part in parts])


def _described(series: dict[tuple[str, str], np.ndarray]) -> pd.DataFrame:
    values = np.stack(list(series.values()), axis=-1)
    pooled = values.reshape(-1, len(series))
    index = pd.MultiIndex.from_tuples(list(series), names=["quantity", "of"])
    table = pd.DataFrame({"mean": pooled.mean(axis=0), "sd": pooled.std(axis=0)}, index)
    table["5%"], table["95%"] = np.quantile(pooled, [0.05, 0.95], axis=0)
    half = values.shape[1] // 2
    if half >= FEWEST_DRAWS:
        # R-hat needs two chains; the halves of a single one serve.
        chains = values if len(values) > 1 else values[0, : 2 * half].reshape(2, half, -1)
        table["ess"], table["r_hat"] = ess_and_r_hat(chains)
    return table


def failure(summary: pd.DataFrame) -> str | None:
    """What is wrong with the chains, if anything."""
    if "r_hat" not in summary:
        return "There are too few draws to judge convergence. Raise `draws`."
    poor = (summary["r_hat"] > R_HAT_LIMIT) | (summary["ess"] < ESS_LIMIT)
    if _few(poor) and summary["r_hat"].max() <= R_HAT_ALARM:
        return None
    worst = summary.index[int(summary["r_hat"].argmax())]
    slowest = summary.index[int(summary["ess"].argmin())]
    return (
        f"The chains have not converged: {poor.sum()} of {len(poor)} monitored quantities have "
        f"R-hat above {R_HAT_LIMIT} or under {ESS_LIMIT} effective draws. The largest R-hat is "
        f"{summary['r_hat'].max():.2f} ({worst[0]}: {worst[1]}), and the smallest effective sample "
        f"is {summary['ess'].min():.0f} ({slowest[0]}: {slowest[1]})."
    )


def divergences(posterior: xr.Dataset) -> str | None:
    """A failure of NUTS that longer chains would not mend."""
    if not (count := posterior.attrs.get("divergences")):
        return None
    kept = posterior.sizes["chain"] * posterior.sizes["draw"]
    return (
        f"{count} of {kept} kept transitions diverged, so NUTS may have missed part of the "
        "posterior. Raise `target_acceptance`, or reparametrise."
    )


def _few(poor: pd.Series) -> bool:
    """Good coefficients must not outvote the rest, and good shares buy no tolerance either."""
    kinds = poor.index.get_level_values("quantity")
    linear, shares = kinds == "coefficient", kinds == "nonlinear share"
    return bool(
        poor[linear].sum() <= TOLERATED_SHARE * linear.sum()
        and poor[~linear].sum() <= TOLERATED_SHARE * (~linear & ~shares).sum()
    )


def _entry(draws: xr.DataArray, at: tuple[int, ...]) -> str:
    """Like `slopes[2, 1]`, with labels where the dimensions have them."""
    places = zip(draws.dims[2:], at, strict=True)
    labels = ", ".join(str(draws.get_index(dim)[number]) for dim, number in places)
    return f"{draws.name}[{labels}]" if at else str(draws.name)


def _monitored(posterior: xr.Dataset, fitted: xr.DataArray) -> dict[tuple[str, str], np.ndarray]:
    names = list(posterior.indexes["variable"])
    covariance = posterior["covariance"].to_numpy()
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    series = {
        ("parameter", str(name)): values.to_numpy()
        for name, values in posterior.items()
        if values.ndim == 2 and not str(name).endswith(("_scale", "_tightness"))
    }
    series |= {("error sd", name): sd[..., i] for i, name in enumerate(names)}
    pairs = np.transpose(np.triu_indices(len(names), 1))
    for i, j in pairs[:: max(-(-len(pairs) // MOST_CORRELATIONS), 1)]:
        correlation = covariance[..., i, j] / (sd[..., i] * sd[..., j])
        series["error correlation", f"{names[i]}, {names[j]}"] = correlation
    paths = {"fitted value": fitted.to_numpy()}
    if "volatility_persistence" in posterior and "log_variance" in posterior:
        paths["log variance"] = posterior["log_variance"].sel(time=fitted["time"]).to_numpy()
    for kind, values in paths.items():
        for i, name in enumerate(names):
            for t, period in enumerate(fitted.indexes["time"]):
                series[kind, f"{name}, {period}"] = values[:, :, t, i]
    return series


def has_nonlinear_share(posterior: xr.Dataset) -> bool:
    """A user's own parameter of that name has other dimensions."""
    return "nonlinear_share" in posterior and "variable" in posterior["nonlinear_share"].dims


def _linear_and_nonlinear(posterior: xr.Dataset) -> dict[tuple[str, str], np.ndarray]:
    names, series = posterior.indexes["variable"], {}
    if "coefficients" in posterior and "regressor" in posterior["coefficients"].dims:
        slopes = posterior["coefficients"].transpose("chain", "draw", ..., "variable", "regressor")
        labels = list(itertools.product(*map(slopes.get_index, slopes.dims[2:])))
        values = slopes.to_numpy().reshape(*slopes.shape[:2], -1)
        kept = np.linspace(0, len(labels) - 1, min(len(labels), MOST_COEFFICIENTS)).astype(int)
        series = {("coefficient", ", ".join(labels[at])): values[..., at] for at in kept}
        series = {name: own for name, own in series.items() if own.any()}  # not those left out
    if "imputed" in posterior and "cell" in posterior["imputed"].dims:
        cells = posterior["imputed"].to_numpy()
        kept = np.unique(np.linspace(0, cells.shape[-1] - 1, MONITORED_GAPS).astype(int))
        series |= {("missing value", f"cell {at}"): cells[..., at] for at in kept}
    if has_nonlinear_share(posterior):
        shares = posterior["nonlinear_share"].to_numpy()
        series |= {("nonlinear share", name): shares[..., i] for i, name in enumerate(names)}
    return series
