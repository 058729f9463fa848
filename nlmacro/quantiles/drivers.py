"""The few predictors that sum up each quantile."""

import dataclasses
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Drivers:
    """The result of `QuantileFit.drivers`."""

    explained: pd.Series
    """The share of each quantile's variance over time that its drivers account for."""
    movement: pd.Series
    """Each quantile's standard deviation over the target's. If it is small, so are the drivers."""
    _effects: pd.DataFrame
    _target: str

    def quantiles(self) -> pd.DataFrame:
        """The effect of one standard deviation: a row per driver, and a column per quantile.

        Returns:
            A DataFrame, with the largest driver first.

        Examples:
            >>> table = tails.drivers().quantiles()
        """
        sizes = self._effects.abs().sum(axis=1).sort_values(ascending=False)
        return self._effects.loc[sizes.index[sizes > 0]]

    def to_frame(self) -> pd.DataFrame:
        """The same, with a row of zeros for every other predictor.

        Examples:
            >>> tails.drivers().to_frame().shape
            (3, 19)
        """
        return self._effects.copy()

    def plot(self) -> "Figure":
        """The 25 largest drivers, by quantile.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = tails.drivers().plot()
        """
        from nlmacro.quantiles.plots import driver_map

        return driver_map(self.quantiles().head(25), self._target)

    def __repr__(self) -> str:
        table = self.quantiles().to_string(max_rows=14, max_cols=8, float_format="{:.2g}".format)
        return f"Drivers of {self._target}, per standard deviation\n{table}"
