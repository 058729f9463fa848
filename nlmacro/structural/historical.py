"""What the shocks did in the sample: their values, contributions, and its path without them."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.data.timeline import Timeline
from nlmacro.errors import InputError, SimulationWarning, check_count, check_seed, warn
from nlmacro.results import arguments
from nlmacro.results.history import History
from nlmacro.results.result import IdentifiedResult
from nlmacro.results.tables import finite_draws
from nlmacro.results.units import Units
from nlmacro.runtime.memory import check_memory
from nlmacro.simulation import history
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.structural.girf import warn_if_lags_stay_behind
from nlmacro.structural.shocks import Identification
from nlmacro.structural.together import RESERVED, check_shocks, named_shocks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Up to so many paths a draw, a linear model's draws are vectorised.
FEW_PATHS = 10
# A draw is explosive if a contribution reaches so many times the range of its series.
WIDEST, MOST_EXPLOSIVE = 2, 0.25
EXPLODED = "without some shocks the path explodes, or leaves the domain of the mean function"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HistoricalDecomposition(IdentifiedResult):
    """The result of `Fit.historical_decomposition`."""

    draws: xr.DataArray
    """(draw, time, variable, source). In each draw the sources sum to the data."""
    _known: dict[str, str]
    _is_explosive: np.ndarray
    """By draw."""

    def means(self) -> xr.DataArray:
        """The mean contributions, (time, variable, source), which sum to the data.

        Explosive draws are left out, since a few would decide the means. In those, a contribution
        grows beyond twice the range of its series. `quantiles` has all draws.

        Examples:
            >>> means = fit.historical_decomposition(draws=100).means().sel(variable="GDPC1")
        """
        return self.draws[~self._is_explosive | self._is_explosive.all()].mean("draw")

    def plot(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        start: object = None,
        end: object = None,
    ) -> "Figure":
        """The shocks' mean contributions as stacked bars, under the data less the baseline.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = fit.historical_decomposition(draws=100).plot("UNRATE", start="2005Q1")
        """
        from nlmacro.structural.share_plots import contribution_charts

        time = self.draws.indexes["time"]
        rows = Timeline(time[0]).select(slice(start, end), np.arange(len(time)), "start")
        means = self.means().sel(variable=self._shown(variables))[rows]
        return contribution_charts(means.drop_sel(source="baseline"), self._known)

    @property
    def _transforms(self) -> dict[str, str]:
        return self._known

    @property
    def _rows(self) -> list[str]:
        return ["variable", "source", "time"]

    def __repr__(self) -> str:
        time, means = self.draws.indexes["time"], self.means()[-1].to_pandas()
        table = pd.DataFrame(means).to_string(max_rows=14, max_cols=8, float_format="{:.2f}".format)
        return (
            f"Historical decomposition: {len(self.draws)} draws, {time[0]} to {time[-1]}"
            f"{self._units_line}\nMean contributions in {time[-1]}:\n{table}"
        )


def shocks(
    posterior: Posterior, sample: Sample, shock: object, order: object, draws: int | None, seed: int
) -> History:
    """See `Fit.shocks`."""
    count, seed = arguments.draw_count(draws, posterior), check_seed(seed)
    first_row(sample, None)
    names, found = named_shocks(posterior, sample, shock, order, count, seed)
    task = arguments.in_sample(sample)
    values = map_draws(
        history.structural_shocks, found.posterior, task, each=found.matrix, count=count, seed=seed
    )
    labels = {"time": sample.timeline.labels(sample.rows), "shock": pd.Index(names)}
    labelled = _labelled(values[..., : len(names)], found, "shocks", labels)
    title, sources = "Structural shocks, in standard deviations", found.posterior.sources(count)
    return History(
        labelled, sources, found.report, title, "Shock", pd.DataFrame(index=labels["time"])
    )


def historical_decomposition(
    posterior: Posterior,
    sample: Sample,
    shock: object,
    start: object,
    draws: int | None,
    order: object,
    orders: int,
    seed: int,
) -> HistoricalDecomposition:
    """See `Fit.historical_decomposition`."""
    count, seed, n = arguments.draw_count(draws, posterior), check_seed(seed), len(sample.variables)
    first, orders = first_row(sample, start), check_count("orders", orders, 2)
    steps, named = len(sample.data) - first, n if shock is None else len(check_shocks(shock))
    advice = "Use fewer `draws`, a later `start`, or name the shocks that matter."
    check_memory(16 * count * steps * n * (named + 2), "This decomposition", advice)
    names, found = named_shocks(posterior, sample, shock, order, count, seed)
    if taken := set(names) & set(RESERVED):
        raise InputError(f"A shock cannot be called {taken.pop()!r}: the result needs that name.")
    warn_if_lags_stay_behind(sample, None)
    parts, coalitions = min(named + 1, n), None
    if posterior.law.linear:
        coalitions = history.Coalitions.additive(parts)
    elif 2**parts <= max(orders * parts, 64):
        coalitions = history.Coalitions.all(parts)
    members = np.arange(parts)[:, None] == np.arange(n).clip(max=parts - 1)
    values = map_draws(
        history.contributions,
        found.posterior,
        history.Attribution(_replay(sample, first, steps, members), coalitions, orders),
        each=found.matrix,
        count=count,
        seed=seed,
        in_turn=not posterior.law.linear or parts > FEW_PATHS,
        trim=lambda padded: padded[:, :steps],
    )
    labels = {
        "time": sample.timeline.labels(first + np.arange(steps)),
        "variable": sample.variables,
        "source": pd.Index([*names, *RESERVED[named == n :]]),
    }
    labelled = _labelled(values, found, "decompositions", labels)
    given = found.report, Units.of(sample).transforms, _explosive(labelled.to_numpy(), sample)
    return HistoricalDecomposition(labelled, found.posterior.sources(count), *given)


def _explosive(values: np.ndarray, sample: Sample) -> np.ndarray:
    """A root just above one hardly shows in a forecast, but compounds over a whole sample."""
    limits = WIDEST * np.ptp(sample.filled, axis=0)[:, None]
    found = np.array([(np.abs(own[..., :-1]) > limits).any() for own in values])
    if found.mean() > MOST_EXPLOSIVE:
        warn(
            f"In {found.mean():.0%} of the draws a shock's contribution explodes, so the "
            "decomposition is poorly determined. Use a later `start`, or a BVAR with stable=True.",
            SimulationWarning,
        )
    return found


def counterfactual(
    posterior: Posterior,
    sample: Sample,
    shock: object,
    start: object,
    end: object,
    draws: int | None,
    seed: int,
) -> History:
    """See `Fit.counterfactual`."""
    count, seed, n = arguments.draw_count(draws, posterior), check_seed(seed), len(sample.variables)
    (first, last), given = muted_rows(sample, start, end), check_shocks(shock)
    names, found = named_shocks(posterior, sample, shock, None, count, seed)
    warn_if_lags_stay_behind(sample, None)
    values = map_draws(
        history.counterfactual_path,
        found.posterior,
        _replay(sample, first, last + 1 - first, np.eye(len(names), n)),
        each=found.matrix,
        count=count,
        seed=seed,
        trim=lambda padded: padded[:, sample.periods],
    )
    labels = {"time": sample.timeline.labels(sample.periods), "variable": sample.variables}
    span = " to ".join(map(str, sample.timeline.labels(np.unique([first, last]))))
    title = f"Without the {' and the '.join(map(str, given))}, {span}"
    labelled, sources = _labelled(values, found, "paths", labels), found.posterior.sources(count)
    return History(labelled, sources, found.report, title, "Counterfactual", sample.data)


def muted_rows(sample: Sample, start: object, end: object) -> tuple[int, int]:
    first = first_row(sample, start)
    return first, len(sample.data) - 1 if end is None else _row(sample, end, first, "end")


def first_row(sample: Sample, start: object) -> int:
    if not len(sample.rows):
        raise InputError("The data have no period with shocks: they hold only lags.")
    return sample.memory if start is None else _row(sample, start, sample.memory, "start")


def _row(sample: Sample, label: object, first: int, argument: str) -> int:
    """A year stands for its first period as a start, and for its last as an end."""
    period = sample.timeline.label(sample.timeline.ends(label)[argument == "end"])
    return sample.timeline.row_within(period, first, len(sample.data) - 1, argument)


def _replay(sample: Sample, first: int, muted_steps: int, members: np.ndarray) -> history.Replay:
    observed = arguments.observed(sample)
    rows = (first + np.arange(np.shape(observed.y)[0])).clip(max=len(sample.data) - 1)
    return history.Replay(observed, rows, len(sample.data) - first, muted_steps, 1.0 * members)


def _labelled(values: np.ndarray, found: Identification, what: str, labels: dict) -> xr.DataArray:
    kept = finite_draws(values, what, np.isfinite(found.matrix).all(axis=(1, 2)), EXPLODED)
    return xr.DataArray(
        values[kept] if len(kept) < len(values) else values, {"draw": kept, **labels}
    )
