"""Any model, estimated anywhere: a user's mean function and posterior draws."""

import dataclasses
from collections import namedtuple
from typing import Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from nlmacro.data.exogenous import with_lags
from nlmacro.data.sample import Sample, observed_sample
from nlmacro.data.units import Transforms
from nlmacro.errors import InputError, check_count
from nlmacro.fit.fit import Fit
from nlmacro.fit.model import FittedModel
from nlmacro.models.base import Saveable
from nlmacro.models.design import Variables
from nlmacro.models.usercode import FrozenFunction, Mean, frozen_mean, mean_of_batch
from nlmacro.simulation.common_scale import CommonScaleLaw
from nlmacro.simulation.contract import static


def from_draws(
    mean: Mean,
    params: PyTree,
    cov: ArrayLike,
    data: pd.DataFrame,
    lags: int,
    *,
    exog: pd.DataFrame | pd.Series | None = None,
    exog_lags: int = 0,
    transforms: Transforms = None,
) -> Fit:
    """A fit, with forecasts, scenarios and responses, for a model that was estimated elsewhere.

    Args:
        mean: `mean(params, lags)`, written in JAX, gives the (n,) mean of the next observation for
            one draw. `lags` is (p, n), newest row first. With `exog`, it is called as
            `mean(params, lags, exog)` with that period's values.
        params: A pytree of arrays, each with a leading axis of draws.
        cov: The error covariances, (draws, n, n).
        data: The series, a column each.
        lags: The p of the mean function.
        exog: Exogenous inputs. Rows after the end of `data` are kept for forecasts.
        exog_lags: So many lags of them follow in `mean`'s `exog`: every first lag, and so on.
        transforms: What the columns are, as for a model's `fit`.

    Returns:
        A `Fit` with one chain.

    Examples:
        >>> def mean(params, lags):
        ...     return params["slope"] * lags[0]
        >>> own = nm.from_draws(mean, {"slope": np.array([0.9])}, np.eye(3)[None], y, 1)
        >>> own.fitted().shape
        (1, 1, 119, 3)
    """
    sample = observed_sample(data, exog, check_count("lags", lags), transforms)
    sample = with_lags(sample, check_count("exog_lags", exog_lags, 0))
    covariance = checked_covariance(cov, len(sample.variables), "cov")
    variables: Variables = {
        "covariance": (("chain", "draw", "variable", "variable_2"), covariance[None])
    }
    named_leaves, structure = jax.tree.flatten_with_path(params)
    names = []
    for number, (path, leaf) in enumerate(named_leaves):
        values = _checked_parameter(leaf, f"params{jax.tree_util.keystr(path)}", len(covariance))
        name = f"params.{jax.tree_util.keystr(path, simple=True, separator='.')}".rstrip(".")
        if name in variables or not name.replace(".", "_").isidentifier():
            name = f"params_{number}"
        dims = [f"{name}_dim_{axis}" for axis in range(values.ndim - 1)]
        variables[name] = (("chain", "draw", *dims), values[None])
        names.append(name)
    return Fit(ExternalModel(mean, tuple(names), structure), sample, xr.Dataset(variables))


@dataclasses.dataclass(frozen=True, repr=False)
class ExternalModel(Saveable[Fit], FittedModel):
    """A user's mean function, and how to rebuild its `params` from the posterior's variables."""

    saved_as: ClassVar = "from_draws"
    holds_code: ClassVar = True
    essential: ClassVar = ("covariance",)
    mean: Mean
    names: tuple[str, ...]
    structure: Any

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        names, structure = jax.tree.flatten(_from_outline(settings["params"]))
        return cls(settings["mean"], tuple(names), structure)

    def __repr__(self) -> str:
        return f"from_draws({getattr(self.mean, '__name__', 'mean')})"

    def make_fit(self, sample: Sample, posterior: xr.Dataset) -> Fit:
        return Fit(self, sample, posterior)

    def law(self, draws: dict[str, np.ndarray], sample: Sample) -> "ExternalLaw":
        first = jax.tree.unflatten(self.structure, [draws[name][0] for name in self.names])
        function = frozen_mean(self.mean, first, sample)
        return ExternalLaw(memory=sample.memory, function=function, names=self.names)

    def settings(self) -> dict[str, Any]:
        return {"params": _outline(jax.tree.unflatten(self.structure, self.names))}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class ExternalLaw(CommonScaleLaw):
    function: FrozenFunction = static()
    names: tuple[str, ...] = static()
    """Of the draw's variables that it takes, in the order of its leaves."""

    @property
    def concurrent(self) -> bool:
        return self.function.concurrent

    def prepare_mean(self, key: PRNGKeyArray, draw: dict[str, Array]) -> PyTree:
        return [draw[name] for name in self.names]

    def mean(
        self, params: Any, history: Float[Array, "batch memory n"], exog: Float[Array, "batch exog"]
    ) -> Float[Array, "batch n"]:
        return mean_of_batch(self.function, params, history, exog)


def checked_covariance(cov: ArrayLike, n: int, name: str) -> np.ndarray:
    values = np.array(cov, float)
    if values.shape[1:] != (n, n) or not len(values):
        raise InputError(f"`{name}` must have shape (draws, {n}, {n}), not {values.shape}.")
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.diagonal(values, axis1=1, axis2=2))
        correlation = np.nan_to_num(
            values / (sd[:, :, None] * sd[:, None, :]), nan=-9, posinf=-9, neginf=-9
        )
    symmetric = np.abs(correlation - correlation.swapaxes(1, 2)).max(axis=(1, 2)) < 1e-5
    if (invalid := ~symmetric | (np.linalg.eigvalsh(correlation)[:, 0] < 1e-14)).any():
        draw = invalid.argmax()
        raise InputError(f"`{name}[{draw}]` is not a finite, symmetric, positive definite matrix.")
    return values


def _checked_parameter(leaf: object, name: str, draws: int) -> np.ndarray:
    values = np.array(leaf)
    if values.dtype.kind not in "fiub":
        raise InputError(f"`{name}` must hold real numbers, not {values.dtype}.")
    if values.shape[:1] != (draws,):
        raise InputError(
            f"`{name}` must be an array with a leading axis of {draws} draws, as `cov` has, "
            f"not one of shape {values.shape}."
        )
    if len(undefined := np.argwhere(~np.isfinite(values))):
        raise InputError(f"`{name}` is not finite in draw {undefined[0, 0]}.")
    return values


def _outline(node: Any) -> Any:
    """A pytree of names as JSON, for the containers that can be rebuilt without the user's code."""
    if node is None or isinstance(node, str):
        return node
    if isinstance(node, dict) and all(isinstance(key, str | int) for key in node):
        return {"dict": [[key, _outline(value)] for key, value in node.items()]}
    if hasattr(node, "_fields"):
        return {"namedtuple": _outline(node._asdict())["dict"]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_outline(value) for value in node]}
    raise InputError(
        f"Cannot save `params` that hold a {type(node).__name__}. Use dicts, lists and tuples."
    )


def _from_outline(outline: Any) -> Any:
    if outline is None or isinstance(outline, str):
        return outline
    ((kind, items),) = outline.items()
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(map(_from_outline, items))
    fields = {key: _from_outline(value) for key, value in items}
    return fields if kind == "dict" else namedtuple("Params", fields)(**fields)
