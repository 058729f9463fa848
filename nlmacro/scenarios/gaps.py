"""The values that the data lack: drawn for a model that left them out, and shown to the user."""

import dataclasses

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.gaps import WEIGHTS, ends_complete_run
from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, check_count, within
from nlmacro.results.history import History
from nlmacro.results.result import sources_of
from nlmacro.results.tables import finite_draws
from nlmacro.scenarios.forecast import forecast
from nlmacro.scenarios.options import Options
from nlmacro.scenarios.scenario import Scenario
from nlmacro.simulation.draws import Imputed, Posterior

# Stretches of gaps get seeds from here on, which users' forecasts hardly share.
FIRST_SEED = 2**40


@dataclasses.dataclass
class Completion:
    """A posterior that draws each stretch of skipped gaps when it is first needed.

    That is a forecast from before the stretch, given all that is observed until the lags are whole.
    """

    posterior: Posterior
    sample: Sample
    _drawn: dict[tuple[int, int], Imputed] = dataclasses.field(default_factory=dict)

    def whole(self) -> Posterior:
        return self._with(self._stretches())

    def at(self, origin: object) -> Posterior:
        """With the gaps in the history of a forecast."""
        sample, last = self.sample, len(self.sample.data) - 1
        if origin is not None:
            last = sample.timeline.row_within(origin, sample.memory - 1, last, "origin")
        if sample.missing != "skip" or ends_complete_run(sample.data, sample.memory)[last]:
            return self.posterior
        return self._with(
            [(first, last + 1) for first, end in self._stretches() if first <= last < end]
        )

    def _stretches(self) -> list[tuple[int, int]]:
        skipped = np.isin(
            range(len(self.sample.data)), np.setdiff1d(self.sample.periods, self.sample.rows)
        )
        edges = np.flatnonzero(np.diff(skipped, prepend=False, append=False)).tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))

    def _with(self, stretches: list[tuple[int, int]]) -> Posterior:
        if not stretches:
            return self.posterior
        for stretch in set(stretches) - set(self._drawn):
            self._drawn[stretch] = self._draw(*stretch)
        parts = zip(*(self._drawn[stretch] for stretch in stretches), strict=True)
        return self.posterior._replace(imputed=Imputed._make(map(np.hstack, parts)))

    def _draw(self, first: int, end: int) -> Imputed:
        sample, size = self.sample, self.posterior.size
        stretch = sample.data.iloc[first:end]
        before = dataclasses.replace(sample.before(first), ragged=stretch)
        with within(f"The gap from {stretch.index[0]}"):
            options = Options(len(stretch), size, FIRST_SEED + first, None, None).checked()
            paths = forecast(self.posterior, before, None, options).draws.reindex(draw=range(size))
        rows, columns = np.nonzero(stretch.isna().to_numpy())
        return Imputed(first + rows, columns, paths.to_numpy()[:, rows, columns])


def imputed(posterior: Posterior, sample: Sample, count: int) -> History:
    """See `Fit.imputed`."""
    values = _completed(posterior, sample, posterior.select(count))
    kept = finite_draws(values, "imputations")
    labels = {"draw": kept, "time": sample.data.index.rename("time"), "variable": sample.variables}
    draws = xr.DataArray(values[kept], labels)
    return History(
        draws, posterior.sources(count), {}, "The data with their gaps drawn", "Drawn", sample.data
    )


def nowcast(
    posterior: Posterior, sample: Sample, ahead: int, scenario: Scenario | None, options: Options
) -> History:
    """See `Fit.nowcast`."""
    if not sample.quarterly:
        raise InputError(
            "A nowcast is of quarterly series in a monthly BVAR: fit with `quarterly`."
        )
    given, months = sample.given[list(sample.quarterly)], pd.PeriodIndex(sample.data.index)
    observed = given[months.month % 3 == 0].set_axis(months[months.month % 3 == 0].asfreq("Q"))
    first = min(observed[name].dropna().index[-1] for name in observed) + 1
    last = max(first, months[-1].asfreq("Q")) + check_count("ahead", ahead, 0)
    time = pd.period_range(first, last, name="time")
    ends = np.array([sample.timeline.row(month) for month in time.asfreq("M", "END")])
    steps = max(int(ends[-1]) + 1 - len(months), 1)
    future = forecast(posterior, sample, scenario, options._replace(horizon=steps))
    # A scenario's shocks may have resampled the posterior, and each past belongs to its own draw.
    sources, kept = sources_of(future), future.draws["draw"].to_numpy()
    sources = sources._replace(variance_removed=0.0)  # the past was not chosen
    values = np.hstack([_completed(posterior, sample, sources.draw[kept]), future.draws])
    quarters = [
        values[:, ends[:, None] + np.arange(1 - len(weights), 1), sample.position(name)] @ weights
        for name, own in sample.quarterly.items()
        for weights in [WEIGHTS[own.rule]]
    ]
    labels = {"draw": kept, "time": time, "variable": list(observed)}
    observed.attrs = {}
    return History(
        xr.DataArray(np.stack(quarters, -1), labels), sources, {}, "Nowcast", "Nowcast", observed
    )


def _completed(posterior: Posterior, sample: Sample, draws: np.ndarray) -> np.ndarray:
    values = np.tile(sample.data.to_numpy(), (len(draws), 1, 1))
    if (cells := posterior.imputed) is not None:
        rows, columns, drawn = map(np.asarray, cells)
        values[:, rows, columns] = drawn[draws]
    return values
