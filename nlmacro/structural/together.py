"""Several named shocks, identified together."""

import itertools
from collections.abc import Sequence

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, ModelWarning, collected_warnings, list_some, warn, warn_again
from nlmacro.results import arguments
from nlmacro.simulation.draws import Posterior
from nlmacro.structural.rotations import check_together, rotate
from nlmacro.structural.shocks import Cholesky, Identification, Shock, check_shock
from nlmacro.structural.signs import Signs

Shocks = Shock | Sequence[Shock]
RESERVED = "other", "baseline"


def check_shocks(shock: object) -> list[Shock]:
    """One, or a list of them with names of their own."""
    if not isinstance(shock, list | tuple) or not shock:
        return [check_shock(shock)]
    shocks = list(map(check_shock, shock))
    for one, other in itertools.combinations(shocks, 2):
        if one.label == other.label:
            raise InputError(
                f"Two shocks are both called {one.label!r}. Give each a `name` of its own."
            )
    return shocks


def check_against(shocks: Sequence[Shock], sample: Sample) -> None:
    """Refuse signs that cannot hold together, without a posterior."""
    signed = [shock for shock in shocks if isinstance(shock, Signs)]
    restricted = [own for shock in signed for own in shock.restricted(sample)]
    check_together(restricted, len(sample.variables), len(shocks) - len(signed))


def named_shocks(
    posterior: Posterior, sample: Sample, shock: object, order: object, count: int, seed: int
) -> tuple[list[str], Identification]:
    """Their labels too. None is every Cholesky shock in this order."""
    if shock is None:
        names = [sample.variables[at] for at in arguments.ordering(sample, order)]
        found = Cholesky(names[0], names).identify(posterior, sample, count, seed)
        _warn_if_block_moves(list(map(Cholesky, names)), found.matrix, posterior, sample)
        return names, found
    if order is not None:
        raise InputError("Give `order` or `shock`, not both. `nm.Cholesky` takes an order too.")
    shocks = check_shocks(shock)
    return [own.label for own in shocks], identify_together(shocks, posterior, sample, count, seed)


def identify_together(
    shocks: Sequence[Shock], posterior: Posterior, sample: Sample, count: int, seed: int
) -> Identification:
    """Those with signs are drawn last, among the shocks that are uncorrelated with the rest."""
    given = posterior, sample, count, seed
    found = shocks[0].identify(*given) if len(shocks) == 1 else _identify_several(shocks, *given)
    _warn_if_block_moves(shocks, found.impacts, posterior, sample)
    return found


def _identify_several(
    shocks: Sequence[Shock], posterior: Posterior, sample: Sample, count: int, seed: int
) -> Identification:
    signed = [shock for shock in shocks if isinstance(shock, Signs)]
    others, last = (
        [shock for shock in shocks if not isinstance(shock, Signs)],
        list[Identification](),
    )
    said: list[tuple[str, str]] = []

    def fixed_impacts(count: int, seed: int) -> np.ndarray:
        with collected_warnings() as caught:  # a pilot's would repeat them
            last[:] = [shock.identify(posterior, sample, count, seed) for shock in others]
        said[:] = dict.fromkeys(caught)
        _refuse_correlated(others, last)
        return np.hstack(
            [np.zeros((count, 0, len(sample.variables))), *(own.matrix[:, :1] for own in last)]
        )

    groups = [shock.restricted(sample) for shock in signed]
    named, unnamed = [own[0] for own in groups], [one for own in groups for one in own[1:]]
    if signed:
        chosen, impacts, report = rotate(
            named + unnamed, posterior, sample, count, seed, fixed_impacts
        )
    else:
        chosen, impacts, report = posterior, fixed_impacts(count, seed), {}
    warn_again(said)
    drawn = [*signed, *[None] * len(unnamed), *others]
    order = [next(at for at, own in enumerate(drawn) if own is shock) for shock in shocks]
    order += range(len(signed), len(signed) + len(unnamed))
    report = {name: value for own in last for name, value in own.report.items()} | report
    found = Identification.completing(chosen, impacts[:, order], len(shocks), seed, report)
    sized = [shock.at_size_one(found.impacts[:, at], sample) for at, shock in enumerate(shocks)]
    return found._replace(impacts=np.stack(sized, axis=1))


def driving_impacts(
    shocks: Sequence[Shock], posterior: Posterior, sample: Sample, count: int, seed: int
) -> tuple[Posterior, np.ndarray]:
    """A scenario needs only the space that its shocks span, so they may be correlated."""
    if any(isinstance(shock, Signs) for shock in shocks):
        found = identify_together(shocks, posterior, sample, count, seed)
        return found.posterior, found.impacts
    return posterior, np.hstack(
        [identify_together([own], posterior, sample, count, seed).impacts for own in shocks]
    )


def _warn_if_block_moves(
    shocks: Sequence[Shock], impacts: np.ndarray, posterior: Posterior, sample: Sample
) -> None:
    """An exogenous block restricts lags alone, so the identification must keep impacts out."""
    block = list(posterior.block)
    names, sds = [sample.variables[at] for at in block], sample.filled.std(axis=0)[block]
    for shock, impact in zip(shocks, impacts.swapaxes(0, 1), strict=True):
        is_domestic = shock.moved and not set(shock.moved) & set(names)
        if is_domestic and (np.abs(impact[:, block]) > 1e-9 * sds).any():
            warn(
                f"The {shock} moves the exogenous block on impact, and so in later periods too. "
                f"To rule that out, put {list_some(names)} first in a Cholesky `order`, or give "
                "them zeros among the signs.",
                ModelWarning,
            )
            return


def _refuse_correlated(shocks: list[Shock], found: list[Identification]) -> None:
    for (one, first), (other, second) in itertools.combinations(zip(shocks, found, strict=True), 2):
        coordinates = np.linalg.solve(first.matrix.swapaxes(1, 2), second.matrix[:, 0, :, None])
        if (np.abs(coordinates[:, 0]) > 1e-6).any():
            raise InputError(
                f"The {one} and the {other} are correlated, so they cannot both be shocks of one "
                "model. Use one scheme and one `order` for both, or identify one by its signs."
            )
