"""Block exogeneity: some series feel only each other's lags. Impacts are not restricted."""

from collections.abc import Sequence

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, within
from nlmacro.results.arguments import names


def checked_block(block: object) -> tuple[str, ...]:
    return () if block is None else tuple(dict.fromkeys(names(block, "exogenous_block")))


def may_enter(sample: Sample, block: Sequence[str]) -> np.ndarray | None:
    """(equation, regressor). Exogenous regressors enter everywhere. None if there is no block."""
    if not block:
        return None
    with within("`exogenous_block`"):
        inside = np.isin(range(len(sample.variables)), list(map(sample.position, block)))
    if inside.all():
        raise InputError("`exogenous_block` holds every series, and so restricts nothing.")
    of_block = np.append(np.tile(inside, sample.memory), np.ones(sample.exog.shape[1], bool))
    return of_block | ~inside[:, None]
