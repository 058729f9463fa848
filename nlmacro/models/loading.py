"""Opening saved fits."""

import os

from nlmacro.errors import InputError
from nlmacro.models.bart.model import BARTVAR
from nlmacro.models.bvar.model import BVAR
from nlmacro.models.external import ExternalModel, Mean
from nlmacro.results import storage
from nlmacro.results.fit import Fit

MODELS = {model.__name__: model for model in (BARTVAR, BVAR)}


def load(path: str | os.PathLike[str], *, mean: Mean | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote. No code is read from the file.

    Args:
        path: The file.
        mean: For a fit that holds your own mean function, that function.
    """
    description, sample, posterior = storage.read(path)
    name, settings = description["name"], description["settings"]
    if name == "from_draws":
        if mean is None:
            raise InputError(
                f"{path} holds draws for your own mean function, and code is never saved. "
                "Pass the function again: nm.load(path, mean=...)."
            )
        return ExternalModel.restore(settings, mean).checked_fit(sample, posterior)
    if mean is not None:
        raise InputError(f"`mean` was given, but {path} holds a {name}, which has its own.")
    try:
        model = MODELS[name](**settings)
    except (KeyError, TypeError, InputError) as error:
        raise InputError(
            f"{path} holds a {name} with settings {settings}, which this nlmacro does not know. "
            "Upgrade nlmacro to open it."
        ) from error
    return Fit(model, sample, posterior)
