"""Whether a report's numbers can be trusted, in plain words."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

from nlmacro.cli.report.section import Section
from nlmacro.cli.report.words import counted, listed

# A median's typical Monte Carlo error, as a share of its 68% range, that is too large to quote.
LARGE_ERROR = 0.1


class Doubt(NamedTuple):
    """A warning."""

    subject: str
    table: str
    """That of the study whose keys it names, like "[models.bart]"."""
    message: str

    def __str__(self) -> str:
        return f"{' '.join(filter(None, [self.subject, self.table]))}: {self.message}"


class Trust(NamedTuple):
    verdict: str
    is_sound: bool
    checks: list[str]
    doubts: Sequence[Doubt]

    @classmethod
    def of(
        cls, converged: Mapping[str, bool], sections: Sequence[Section], doubts: Sequence[Doubt]
    ) -> Self:
        """`converged` is by model."""
        errors = {own.title: own.simulated.relative_errors() for own in sections if own.simulated}
        typical = {title: own.median(skipna=False) for title, own in errors.items() if len(own)}
        rough = [
            f"\N{LEFT DOUBLE QUOTATION MARK}{title}\N{RIGHT DOUBLE QUOTATION MARK}"
            for title, share in typical.items()
            if not share < LARGE_ERROR
        ]
        unsettled = [repr(name) for name, has in converged.items() if not has]
        checks = [
            f"The estimation of {listed(unsettled)} has not converged, so another run could give "
            "other answers."
            if unsettled
            else f"The estimation has converged{' for every model' * (len(converged) > 1)}."
        ]
        if rough:
            checks.append(
                f"There are too few simulations behind {listed(rough)}: another random seed would "
                "move its numbers noticeably. Raise `draws` there, or in its model."
            )
        elif typical:
            checks.append(
                "The answers come from simulations. Another random seed would typically move a "
                f"central estimate by {max(*typical.values(), 0.01):.0%} of its range or less, "
                "so the last digit may change."
            )
        if unsettled or rough:
            verdict = "Not yet. Mend what is listed here, and run the study again."
        elif doubts:
            verdict = f"With care. Read {counted(len(doubts), 'warning')} before you quote them."
        else:
            verdict = "Yes, as far as the computation goes. It passed every check."
        return cls(verdict, not (unsettled or rough or doubts), checks, doubts)
