"""Most tests compile for far longer than they run, so they compile as cheaply as XLA can.

Each setting also goes into the environment, for subprocesses and notebook kernels.
"""

import os
import subprocess
import sys
from pathlib import Path

import jax

CACHE = Path(__file__).parents[1] / ".jax_cache"
# The first are the package's, for the tests' own programs. The older emitters take half as long.
USUAL = "--xla_backend_optimization_level=1 --xla_disable_hlo_passes=cpu-parallel-task-assigner"
EMITTERS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"


def set_up():
    """Before JAX starts its back end. What the environment already sets is kept."""
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = f"{USUAL} {EMITTERS}" if is_known(EMITTERS) else USUAL
    configure("jax_traceback_in_locations_limit", 0)  # only profilers read them
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        configure("jax_compilation_cache_dir", str(CACHE))
        configure("jax_persistent_cache_min_compile_time_secs", 0.05)


def is_known(flags):
    """XLA aborts on a flag that it has withdrawn."""
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    tried = subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
    return tried.returncode == 0


def optimise(wanted):
    """Unoptimised code compiles in under half the time, and runs several times slower."""
    if jax.config.read("jax_disable_most_optimizations") == wanted:
        configure("jax_disable_most_optimizations", not wanted)


def configure(name, value):
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)
