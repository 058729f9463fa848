"""The errors and warnings that users meet, and the checks that many entry points share."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType


class InputError(ValueError):
    """A mistake in the data, an argument or a file. The message names the cause."""


class NlmacroWarning(UserWarning):
    """Base class of every warning about a doubtful result."""


class DataWarning(NlmacroWarning):
    """The data were read or converted, but part of the result deserves a look."""


class ConvergenceWarning(NlmacroWarning):
    """The chains have not explored the posterior well enough."""


class ModelWarning(NlmacroWarning):
    """A setting of the model does not suit the data."""


class SimulationWarning(NlmacroWarning):
    """Some simulated paths failed, or rest on too few effective draws."""


_COLLECTED: ContextVar[list[tuple[str, str]] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[tuple[str, str]]]:
    """This thread's warnings, by category and message, in place of raising them."""
    token = _COLLECTED.set(collected := list[tuple[str, str]]())
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def warn(message: str, category: type[NlmacroWarning]) -> None:
    """Warn at the first line outside the package, which is the one the user wrote."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append((category.__name__, message))
        return
    package = Path(__file__).parent
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_again(collected: Iterable[tuple[str, str]]) -> None:
    kinds = {kind.__name__: kind for kind in NlmacroWarning.__subclasses__()}
    for category, message in collected:
        warn(message, kinds.get(category, NlmacroWarning))


def list_some(items: Iterable[object], most: int = 8) -> str:
    """Items for a message: all of a few, or the first and last of many."""
    names = [str(item) for item in items]
    if len(names) <= most:
        return ", ".join(names)
    return ", ".join([*names[: most // 2], "...", *names[-most // 2 :]]) + f" ({len(names)} in all)"


def brief(value: object) -> str:
    """A value for a message. A table or a fit is only named."""
    return f"a {type(value).__name__}" if "\n" in (text := repr(value)) else text


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`, with its nearest match."""
    names = [str(candidate) for candidate in known]
    by_folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed}.")


def check_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the named choices."""
    allowed = list(choices)
    if not isinstance(value, str) or value not in allowed:
        raise unknown(argument, value, allowed)


def check_count(argument: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Refuse a value that is not a whole number in range; return it as a plain int."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        count = int(value)
        if least <= count and (most is None or count <= most):
            return count
    limits = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise InputError(f"`{argument}` must be a whole number {limits}, not {brief(value)}.")


def check_positive(argument: str, value: object, otherwise: str = "") -> float:
    """Refuse a value that is not a finite number above zero."""
    if (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and 0 < float(value) < math.inf
    ):
        return float(value)
    raise InputError(f"`{argument}` must be a positive number{otherwise}, not {value!r}.")


def check_flag(argument: str, value: object) -> bool:
    """Refuse a value that is not Python's or NumPy's True or False."""
    if type(value).__name__ != "bool":
        raise InputError(f"`{argument}` must be True or False, not {value!r}.")
    return bool(value)


def check_seed(seed: object) -> int:
    """Refuse a seed that cannot make a JAX key or be saved."""
    return check_count("seed", seed, 0, 2**63 - 1)


@contextmanager
def within(place: object) -> Iterator[None]:
    """An error says in which file, or where in a study, it arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
