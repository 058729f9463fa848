"""Joint conditioning for any law, by twisted sequential Monte Carlo.

Paths are built one period at a time. A plain filter would see a later condition only when it fell
due, and lose nearly every particle then. So after step t the particles follow the true law of the
path so far, given the conditions that have fallen due, times a *twisting function* psi_t: roughly
the density of the later conditions (Guarniero, Johansen and Lee, 2017). The last psi is constant,
so the last particles follow the law that we want, however rough the earlier ones were.

Once in each run:

- `linearisation.py` fits a linear VAR to the law, near the path that the scenario makes likely.
- `lookahead.py` takes psi from it. `sites.py` turns intervals into noisy Gaussian observations, and
  `volatility_tilt.py` finds the volatility that makes the scenario likeliest.

In each period, `step.py` then does two things:

1. It resamples. A parent, an outlier scale and a component of psi are chosen together, by how
   likely they make all conditions.
2. It propagates. The shocks are drawn from their law times psi (`twist.py`), given the conditions
   that are due (`constrained.py`). The weights correct what the first stage approximated:

       weight = GHK weight of the due rows / (their approximate probability * psi_t)

   So it is the weight of the path without psi, which the next first stage multiplies in again.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from nlmacro.runtime.padding import scan_first
from nlmacro.sampling.interval import open_uniform
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.smc.linearisation import Linearisation, linearise
from nlmacro.simulation.conditional.smc.lookahead import look_ahead
from nlmacro.simulation.conditional.smc.step import (
    Ancestry,
    Proposal,
    RandomNumbers,
    SMCInfo,
    SMCState,
    advance,
    minus_infinity_if_nan,
)
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window, simulate_forward

# A run's key is split into so many, which `run_filter` and `particle_paths` share out.
KEYS = 5


def run_filter(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    window: Window,
    constraints: ReducedConstraints,
    particles: int,
) -> tuple[SMCState, Ancestry, Linearisation]:
    """The particles at the last condition, every step on the way, and what steered them."""
    fit_key, ahead_key, _, _, step_key = jax.random.split(key, KEYS)
    start, steps = window.start(law), window.steps
    linearisation = linearise(law, params, fit_key, window, constraints)
    ahead = look_ahead(law, params, ahead_key, window, constraints, linearisation)
    proposal = Proposal(window, constraints, linearisation, ahead)

    def one_step(state: SMCState, step: Array) -> tuple[SMCState, Ancestry]:
        latent_key, uniform_key, normal_key = jax.random.split(
            jax.random.fold_in(step_key, step), 3
        )
        random = RandomNumbers(
            latent_key,
            open_uniform(uniform_key, (jnp.shape(constraints.due)[1] + 1, particles)),
            jax.random.normal(normal_key, (start.shape[2], particles), jnp.float32),
        )
        return advance(law, params, proposal, state, step, random)

    state = SMCState(
        jnp.tile(start, (particles, 1, 1)),
        window.latent(law, params, particles),
        jnp.tile(ahead.expected[:, None], (1, particles)),
        jnp.zeros(particles),
        jnp.zeros((len(steps), particles)),
    )
    state, (y, parent, info) = scan_first(constraints.steps, one_step, state, steps)
    # After the last condition, each particle is its own parent, and none is lost.
    is_over = steps >= constraints.steps
    parent = jnp.where(is_over[:, None], jnp.arange(particles), parent)
    ancestry = Ancestry(
        y, parent, info._replace(effective=jnp.where(is_over, particles, info.effective))
    )
    return state, ancestry, linearisation


def particle_paths(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    window: Window,
    constraints: ReducedConstraints,
    particles: int,
    keep: int,
) -> tuple[Float[Array, "keep step n"], SMCInfo]:
    """`keep` paths from one run of the filter. After the last condition they go on freely."""
    choice_key, free_key = jax.random.split(key, KEYS)[2:4]  # the two that the filter leaves
    state, (y, parent, info), _ = run_filter(law, params, key, window, constraints, particles)
    weight = jax.nn.softmax(minus_infinity_if_nan(state.log_weight))
    chosen = jax.random.choice(choice_key, particles, (keep,), p=weight)
    _, lineage = jax.lax.scan(lambda at, up: (up[at], at), chosen, parent, reverse=True)
    history, latent = jax.tree.map(lambda leaf: leaf[chosen], (state.history, state.latent))
    free = simulate_forward(law, params, free_key, window, history, latent, constraints.steps)
    paths = y[window.steps[:, None], lineage] + free  # each is zero in the other's steps
    fewest = jnp.minimum(jnp.min(info.effective), 1 / jnp.sum(weight**2))
    paths = jnp.where(jnp.isfinite(fewest), paths.swapaxes(0, 1), jnp.nan)
    ancestors = effective_ancestors(parent, weight)
    return paths, SMCInfo(fewest, jnp.any(info.undefined), ancestors=ancestors)


def effective_ancestors(
    parent: Int[Array, "step particle"], weight: Float[Array, " particle"]
) -> Float[Array, ""]:
    """The first step's effective sample size, if each particle weighs as its last descendants."""

    def to_parents(weight: Array, parent: Array) -> tuple[Array, None]:
        return jnp.zeros_like(weight).at[parent].add(weight), None

    # The first step's parents are all the same observed history.
    inherited, _ = jax.lax.scan(to_parents, weight, parent[1:], reverse=True)
    return 1 / jnp.sum(inherited**2)
