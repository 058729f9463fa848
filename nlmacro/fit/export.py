"""Posteriors in the form that ArviZ reads."""

import json
import warnings
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError
from nlmacro.results.arguments import in_sample
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.predictive import one_step


def var_to_arviz(
    posterior: xr.Dataset, simulator: Posterior, sample: Sample, dimension: str | None, seed: int
) -> Any:
    if dimension is None:  # ArviZ 1 takes "variable" for the names of the parameters
        dimension = "series" if _major_version() else "variable"
    if dimension != "variable" and (
        not isinstance(dimension, str) or dimension in {*posterior.dims, *posterior, "time", "y"}
    ):
        raise InputError(
            f"`dimension` must be a name that the posterior does not use, not {dimension!r}."
        )
    labels = {dim: posterior.indexes[dim] for dim in ("chain", "draw")}
    labels |= {
        "time": sample.timeline.labels(sample.rows),
        "variable": posterior.indexes["variable"],
    }

    def labelled(values: np.ndarray) -> xr.DataArray:
        own = dict(list(labels.items())[: values.ndim + 1])
        return xr.DataArray(values.reshape([len(index) for index in own.values()]), own)

    fitted, replicated, densities = map(
        labelled, map_draws(one_step, simulator, in_sample(sample), seed=seed)
    )
    groups = {
        "posterior": posterior.drop_dims("node", errors="ignore").assign(fitted=fitted),
        "posterior_predictive": xr.Dataset({"y": replicated}),
        "observed_data": xr.Dataset(
            {
                "y": fitted[0, 0]
                .drop_vars(["chain", "draw"])
                .copy(data=sample.data.to_numpy()[sample.rows])
            }
        ),
    }
    names = {"variable": dimension, "variable_2": f"{dimension}_2"}
    groups = {
        name: group.rename(
            {old: new for old, new in names.items() if old in group.dims and old != new}
        )
        for name, group in groups.items()
    }
    return to_arviz(groups, densities)


def to_arviz(groups: dict[str, xr.Dataset], log_likelihood: xr.DataArray) -> Any:
    """A DataTree for ArviZ 1 and later, and InferenceData before."""
    groups = groups | {
        "log_likelihood": xr.Dataset({"y": log_likelihood}),
        "sample_stats": _sample_stats(groups["posterior"].attrs, log_likelihood),
    }
    # Periods become text, which ArviZ can label and save.
    time = [str(period) for period in log_likelihood.indexes["time"]]
    groups = {
        name: own.assign_coords(time=time) if "time" in own.dims else own
        for name, own in groups.items()
    }
    return (
        xr.DataTree.from_dict(groups)
        if _major_version()
        else import_arviz().InferenceData(**groups)
    )


def _sample_stats(attrs: dict[str, Any], log_likelihood: xr.DataArray) -> xr.Dataset:
    """Only NUTS can diverge. A fit from format 2 knows how often it did, but not where."""
    total = log_likelihood.sum(log_likelihood.dims[2:])
    stats = xr.Dataset({"deviance": -2 * total})
    if "thin" in attrs:
        sweeps = attrs["warmup"] + attrs["thin"] * (total["draw"] + 1)
        stats["sweep"] = sweeps.broadcast_like(total).transpose(*total.dims)
    if "diverging" in attrs or not attrs.get("divergences"):
        flags = np.isin(np.arange(total.size), json.loads(attrs.get("diverging", "[]")))
        stats["diverging"] = total.dims, flags.reshape(total.shape)
    return stats


def _major_version() -> int:
    return int(import_arviz().__version__.split(".")[0])


def import_arviz() -> ModuleType:
    """Imported late, since it takes seconds, and without its notice about the next version."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz
