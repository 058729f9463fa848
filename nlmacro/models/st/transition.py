"""The transition variable, equations (B.75) to (B.77) of Bruns and Piffer (2023)."""

import dataclasses
import numbers

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, check_count, unknown


@dataclasses.dataclass(frozen=True)
class Transition:
    """What moves the economy between regimes, known a period ahead and standardised.

    Args:
        variable: A column of `y`, or of `exog`, which then is no regressor.
        difference: Take its change over so many periods. 0 keeps its level.
        average: Then take the mean over so many periods.

    Examples:
        >>> rise_on_a_year_earlier = nm.Transition("UNRATE", difference=4)
    """

    variable: str
    difference: int = 0
    average: int = 1

    def __post_init__(self) -> None:
        if isinstance(self.variable, numbers.Integral):
            object.__setattr__(self, "variable", str(self.variable))
        if not isinstance(self.variable, str):
            raise InputError(
                "A transition variable is the name of a column of `y` or `exog`, not a "
                f"{type(self.variable).__name__}."
            )
        object.__setattr__(self, "difference", check_count("difference", self.difference, 0))
        object.__setattr__(self, "average", check_count("average", self.average))

    def attached(self, sample: Sample) -> Sample:
        """The sample, knowing whether one of its exogenous columns is this variable."""
        if self.variable in sample.exog:
            return dataclasses.replace(sample, delayed=(self.variable,))
        if self.variable not in sample.variables:
            raise unknown("transition variable", self.variable, [*sample.data, *sample.exog])
        return sample

    def lag_weights(self, memory: int) -> np.ndarray:
        """On the variable's lags, from the first."""
        weights = np.zeros(memory)
        weights[: self.average] += 1 / self.average
        if self.difference:
            weights[self.difference : self.difference + self.average] -= 1 / self.average
        return weights

    def series(self, sample: Sample) -> np.ndarray:
        """For each row that the model explains, before standardising."""
        series = (sample.exog if self.variable in sample.exog else sample.data)[self.variable]
        lags = series.to_numpy()[sample.rows[:, None] - 1 - np.arange(sample.memory)]
        values = lags @ self.lag_weights(sample.memory)
        if np.ptp(values) <= 1e-12 * np.abs(lags).max():
            raise InputError(f"The transition variable, {self}, is constant over the sample.")
        return values
