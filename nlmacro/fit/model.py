"""What a `Fit` may ask of the model that made it. `models/base.py` declares the rest."""

import abc
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.sample import Sample
from nlmacro.fit import diagnostics
from nlmacro.simulation.contract import PosteriorLaw
from nlmacro.simulation.draws import Imputed, Posterior
from nlmacro.simulation.wrapped import SkippingLaw


class FittedModel(Protocol):
    holds_code: ClassVar[bool]
    exogenous_block: Sequence[str] = ()

    def describe(self) -> dict[str, Any]: ...

    def unpack(self, draws: dict[str, np.ndarray], sample: Sample) -> dict[str, np.ndarray]:
        """The posterior draws in the form that the law reads, if that is not how they are saved."""
        return draws

    @abc.abstractmethod
    def law(self, draws: dict[str, np.ndarray], sample: Sample) -> PosteriorLaw:
        """The one-step law that simulates these posterior draws."""

    def parameters(self, names: Iterable[str]) -> list[str]:
        """Those of the posterior's variables whose every entry the summary lists."""
        return []

    def mixing_failures(self, posterior: xr.Dataset, summary: pd.DataFrame) -> list[str]:
        """Signs that the chains are too short."""
        return [failure] if (failure := diagnostics.failure(summary)) else []


def simulator_of(model: FittedModel, sample: Sample, posterior: xr.Dataset) -> Posterior:
    """The posterior as the engine takes it: one chain after another, on padded rows."""
    draws = {}
    for name, variable in posterior.items():
        values = variable.to_numpy().reshape(-1, *variable.shape[2:])
        if "time" in variable.dims:
            values = sample.padded(values, axis=variable.dims.index("time") - 1)
        draws[str(name)] = values
    imputed = (
        Imputed._make([*sample.unobserved, draws.pop("imputed")])
        if sample.missing == "draw"
        else None
    )
    draws = model.unpack(draws, sample)
    law = on_all_rows(model.law(draws, sample), sample)
    block = tuple(map(sample.position, model.exogenous_block))
    return Posterior(law, draws, posterior.sizes["chain"], imputed, block=block)


def on_all_rows(law: PosteriorLaw, sample: Sample) -> PosteriorLaw:
    """A model counts only the rows that it explains, and the engine counts all."""
    if sample.missing != "skip":
        return law
    places = sample.memory + sample.places(np.arange(len(sample.data)))
    return SkippingLaw(law, sample.padded(places))
