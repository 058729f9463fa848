"""From the restrictions of several shocks, through the search over rotations, to their impacts."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nlmacro.data.levels import accumulate
from nlmacro.data.recipes import is_differenced
from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, SimulationWarning, warn
from nlmacro.results import arguments
from nlmacro.simulation.draws import Posterior, Resampled, map_draws
from nlmacro.simulation.narrative import Narratives
from nlmacro.simulation.responses import ResponseTask
from nlmacro.simulation.rotations import AT_ONCE, PICKS, Rotations, Search, SignTable, search

# The joint method tries so many batches that about this many pass in a posterior draw. It starts
# from so many times the draws that are wanted, if the posterior has them.
WANTED_HITS, POOL_FACTOR = 16, 4
PILOT_DRAWS, PILOT_SEED = 32, 2**31 - 1
# Restrictions are refused only once so many posterior draws have failed them.
HOPELESS_DRAWS = 256
FEWEST_EFFECTIVE = 100
ADVICE = "Drop a restriction, or raise `tries`."


class Event(NamedTuple):
    row: int
    sign: int
    variable: int
    over_all: bool
    period: str


class Restricted(NamedTuple):
    """One shock's restrictions, set against a sample."""

    name: str
    signs: dict[tuple[int, int, bool], int]
    """By variable, horizon, and whether the response is cumulated."""
    zeros: tuple[int, ...]
    events: list[Event]
    size: float
    tries: int
    joint: bool


class Rotated(NamedTuple):
    posterior: Posterior
    impacts: Float[np.ndarray, "draw shock n"]
    """Of the restricted shocks, and then of any fixed ones."""
    report: dict[str, float]


def check_together(shocks: list[Restricted], n: int, fixed: int = 0) -> None:
    """Refuse what no rotation can do, whatever the posterior."""
    if len(shocks) + fixed > n:
        raise InputError(f"{n} variables cannot have {len(shocks) + fixed} shocks.")
    for earlier, shock in enumerate(sorted(shocks, key=lambda own: -len(own.zeros))):
        if len(shock.zeros) + earlier >= n:
            raise InputError(
                f"The restrictions cannot hold together: the {shock.name} has too many zeros to be "
                "uncorrelated with the other shocks."
            )
    events = [(at, event) for at, shock in enumerate(shocks) for event in shock.events]
    for (one, first), (other, second) in itertools.combinations(events, 2):
        if one == other:
            clash, what = first.sign * second.sign < 0, "a shock cannot have both signs"
        else:
            clash, what = first.variable == second.variable >= 0, "two shocks cannot both dominate"
        if clash and first.row == second.row:
            raise InputError(f"The narratives of {first.period} cannot hold together: {what}.")
    for at, event in events:
        if event.variable in shocks[at].zeros:
            raise InputError(
                f"The restrictions cannot hold together: in {event.period} the {shocks[at].name} "
                "is to dominate a variable that it does not move on impact."
            )


def rotate(
    shocks: list[Restricted],
    posterior: Posterior,
    sample: Sample,
    count: int,
    seed: int,
    fixed_impacts: Callable[[int, int], np.ndarray] | None = None,
) -> Rotated:
    """`fixed_impacts(count, seed)` gives those of other shocks, which are identified first."""
    n, names = len(sample.variables), " and the ".join(dict.fromkeys(own.name for own in shocks))
    # With zeros the order of drawing is part of the prior, so it must not be that of the list.
    order = np.lexsort(([own.name for own in shocks], [-len(own.zeros) for own in shocks]))
    task = _task([shocks[at] for at in order], posterior, sample)

    def run(task: Rotations, count: int, seed: int) -> tuple[Search, np.ndarray]:
        fixed = fixed_impacts(count, seed) if fixed_impacts else np.zeros((count, 0, n))
        check_together(shocks, n, fixed.shape[1])
        given = search, posterior, task
        return map_draws(*given, each=fixed, count=count, seed=seed, in_turn=True), fixed

    def pilot(trial: Rotations) -> Search:
        found = run(trial, PILOT_DRAWS, PILOT_SEED)[0]
        if trial.batches == task.batches and not found.hits.any():
            more = min(max(posterior.size, PILOT_DRAWS), HOPELESS_DRAWS)
            _refuse_if_none_passed(found := run(trial, more, PILOT_SEED)[0], trial, names)
        return found

    pool = count
    if task.joint:
        pool, task = max(count, min(posterior.size, POOL_FACTOR * count)), _tuned(task, pilot)
    elif task.verified is not None and count > HOPELESS_DRAWS:  # a hopeless search ends soon
        pilot(task)
    found, fixed = run(task, pool, seed)
    _refuse_if_none_passed(found, task, names)
    if task.joint:
        origins, picks = _resampled(found.weight, count, seed)
        posterior = posterior._replace(resampled=Resampled(pool, origins))
    else:
        origins, picks = np.arange(count), np.zeros(count, int)
    effective = _effective_draws(posterior, found.hits[origins] > 0, task, names)
    impacts = found.impacts[origins, picks][:, order.argsort()]
    for at, shock in enumerate(shocks):
        impacts[:, at, list(shock.zeros)] *= 0
    gain = math.factorial(len(task.slots)) / np.prod(task.slots, dtype=float)
    rate = found.passed.sum() / found.batches.sum() / AT_ONCE / gain
    report = {"acceptance_rate": float(rate), "effective_draws": effective}
    return Rotated(posterior, np.hstack([impacts, fixed[origins]]), report)


def _tried(task: Rotations, batches: int) -> str:
    """Of each batch, a nonlinear model simulates only one that has the signs on impact."""
    simulated = "" if task.verified is None else f" (at most {batches:,} simulated after impact)"
    return f"{AT_ONCE * batches:,} rotations{simulated}"


def _refuse_if_none_passed(found: Search, task: Rotations, names: str) -> None:
    if not found.hits.any():
        what = "signs and narratives" if task.narratives else "signs"
        raise InputError(
            f"None of {_tried(task, found.batches.sum())} has the {what} of the {names}: they "
            f"conflict with one another or with the data. {ADVICE}"
        )


def _effective_draws(
    posterior: Posterior, passed: np.ndarray, task: Rotations, names: str
) -> float:
    """Copies of a posterior draw count as one, unless that draw is all there is."""
    count = len(passed)
    drawn = posterior.select(count) if posterior.size > 1 else posterior.numbers(count)
    effective = passed.sum() ** 2 / np.sum(np.bincount(drawn[passed]) ** 2)
    most = min(count, posterior.size) if posterior.size > 1 else count
    if lost := np.sum(~passed):
        warn(
            f"{lost} of {count} draws were left out: none of {_tried(task, task.batches)} had the "
            f"signs of the {names}. {ADVICE}",
            SimulationWarning,
        )
    elif effective < min(FEWEST_EFFECTIVE, most / 4):
        warn(
            f"The restrictions of the {names} leave {effective:.0f} effective draws of {most}. "
            "Raise `draws`, in the fit too, or drop a restriction.",
            SimulationWarning,
        )
    return float(effective)


def _tuned(task: Rotations, pilot: Callable[[Rotations], Search]) -> Rotations:
    """All draws must try the same number, for their weights to compare."""
    batches = min(WANTED_HITS, task.batches)
    while True:
        hits = pilot(dataclasses.replace(task, batches=batches)).hits
        if hits.sum() >= PILOT_DRAWS or batches == task.batches:
            needed = math.ceil(WANTED_HITS * batches / hits.mean())
            return dataclasses.replace(task, batches=min(needed, task.batches))
        batches = min(8 * batches, task.batches)


def _resampled(weights: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Systematically. Also which of its rotations each copy takes."""
    points = (np.arange(count) + np.random.default_rng(seed).random()) / count
    totals = weights.cumsum()
    origins = np.searchsorted(totals / totals[-1], points, "right")
    return origins, (np.arange(count) - np.searchsorted(origins, origins)) % PICKS


def _task(shocks: list[Restricted], posterior: Posterior, sample: Sample) -> Rotations:
    last = max(horizon for shock in shocks for _, horizon, _ in shock.signs)
    screened = last if posterior.law.linear else 0
    early, late = (
        [
            {key: sign for key, sign in own.signs.items() if (key[1] > screened) == side}
            for own in shocks
        ]
        for side in (False, True)
    )
    responses, zeros = None, tuple(shock.zeros for shock in shocks if shock.zeros)
    if last:
        sizes = {"shocks": len(shocks if any(late) else sample.variables), "horizon": last}
        given = posterior.law, arguments.observed(sample), [sample.rows]
        responses = ResponseTask.of(*given, paths=1, **sizes)  # type: ignore[arg-type]
    free = early[len(zeros) :]
    slots = [
        1 + sum(not _exclude(own, other) for other in free[at + 1 :]) for at, own in enumerate(free)
    ]
    return Rotations(
        screen=_table(early, screened, sample),
        verified=_table(late, last, sample) if any(late) else None,
        size=np.array([shock.size for shock in shocks]),
        responses=responses,
        slots=np.array(slots, int),
        narratives=_narratives(shocks, sample),
        batches=math.ceil(max(shock.tries for shock in shocks) / AT_ONCE),
        zeros=zeros,
        joint=any(shock.joint for shock in shocks),
    )


def _exclude(one: dict, other: dict) -> bool:
    """Whether no column can suit both, with either sign: they agree somewhere, and differ too."""
    return {one[key] * other[key] for key in one.keys() & other.keys()} == {1, -1}


def _table(signs: list[dict[tuple[int, int, bool], int]], last: int, sample: Sample) -> SignTable:
    rows = [(at, *key, sign) for at, own in enumerate(signs) for key, sign in own.items()]
    weights, owner = (
        np.zeros((len(rows), last + 1, len(sample.variables))),
        np.zeros((len(signs), len(rows))),
    )
    for row, (shock, variable, horizon, is_cumulated, sign) in enumerate(rows):
        steps, transform = np.eye(last + 1), sample.transforms.get(sample.variables[variable], "")
        if is_cumulated:
            recipe = transform if is_differenced(transform) else "diff"
            steps = accumulate(recipe, steps, sample.timeline.periods_per_year)
        weights[row, :, variable], owner[shock, row] = sign * steps[:, horizon], 1
    return SignTable(weights, owner)


def _narratives(shocks: list[Restricted], sample: Sample) -> Narratives | None:
    if not (events := [(at, *own[:4]) for at, shock in enumerate(shocks) for own in shock.events]):
        return None
    shock, row, sign, variable, over_all = map(np.array, zip(*events, strict=True))
    rows, period = np.unique(row, return_inverse=True)
    given = period, shock, 1.0 * sign, variable, over_all
    return Narratives(arguments.in_sample(sample, rows), *given, bool((variable >= 0).any()))
