"""The file format of a fit: netCDF with a version, and JSON for what is not an array."""

import io
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.gaps import split_quarterly
from nlmacro.data.recipes import is_differenced
from nlmacro.data.records import Record
from nlmacro.data.sample import Sample
from nlmacro.data.timeline import Timeline
from nlmacro.data.units import past_levels, periods_per_year
from nlmacro.errors import InputError
from nlmacro.runtime.disk import replacing

FORMAT_VERSION = 3


class Stored(NamedTuple):
    model: dict[str, Any]
    """Its name and settings."""
    sample: Sample
    posterior: xr.Dataset
    """Without labels, which follow from the sample."""
    first_fitted: np.ndarray | None = None
    """The first draw's fitted values, if the mean is a function of the user's."""


def write(path: str | os.PathLike[str], stored: Stored) -> None:
    """Write beside `path` and then rename, so that a failure leaves an earlier file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise InputError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise InputError(f"Cannot save to {path}: it is a folder. Add a file name.")
    # In memory first: HDF5 crashes the process if the disk fills while it writes.
    _as_tree(stored).to_netcdf(image := io.BytesIO(), engine="h5netcdf")
    with replacing(target) as scratch:
        scratch.write_bytes(image.getbuffer())


def read(path: str | os.PathLike[str]) -> Stored:
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(
            source, engine="h5netcdf", decode_cf=False, phony_dims="sort"
        ) as tree:
            _check_version(tree.attrs.get("nlmacro_format"), path)
            return _from_tree(tree.load())
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is not a saved fit, or it is damaged: {error}") from error


def _check_version(version: object, path: object) -> None:
    if not isinstance(version, int | np.integer):
        raise InputError(f"{path} is not a saved fit: it has no nlmacro format version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this nlmacro reads up to "
            f"{FORMAT_VERSION}. Upgrade nlmacro to open it."
        )


def _as_tree(stored: Stored) -> xr.DataTree:
    sample, first = stored.sample, stored.sample.timeline.first
    dated = isinstance(first, pd.Period)
    labels = {
        "variables": sample.variables,
        "exog": list(sample.exog.columns),
        "frequency": first.freqstr if dated else None,
        "first": first.ordinal if dated else int(first),
        "memory": sample.memory,
        "transforms": sample.transforms,
        "exog_lags": sample.exog_lags,
        "missing": sample.missing,
        "quarterly": {name: own.rule for name, own in sample.quarterly.items()},
    }
    data = xr.Dataset(
        {"y": (("row", "variable"), sample.given.to_numpy())}, attrs={"labels": json.dumps(labels)}
    )
    if len(sample.ragged):
        data["ragged"] = (("ragged_row", "variable"), sample.ragged.to_numpy())
    if stored.first_fitted is not None:
        data["witness"] = (("fitted_row", "variable"), stored.first_fitted)
    levels = {name: past_levels(sample.known, name) for name in sample.transforms}
    if levels := {
        name: own for name, own in levels.items() if is_differenced(sample.transforms[name])
    }:
        table = pd.DataFrame({name: pd.Series(own[::-1]) for name, own in levels.items()})
        data["levels"] = (
            ("level_row", "variable"),
            table.reindex(columns=sample.variables).to_numpy()[::-1],
        )
    if labels["exog"]:
        data["exog"] = (("exog_row", "exog_variable"), sample.exog.to_numpy())
    root = xr.Dataset(attrs={"nlmacro_format": FORMAT_VERSION, "model": json.dumps(stored.model)})
    posterior = stored.posterior.drop_vars(list(stored.posterior.coords))
    return xr.DataTree.from_dict({"/": root, "data": data, "posterior": posterior})


def _from_tree(tree: xr.DataTree) -> Stored:
    arrays = tree["data"].to_dataset()
    labels = json.loads(arrays.attrs["labels"])
    first = labels["first"]
    if labels["frequency"] is not None:
        first = pd.Period(ordinal=first, freq=labels["frequency"])

    def frame(name: str, columns: list[str], row: int = 0) -> pd.DataFrame:
        values = arrays[name].to_numpy()
        return pd.DataFrame(values, Timeline(first).labels(row + np.arange(len(values))), columns)

    data = frame("y", labels["variables"])
    exog = frame("exog", labels["exog"]) if labels["exog"] else data.iloc[:, :0]
    ragged = frame("ragged", labels["variables"], len(data)) if "ragged" in arrays else data[:0]
    if labels["transforms"]:
        data.attrs["transforms"] = _records(labels["transforms"], pd.concat([data, ragged]), arrays)
    saved = tree["posterior"].to_dataset()
    posterior = xr.Dataset(
        {name: (v.dims, v.to_numpy()) for name, v in saved.items()}, attrs=saved.attrs
    )
    later = {"exog_lags": labels.get("exog_lags", 0), "missing": labels.get("missing")}
    if labels.get("quarterly"):
        data, later["quarterly"] = split_quarterly(data, labels["quarterly"])
    sample = Sample(data, exog, labels["memory"], ragged, **later)
    first_fitted = arrays["witness"].to_numpy() if "witness" in arrays else None
    model = json.loads(tree.attrs["model"])
    if not isinstance(model["settings"], dict):
        raise ValueError("it lacks its settings")
    return Stored(model | {"name": str(model["name"])}, sample, posterior, first_fitted)


def _records(
    transforms: dict[str, str], known: pd.DataFrame, arrays: xr.Dataset
) -> dict[str, Record]:
    levels = arrays["levels"].to_numpy() if "levels" in arrays else np.zeros((0, known.shape[1]))
    per_year, columns = (
        periods_per_year(known.index),
        zip(known, known.to_numpy().T, levels.T, strict=True),
    )
    return {
        str(name): Record.ending_in(transforms[str(name)], values, own, per_year)
        for name, values, own in columns
        if name in transforms
    }
