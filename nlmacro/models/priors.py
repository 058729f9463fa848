"""Users' NumPyro priors: checked, compared, and described for a file without any code."""

import inspect
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from nlmacro.errors import InputError, check_choice


class Priors(Mapping[str, Any]):
    """Distributions of single numbers, by the name of their parameter."""

    given: dict[str, Any]

    def __init__(self, priors: object, names: Iterable[str]) -> None:
        if not isinstance(priors, Mapping | None):
            raise InputError(f"`priors` must be a dict of NumPyro distributions, not {priors!r}.")
        self.given = dict(priors.given if isinstance(priors, Priors) else priors or {})
        for name, prior in self.given.items():
            check_choice("parameter in `priors`", name, names)
            if not isinstance(prior, SavedPrior):
                check_scalar_prior(name, prior)

    def __getitem__(self, name: str) -> Any:
        prior = self.given[name]
        return prior.restore(name) if isinstance(prior, SavedPrior) else prior

    def __contains__(self, name: object) -> bool:
        return name in self.given

    def __iter__(self) -> Iterator[str]:
        return iter(self.given)

    def __len__(self) -> int:
        return len(self.given)

    def describe(self) -> dict[str, Any]:
        return {name: describe(prior) for name, prior in self.given.items()}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Priors) or set(self) != set(other):
            return False
        return all(same_prior(prior, other.given[name]) for name, prior in self.given.items())

    def __hash__(self) -> int:
        return hash(json.dumps(self.describe(), sort_keys=True))

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{n!r}: {text_of(d)}" for n, d in self.describe().items()) + "}"


class SavedPrior:
    """A description from a file. Forecasts do not need it, so it is rebuilt only for a new fit."""

    def __init__(self, description: dict[str, Any]) -> None:
        self.description = description

    def restore(self, name: str) -> Any:
        try:
            return _rebuilt(self.description)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"The prior of {name!r} was a {self.description['family']}, which a file cannot "
                "hold. Make the model again with that prior."
            ) from error


def check_scalar_prior(name: str, prior: Any) -> None:
    from numpyro.distributions import Delta, Distribution

    if not isinstance(prior, Distribution):
        raise InputError(f"The prior of {name!r} must be a NumPyro distribution, not {prior!r}.")
    if prior.shape() or prior.support.is_discrete or isinstance(prior, Delta):
        raise InputError(f"The prior of {name!r} must be continuous, and of one number.")


def describe(prior: Any) -> dict[str, Any]:
    """The family, with its arguments if NumPyro can rebuild it from numbers."""
    from numpyro import distributions

    if isinstance(prior, SavedPrior):
        return prior.description
    family = type(prior)
    if getattr(distributions, family.__name__, None) is not family:
        return {"family": family.__name__}
    arguments: dict[str, Any] = {}
    for name, parameter in inspect.signature(family.__init__).parameters.items():
        value = getattr(prior, name, parameter.default)
        if family is distributions.InverseGamma and name == "rate":
            value = prior.base_dist.rate
        if isinstance(value, distributions.Distribution):
            arguments[name] = describe(value)
        elif name not in ("self", "validate_args"):
            if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
                return {"family": family.__name__}
            arguments[name] = float(value)
    return {"family": family.__name__, "arguments": arguments}


def same_prior(left: Any, right: Any) -> bool:
    """Of two distributions, numbers or None."""
    if left is right or isinstance(left, float | None) or isinstance(right, float | None):
        return bool(left == right)
    return describe(left) == describe(right) and is_restorable(describe(left))


def is_restorable(description: object) -> bool:
    """Whether every prior in it has its arguments."""
    if not isinstance(description, dict):
        return True
    is_complete = "arguments" in description or "family" not in description
    return is_complete and all(map(is_restorable, description.values()))


def _rebuilt(description: dict[str, Any]) -> Any:
    from numpyro import distributions

    family = getattr(distributions, description["family"])
    if not issubclass(family, distributions.Distribution):
        raise TypeError(family)
    arguments = description["arguments"].items()
    return family(**{n: _rebuilt(v) if isinstance(v, dict) else float(v) for n, v in arguments})


def text_of(description: dict[str, Any] | float) -> str:
    if not isinstance(description, dict):
        return f"{description:g}"
    arguments = ", ".join(map(text_of, description.get("arguments", {}).values()))
    return f"{description['family']}({arguments or '...'})"
