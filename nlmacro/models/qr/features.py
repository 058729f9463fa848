"""From a panel to the features of a regression, in parts that are shrunk separately."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from nlmacro.data.predictors import Predictors, all_columns
from nlmacro.data.sample import Sample
from nlmacro.models.qr.bases import BASES, Basis, Drift


class Features:
    def __init__(
        self, sample: Sample, predictors: Predictors, basis: str | None, time_varying: bool
    ) -> None:
        self.sample, self.predictors = sample, predictors
        used = predictors.centre.index
        self.own = list(used[used.isin(sample.variables)])
        x = predictors.standardise(self._training_table)[:, : len(self.own)]
        kinds: dict[str, Callable[..., Basis]] = {"nonlinear": BASES[basis]} if basis else {}
        if time_varying:
            kinds["time-varying"] = Drift
        self.bases = {part: kind(x, predictors.rows, self.own) for part, kind in kinds.items()}
        names = {"linear": self.own, "high frequency": list(used[len(self.own) :])}
        names |= {part: basis.names for part, basis in self.bases.items()}
        self.names = {part: own for part, own in names.items() if own}

    def at(self, table: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
        """A column per feature. `rows` place the table's rows on the fitted data's timeline."""
        x = self.predictors.standardise(table)
        return np.hstack(
            [x, *(basis(x[:, : len(self.own)], rows) for basis in self.bases.values())]
        )

    @cached_property
    def training(self) -> np.ndarray:
        return self.at(self._training_table, self.predictors.rows)

    @property
    def by_part(self) -> dict[str, np.ndarray]:
        """The training rows' features, (feature, time)."""
        ends = np.cumsum([len(names) for names in self.names.values()])
        return dict(zip(self.names, np.split(self.training.T.copy(), ends[:-1]), strict=True))

    @property
    def y(self) -> np.ndarray:
        """The training outcomes, standardised."""
        outcomes = self.predictors.outcomes
        return (outcomes - outcomes.mean()) / outcomes.std()

    @property
    def _training_table(self) -> pd.DataFrame:
        return all_columns(self.sample).iloc[self.predictors.rows]
