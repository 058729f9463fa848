"""A user's function: checked, and frozen as it is now.

JAX keeps compiled code by the identity of a function. In a notebook, the same function soon reads
other globals, so code is kept by what the function computes as well.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, ArrayLike, Float, PyTree

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError
from nlmacro.sampling.linalg import calls_lapack

Mean = Callable[..., Array]


@dataclasses.dataclass(frozen=True)
class FrozenFunction:
    source: Callable[..., Array]
    fingerprint: str
    traced: ClosedJaxpr = dataclasses.field(compare=False)

    @classmethod
    def traced_on(cls, function: Callable[..., Array], what: str, *arguments: PyTree) -> Self:
        """A mistake in the function is named here, before anything compiles."""
        with jax.enable_x64(True):
            try:
                traced = jax.make_jaxpr(lambda *a: jnp.asarray(function(*a), float))(*arguments)
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"{what} failed. It must be written in JAX (jax.numpy, and jnp.where in place "
                    f"of `if`). {first_line(error)}"
                ) from error
            leaves = jax.tree.leaves(arguments)
            return cls(function, fingerprint(jaxpr_as_fun(traced), *leaves), traced)

    @property
    def concurrent(self) -> bool:
        """Whether it is safe on several threads."""
        return not calls_lapack(self.traced) and "callback" not in str(self.traced)

    def __call__(self, *arguments: PyTree) -> Array:
        return jaxpr_as_fun(self.traced)(*jax.tree.leaves(arguments))[0]


def frozen_mean(mean: Mean, params: PyTree, sample: Sample) -> FrozenFunction:
    n, inputs = len(sample.variables), sample.exog.shape[1]
    arguments = [params, np.zeros((sample.memory, n)), *[np.zeros(inputs)] * bool(inputs)]
    what = f"On lags of shape {(sample.memory, n)}, `mean(params, lags{', exog' * bool(inputs)})`"
    frozen = FrozenFunction.traced_on(mean, what, *arguments)
    if (shape := frozen.traced.out_avals[0].shape) != (n,):
        raise InputError(f"`mean` must return shape {(n,)}, one value a variable, not {shape}.")
    return frozen


def fingerprint(function: Callable[..., Any], *arguments: PyTree) -> str:
    """Of what the function computes now, constants included."""
    text = jax.jit(lambda *given: function(*given), keep_unused=True).lower(*arguments).as_text()
    return hashlib.sha256(text.encode()).hexdigest()


def mean_of_batch(
    mean: Mean,
    params: PyTree,
    history: Float[ArrayLike, "batch memory n"],
    exog: Float[ArrayLike, "batch exog"],
) -> Float[Array, "batch n"]:
    def of_row(*inputs: ArrayLike) -> Array:
        return jnp.asarray(mean(params, *inputs), float)

    return jax.vmap(of_row)(history, exog) if jnp.shape(exog)[1] else jax.vmap(of_row)(history)


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]
