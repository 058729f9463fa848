"""Variance decompositions: the request, and its result."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, ModelWarning, check_choice, check_count, check_seed, warn
from nlmacro.results import arguments
from nlmacro.results.result import SimulatedResult
from nlmacro.results.tables import finite_draws
from nlmacro.simulation.decomposition import variance_shares
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.paths import shock_sds
from nlmacro.simulation.responses import ResponseTask
from nlmacro.simulation.wrapped import EraLaw
from nlmacro.structural.girf import check_work, warn_if_few_futures, warn_if_lags_stay_behind
from nlmacro.structural.histories import group_histories
from nlmacro.structural.together import Shocks, named_shocks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# One shock's variance beside another's, in some periods, over the same in the whole sample.
UNUSUAL_MIX = 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Decomposition(SimulatedResult):
    """The result of `Fit.variance_decomposition`."""

    draws: xr.DataArray
    """(draw, shock, horizon, variable): shares that sum to one over `shock`. Horizon 0 is the error
    of the one-step forecast."""

    def plot(self, variables: str | Sequence[str] | None = None) -> "Figure":
        """The mean shares, stacked, in a panel per variable.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = fit.variance_decomposition(horizon=8).plot()
        """
        from nlmacro.structural.share_plots import share_charts

        names = self._shown(variables)
        return share_charts(self.draws.sel(variable=names).mean("draw"))

    @property
    def _rows(self) -> list[str]:
        return ["variable", "shock", "horizon"]

    def __repr__(self) -> str:
        last = self.draws.isel(horizon=-1)
        means = pd.DataFrame(last.mean("draw").to_pandas())
        return (
            f"Variance decomposition: {len(last)} draws\nMean shares at horizon "
            f"{int(last['horizon'])}:\n"
            + means.to_string(max_rows=14, max_cols=8, float_format="{:.2f}".format)
        )


def variance_decomposition(
    posterior: Posterior,
    sample: Sample,
    shock: Shocks | None,
    horizon: int,
    histories: object,
    order: Sequence[str] | None,
    size: float,
    draws: int | None,
    paths: int,
    seed: int,
    volatility: str | None,
) -> Decomposition:
    """See `Fit.variance_decomposition`."""
    count, seed, n = arguments.draw_count(draws, posterior), check_seed(seed), len(sample.variables)
    horizon, paths = check_count("horizon", horizon, 0), check_count("paths", paths, 2)
    amounts = arguments.shock_sizes(size)
    if len(amounts) > 1 or not amounts[0]:
        raise InputError(f"`size` must be one number that is not zero, not {size!r}.")
    if volatility is not None:
        check_choice("volatility", volatility, ["histories", "sample"])
    rows = group_histories(sample, histories, "history").rows
    check_work(count, rows, paths, horizon, n**2)
    task = ResponseTask.of(
        posterior.law, arguments.observed(sample), rows, shocks=n, horizon=horizon, paths=paths
    )
    warn_if_lags_stay_behind(sample, None)
    sized = posterior
    if volatility != "sample" and not posterior.law.homoskedastic and len(rows) < len(sample.rows):
        era = np.concatenate(rows)
        sized = posterior._replace(law=EraLaw(posterior.law, arguments.in_sample(sample, era)))
        if volatility is None:
            _warn_if_volatility_decides(posterior, sample, era, count)
    names, found = named_shocks(sized, sample, shock, order, count, seed)
    impacts, posterior = amounts * found.matrix, found.posterior._replace(law=posterior.law)
    shares = map_draws(
        variance_shares,
        posterior,
        task,
        each=impacts,
        count=count,
        seed=seed,
        in_turn=task.is_large,
        trim=task.trim,
    )
    is_single = not isinstance(shock, list | tuple | None)
    if is_single or len(names) < n:
        named, others = np.split(shares, [len(names)], axis=1)
        names = [*([str(shock)] if is_single else names), "other shocks"]
        shares = np.hstack([named, others.sum(axis=1, keepdims=True)])
    kept = finite_draws(shares, "decompositions", np.isfinite(impacts).all(axis=(1, 2)))
    if not posterior.law.linear:
        warn_if_few_futures(len(rows), paths, horizon)
    labels = {
        "draw": kept,
        "shock": pd.Index(names),
        "horizon": range(horizon + 1),
        "variable": sample.variables,
    }
    return Decomposition(xr.DataArray(shares[kept], labels), posterior.sources(count))


def _warn_if_volatility_decides(
    posterior: Posterior, sample: Sample, era: np.ndarray, count: int
) -> None:
    """Histories are chosen to ask either how large the shocks were, or how they were passed on."""
    variances = np.mean(
        map_draws(shock_sds, posterior, arguments.in_sample(sample), count=count) ** 2, axis=0
    )
    ratios = variances[sample.places(era)].mean(axis=0) / variances[: len(sample.rows)].mean(axis=0)
    if ratios.max() > UNUSUAL_MIX * ratios.min():
        low, high = (sample.variables[at] for at in (ratios.argmin(), ratios.argmax()))
        warn(
            f"In these periods the {low!r} shock has {ratios.min():.2g} times its usual variance, "
            f"and the {high!r} shock {ratios.max():.2g} times. The shares use those variances, so "
            "they differ from other periods' even if shocks are passed on alike. Pass "
            "volatility='histories' to confirm that, or 'sample' to compare only the passing on.",
            ModelWarning,
        )
