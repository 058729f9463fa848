"""Whether a method, or the named shocks, can deliver a scenario's constraints."""

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, list_some
from nlmacro.scenarios.constraints import Constraints

# An impact below this share of a shock's largest, in standard deviations of the data, is none.
NO_IMPACT = 1e-9


def check_recursive(constraints: Constraints) -> None:
    advice = "The recursive method cannot meet that. Use method='joint'."
    for label, row in zip(constraints.labels, constraints.rows, strict=True):
        if label in constraints.aggregates and row.weights.any(axis=1).sum() > 1:
            raise InputError(f"The condition on {label} spans several periods. {advice}")
    if constraints.reduced and constraints.reduced.dependent:
        raise InputError(f"Some intervals bound a combination of the others. {advice}")


def check_shocks(constraints: Constraints, impacts: np.ndarray, linear_and_joint: bool) -> None:
    """Before any path is drawn, from the (draw, shock, variable) impacts of the named shocks."""
    if _rank(_typical(impacts, constraints.sample)) < len(constraints.shocks):
        names = list_some(constraints.shocks)
        raise InputError(f"One of these shocks repeats the others: {names}.")
    if constraints.reduced and np.min(constraints.reduced.last_step) < (
        settled := settled_steps(constraints, impacts)
    ):
        sample = constraints.sample
        raise InputError(
            f"The data are ragged through {sample.ragged.index[settled - 1]}, and a named shock "
            "would move what is already observed. Start the conditions after that, or pass "
            f"origin='{sample.data.index[-1]}' to start from the last complete period."
        )
    linear_and_joint = linear_and_joint and constraints.floor is None
    anticipates = linear_and_joint and not (constraints.reduced and constraints.reduced.dependent)
    if not anticipates and (late := not_on_impact(constraints, impacts)):
        reason = (
            "not within that period, and only the joint method in a linear model can deliver a "
            "condition through earlier shocks"
        )
        raise InputError(_undeliverable(constraints, late, reason))


def check_paths(
    constraints: Constraints, impacts: np.ndarray, paths: np.ndarray, what: str
) -> None:
    """Where only earlier shocks could deliver a condition, every path must have met it.

    To drop the others would select among the unnamed shocks, and so move them.
    """
    failed = np.isnan(paths[np.isfinite(impacts).all(axis=(1, 2))]).any(axis=(1, 2))
    if failed.any() and (late := not_on_impact(constraints, impacts)):
        refusal = _undeliverable(constraints, late, "neither on impact nor from earlier periods")
        raise InputError(f"{refusal} That is so in {failed.sum()} of {len(failed)} {what}.")


def not_on_impact(constraints: Constraints, impacts: np.ndarray) -> str | None:
    """The first conditions that the shocks of their own period cannot move one by one."""
    sample, reduced = constraints.sample, constraints.reduced
    if reduced is None:
        return None
    shocks, weights = _typical(impacts, sample), np.asarray(reduced.weights) * _units(sample)
    for step, due in enumerate(np.asarray(reduced.due)):
        rows = weights[due[due >= 0], step]
        rows /= np.abs(rows).max(axis=1, keepdims=True)
        if len(rows) and _rank(rows @ shocks.T) < _rank(rows):
            names = list_some(map(repr, np.array(sample.variables)[rows.any(axis=0)].tolist()))
            return f"{names} in {sample.timeline.label(constraints.future[step])}"
    return None


def settled_steps(constraints: Constraints, impacts: np.ndarray) -> int:
    """The first steps, in which the named shocks cannot move without moving what is observed."""
    if constraints.edge is None:
        return 0
    in_last = _typical(impacts, constraints.sample)[:, np.isfinite(constraints.edge[-1])]
    return len(constraints.edge) - bool(np.abs(in_last).max() <= NO_IMPACT)


def _undeliverable(constraints: Constraints, conditions: str, reason: str) -> str:
    return (
        f"The {' and the '.join(map(str, constraints.shocks))} cannot deliver the conditions on "
        f"{conditions}: {reason}. Each condition needs a shock that moves it. Name more shocks, "
        "or drop some."
    )


def _units(sample: Sample) -> np.ndarray:
    sd = sample.filled.std(axis=0)
    return np.where(sd > 0, sd, 1)


def _typical(impacts: np.ndarray, sample: Sample) -> np.ndarray:
    """The (shock, variable) impacts of one draw, free of units."""
    first = impacts[np.isfinite(impacts).all(axis=(1, 2)).argmax()] / _units(sample)
    return first / np.abs(first).max(axis=1, keepdims=True)


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix, tol=NO_IMPACT))
