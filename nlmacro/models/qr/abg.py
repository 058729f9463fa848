"""The benchmark of Adrian, Boyarchenko and Giannone (2019)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlmacro.data.columns import as_frame
from nlmacro.data.predictors import Predictors, panel_sample
from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, check_choice
from nlmacro.models.qr.direct import DirectModel
from nlmacro.models.qr.features import Features
from nlmacro.models.qr.fit import QuantileFit
from nlmacro.models.qr.parts import refuse_unidentified
from nlmacro.results.arguments import names


@dataclasses.dataclass(frozen=True, repr=False)
class ABG(DirectModel):
    """Classical quantile regression on the target's own value and on financial conditions.

    Args:
        target: The column to predict.
        horizon: How many periods ahead.
        quantiles: The levels: by default 0.05, 0.10, ..., 0.95.
        conditions: The other predictors.
        average: Whether to predict the mean of the next `horizon` periods, which is the usual
            growth-at-risk, in place of the last of them.

    Examples:
        >>> model = nm.ABG("GDPC1", horizon=4, conditions="FEDFUNDS")
    """

    target: str
    horizon: int = 1
    quantiles: Sequence[float] | None = None
    conditions: str | Sequence[str] = "NFCI"
    _: dataclasses.KW_ONLY
    average: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "conditions", tuple(names(self.conditions, "conditions")))

    def fit(self, data: pd.DataFrame) -> QuantileFit:
        """On the periods that have all predictors. Other columns are ignored.

        Returns:
            A `QuantileFit`.

        Examples:
            >>> nm.ABG("GDPC1", conditions="FEDFUNDS").fit(y).coefficients().shape
            (3, 19)
        """
        features = self._features(self._sample(data))
        features.predictors.report()
        refuse_unidentified(features.training)
        x = np.column_stack([np.ones(len(features.y)), features.training])
        found = np.array([_solve(x, features.y, level) for level in self.quantiles or ()])
        return self._as_fit(features, {"coefficients": found}, {"method": "linear programming"})

    def check(self, data: pd.DataFrame, **options: Any) -> Sample:
        return self._features(self._sample(data)).sample

    def required_columns(self, target: str) -> list[str]:
        return list(dict.fromkeys([*super().required_columns(target), *self.conditions]))

    def _sample(self, data: object) -> Sample:
        frame, required = as_frame(data).rename(columns=str), self.required_columns(self.target)
        for name in required:
            check_choice("column", name, frame.columns)
        return panel_sample(frame[required], None)

    def _features(self, sample: Sample) -> Features:
        predictors = Predictors.of(
            sample, self.target, self.horizon, None, complete=True, average=self.average
        )
        return Features(sample, predictors, None, False)


def _solve(x: np.ndarray, y: np.ndarray, level: float) -> np.ndarray:
    """The coefficients are the multipliers of the dual linear programme."""
    from scipy.optimize import linprog

    solution = linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=(level - 1, level))
    if not solution.success:
        raise InputError(f"The quantile at {level} has no solution: {solution.message}")
    return -solution.eqlin.marginals
