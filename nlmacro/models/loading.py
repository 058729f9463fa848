"""Opening saved fits."""

import os
from typing import Any

import numpy as np

from nlmacro.errors import InputError, ModelWarning, warn
from nlmacro.fit import storage
from nlmacro.fit.in_sample import first_fitted_values
from nlmacro.fit.model import simulator_of
from nlmacro.models.built_in import SAVED_AS
from nlmacro.models.usercode import Mean


def load(path: str | os.PathLike[str], *, mean: Mean | None = None) -> Any:
    """Open a fit that `save` wrote: a `Fit` or a `QuantileFit`. No code is read from the file.

    Args:
        path: The file.
        mean: For a fit that holds your own mean function, that function.

    Returns:
        The fit, of the kind that was saved.

    Examples:
        >>> fit.save("fit.nc")
        >>> nm.load("fit.nc").model == fit.model
        True
    """
    description, sample, posterior, first_fitted = storage.read(path)
    name, settings = description["name"], description["settings"]
    unknown = InputError(
        f"{path} holds a {name} with settings {settings}, which this nlmacro does not know. "
        "Upgrade nlmacro to open it, or if the model is your own, import it first."
    )
    if (kind := SAVED_AS.get(name)) is None:
        raise unknown
    if mean is None and kind.holds_code:
        raise InputError(
            f"{path} holds draws for your own mean function, and code is never saved. "
            "Pass the function again: nm.load(path, mean=...)."
        )
    if mean is not None and not kind.holds_code:
        raise InputError(f"`mean` was given, but {path} holds a {name}, which has its own.")
    if not (mean is None or callable(mean)):
        raise InputError(f"`mean` must be a function, not {mean!r}.")
    if lacking := [variable for variable in kind.essential if variable not in posterior]:
        raise InputError(f"{path} is not a saved fit, or it is damaged: it lacks its {lacking[0]}")
    try:
        model = kind.restore(settings if mean is None else settings | {"mean": mean})
    except (KeyError, TypeError, InputError) as error:
        raise unknown from error
    fit = model.make_fit(sample, posterior)
    if first_fitted is not None:
        again = first_fitted_values(simulator_of(fit.model, sample, fit.posterior), sample)
        slack = 1e-5 * np.abs(sample.filled).max(axis=0)
        if again is not None and not np.isclose(again, first_fitted, 0, slack, True).all():
            warn(
                f"`mean` gives other fitted values than the function that {path} was saved with.",
                ModelWarning,
            )
    return fit
