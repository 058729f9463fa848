"""Posteriors in the form that ArviZ reads."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr


def var_to_arviz(posterior: xr.Dataset, fitted: xr.DataArray, y: np.ndarray) -> Any:
    posterior = posterior.drop_dims("node", errors="ignore").assign(fitted=fitted)
    data = xr.Dataset({"y": fitted[0, 0].drop_vars(["chain", "draw"]).copy(data=y)})
    # Periods become text, which ArviZ can label and save.
    time = {"time": [str(period) for period in posterior.indexes["time"]]}
    groups = {"posterior": posterior, "observed_data": data}
    return to_arviz({name: group.assign_coords(time) for name, group in groups.items()})


def to_arviz(groups: dict[str, xr.Dataset]) -> Any:
    """A DataTree for ArviZ 1 and later, and InferenceData before."""
    if int(import_arviz().__version__.split(".")[0]) >= 1:
        return xr.DataTree.from_dict(groups)
    return import_arviz().InferenceData(**groups)


def import_arviz() -> ModuleType:
    """Imported late, since it takes seconds, and without its notice about the next version."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz
