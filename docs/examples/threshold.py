"""A VAR whose slopes on the first series change once its last value passes a threshold."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nlmacro.data.sample import Sample
from nlmacro.models.additive import AdditiveVAR
from nlmacro.models.standardised import Standardised
from nlmacro.models.terms.base import MeanTerm, Predictor
from nlmacro.models.terms.linear import Linear
from nlmacro.sampling.equations import Precision
from nlmacro.sampling.regression import draw_deviations, log_evidence


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Threshold(MeanTerm, Predictor):
    """`kink * max(x - threshold, 0)`. Kinks are standard normal, and thresholds equally likely."""

    x: Array
    grid: Array
    zeros: Array
    linear: ClassVar[bool] = False

    def start(self, disperse: Any) -> dict:
        return {"threshold": np.median(self.grid), "kink": self.zeros}

    def update(self, key: Array, state: dict, target: Array, precision: Precision) -> dict:
        def regression(threshold: Array) -> tuple[Array, Array, Array]:
            found = precision.information(jnp.maximum(self.x - threshold, 0)[:, None], target)
            gram = jnp.tensordot(found.columns[:, 0, 0], found.rows, 1)
            return gram, found.score[:, 0], self.zeros + 1

        # The threshold with the kinks integrated out, and then the kinks.
        first, second = jax.random.split(key)
        evidence = jax.lax.map(lambda at: log_evidence(*regression(at)), self.grid)
        threshold = self.grid[jax.random.categorical(first, evidence)]
        normal = jax.random.normal(second, self.zeros.shape)
        return {"threshold": threshold, "kink": draw_deviations(normal, *regression(threshold))}

    def fitted(self, state: dict) -> Array:
        return self.predict(state, self.x[:, None])

    def record(self, state: dict) -> dict:
        return state

    def variables(self, draws: dict, sample: Sample) -> dict:
        """From standardised units to the user's."""
        x_centre, x_scale, _, y_scale = Standardised(sample).scaling
        return {
            "threshold": ((), x_centre[0] + x_scale[0] * draws["threshold"]),
            "kink": (("variable",), draws["kink"] * y_scale / x_scale[0]),
        }

    def predictor(self, draws: dict, sample: Sample) -> Predictor:
        return self

    def predict(self, params: dict, x: Array) -> Array:
        return jnp.maximum(x[:, :1] - params["threshold"], 0) * params["kink"]


@dataclasses.dataclass(frozen=True)
class ThresholdVAR(AdditiveVAR):
    lags: int = 2
    volatility: str = "outlier"

    def terms(self, data: Standardised) -> tuple[MeanTerm, ...]:
        x, zeros = data.x[:, 0], np.zeros(data.y.shape[1])
        grid = np.quantile(x, np.linspace(0.15, 0.85, 15))
        return Linear.of(data, "minnesota"), Threshold(data.sample.padded(x), grid, zeros)
