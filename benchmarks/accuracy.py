"""The recommended BART-VAR beside the Minnesota BVAR, out of sample on the bundled data."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import nlmacro as nm
from benchmarks.measure import Row
from nlmacro.simulation.draws import map_draws
from nlmacro.simulation.forecasts import Window, simulate_forward
from nlmacro.simulation.paths import Observed

MODELS = nm.BARTVAR(4, linear="minnesota"), nm.BVAR(4, "minnesota")
HORIZONS, REFIT, PATHS = np.array([1, 4, 8, 12]), 20, 4000
# A path has exploded if it leaves the data's range by so many times that range.
EXPLOSION = 10


@dataclasses.dataclass(frozen=True)
class Scores:
    crps: np.ndarray
    """(origin, horizon, variable). NaN after the last period that is scored."""
    covered: np.ndarray
    exploded: float
    """The share of paths."""


def accuracy() -> Iterator[Row]:
    y = nm.datasets.us_macro()
    calm, later = y.loc[:"2019Q4"], range(y.index.get_loc("2021Q4"), len(y) - 1)
    firsts = range(y.index.get_loc("1989Q4"), len(calm) - 1, REFIT)
    exercises = {
        "1990-2019": (calm, [(first, range(first, first + REFIT)) for first in firsts]),
        "2022-26, fitted to 2019": (y, [(len(calm) - 1, later)]),
        "2022-26, fitted to 2021": (y, [(later[0], later)]),
    }
    for name, (data, fits) in exercises.items():
        ours, linear = (scores(model, data, fits) for model in MODELS)
        ratios = np.nanmean(ours.crps, axis=0) / np.nanmean(linear.crps, axis=0)
        for at, horizon in enumerate(HORIZONS):
            cover = (f"covers {np.nanmean(s.covered[:, at]):.0%}" for s in (ours, linear))
            mean, worst = ratios[at].mean(), ratios[at].max()
            target = ["1 (aim 0.97), worst 1.08", bool(mean <= 1 and worst <= 1.08)]
            judged: list[Any] = target if data is calm and horizon == 1 else []
            yield Row(f"{name}, {horizon} ahead", *cover, f"{mean:.3f}, worst {worst:.2f}", *judged)
        yield Row(f"{name}, exploded paths", *(f"{s.exploded:.2%}" for s in (ours, linear)))


def scores(
    model: Any, y: pd.DataFrame, fits: Sequence[tuple[int, range]], **options: Any
) -> Scores:
    """Each fit ends at a row, and its parameters then serve some origins."""
    values, parts = y.to_numpy(), []
    observed, low, high = Observed(values, values[:, :0]), values.min(axis=0), values.max(axis=0)
    for last, origins in fits:
        # As in a backtest, every fit has the same padded rows, and so the same compiled code.
        fit = model.fit_padded(y.iloc[: last + 1], len(y), **options)
        task = observed, np.array(origins)
        paths = map_draws(_paths, fit._simulator, task, count=PATHS).swapaxes(1, 2)
        exploded = np.abs(paths - paths.clip(low, high)) > EXPLOSION * (high - low)
        outcomes = y.reset_index(drop=True).reindex(np.add.outer(origins, HORIZONS).ravel())
        outcomes = outcomes.to_numpy().reshape(len(origins), len(HORIZONS), -1)
        ordered = np.sort(paths[:, :, HORIZONS - 1], axis=0)
        spread = np.tensordot(2 * np.arange(PATHS) + 1 - PATHS, ordered, 1) / PATHS**2
        lower, upper = np.quantile(ordered, [0.05, 0.95], axis=0)
        covered = np.where(np.isnan(outcomes), np.nan, (lower <= outcomes) & (outcomes <= upper))
        crps = np.abs(ordered - outcomes).mean(axis=0) - spread
        parts.append((crps, covered, exploded.any(axis=(2, 3)).mean(axis=0)))
    crps, covered, exploded = map(np.concatenate, zip(*parts, strict=True))
    return Scores(crps, covered, float(exploded.mean()))


def _paths(law: Any, params: Any, key: Any, task: tuple[Observed, np.ndarray]) -> Any:
    (observed, origins), steps = task, jnp.arange(HORIZONS.max())
    history = observed.history(origins, law.memory)
    return simulate_forward(
        law, params, key, Window(observed, steps, len(steps)), history, jnp.ones(len(origins)), 0
    )
