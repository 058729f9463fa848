"""Opening saved fits."""

import os
from typing import Any

import numpy as np

from nlmacro.errors import InputError, ModelWarning, warn
from nlmacro.models.bart import BARTVAR
from nlmacro.models.bvar import BVAR
from nlmacro.models.custom.model import NumPyroVAR
from nlmacro.models.external import ExternalModel
from nlmacro.models.gp.model import GPVAR
from nlmacro.models.qr.abg import ABG
from nlmacro.models.qr.model import QuantileRegression
from nlmacro.models.st.model import STVAR
from nlmacro.models.usercode import Mean
from nlmacro.results import storage
from nlmacro.results.fit import Fit, Model

MODELS: dict[str, Any] = {
    model.__name__: model for model in (BARTVAR, BVAR, GPVAR, STVAR, QuantileRegression, ABG)
}


def load(path: str | os.PathLike[str], *, mean: Mean | None = None) -> Any:
    """Open a fit that `save` wrote: a `Fit` or a `QuantileFit`. No code is read from the file.

    Args:
        path: The file.
        mean: For a fit that holds your own mean function, that function.
    """
    description, sample, posterior, witness = storage.read(path)
    name, settings = description["name"], description["settings"]
    if mean is None and name in ("from_draws", "NumPyroVAR"):
        raise InputError(
            f"{path} holds draws for your own mean function, and code is never saved. "
            "Pass the function again: nm.load(path, mean=...)."
        )
    if mean is not None and name in MODELS:
        raise InputError(f"`mean` was given, but {path} holds a {name}, which has its own.")
    if not (mean is None or callable(mean)):
        raise InputError(f"`mean` must be a function, not {mean!r}.")
    try:
        model = _model(name, settings, mean)
    except (KeyError, TypeError, InputError) as error:
        raise InputError(
            f"{path} holds a {name} with settings {settings}, which this nlmacro does not know. "
            "Upgrade nlmacro to open it."
        ) from error
    fit = getattr(model, "_fit_class", Fit)(model, sample, posterior)
    if witness is not None and (again := fit._witness()) is not None:
        slack = 1e-5 * np.abs(sample.data.to_numpy()).max(axis=0)
        if not np.isclose(again, witness, 0, slack, equal_nan=True).all():
            warn(
                f"`mean` gives other fitted values than the function that {path} was saved with.",
                ModelWarning,
            )
    return fit


def _model(name: str, settings: dict[str, Any], mean: Mean | None) -> Model:
    if mean is not None and name == "from_draws":
        return ExternalModel.restore(settings, mean)
    if mean is not None and name == "NumPyroVAR":
        return NumPyroVAR(mean, None, **settings)
    return MODELS[name]._restore(settings)
