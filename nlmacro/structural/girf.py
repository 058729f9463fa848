"""Generalised impulse responses: from a request to a `Response`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.exogenous import lagged_copies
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
from nlmacro.results import arguments
from nlmacro.results.tables import finite_draws
from nlmacro.results.units import Units
from nlmacro.runtime.memory import check_memory
from nlmacro.simulation.contract import PosteriorLaw
from nlmacro.simulation.draws import Posterior
from nlmacro.simulation.responses import ResponseTask, average_responses
from nlmacro.structural.histories import group_histories
from nlmacro.structural.response import Response
from nlmacro.structural.shocks import Exogenous, Shock
from nlmacro.structural.together import Shocks, check_shocks, identify_together

FEWEST_FUTURES = 20
LARGEST_RESULT_GB = 4
DRIFT = 3


class HeldLaw(NamedTuple):
    """A law with its nonlinearity held still. It carries an identified shock forward."""

    law: PosteriorLaw
    remark: str


def girf(
    posterior: Posterior,
    sample: Sample,
    shock: Shocks,
    sizes: Sequence[float] | float,
    horizon: int,
    histories: object,
    hold: str | Sequence[str],
    draws: int | None,
    paths: int,
    seed: int,
    unit: str | None,
    by: object,
    hold_at: str,
    floor: np.ndarray | None,
    held_law: HeldLaw | None = None,
) -> Response:
    """See `Fit.girf`."""
    is_list, shocks = isinstance(shock, list | tuple), check_shocks(shock)
    amounts, n = arguments.shock_sizes(sizes), len(sample.variables)
    observed = shocks[0] if isinstance(shocks[0], Exogenous) and len(shocks) == 1 else None
    count, seed = arguments.draw_count(draws, posterior), check_seed(seed)
    horizon, paths = check_count("horizon", horizon, 0), check_count("paths", paths)
    unit = None if unit is None else str(unit)
    held, *_ = [checked_hold(sample, hold, own, unit) for own in shocks]
    check_choice("hold_at", hold_at, ["path", "mean"])
    groups, at_mean = group_histories(sample, histories, by), bool(held) and hold_at == "mean"
    check_work(count, groups.rows, paths, horizon, (worlds := len(shocks) * len(amounts)) * n)
    law = held_law.law if held_law else posterior.law
    task = ResponseTask.of(
        law,
        arguments.observed(sample),
        groups.rows,
        shocks=worlds,
        horizon=horizon,
        paths=paths,
        held=held,
        at_mean=at_mean,
        floor=floor,
        delays=observed.impulse(sample, unit)[1] if observed else None,
    )
    check_size(count, task.groups, worlds, horizon + 1, n)

    warn_if_lags_stay_behind(sample, observed)
    if observed:
        impacts, report = (
            np.tile(observed.impulse(sample, unit)[0], (count, 1, 1)),
            dict[str, float](),
        )
    else:
        _, impacts, report, posterior = identify_together(shocks, posterior, sample, count, seed)
    for at, own in enumerate(shocks):
        if unit is not None and not observed:
            impacts[:, at] = _per_unit(impacts[:, at], sample, unit, own)
        _check_something_moves(impacts[:, at], held, own)
    sized = (amounts[:, None] * impacts[:, :, None]).reshape(count, worlds, -1)
    values, noise = average_responses(posterior._replace(law=law), task, sized, seed)
    kept = finite_draws(values, "responses", np.isfinite(impacts).all(axis=(1, 2)))
    if held:
        _warn_if_drifting(values[..., [0, -1], :][kept], sample)
    if floor is not None or not (held_law or posterior.law.linear):
        warn_if_few_futures(min(map(len, groups.rows)), paths, horizon)

    def labelled(array: np.ndarray) -> xr.DataArray:
        array = array[kept] if len(kept) < len(array) else array
        array = array.reshape(*array.shape[:2], len(shocks), -1, horizon + 1, n).swapaxes(1, 2)
        labels: dict = {"draw": kept, "shock": pd.Index([own.label for own in shocks])}
        if groups.labels is None:
            array = array[:, :, 0]
        else:
            labels[groups.labels.name] = groups.labels
            array = np.broadcast_to(array, (*array.shape[:2], len(groups.rows), *array.shape[3:]))
        labels |= {"size": amounts, "horizon": range(horizon + 1), "variable": sample.variables}
        whole = xr.DataArray(array, labels)
        return whole if is_list else whole.isel(shock=0, drop=True)

    remarks = [held_law.remark] if held_law else []
    if held:
        names = ", ".join(sample.variables[at] for at in held)
        remarks.insert(0, f"holding {names}" + " at the baseline's mean" * at_mean)
    if floor is not None:
        floors = zip(sample.variables, floor, strict=True)
        remarks += [f"with {name} floored at {at:g}" for name, at in floors if np.isfinite(at)]
    return Response(
        draws=labelled(values),
        histories=sample.timeline.labels(np.unique(np.concatenate(groups.rows))),
        _report=report,
        _sources=posterior.sources(count),
        _shock=" and the ".join(map(str, shocks)),
        _size_unit=" or ".join(dict.fromkeys(own.size_unit for own in shocks))
        if unit is None
        else f"in {unit}",
        _units=Units.of(sample),
        _remarks=tuple(remarks),
        _noise=labelled(noise),
        _members=[sample.timeline.labels(rows) for rows in groups.rows],
        _known_impact=posterior.size == 1 and not any(own.is_random for own in shocks),
    )


def _check_something_moves(impacts: np.ndarray, held: list[int], shock: Shock) -> None:
    if held and not np.delete(impacts, held, 1).any():
        raise InputError(f"`hold` includes every variable that the {shock} moves on impact.")


def warn_if_lags_stay_behind(sample: Sample, shock: Shock | None) -> None:
    """An exogenous column does not move with the series that it is a lag of."""
    for copy, of, periods in lagged_copies(sample):
        if of in sample.variables:
            remedy = "Drop it, and raise the model's `lags`."
        elif isinstance(shock, Exogenous) and shock.variable in (copy, of):
            remedy = f"Drop it, and give the model `exog_lags={periods}` or more."
        else:
            continue
        warn(
            f"The exogenous {copy!r} is {of!r} at a lag of {periods}, but a shock does not pass "
            f"from one to the other, so the responses miss that part. {remedy}",
            ModelWarning,
        )
        return


def warn_if_few_futures(histories: int, paths: int, horizon: int) -> None:
    if horizon > 1 and histories * paths < FEWEST_FUTURES:
        warn(
            f"A response averages only {histories * paths} simulated futures, so its bands "
            f"are largely simulation noise. Raise `paths` to {-(-200 // histories)} or more.",
            SimulationWarning,
        )


def checked_hold(sample: Sample, hold: object, shock: Shock, unit: str | None) -> list[int]:
    """The held columns. Refuses, without a posterior, what the shock's zeros already rule out."""
    held = sorted({sample.position(name) for name in arguments.names(hold, "hold")})
    for name in (*shock.moved, unit):
        if str(name) in sample.variables and sample.position(name) in held:
            raise InputError(f"`hold` cannot include {name!r}, which the shock is defined to move.")
    _check_something_moves(pattern := shock.pattern(sample, unit)[None], held, shock)
    if unit is not None and not isinstance(shock, Exogenous):
        _per_unit(pattern, sample, unit, shock)
    return held


def _warn_if_drifting(first_and_last: np.ndarray, sample: Sample) -> None:
    """The errors that hold a variable move the others too, and that feedback can be unstable."""
    sd = sample.filled.std(axis=0)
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


def check_work(draws: int, rows: Sequence, paths: int, horizon: int, width: int) -> None:
    needed = 100 * sum(map(len, rows)) * paths + 12 * draws * (horizon + 1) * width
    check_memory(needed, "These responses", "Use fewer `draws`, `paths` or periods.")


def check_size(*shape: int) -> None:
    if (gigabytes := 12e-9 * np.prod(shape, dtype=float)) > LARGEST_RESULT_GB:
        raise InputError(
            f"These responses would take {gigabytes:.0f} GB, and a result may take "
            f"{LARGEST_RESULT_GB}. Use fewer `draws`, sizes or groups in one call."
        )
