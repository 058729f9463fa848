"""Sign and narrative restrictions, as users state them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, check_choice, check_count, check_flag, check_positive
from nlmacro.results import arguments
from nlmacro.simulation.draws import Posterior
from nlmacro.structural.rotations import Event, Restricted, check_together, rotate
from nlmacro.structural.shocks import Identification, Shock

SIGNS = {"+": 1, "-": -1, "0": 0, 1: 1, -1: -1, 0: 0}
LONGEST_HORIZON = 400


@dataclasses.dataclass(frozen=True)
class Narrative:
    """What is known of a sign-restricted shock in one period of the sample.

    Args:
        period: Like "1979-10".
        sign: Of the shock, "+" or "-".
        dominates: A variable. The shock moved it more in that period than the other shocks did.
        over: "all" sets it against the sum of their absolute contributions, and "each" against
            the largest.

    Examples:
        >>> event = nm.Narrative("1994Q2", sign="+", dominates="FEDFUNDS")
    """

    period: Any
    sign: str | int | None = None
    dominates: str | None = None
    _: dataclasses.KW_ONLY
    over: str = "all"

    def __post_init__(self) -> None:
        if self.sign not in ("+", "-", 1, -1, None):
            raise InputError(f"A narrative's `sign` is '+' or '-', not {self.sign!r}.")
        if self.sign is None and self.dominates is None:
            raise InputError(
                "A narrative needs a `sign`, or a variable that the shock `dominates`."
            )
        check_choice("`over`", self.over, ["all", "each"])


@dataclasses.dataclass(frozen=True, eq=False)
class Signs(Shock):
    """A shock whose responses have these signs, under a uniform prior over rotations.

    Args:
        restrictions: "+", "-" or 0 by variable. A zero holds on impact alone.
        name: For titles, and to tell it from other shocks in a list.
        others: The signs of other shocks, which must exist beside this one.
        tries: The most rotations to try for one posterior draw.
        horizons: The first and the last at which the signs hold, counted from 0. Or a dict of such
            pairs by variable, where those left out hold on impact.
        cumulative: The variables whose cumulated responses have the signs, or True for all.
        narrative: A list, each entry of which is a `Narrative`.
        size: In a nonlinear model, the signs after impact bind the average response to a shock of
            so many standard deviations.
        joint: If False, each posterior draw takes one rotation that passes. If True, as in the
            papers, draws count by how often they pass. A narrative makes it True.

    Examples:
        >>> shock = nm.Signs({"FEDFUNDS": "+", "GDPC1": "-"}, name="policy", horizons=(0, 1))
    """

    restrictions: Mapping[str, str | int]
    _: dataclasses.KW_ONLY
    name: str = "sign-restricted"
    others: Sequence[Mapping[str, str | int]] = ()
    tries: int = 50_000
    horizons: Any = (0, 0)
    cumulative: bool | str | Sequence[str] = False
    narrative: Sequence[Narrative] = ()
    size: float = 1.0
    joint: bool | None = None

    is_random = True

    def __post_init__(self) -> None:
        signs, narrative = read_signs(self.restrictions), _listed(self.narrative)
        others = tuple(map(read_signs, _listed(self.others)))
        if not all(all(own.values()) for own in others):
            raise InputError("Only the shock itself can have zero restrictions, not `others`.")
        if not all(isinstance(event, Narrative) for event in narrative):
            raise InputError(f"`narrative` must be a list of nm.Narrative, not {self.narrative!r}.")
        joint = bool(narrative) if self.joint is None else check_flag("joint", self.joint)
        if narrative and not joint:
            raise InputError("A `narrative` is evidence on the parameters too: drop joint=False.")
        signed = list(dict.fromkeys(name for own in (signs, *others) for name in own))
        by_variable = isinstance(self.horizons, Mapping)
        spans = self.horizons if by_variable else dict.fromkeys(signed, self.horizons)
        if isinstance(self.cumulative, bool):
            cumulative = signed * self.cumulative
        else:
            cumulative = arguments.names(self.cumulative, "cumulative")
        for name in (*spans, *cumulative):
            check_choice("restricted variable", str(name), map(str, signed))
        checked = {
            "restrictions": signs,
            "others": others,
            "tries": check_count("tries", self.tries),
            "horizons": {name: _span(span) for name, span in spans.items()},
            "cumulative": tuple(map(str, cumulative)),
            "narrative": tuple(narrative),
            "size": check_positive("size", self.size),
            "joint": joint,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __str__(self) -> str:
        return f"{self.name} shock"

    @property
    def label(self) -> str:
        return str(self.name)

    @property
    def moved(self) -> list[str]:
        return [name for name, sign in self.restrictions.items() if sign]

    def pattern(self, sample: Sample, unit: str | None = None) -> np.ndarray:
        check_together(self.restricted(sample), len(sample.variables))
        return super().pattern(sample)

    def restricted(self, sample: Sample) -> list[Restricted]:
        """This shock, and then the `others`."""
        cumulative: Any = self.cumulative
        events = [_event(event, sample) for event in self.narrative]

        def one(signs: Mapping[str, Any], is_own: bool) -> Restricted:
            table = {
                (sample.position(name), horizon, str(name) in cumulative and horizon > 0): sign
                for name, sign in signs.items()
                for first, last in [self.horizons.get(name, (0, 0))]
                for horizon in range(first, last + 1)
                if sign
            }
            zeros = tuple(sample.position(name) for name, sign in signs.items() if not sign)
            settings = self.size, self.tries, bool(self.joint)
            return Restricted(str(self), table, zeros, events * is_own, *settings)

        return [one(self.restrictions, True), *(one(signs, False) for signs in self.others)]

    def identify(
        self, posterior: Posterior, sample: Sample, count: int, seed: int
    ) -> Identification:
        found = rotate(self.restricted(sample), posterior, sample, count, seed)
        return Identification.completing(found.posterior, found.impacts, 1, seed, found.report)


def _listed(value: Any) -> list:
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


def _span(span: object) -> tuple[int, int]:
    if isinstance(span, range) and span and span.step == 1:
        span = span[0], span[-1]
    if not (isinstance(span, list | tuple) and len(span) == 2):
        raise InputError(f"`horizons` must be the first and the last, like (0, 5), not {span!r}.")
    first = check_count("horizons", span[0], 0, LONGEST_HORIZON)
    return first, check_count("horizons", span[1], first, LONGEST_HORIZON)


def _event(event: Narrative, sample: Sample) -> Event:
    row = sample.timeline.row(event.period)
    if row not in sample.rows:
        first, last = sample.timeline.labels(sample.rows[[0, -1]])
        cause = "a gap touches it" if row in sample.periods else "it is outside the sample"
        raise InputError(
            f"The narrative date {sample.timeline.label(row)} has no shocks: {cause}. After its "
            f"first lags, the model explains {first} to {last}."
        )
    variable = -1 if event.dominates is None else sample.position(event.dominates)
    return Event(row, SIGNS[event.sign or 0], variable, event.over == "all", str(event.period))


def read_signs(restrictions: object) -> dict[str, int]:
    try:
        signs = {name: SIGNS[sign] for name, sign in dict(restrictions).items()}  # type: ignore[call-overload]
    except (KeyError, TypeError, ValueError):
        signs = {}
    if not any(signs.values()):
        raise InputError(
            "Sign restrictions are a dict of '+', '-' or 0 by variable, with at least one sign, "
            f"like {{'FEDFUNDS': '+', 'CPIAUCSL': '-'}}, not {restrictions!r}."
        )
    return signs
