"""Warnings of conditions that seem to be in other units than the fitted data."""

import numpy as np

from nlmacro.data.recipes import is_differenced, is_relative
from nlmacro.data.sample import FEWEST_ROWS
from nlmacro.data.units import past_levels
from nlmacro.errors import DataWarning, warn
from nlmacro.scenarios.constraints import Constraints

# Standard deviations of a series, beyond its range.
FAR = 10
# In ordinary changes of a series: the size of a path that is unlikely to be its changes, and how
# much smaller its own changes must be for it to look like levels.
UNUSUAL, SMOOTHER = 2.5, 3


def warn_if_in_other_units(constraints: Constraints) -> None:
    """A level where the model has growth, or a share where it has percent, is easily given."""
    sample = constraints.sample
    if len(sample.known) < FEWEST_ROWS:
        return
    for (name, units), (lower, upper) in constraints.stated.items():
        fitted = sample.transforms.get(name, "")
        if not units and is_differenced(fitted) and _are_levels(constraints, name, lower, upper):
            warn(
                f"The scenario's values of {name!r} look like its level, but it was fitted as "
                f"{fitted!r}, and they are taken as that. If they are levels, pass units='level'.",
                DataWarning,
            )
            return
    _warn_if_far_from_data(constraints)


def _are_levels(constraints: Constraints, name: str, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether the path is wild as changes, and yet carries the past level on smoothly."""
    sample, changes = constraints.sample, constraints.sample.data[name].dropna().to_numpy()
    path = np.clip(usual := np.median(changes), lower, upper)
    if not len(steps := np.flatnonzero(path != usual)):
        return False
    path, size = path[steps], _size((path[steps] - usual), changes)
    if size < UNUSUAL or size * len(steps) ** 0.5 < 2 * UNUSUAL:
        return False
    levels = past_levels(sample.data.iloc[: constraints.future[0]], name)
    if np.isfinite(levels).sum() < FEWEST_ROWS:  # then only its size and its sign can tell
        return bool(size > SMOOTHER * UNUSUAL and len(path) > 1 and (path > 0).all())
    both = np.append(levels[np.isfinite(levels)], path)
    if is_relative(sample.transforms[name]) and (both <= 0).any():
        return False
    moves = np.diff(np.log(both) if is_relative(sample.transforms[name]) else both)
    past, implied = np.split(moves, [-len(path)])
    gaps = np.diff(steps, prepend=-1)
    return SMOOTHER * _size((implied - gaps * np.median(past)) / gaps**0.5, past) < size


def _size(deviations: np.ndarray, past: np.ndarray) -> float:
    """Their root mean square, in standard deviations that no crisis inflates."""
    first, third = np.quantile(past, [0.25, 0.75])
    return float(np.sqrt(np.mean(deviations**2)) / ((third - first) / 1.35 or past.std() or np.inf))


def _warn_if_far_from_data(constraints: Constraints) -> None:
    sample, known = (
        constraints.sample,
        np.vstack([constraints.sample.filled, constraints.sample.ragged]),
    )
    low, high, sd = (of(known, axis=0) for of in (np.nanmin, np.nanmax, np.nanstd))
    middle, reach = (low + high) / 2, np.where(sd > 0, (high - low) / 2 + FAR * sd, np.inf)
    nearest = np.clip(middle, constraints.lower, constraints.upper)
    if len(far := np.argwhere(np.abs(nearest - middle) > reach)):
        step, at = far[0]
        warn(
            f"The scenario takes {sample.variables[at]!r} to {nearest[step, at]:g}, and its data "
            f"run from {low[at]:.3g} to {high[at]:.3g}. Is it in the units of the fitted data, or "
            "in those that `units=` names, and on the same base?",
            DataWarning,
        )
        return
    for label, (weights, lower, upper, _) in zip(constraints.labels, constraints.rows, strict=True):
        centre, spreads = (
            np.sum(weights * middle),
            np.multiply(weights, reach, where=weights != 0, out=0 * weights),
        )
        if abs(np.clip(centre, lower, upper) - centre) > np.abs(spreads).sum():
            warn(
                f"The condition on {label} lies far beyond anything in the data. Is it in the "
                "units of the fitted data, or in those that `units=` names, and on the same base?",
                DataWarning,
            )
            return
