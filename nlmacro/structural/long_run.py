"""Long-run restrictions, as in Blanchard and Quah (1989)."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, SimulationWarning, warn
from nlmacro.results import arguments
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.long_run import slopes_of
from nlmacro.structural.shocks import Identification, Shock

LARGEST_MISS, LARGEST_ROOT, MOST_UNSTABLE = 1e-6, 1 - 1e-9, 0.1


@dataclasses.dataclass(frozen=True)
class LongRun(Shock):
    """The shock that raises the cumulated response of `variable`, and of none before it, for good.

    The model's mean must be linear and stable, so a series with a trend enters as its growth.

    Args:
        variable: The one whose level the shock raises in the long run.
        order: The variables that come first, in order. The rest follow as in the data.
        name: For titles, in place of the variable's.

    Examples:
        >>> supply = nm.LongRun("GDPC1", name="supply")
    """

    variable: str
    order: Sequence[str] | None = None
    _: dataclasses.KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        if self.order is not None:
            object.__setattr__(self, "order", tuple(arguments.ordered_names(self.order)))

    def __str__(self) -> str:
        return f"{self.name} shock" if self.name else f"long-run {self.variable} shock"

    @property
    def label(self) -> str:
        return str(self.name or self.variable)

    def pattern(self, sample: Sample, unit: str | None = None) -> np.ndarray:
        order = arguments.ordering(sample, self.order)
        for at in order[: max(order.tolist().index(sample.position(self.variable)), 1)]:
            if sample.transforms.get(name := sample.variables[at]) in ("log", "log100", "fred-4"):
                raise InputError(
                    f"A long-run restriction is on a cumulated response, and {name!r} is already a "
                    "level: its sum has no long run. Fit its growth."
                )
        return super().pattern(sample)

    def identify(
        self, posterior: Posterior, sample: Sample, count: int, seed: int
    ) -> Identification:
        order, n = arguments.ordering(sample, self.order), len(self.pattern(sample))
        task = arguments.in_sample(
            sample, sample.rows if len(sample.rows) else np.array([sample.memory])
        )
        if not posterior.law.linear:  # one draw shows most nonlinear models
            _refuse_nonlinear(map_draws(slopes_of, posterior, task, count=1, in_turn=True).miss)
        lags, covariance, miss = map_draws(
            slopes_of, posterior, task, count=count, seed=seed, in_turn=True
        )
        _refuse_nonlinear(miss)
        is_stable, matrix = _stable(lags), np.full((count, n, n), np.nan)
        undone = (np.eye(n) - lags[is_stable].reshape(-1, n, sample.memory, n).sum(axis=2))[
            ..., order
        ]
        root = np.linalg.cholesky(covariance[is_stable])
        # A QR factorisation rotates the long-run effects to a triangle, without squaring them.
        rotation, triangle = np.linalg.qr(np.linalg.solve(undone, root).swapaxes(1, 2))
        rotation *= np.sign(np.diagonal(triangle, 0, 1, 2))[:, None]
        matrix[is_stable] = (root @ rotation).swapaxes(1, 2)
        position = order.tolist().index(sample.position(self.variable))
        return Identification.of(posterior, np.roll(matrix, -position, axis=1))


def _refuse_nonlinear(miss: np.ndarray) -> None:
    if not (miss < LARGEST_MISS).all():
        raise InputError(
            "A long-run restriction needs a linear mean. In this model a shock's long-run effect "
            "depends on its size and on the history, so no one shock is defined. Use a BVAR, or "
            "nm.Signs with `cumulative` at a distant horizon."
        )


def _stable(lags: np.ndarray) -> np.ndarray:
    _, n, size = lags.shape
    companions = (np.vstack([own, np.eye(size - n, size)]) for own in lags)
    is_stable = np.array(
        [np.abs(np.linalg.eigvals(own)).max() < LARGEST_ROOT for own in companions]
    )
    cause = f"{np.sum(~is_stable)} of {len(lags)} draws have a root of one or more"
    if np.mean(~is_stable) > MOST_UNSTABLE:
        raise InputError(
            f"The long run does not exist: {cause}. Fit series that have a trend as growth rates "
            "or changes. If they all return to a mean, a BVAR takes stable=True."
        )
    if not is_stable.all():
        warn(
            f"{cause}, and so no long run. They were left out, as stable=True does in a BVAR.",
            SimulationWarning,
        )
    return is_stable
