"""Running NUTS on a user's program, under the one chain runner."""

import dataclasses
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro import handlers

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError
from nlmacro.models.custom.program import Program, Rows
from nlmacro.models.external import checked_covariance
from nlmacro.models.usercode import fingerprint, first_line, frozen_mean
from nlmacro.runtime.compiling import compiled
from nlmacro.runtime.runner import Schedule, run_chains
from nlmacro.runtime.stepping import Draws, Sampler
from nlmacro.sampling import nuts
from nlmacro.sampling.linalg import calls_lapack

START_ATTEMPTS = 20


def sample_program(
    program: Program,
    target_acceptance: float,
    dense: bool,
    sample: Sample,
    schedule: Schedule,
    progress: bool,
) -> Iterator[tuple[Draws, np.ndarray]]:
    """For each round: the posterior's variables, and which of the kept transitions diverged."""
    rows = Rows.of(sample)
    with jax.enable_x64(True):
        concurrent = _check_code(program, sample)
        program = dataclasses.replace(program, fingerprint=_fingerprint(program, rows))
        kernel = nuts.Nuts(program, target_acceptance, dense)
        data = nuts.with_warmup(rows, schedule.warmup)
        start_key, draw_key = jax.random.split(
            jax.random.fold_in(jax.random.key(schedule.seed), 2**31)
        )
        starts = [
            _finite_start(program, kernel, jax.random.fold_in(start_key, chain), data)
            for chain in range(schedule.chains)
        ]
    sampler = Sampler(kernel, nuts.record, concurrent=concurrent)
    for positions in run_chains(sampler, starts, data, schedule, progress):
        diverging = positions.pop(nuts.DIVERGING)
        with jax.enable_x64(True):
            draws = compiled(_draws_at)(program, draw_key, positions, rows)
        n = len(sample.variables)
        checked_covariance(np.reshape(np.array(draws["covariance"]), (-1, n, n)), n, "covariance")
        yield {name: np.array(values) for name, values in draws.items()}, diverging


def code_of(program: Program, sample: Sample) -> str:
    """A hash of what the user's functions compute now."""
    with jax.enable_x64(True):
        _check_code(program, sample)
        return _fingerprint(program, Rows.of(sample))


def _fingerprint(program: Program, rows: Rows) -> str:
    return fingerprint(partial(_everything, program), jax.random.key(0), rows)


def _everything(program: Program, key: PRNGKeyArray, rows: Rows) -> tuple:
    position = program.first_position(key, rows)
    return program(position, rows), program.draw_at(key, position, rows)


def _check_code(program: Program, sample: Sample) -> bool:
    """Name any mistake in the user's code. Return whether chains can run side by side."""
    n, priors = len(sample.variables), handlers.seed(program.user_params, 0)
    try:
        jaxpr, params = jax.make_jaxpr(priors, return_shape=True)()
    except InputError:
        raise
    except NotImplementedError as error:
        raise InputError(
            "Every prior must be proper, since chains start near its median. Use a wide one in "
            "place of an improper one."
        ) from error
    except Exception as error:
        raise InputError(
            "`priors()` failed. It takes no argument, and must be written in NumPyro and JAX. "
            f"{first_line(error)}"
        ) from error
    params.setdefault("covariance", jax.ShapeDtypeStruct((n, n), float))
    if (shape := params["covariance"].shape) != (n, n):
        raise InputError(f"The site 'covariance' must have shape {(n, n)}, not {shape}.")
    return frozen_mean(program.mean, params, sample).concurrent and not calls_lapack(jaxpr)


def _finite_start(
    program: Program, kernel: nuts.Nuts, key: PRNGKeyArray, data: nuts.Data
) -> nuts.State:
    for attempt in range(START_ATTEMPTS):
        state = compiled(_start)((program, kernel), key, attempt, data)
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state.chain)):
            return state
    raise InputError(
        f"The log-density or its gradient is not finite at {START_ATTEMPTS} points near the "
        "priors' medians. Look for a log, root or division in `mean` that is out of its domain."
    )


def _start(
    code: tuple[Program, nuts.Nuts], key: PRNGKeyArray, attempt: int, data: nuts.Data
) -> nuts.State:
    program, kernel = code
    return kernel.start(program.first_position(jax.random.fold_in(key, attempt), data.model), data)


def _draws_at(
    program: Program, key: PRNGKeyArray, positions: dict[str, Array], rows: Rows
) -> dict[str, Array]:
    shape = jnp.shape(next(iter(positions.values())))[:2]
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), positions)
    keys = jax.random.split(key, shape[0] * shape[1])
    draws = jax.lax.map(lambda one: program.draw_at(one[0], one[1], rows), (keys, flat))
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), draws)
