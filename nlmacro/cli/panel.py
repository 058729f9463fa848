"""A study's data: read, transformed and joined."""

import hashlib
import os
from pathlib import Path
from typing import Any

import pandas as pd

from nlmacro import datasets
from nlmacro.cli.study import File, Source
from nlmacro.data.frequency import convert_frequency
from nlmacro.data.periods import frequency_name
from nlmacro.data.reading import read_data
from nlmacro.data.sample import digest
from nlmacro.data.transforms import transform
from nlmacro.data.units import with_units
from nlmacro.errors import InputError, check_choice, within


class Inputs:
    """Reads what a study names, relative to its folder, and keeps a hash of each."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.hashes, self.paths = folder, dict[str, str](), list[Path]()

    def table(self, keys: File) -> pd.DataFrame:
        name = (keys.file or "").replace("\\", "/")
        if "\0" in name or not (path := self.folder / os.path.expanduser(name)).is_file():  # noqa: PTH111
            raise InputError(f"There is no file {name!r} in {self.folder.resolve()}.")
        frame = read_data(path, **{key: getattr(keys, key) for key in list(File.model_fields)[1:]})
        with path.open("rb") as file:
            self.hashes[name] = hashlib.file_digest(file, "sha256").hexdigest()
        self.paths.append(path.resolve())
        return frame

    def panel(self, sources: list[Source], stated: dict[str, Any]) -> pd.DataFrame:
        frames: list[pd.DataFrame] = []
        for number, source in enumerate(sources, 1):
            with within(f"[data.{number}]"):
                frame = _renamed(_transformed(self._levels(source), source), source)
                frames.append(frame := _in_last_month(frame) if source.in_last_month else frame)
                _check_joins(frame, frames[:-1])
        panel = pd.concat(frames, axis=1).sort_index()
        if isinstance(panel.index, pd.PeriodIndex) and frequency_name(panel.index) != "daily":
            panel = panel.reindex(pd.period_range(panel.index[0], panel.index[-1]))
        panel.attrs = {
            "transforms": {n: t for f in frames for n, t in f.attrs["transforms"].items()}
        }
        with within("[transforms]"):
            return with_units(panel, panel, stated)

    def _levels(self, source: Source) -> pd.DataFrame:
        if (source.file is None) == (source.dataset is None):
            raise InputError("Give either a `file` or a `dataset`.")
        unused = {"vintage"} if source.dataset in (None, "us_macro") else set()
        unused |= set(File.model_fields) - {"freq", "how"} if source.dataset else set()
        if stray := unused & source.model_fields_set:
            raise InputError(f"`{min(stray)}` has no meaning for {source.dataset or 'a file'}.")
        if source.dataset is None:
            return self.table(source)
        if source.dataset == "us_macro":
            frame = datasets.us_macro(
                transformed=not (source.series or source.transform or source.freq)
            )
        elif source.vintage is None:
            raise InputError(
                'Name the `vintage`, like "2026-02", so that the study can be repeated.'
            )
        else:
            frame = getattr(datasets, source.dataset)(source.vintage)
        self.hashes[f"{source.dataset} {source.vintage or ''}".strip()] = digest(frame)
        return convert_frequency(frame, source.freq, source.how) if source.freq else frame


def _transformed(frame: pd.DataFrame, source: Source) -> pd.DataFrame:
    """`series` picks columns. `transform` brings in all the others too."""
    codes: dict[Any, Any] = dict(source.series)
    if source.transform is not None or not codes:
        codes = (
            dict.fromkeys(frame, "level" if source.transform is None else source.transform) | codes
        )
    for name in (name for name, code in codes.items() if code == "fred"):
        check_choice("column", name, frame.columns)
        if name not in frame.attrs.get("fred_codes", {}):
            raise InputError(f"{name!r} has no FRED code: only FRED-QD and FRED-MD carry them.")
        codes[name] = frame.attrs["fred_codes"][name]
    return transform(frame, codes)


def _renamed(frame: pd.DataFrame, source: Source) -> pd.DataFrame:
    for name in source.rename:
        check_choice("column in `rename`", name, frame.columns)
    renamed = frame.rename(columns=source.rename)
    old = frame.attrs["transforms"]
    renamed.attrs = {"transforms": {source.rename.get(name, name): old[name] for name in old}}
    return renamed


def _in_last_month(frame: pd.DataFrame) -> pd.DataFrame:
    if (frequency := frequency_name(frame.index)) != "quarterly":
        raise InputError(f"`in_last_month` is for quarterly data, and these are {frequency}.")
    monthly = frame.set_axis(pd.PeriodIndex(frame.index).asfreq("M", "END"))
    monthly.attrs = {"transforms": {}}  # the records hold for quarters, not for months
    return monthly


def _check_joins(frame: pd.DataFrame, earlier: list[pd.DataFrame]) -> None:
    names = pd.Index([name for table in (*earlier, frame) for name in table])
    if names.has_duplicates:
        name = names[names.duplicated()][0]
        raise InputError(f"There are two series named {name!r}. Leave one out, or `rename` it.")
    if earlier and frame.index.dtype != earlier[0].index.dtype:
        ours, theirs = frequency_name(frame.index), frequency_name(earlier[0].index)
        raise InputError(
            f'These data are {ours}, and the first are {theirs}. Set `freq`, like "Q", for the '
            "more frequent, or `in_last_month = true` for quarterly data that join monthly ones."
        )
