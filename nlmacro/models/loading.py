"""Opening saved fits."""

import os

from nlmacro.errors import InputError
from nlmacro.models.bart.model import BARTVAR
from nlmacro.models.bvar.model import BVAR
from nlmacro.models.custom.model import NumPyroVAR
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
    if mean is None and name in ("from_draws", "NumPyroVAR"):
        raise InputError(
            f"{path} holds draws for your own mean function, and code is never saved. "
            "Pass the function again: nm.load(path, mean=...)."
        )
    if mean is not None and name in MODELS:
        raise InputError(f"`mean` was given, but {path} holds a {name}, which has its own.")
    if mean is not None and name == "from_draws":
        return ExternalModel.restore(settings, mean).checked_fit(sample, posterior)
    try:
        custom = mean and name == "NumPyroVAR" and NumPyroVAR(mean, None, **settings)
        model = custom or MODELS[name](**settings)
    except (KeyError, TypeError, InputError) as error:
        raise InputError(
            f"{path} holds a {name} with settings {settings}, which this nlmacro does not know. "
            "Upgrade nlmacro to open it."
        ) from error
    if isinstance(model, NumPyroVAR):
        draws = {str(name): values.to_numpy() for name, values in posterior.items()}
        model._law(draws, sample).model.checked_fit(sample, posterior)
    return Fit(model, sample, posterior)
