"""What a fit says about structural shocks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.errors import (
    InputError,
    ModelWarning,
    SimulationWarning,
    check_choice,
    check_count,
    check_seed,
    warn,
)
from nlmacro.results import requests
from nlmacro.results.decomposition import Decomposition
from nlmacro.results.histories import group_histories
from nlmacro.results.response import Response
from nlmacro.results.shocks import Exogenous, Shock, check_shock
from nlmacro.results.tables import finite_draws
from nlmacro.results.units import Units
from nlmacro.sampling.memory import check_memory
from nlmacro.simulation.decomposition import DecompositionTask, variance_shares
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.responses import ResponseTask, average_responses

FEWEST_FUTURES = 20
LARGEST_RESULT_GB = 4
DRIFT = 3


class Responding:
    """The methods of `Fit` that take a shock."""

    _sample: Sample

    @property
    def _simulator(self) -> Posterior:
        raise NotImplementedError

    @property
    def _responder(self) -> Posterior:
        """What carries a shock forward, once it is identified."""
        return self._simulator

    def girf(
        self,
        shock: Shock,
        sizes: Sequence[float] | float = (1,),
        horizon: int = 20,
        histories: object = None,
        hold: str | Sequence[str] = (),
        draws: int | None = None,
        paths: int = 1,
        seed: int = 0,
        *,
        unit: str | None = None,
        by: object = None,
        hold_at: str = "path",
    ) -> Response:
        """Generalised impulse responses.

        Args:
            shock: `Cholesky`, `Signs`, `Instrument`, `Impact`, or an observed one, `Exogenous`.
            sizes: In standard deviations of the structural shock, unless `unit` is given.
            horizon: The last period after impact.
            histories: The periods in which the shock hits, as labels, a slice or a mask. By
                default, all that the model explains.
            hold: Variables that stay on their baseline path, which shuts them off as a channel.
            draws: How many posterior draws to use; by default all.
            paths: Futures simulated from each history. Raise it when there are few histories.
            seed: The same seed gives the same responses.
            unit: A variable. Each size is then the shock's impact on it, in its own units.
            by: Keep groups of histories apart: "history", "year", a Series of labels by period, or
                a dict of histories by name.
            hold_at: Where `hold` keeps its variables after the shock: on the baseline's simulated
                "path", or at the baseline's one-step "mean", as Pfarrhofer and Stelzer do.
        """
        sample, posterior, shock = self._sample, self._simulator, check_shock(shock)
        count, seed = requests.draw_count(draws), check_seed(seed)
        amounts = requests.shock_sizes(sizes)
        held = held_variables(sample, hold, shock, unit)
        check_choice("hold_at", hold_at, ["path", "mean"])
        at_mean = bool(held) and hold_at == "mean"
        groups = group_histories(sample, histories, by)
        check_work(
            count or posterior.size,
            groups.rows,
            paths,
            horizon,
            len(amounts) * len(sample.variables),
        )
        task = ResponseTask.of(
            self._responder.law,
            requests.observed(sample),
            groups.rows,
            shocks=len(amounts),
            horizon=check_count("horizon", horizon, 0),
            paths=check_count("paths", paths),
            held=held,
            at_mean=at_mean,
        )
        shape = len(posterior.select(count)), task.groups, len(amounts), horizon + 1
        check_size(*shape, len(sample.variables))
        report: dict[str, float] = {}
        if isinstance(shock, Exogenous):
            impacts = np.tile(shock._impulse(sample, unit), (shape[0], 1))
        else:
            impacts, report = shock._identify(posterior, sample, count, seed)
            impacts = impacts if unit is None else _per_unit(impacts, sample, unit, shock)
        if len(held) == len(sample.variables) or (held and not np.delete(impacts, held, 1).any()):
            raise InputError(f"`hold` includes every variable that the {shock} moves on impact.")
        sized = amounts[:, None] * impacts[:, None]
        values, noise = average_responses(self._responder, task, sized, seed)
        kept = finite_draws(values, "responses", np.isfinite(impacts).all(axis=1))
        if held:
            _doubt_drift(values[..., [0, -1], :][kept], sample)
        self._doubt_few_futures(min(map(len, groups.rows)), paths, horizon)

        def labelled(array: np.ndarray) -> xr.DataArray:
            array = array[kept] if len(kept) < len(array) else array
            own = {"size": amounts, "horizon": range(horizon + 1), "variable": sample.variables}
            if groups.labels is None:
                return xr.DataArray(array[:, 0], {"draw": kept, **own})
            array = np.broadcast_to(array, (len(kept), len(groups.rows), *array.shape[2:]))
            return xr.DataArray(array, {"draw": kept, groups.labels.name: groups.labels, **own})

        holding = f", holding {', '.join(sample.variables[at] for at in held)}" if held else ""
        holding += " at the baseline's mean" * at_mean
        return Response(
            labelled(values),
            sample.timeline.labels(np.unique(np.concatenate(groups.rows))),
            report,
            str(shock),
            shock._size_unit if unit is None else f"in {unit}",
            Units.of(sample),
            holding,
            len(impacts),
            labelled(noise),
            [sample.timeline.labels(rows) for rows in groups.rows],
            posterior.sources(count),
            posterior.size == 1 and not report,
        )

    def variance_decomposition(
        self,
        shock: Shock | None = None,
        horizon: int = 20,
        histories: object = None,
        *,
        order: Sequence[str] | None = None,
        size: float = 1.0,
        draws: int | None = 100,
        paths: int = 10,
        seed: int = 0,
    ) -> Decomposition:
        """The share of each shock in the forecast errors, by Lanne and Nyberg's generalisation.

        Arguments that are not listed are those of `girf`.

        Args:
            shock: One shock, to set against all others. By default, every Cholesky shock.
            order: For those: the variables that come first, in order.
            size: Of every shock, in standard deviations.
            draws: How many posterior draws to use, evenly spread. None is all.
            paths: At least two, so that simulation noise can be taken out of the squares.
        """
        sample, posterior, n = self._sample, self._simulator, len(self._sample.variables)
        if shock is not None and order is not None:
            raise InputError("Give `order` or `shock`, not both. `nm.Cholesky` takes an order too.")
        count, seed = requests.draw_count(draws), check_seed(seed)
        amounts = requests.shock_sizes(size)
        if len(amounts) > 1 or not amounts[0]:
            raise InputError(f"`size` must be one number that is not zero, not {size!r}.")
        positions = requests.ordering(sample, order)
        rows = group_histories(sample, histories, "history").rows
        check_work(count or posterior.size, rows, paths, horizon, n**2)
        responses = ResponseTask.of(
            posterior.law,
            requests.observed(sample),
            rows,
            shocks=n,
            horizon=check_count("horizon", horizon, 0),
            paths=check_count("paths", paths, 2),
        )
        names, impacts, identified = [sample.variables[at] for at in positions], None, None
        if shock is not None:
            impacts = check_shock(shock)._identify(posterior, sample, count, seed).impacts
            names, identified = [str(shock), "other shocks"], np.isfinite(impacts).all(axis=1)
        task, chunk = DecompositionTask(responses, positions, amounts[0]), responses.chunk(n)
        shares = map_draws(
            variance_shares, posterior, task, each=impacts, count=count, seed=seed, chunk=chunk
        )
        if shock is not None:
            shares = np.stack([shares[:, 0], shares[:, 1:].sum(axis=1)], axis=1)
        kept = finite_draws(shares, "decompositions", identified)
        self._doubt_few_futures(len(rows), paths, horizon)
        labels = {
            "draw": kept,
            "shock": pd.Index(names),
            "horizon": range(horizon + 1),
            "variable": sample.variables,
        }
        return Decomposition(xr.DataArray(shares[kept], labels), posterior.sources(count))

    def _doubt_few_futures(self, histories: int, paths: int, horizon: int) -> None:
        if horizon > 1 and not self._simulator.law.linear and histories * paths < FEWEST_FUTURES:
            warn(
                f"A response averages only {histories * paths} simulated futures, so its bands "
                f"are largely simulation noise. Raise `paths` to {-(-200 // histories)} or more.",
                SimulationWarning,
            )


def held_variables(sample: Sample, hold: object, shock: Shock, unit: str | None) -> list[int]:
    held = sorted({sample.position(name) for name in requests.names(hold, "hold")})
    for name in (*shock._moved, unit):
        if str(name) in sample.variables and sample.position(name) in held:
            raise InputError(f"`hold` cannot include {name!r}, which the shock is defined to move.")
    return held


def _doubt_drift(first_and_last: np.ndarray, sample: Sample) -> None:
    """The errors that hold a variable move the others too, and that feedback can be unstable."""
    sd = sample.data.to_numpy().std(axis=0)
    lengths = np.linalg.norm(first_and_last / np.where(sd > 0, sd, np.inf), axis=-1)
    first, last = np.median(lengths, axis=0).reshape(-1, 2).T
    if ((last > DRIFT * first) & (first > 0)).any():
        warn(
            f"With `hold`, the responses end at over {DRIFT} times their first size. Holding may "
            "have made the paths drift apart, whatever the shock. Compare with the free responses, "
            "and hold fewer series, or less persistent ones.",
            SimulationWarning,
        )


def _per_unit(impacts: np.ndarray, sample: Sample, unit: str, shock: Shock) -> np.ndarray:
    """Scaled so that the impact on `unit` is one."""
    own = impacts[:, sample.position(unit)]
    if (own == 0).any():
        raise InputError(f"The {shock} has no impact on {unit!r}, so that cannot be its `unit`.")
    if (own < 0).any() and (own > 0).any():
        warn(
            f"The {shock} raises {unit!r} in some draws and lowers it in others. Scaled by that "
            "impact, the responses mix opposite shocks and can be huge. Choose another `unit`.",
            ModelWarning,
        )
    return impacts / own[:, None]


def check_work(draws: int, rows: Sequence, paths: object, horizon: object, width: int) -> None:
    futures = sum(map(len, rows)) * check_count("paths", paths)
    needed = 100 * futures + 12 * draws * (check_count("horizon", horizon, 0) + 1) * width
    check_memory(needed, "These responses", "Use fewer `draws`, `paths` or periods.")


def check_size(*shape: int) -> None:
    if (gigabytes := 12e-9 * np.prod(shape, dtype=float)) > LARGEST_RESULT_GB:
        raise InputError(
            f"These responses would take {gigabytes:.0f} GB, and a result may take "
            f"{LARGEST_RESULT_GB}. Use fewer `draws`, sizes or groups in one call."
        )
