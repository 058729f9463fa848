"""What a VAR must supply to be fitted by running chains, and all that it gets for that."""

import abc
import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.exogenous import with_lags
from nlmacro.data.sample import ROUND_ROWS, Gaps, Sample, estimable, observed_sample
from nlmacro.data.timeline import Timeline
from nlmacro.data.units import Transforms
from nlmacro.errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    ModelWarning,
    check_choice,
    check_count,
    list_some,
    warn,
)
from nlmacro.fit.diagnostics import divergences
from nlmacro.fit.fit import Fit
from nlmacro.fit.model import FittedModel
from nlmacro.models.base import Model, Origin, Quantiles
from nlmacro.models.design import Variables
from nlmacro.runtime.compiling import while_compiling
from nlmacro.runtime.memory import check_memory
from nlmacro.runtime.runner import Schedule

FitT = TypeVar("FitT", bound=Fit)
FEWEST_BACKTEST_PATHS = 4000
RUN_LONGER = "To run longer, set `until_converged=True`. `fit.summary()` has the details."
CAPPED = (
    "The chains have reached their cap: raise `max_sweeps`, or `draws` if those are few. "
    "`fit.summary()` has the details."
)

# xarray's first array imports Dask, if that is installed, which takes a third of a second.
while_compiling(lambda: xr.DataArray(np.zeros(1)))


def as_posterior(variables: Variables, schedule: Schedule) -> xr.Dataset:
    if not all(np.isfinite(values).all() for _, values in variables.values()):
        raise InputError(
            "The sampler broke down, which happens when some combination of the series has almost "
            "no error. Look for near-identities among the columns of `y` and `exog`."
        )
    named = {name: (("chain", "draw", *dims), values) for name, (dims, values) in variables.items()}
    return xr.Dataset(named, attrs=schedule.attrs)


@dataclasses.dataclass
class Estimate(Generic[FitT]):
    """The state of a fit at the end of a round of its chains."""

    fit: FitT
    warnings: list[str]
    """Signs that the model or a setting does not suit the data."""
    slow_warnings: Callable[[], list[str]] = list
    """More of them, which only the last round asks for."""


class VAR(Model[FitT], FittedModel):
    """A subclass supplies `estimates`, `law` and `make_fit`."""

    is_var: ClassVar = True
    essential: ClassVar = ("covariance",)
    study_options: ClassVar = (
        "draws",
        "warmup",
        "thin",
        "chains",
        "until_converged",
        "max_sweeps",
        "missing",
        "quarterly",
    )
    draws_gaps: ClassVar[bool] = False
    """Whether its sampler draws missing cells. If not, it leaves out the rows that they touch."""
    lags: int
    exog_lags: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "lags", check_count("lags", self.lags))
        if "exog_lags" in vars(self):
            object.__setattr__(self, "exog_lags", check_count("exog_lags", self.exog_lags, 0))

    def fit(
        self,
        y: pd.DataFrame,
        exog: pd.DataFrame | pd.Series | None = None,
        draws: int = 1000,
        warmup: int = 1000,
        thin: int = 1,
        chains: int = 2,
        seed: int = 0,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        *,
        until_converged: bool = False,
        max_sweeps: int | None = None,
        transforms: Transforms = None,
        missing: str = "refuse",
        quarterly: Mapping[str, str] | None = None,
    ) -> FitT:
        """Sample the posterior, and warn if the chains have not converged.

        Args:
            y: The series, a column each, on consecutive periods.
            exog: Regressors that enter every equation in the same period. Rows after the end of
                `y` are kept for forecasts.
            draws: Draws kept per chain.
            warmup: Sweeps discarded at the start of each chain.
            thin: Sweeps from one kept draw to the next.
            chains: Independent chains, run side by side on the available cores.
            seed: The same seed gives the same draws.
            progress: Whether to show a progress bar.
            checkpoint: A folder that keeps the chains as they run. The same call then goes on
                from there, and gives the draws of an unbroken run.
            until_converged: While the chains have not converged, run them for as long again and
                keep every second draw. The result is that of a fit with a larger `thin`.
            max_sweeps: The cap on a chain's sweeps, warm-up included. By default `thin` may grow
                64-fold.
            transforms: What the columns are, where `nm.transform` did not make them, like
                `{"GDPC1": "annualized"}`. It changes no data.
            missing: With "allow", `y` may have gaps. A BVAR draws them, and other models leave out
                the rows that they touch. Forecasts then start after the last row with any value.
            quarterly: For a monthly BVAR, its quarterly series, with values in each quarter's last
                month. Each is the "mean", "sum" or "last" of its months, or the "growth" of the
                quarter's level on the quarter before, like `{"GDPC1": "growth"}`.

        Returns:
            A `Fit`: a `GPFit` for a `GPVAR`, and an `STFit` for an `STVAR`.

        Examples:
            >>> nm.BVAR(2, "minnesota", "constant").fit(y, seed=1).converged
            True
        """
        schedule = Schedule.checked(draws, warmup, thin, chains, seed)
        schedule = schedule.extensible(until_converged, max_sweeps)
        sample = self._sample(y, exog, schedule, transforms, self._gaps(missing, quarterly))
        return self._estimate(sample, self._with_checkpoint(schedule, checkpoint, sample), progress)

    def check(self, data: pd.DataFrame, **options: Any) -> Sample:
        options = self.fit_defaults() | options
        gaps = self._gaps(options["missing"], options["quarterly"])
        given = options["exog"], Schedule.of(options), options["transforms"], gaps
        return self._sample(data, *given)

    def check_sample(self, sample: Sample) -> None:
        """Refuse settings that do not suit it."""

    def _gaps(self, missing: str, quarterly: object) -> Gaps | None:
        check_choice("`missing`", missing, ["refuse", "allow"])
        if quarterly is not None and not self.draws_gaps:
            raise InputError(f"Only a BVAR takes `quarterly` series, not a {type(self).__name__}.")
        if missing == "refuse" and not quarterly:
            return None
        return Gaps("draw" if self.draws_gaps else "skip", quarterly)

    def refit(self, sample: Sample, schedule: Schedule) -> FitT:
        """On part of a sample that it was fitted to."""
        self.check_sample(estimable(sample))
        return self._estimate(sample, schedule, progress=False)

    def runs_chains(self, options: Mapping[str, Any]) -> bool:
        return True

    def fit_padded(self, y: pd.DataFrame, round_to: int, **options: Any) -> FitT:
        """As `fit`, but compiled for a multiple of so many rows."""
        options = self.fit_defaults() | {"progress": False} | options
        sample = dataclasses.replace(self.check(y, **options), round_to=round_to)
        return self._estimate(sample, Schedule.of(options), options["progress"])

    def forecast_at(
        self, origin: Origin, horizons: tuple[int, ...], state: None
    ) -> tuple[Quantiles, None]:
        options = {"seed": origin.seed} | origin.options
        fit = self.fit_padded(origin.data, 1 if origin.rolling else ROUND_ROWS, **options)
        # After a ragged edge, the forecast starts before the origin.
        steps = np.array(horizons) + Timeline(fit.data.index[-1]).row(origin.data.index[-1])
        paths = max(
            fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"], FEWEST_BACKTEST_PATHS
        )
        draws = fit.forecast(int(steps.max()), draws=paths, seed=origin.seed).draws
        values = draws.to_numpy()[:, steps[0] - horizons[0] :]
        if origin.average:
            values = values.cumsum(axis=1) / np.arange(1, values.shape[1] + 1)[:, None]
        quantiles = np.quantile(values[:, np.array(horizons) - 1], origin.levels, axis=0)
        return dict(zip(fit.data.columns, quantiles.T, strict=True)), None

    def sample_of(
        self, y: object, exog: object, transforms: Transforms = None, gaps: Gaps | None = None
    ) -> Sample:
        """With the lags that the model reads."""
        return with_lags(observed_sample(y, exog, self.memory, transforms, gaps), self.exog_lags)

    def _sample(
        self, y: object, exog: object, schedule: Schedule, transforms: Transforms, gaps: Gaps | None
    ) -> Sample:
        sample = self.sample_of(y, exog, transforms, gaps)
        rows, n = len(sample.rows), len(sample.variables)
        per_draw, per_chain = self.bytes_needed(rows, n, n * self.memory + sample.exog.shape[1] + 1)
        per_draw += per_draw // 2 * bool(schedule.doublings)  # the half that an extension keeps
        check_memory(
            schedule.chains * (schedule.draws * per_draw + per_chain),
            f"This fit of {n:,} variables and {rows:,} rows",
            "Keep fewer `draws` with a larger `thin`, or make the model smaller.",
            running=schedule.chains * per_chain,
        )
        self.check_sample(estimable(sample))
        return sample

    def bytes_needed(self, rows: int, n: int, regressors: int) -> tuple[int, int]:
        """Roughly, for each kept draw with its copies, and for each running chain."""
        return 16 * (2 * n * (regressors + n) + rows), 40 * regressors * (regressors + rows) + 10**6

    @property
    def memory(self) -> int:
        """The first rows, which serve only as history."""
        return self.lags

    def _estimate(self, sample: Sample, schedule: Schedule, progress: bool) -> FitT:
        """Run the chains on checked input, for as long as they need and may, and warn."""
        if len(skipped := np.setdiff1d(sample.periods, sample.rows)):
            warn(
                f"{len(skipped)} of {len(sample.periods)} rows are left out, since they or their "
                f"lags hold a gap: {list_some(sample.timeline.labels(skipped), 4)}.",
                DataWarning,
            )
        estimates = self.estimates(sample, schedule, progress)
        for rounds_left in range(schedule.doublings, -1, -1):
            estimate = next(estimates)
            failures = self.mixing_failures(estimate.fit.posterior, estimate.fit.summary())
            if failures and rounds_left:
                del estimate  # its memory is free before the next round takes as much
            else:
                break
        for failure in failures:
            advice = CAPPED if schedule.until_converged else RUN_LONGER
            parts = failure, self.convergence_advice, advice
            warn(" ".join(filter(None, parts)), ConvergenceWarning)
        if diverged := divergences(estimate.fit.posterior):
            warn(diverged, ConvergenceWarning)
        for message in estimate.warnings + estimate.slow_warnings():
            warn(message, ModelWarning)
        return estimate.fit

    @abc.abstractmethod
    def estimates(
        self, sample: Sample, schedule: Schedule, progress: bool
    ) -> Iterator[Estimate[FitT]]:
        """One for each of `schedule.rounds()`, each made only when it is asked for."""

    @property
    def convergence_advice(self) -> str:
        """What helps this model's chains, other than running longer."""
        return ""
