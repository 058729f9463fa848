"""Whether more particles help a forest-only BART-VAR under the severely adverse scenario."""

import warnings
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

import nlmacro as nm
from benchmarks.measure import Row, seconds
from benchmarks.stress_data import SCENARIO_COLUMNS, stress_panel, stress_scenario
from nlmacro.scenarios.constraints import Constraints
from nlmacro.scenarios.options import Options
from nlmacro.simulation.conditional.smc.filter import effective_ancestors, run_filter
from nlmacro.simulation.contract import Law
from nlmacro.simulation.draws import map_draws

LAGS, HORIZON, DRAWS = 4, 13, 12
PARTICLES = 200, 2_000, 20_000


def degeneracy() -> Iterator[Row]:
    """Medians over one run of the filter for each draw of a short fit."""
    y = stress_panel()
    with warnings.catch_warnings(action="ignore", category=nm.ConvergenceWarning):
        fit = nm.BARTVAR(LAGS).fit(y, draws=DRAWS, warmup=1000, thin=20, chains=1, progress=False)
    given = Constraints.of(
        stress_scenario("severely adverse"), fit._sample, Options(HORIZON, DRAWS)
    )
    log_chances = {}
    for particles in PARTICLES:
        task = given.window, given.reduced
        run = partial(map_draws, partial(_measure, particles), fit._simulator, task, in_turn=True)
        by_step, ancestors, log_chances[particles], roughness = run()
        each = seconds(partial(run, count=1))
        for what, values in {"particles": by_step.min(axis=1), "ancestors": ancestors}.items():
            low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
            found = f"{middle:.1f} (quartiles {low:.1f}, {high:.1f})"
            yield Row(f"Effective {what} of {particles:,}", found)
        yield Row(f"One path from {particles:,} particles", f"{each:.2f} s")
    # The estimate of the scenario's probability is unbiased, so its log falls short by about half
    # of its variance. It stops rising once there are enough particles.
    for fewer in PARTICLES[:-1]:
        gaps = log_chances[particles] - log_chances[fewer]
        found = f"{gaps.mean():.1f} ± {gaps.std(ddof=1) / np.sqrt(DRAWS):.1f}"
        yield Row(f"Log probability of the scenario, {particles:,} less {fewer:,} particles", found)
    shares = " ".join(f"{share:.1%}" for share in np.median(by_step[:, :-1], axis=0) / particles)
    yield Row(f"Effective share of the {particles:,}, by step", shares)
    for name in SCENARIO_COLUMNS.values():
        ratio = np.median(roughness[:, y.columns.get_loc(name)])
        yield Row(f"What a linear fit misses of the mean of {name}, in error sds", f"{ratio:.1f}")


def _measure(
    particles: int, law: Law, params: PyTree, key: PRNGKeyArray, task: tuple
) -> tuple[Array, Array, Array, Array]:
    """Effective particles by step, ancestors, log probability (up to a constant) and roughness."""
    state, ancestry, linearisation = run_filter(law, params, key, *task, particles)
    weight = jax.nn.softmax(state.log_weight)
    return (
        jnp.append(ancestry.info.effective, 1 / jnp.sum(weight**2)),
        effective_ancestors(ancestry.parent, weight),
        # Each step's weights carry the sum of the weights before, not their mean.
        jax.nn.logsumexp(state.log_weight) - (len(ancestry.y) + 1) * jnp.log(particles),
        jnp.sqrt(jnp.diag(linearisation.residual) / jnp.diag(linearisation.noise[0])),
    )
