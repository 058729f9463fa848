"""A panel whose rows predict one of its columns some periods later. It may have gaps."""

import dataclasses
from typing import Self

import numpy as np
import pandas as pd

from nlmacro.data.midas import side_by_side
from nlmacro.data.sample import FEWEST_ROWS, Sample, consecutive, labelled
from nlmacro.data.units import Transforms, with_units
from nlmacro.errors import DataWarning, InputError, list_some, unknown, warn


def panel_sample(
    data: object, high_frequency: object, in_order: bool = True, transforms: Transforms = None
) -> Sample:
    """The panel, with any series of a higher frequency as its `exog`."""
    frame = consecutive(labelled(data, "data"), "data") if in_order else labelled(data, "data")
    frame = with_units(frame, data, transforms)
    fast = side_by_side(high_frequency, frame.index)
    if len(both := fast.columns.intersection(frame.columns)):
        raise InputError(f"Duplicate column name {both[0]!r}: `high_frequency` also gives one.")
    return Sample(frame, fast, 0, frame.iloc[:0])


def all_columns(sample: Sample) -> pd.DataFrame:
    return pd.concat([sample.data, sample.exog], axis=1)


def outcomes_of(target: pd.Series, horizon: int, average: bool) -> pd.Series:
    """What a forecast for each period is of: its value, or the mean of so many through it."""
    if not average or horizon == 1:
        return target
    means = target.rolling(horizon).mean()
    means.attrs = target.attrs
    return means


@dataclasses.dataclass(frozen=True, eq=False)
class Predictors:
    """All that is taken from the training rows: those whose outcome is known."""

    rows: np.ndarray
    outcomes: np.ndarray
    centre: pd.Series
    """Of the predictors that are used."""
    scale: pd.Series
    limit: np.ndarray
    """Where each is clipped. A dummy never is."""
    gaps: pd.DataFrame
    skipped: pd.Index
    """Periods whose outcome is known, but which had no predictors to train on."""
    origins: np.ndarray
    """The rows that predict periods after the target's last known value."""

    @classmethod
    def of(
        cls,
        sample: Sample,
        target: str,
        horizon: int,
        clip: float | None,
        complete: bool = False,
        average: bool = False,
    ) -> Self:
        """If `complete`, rows with a gap are not trained on."""
        if target not in sample.data:
            raise unknown("target", target, sample.variables)
        table = all_columns(sample)
        later = outcomes_of(sample.data[target], horizon, average).shift(-horizon).to_numpy()
        present = table.notna().to_numpy()
        known = np.isfinite(later) & (present.all(axis=1) if complete else present.any(axis=1))
        if len(rows := np.flatnonzero(known)) < FEWEST_ROWS:
            raise InputError(
                f"Too few rows: {len(rows)} have {target!r} {horizon} periods later, and "
                f"{FEWEST_ROWS} are needed."
            )
        if not _varies(later[rows, None])[0]:
            raise InputError(f"The target {target!r} is constant.")
        training = table.iloc[rows]
        counts, varies = present[rows].sum(axis=0), _varies(training.to_numpy())
        used = (counts >= FEWEST_ROWS) & varies
        if not used[: len(sample.variables)].any():
            raise InputError(f"No column of the data has {FEWEST_ROWS} values that vary.")
        last, kept = np.flatnonzero(np.isfinite(later))[-1], training.loc[:, used]
        cause = np.where(counts < FEWEST_ROWS, f"under {FEWEST_ROWS} values", "constant")
        gaps = {
            "missing_in_training": table[np.isfinite(later)].isna().sum(),
            "missing_at_origin": table.iloc[last + 1 :].isna().sum(),
            "left_out": np.where(used, "", cause),
        }
        report = pd.DataFrame(gaps).rename_axis("predictor")
        values = kept.to_numpy()
        between = (values > np.nanmin(values, axis=0)) & (values < np.nanmax(values, axis=0))
        return cls(
            rows,
            later[rows],
            kept.mean(),
            kept.std(ddof=0),
            np.where(between.any(axis=0), clip or np.inf, np.inf),
            report[report.astype(bool).any(axis=1)],
            sample.timeline.labels(np.flatnonzero(np.isfinite(later) & ~known) + horizon),
            np.arange(last + 1, len(table)),
        )

    def standardise(self, table: pd.DataFrame, clipped: bool = True) -> np.ndarray:
        """With a missing value at its mean."""
        if len(lacking := self.centre.index.difference(table.columns)):
            raise InputError(f"The data lack predictors of the fit: {list_some(lacking)}.")
        values = table[self.centre.index].to_numpy()
        values = np.nan_to_num((values - self.centre.to_numpy()) / self.scale.to_numpy())
        return values.clip(-self.limit, self.limit) if clipped else values

    def report_on(self, table: pd.DataFrame, known: pd.DataFrame) -> None:
        """Warn of values that a forecast cannot take as they are, unlike any in `known`."""
        names, values = self.centre.index, np.abs(self.standardise(table, clipped=False))
        seen = np.abs(self.standardise(known, clipped=False)).max(axis=0)
        for what, where in {
            "missing values, which count as their mean": table[names].isna().to_numpy(),
            "values beyond any in the fit, which stop at `clip`": values
            > np.maximum(seen, self.limit),
        }.items():
            if where.any():
                warn(
                    f"{where.any(axis=0).sum()} of {len(names)} predictors have {what}: "
                    f"{list_some(names[where.any(axis=0)], 4)}, in "
                    f"{list_some(table.index[where.any(axis=1)], 4)}.",
                    DataWarning,
                )

    def report(self) -> None:
        """Warn of what was filled in or left out."""
        out = self.gaps["left_out"] != ""
        filled = self.gaps.index[~out & (self.gaps["missing_in_training"] > len(self.skipped))]
        parts = [
            f"{len(names)} {what}: {list_some(names, 4)}."
            for what, names in {
                "with missing values, which count as their mean": filled,
                "left out, being constant or too short": self.gaps.index[out],
            }.items()
            if len(names)
        ]
        if parts:
            warn(f"Of the predictors, {' '.join(parts)} `fit.gaps` lists them.", DataWarning)
        if len(self.skipped):
            warn(
                f"For want of predictors, {list_some(self.skipped)} are not estimated on.",
                DataWarning,
            )


def _varies(values: np.ndarray) -> np.ndarray:
    high, low = np.fmax.reduce(values), np.fmin.reduce(values)
    return high - low > 1e-13 * np.fmax(np.abs(high), np.abs(low))
