"""A shock that is identified by an outside series."""

import dataclasses

import numpy as np
import pandas as pd

from nlmacro.data.periods import frequency_of
from nlmacro.data.sample import Sample, aligned
from nlmacro.errors import InputError, ModelWarning, warn
from nlmacro.results import arguments
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.identification import Proxy, identify
from nlmacro.structural.shocks import Identification, Shock

WEAK_INSTRUMENT, FEWEST_EVENTS, MANY_EVENTS = 10, 3.5, 10
FEWEST_INSTRUMENT_ROWS = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Instrument(Shock):
    """The one shock that an outside series is correlated with.

    Args:
        series: By period, at the frequency of the data. Periods without a value are left out.
        variable: The one that the shock raises, and on which the instrument's strength is judged.
        name: For titles, in place of the variable's.

    Examples:
        >>> surprises = pd.Series([0.1, -0.2], ["1990Q1", "1990Q2"])  # and so on
        >>> shock = nm.Instrument(surprises, "FEDFUNDS")
    """

    series: pd.Series
    variable: str
    _: dataclasses.KW_ONLY
    name: str | None = None

    is_random = True

    def __repr__(self) -> str:
        return f"Instrument({getattr(self.series, 'name', None) or 'series'}, {self.variable!r})"

    def __str__(self) -> str:
        return f"{self.name} shock" if self.name else f"instrumented {self.variable} shock"

    @property
    def label(self) -> str:
        return str(self.name or self.variable)

    @property
    def moved(self) -> list[str]:
        return [self.variable]

    def pattern(self, sample: Sample, unit: str | None = None) -> np.ndarray:
        self._values(sample)
        return super().pattern(sample)

    def _values(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """The rows that have one, and those values."""
        dates = getattr(self.series, "index", None)
        if (
            isinstance(dates, pd.DatetimeIndex)
            and dates.day.nunique() > 4
            and frequency_of(list(dates)) != sample.timeline.frequency
        ):
            raise InputError(
                "The instrument is dated by days that are not the data's periods. Sum it to those, "
                "as in `series.resample('MS').sum()`, which has zeros where there is no event."
            )
        table = aligned(self.series, sample.data, "series")
        if table.shape[1] > 1:
            raise InputError(f"An instrument is one series, not {table.shape[1]}.")
        values = table.iloc[:, 0].reindex(sample.data.index).to_numpy()
        rows = sample.rows[np.isfinite(values[sample.rows])]
        if len(rows) < FEWEST_INSTRUMENT_ROWS:
            raise InputError(
                f"The instrument has values in {len(rows)} of the periods that the model explains, "
                f"and needs {FEWEST_INSTRUMENT_ROWS}. Periods without an event need a zero."
            )
        if np.ptp(values[rows]) == 0:
            raise InputError("The instrument is constant over the periods that the model explains.")
        return rows, values[rows]

    def identify(
        self, posterior: Posterior, sample: Sample, count: int, seed: int
    ) -> Identification:
        position, (rows, values) = sample.position(self.variable), self._values(sample)
        scheme = Proxy(arguments.in_sample(sample, rows), values, np.array(position))
        matrix, diagnostics = map_draws(identify, posterior, scheme, count=count, seed=seed)
        # At the posterior mean, as published: a single draw's errors hold its own noise too.
        strength, events = first_stage(values, *np.split(np.mean(diagnostics, axis=0), 2))
        carried = (
            f"It has {np.count_nonzero(values)} values that are not zero, which weigh as much as "
            f"{events:.1f} equal events."
        )
        if strength < WEAK_INSTRUMENT:
            warn(
                f"The instrument is weak: its first-stage F for {self.variable!r} is "
                f"{strength:.1f}, under {WEAK_INSTRUMENT}. {carried} The shock is poorly "
                "identified, and bands may mislead.",
                ModelWarning,
            )
        elif events < FEWEST_EVENTS:
            warn(
                f"The instrument rests on few events. {carried} Whatever else happened in those "
                "periods counts as the shock, and the bands do not show that.",
                ModelWarning,
            )
        return Identification.of(posterior, matrix, first_stage_f=strength, effective_events=events)


def first_stage(z: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The F statistic of an instrument, and the number of equal events that it is worth.

    The usual robust F takes its variance from the residuals of the events, which a line through few
    of them makes zero. It then gives way to the smallest of itself, the classical F and the
    jackknife's (HC3: MacKinnon and White, 1985).
    """
    z, errors = ((own - np.average(own, 0, weights)) * np.sqrt(weights) for own in (z, errors))
    rows = len(z)
    shares = z**2 / (z @ z)
    residuals = errors - z * (z @ errors) / (z @ z)
    left = np.maximum(1 - shares - weights / weights.sum(), 1e-12)
    robust = shares @ residuals**2 * rows / (rows - 2)
    classical = residuals @ residuals / (rows - 2)
    # An event that alone decides the slope has no residual, and shows nothing.
    jackknife = np.inf if left.min() < 1e-6 else shares @ (residuals / left) ** 2
    events = 1 / (shares @ shares)
    variance = max(robust, classical, jackknife) if events < MANY_EVENTS else robust
    with np.errstate(divide="ignore"):  # an instrument may be the error itself
        return float((z @ errors) ** 2 / (z @ z) / variance), float(events)
