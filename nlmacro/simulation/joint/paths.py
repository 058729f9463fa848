"""Choosing between the closed form and particles, and running either over the posterior."""

import jax
import numpy as np
from jaxtyping import Float, Int

from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.joint.constraints import Constraints
from nlmacro.simulation.joint.linear import LinearTask, linear_path
from nlmacro.simulation.joint.particles import Health, ParticleTask, particle_paths
from nlmacro.simulation.paths import Observed

# When a posterior draw serves many paths, one run gives up to one path for so many particles.
PARTICLES_PER_PATH = 16


def joint_paths(
    posterior: Posterior,
    observed: Observed,
    rows: Int[np.ndarray, " step"],
    constraints: Constraints,
    *,
    count: int | None,
    particles: int,
    seed: int,
) -> tuple[Float[np.ndarray, "path step n"], Health | None]:
    """Paths, and the health of the particles behind each unless there is a closed form."""
    if _is_linear_gaussian(posterior):
        task = LinearTask(observed, rows, constraints)
        # Accept-reject takes very unequal times, which a vectorised chunk would all wait for.
        chunk = 1 if constraints.has_intervals and len(np.asarray(constraints.lower)) > 8 else None
        paths = map_draws(linear_path, posterior, task, count=count, seed=seed, chunk=chunk)
        return paths, None

    selected = posterior.select(count)
    cycle = np.arange(len(selected)) // posterior.size
    keep = int(min(cycle[-1] + 1, max(particles // PARTICLES_PER_PATH, 1)))
    run = np.arange(len(selected)) if keep == 1 else cycle // keep * posterior.size + selected
    runs = len(selected) if keep == 1 else int(cycle[-1] // keep + 1) * posterior.size
    swarm = ParticleTask(observed, rows, constraints, particles, keep)
    paths, health = map_draws(particle_paths, posterior, swarm, count=runs, seed=seed, chunk=1)
    return paths[run, cycle % keep], Health(*(by_run[run] for by_run in health))


def _is_linear_gaussian(posterior: Posterior) -> bool:
    law, draw = posterior.law, {name: values[0] for name, values in posterior.draws.items()}
    if not law.linear:
        return False
    with jax.enable_x64(True):
        outliers = jax.eval_shape(lambda d: law.outliers(law.prepare(jax.random.key(0), d)), draw)
    return outliers.scales.shape == (1,)
