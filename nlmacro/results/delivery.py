"""Refusing conditions that a method, or the named shocks, cannot deliver."""

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, ModelWarning, list_some, warn
from nlmacro.results.demands import Demands
from nlmacro.results.shocks import Shock
from nlmacro.simulation.constraints import Constraints

# An impact below this share of a shock's largest, in standard deviations of the data, is none.
NO_IMPACT = 1e-9
LARGE_SHOCK, NOTABLE_SHARE = 10, 0.05


def check_recursive(demands: Demands) -> None:
    advice = "The recursive method cannot meet that. Use method='joint'."
    for text, row in zip(demands.descriptions, demands.rows, strict=True):
        if row.weights.any(axis=1).sum() > 1:
            raise InputError(f"The condition on {text} spans several periods. {advice}")
    if demands.constraints and demands.constraints.tangled:
        raise InputError(f"Some intervals bound a combination of the others. {advice}")


def check_distinct(shocks: tuple[Shock, ...], impacts: np.ndarray, sample: Sample) -> None:
    if _rank(_typical(impacts, sample)) < len(shocks):
        raise InputError(f"One of these shocks repeats the others: {list_some(shocks)}.")


def not_on_impact(
    constraints: Constraints, impacts: np.ndarray, sample: Sample, future: np.ndarray
) -> str | None:
    """The first conditions that the shocks of their own period cannot move one by one."""
    shocks, weights = _typical(impacts, sample), np.asarray(constraints.weights) * _units(sample)
    for step, due in enumerate(np.asarray(constraints.due)):
        rows = weights[due[due >= 0], step]
        rows /= np.abs(rows).max(axis=1, keepdims=True)
        if len(rows) and _rank(rows @ shocks.T) < _rank(rows):
            names = list_some(map(repr, np.array(sample.variables)[rows.any(axis=0)].tolist()))
            return f"{names} in {sample.timeline.label(future[step])}"
    return None


def undeliverable(shocks: tuple[Shock, ...], conditions: str, in_time: bool) -> InputError:
    """`in_time` says whether earlier shocks were tried too."""
    reason = "neither on impact nor from earlier periods"
    if not in_time:
        reason = (
            "not within that period, and only the joint method in a linear model can deliver a "
            "condition through earlier shocks"
        )
    return InputError(
        f"The {' and the '.join(map(str, shocks))} cannot deliver the conditions on {conditions}: "
        f"{reason}. Each condition needs a shock that moves it. Name more shocks, or drop some."
    )


def out_of_reach(refusal: InputError, failed: np.ndarray, what: str) -> InputError:
    return InputError(f"{refusal} That is so in {failed.sum()} of {len(failed)} {what}.")


def doubt_large_shocks(largest: np.ndarray, what: str) -> None:
    if (share := np.mean(largest > LARGE_SHOCK)) > NOTABLE_SHARE:
        warn(
            f"{share:.0%} of the {what} need a named shock of over {LARGE_SHOCK} standard "
            "deviations, far beyond what the model has seen. Name more shocks, or ask less.",
            ModelWarning,
        )


def _units(sample: Sample) -> np.ndarray:
    sd = sample.data.to_numpy().std(axis=0)
    return np.where(sd > 0, sd, 1)


def _typical(impacts: np.ndarray, sample: Sample) -> np.ndarray:
    """The (shock, variable) impacts of one draw, free of units."""
    first = impacts[np.isfinite(impacts).all(axis=(1, 2)).argmax()] / _units(sample)
    return first / np.abs(first).max(axis=1, keepdims=True)


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix, tol=NO_IMPACT))
