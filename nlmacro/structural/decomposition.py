"""Variance decompositions: the request, and its result."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, check_count, check_seed
from nlmacro.results import arguments
from nlmacro.results.result import SimulatedResult
from nlmacro.results.tables import (
    finite_draws,
)
from nlmacro.simulation.decomposition import variance_shares
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.responses import ResponseTask
from nlmacro.structural.girf import check_work, warn_if_few_futures
from nlmacro.structural.histories import group_histories
from nlmacro.structural.shocks import Cholesky, Shock, check_shock

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    shock: Shock | None,
    horizon: int,
    histories: object,
    order: Sequence[str] | None,
    size: float,
    draws: int | None,
    paths: int,
    seed: int,
) -> Decomposition:
    """See `Fit.variance_decomposition`."""
    if shock is not None and order is not None:
        raise InputError("Give `order` or `shock`, not both. `nm.Cholesky` takes an order too.")
    count, seed, n = arguments.draw_count(draws, posterior), check_seed(seed), len(sample.variables)
    horizon, paths = check_count("horizon", horizon, 0), check_count("paths", paths, 2)
    amounts = arguments.shock_sizes(size)
    if len(amounts) > 1 or not amounts[0]:
        raise InputError(f"`size` must be one number that is not zero, not {size!r}.")
    names = [sample.variables[at] for at in arguments.ordering(sample, order)]
    rows = group_histories(sample, histories, "history").rows
    check_work(count, rows, paths, horizon, n**2)
    task = ResponseTask.of(
        posterior.law, arguments.observed(sample), rows, shocks=n, horizon=horizon, paths=paths
    )
    first = Cholesky(names[0], names) if shock is None else check_shock(shock)
    impacts = amounts * first.identify(posterior, sample, count, seed).matrix
    shares = map_draws(
        variance_shares, posterior, task, each=impacts, count=count, seed=seed, chunk=task.chunk(n)
    )
    if shock is not None:
        names = [str(shock), "other shocks"]
        shares = np.stack([shares[:, 0], shares[:, 1:].sum(axis=1)], axis=1)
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
