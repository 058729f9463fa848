"""A panel whose rows predict one of its columns some periods later. It may have gaps."""

import dataclasses
from typing import Self

import numpy as np
import pandas as pd

from nlmacro.data.midas import side_by_side
from nlmacro.data.periods import list_some
from nlmacro.data.sample import FEWEST_ROWS, Sample, consecutive, labelled
from nlmacro.errors import DataWarning, InputError, unknown, warn


def panel_sample(data: object, high_frequency: object) -> Sample:
    """The panel, with any series of a higher frequency as its `exog`."""
    frame = consecutive(labelled(data, "data"), "data")
    if transforms := getattr(data, "attrs", {}).get("transforms"):
        frame.attrs["transforms"] = {name: transforms[name] for name in frame if name in transforms}
    fast = side_by_side(high_frequency, frame.index)
    for name in fast.columns.intersection(frame.columns):
        raise InputError(f"Duplicate column name {name!r}: `high_frequency` also gives one.")
    return Sample(frame, fast, 0, frame.iloc[:0])


def all_columns(sample: Sample) -> pd.DataFrame:
    return pd.concat([sample.data, sample.exog], axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class Predictors:
    """All that is taken from the training rows: those whose outcome is known."""

    rows: np.ndarray
    outcomes: np.ndarray
    centre: pd.Series
    """Of the predictors that are used."""
    scale: pd.Series
    clip: float | None
    gaps: pd.DataFrame

    @classmethod
    def of(
        cls, sample: Sample, target: str, horizon: int, clip: float | None, complete: bool = False
    ) -> Self:
        """If `complete`, rows with a gap are not trained on."""
        if target not in sample.data:
            raise unknown("target", target, sample.variables)
        table, later = all_columns(sample), sample.data[target].shift(-horizon).to_numpy()
        known = np.isfinite(later) & table.notna().agg("all" if complete else "any", axis=1)
        if len(rows := np.flatnonzero(known)) < FEWEST_ROWS:
            raise InputError(
                f"Too few rows: {len(rows)} have {target!r} {horizon} periods later, and "
                f"{FEWEST_ROWS} are needed."
            )
        if not _varies(later[rows, None])[0]:
            raise InputError(f"The target {target!r} is constant.")
        training = table.iloc[rows]
        counts, varies = training.count(), _varies(training.to_numpy())
        used = (counts >= FEWEST_ROWS) & varies
        if not used[sample.variables].any():
            raise InputError(f"No column of the data has {FEWEST_ROWS} values that vary.")
        causes = [counts < FEWEST_ROWS, ~varies]
        gaps = {
            "missing_in_training": len(rows) - counts,
            "missing_at_origin": table.iloc[rows[-1] + 1 :].isna().sum(),
            "left_out": np.select(causes, [f"under {FEWEST_ROWS} values", "constant"], ""),
        }
        report, kept = pd.DataFrame(gaps).rename_axis("predictor"), training.loc[:, used]
        report = report[report.astype(bool).any(axis=1)]
        return cls(rows, later[rows], kept.mean(), kept.std(ddof=0), clip, report)

    def standardise(self, table: pd.DataFrame) -> np.ndarray:
        """Clipped, and with a missing value at its mean."""
        if len(lacking := self.centre.index.difference(table.columns)):
            raise InputError(f"The data lack predictors of the fit: {list_some(lacking)}.")
        values = table[self.centre.index].to_numpy()
        values = np.nan_to_num((values - self.centre.to_numpy()) / self.scale.to_numpy())
        return values if self.clip is None else values.clip(-self.clip, self.clip)

    def report(self) -> None:
        """Warn of what was filled in or left out."""
        out = self.gaps["left_out"] != ""
        filled = self.gaps.index[~out & (self.gaps["missing_in_training"] > 0)]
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


def _varies(values: np.ndarray) -> np.ndarray:
    high, low = np.fmax.reduce(values), np.fmin.reduce(values)
    return high - low > 1e-13 * np.fmax(np.abs(high), np.abs(low))
