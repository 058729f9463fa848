"""Run the named benchmarks, or all, and print a Markdown table. Fails if a target is missed."""

import platform
import sys

import jax

from benchmarks import (
    accuracy,
    convergence,
    forests,
    gaussian_processes,
    large,
    particles,
    quantiles,
    reading,
    recovery,
    scenarios,
    sizes,
    transitions,
    waiting,
)
from nlmacro.runtime.limits import core_count

BENCHMARKS = {
    "stress": convergence.stress,
    "panels": convergence.panels,
    "recovery": recovery.recovery,
    "kink": recovery.kink_among_many,
    "accuracy": accuracy.accuracy,
    "sweep": forests.sweep,
    "quality": forests.quality,
    "evaluation": forests.evaluation,
    "memory": forests.memory,
    "linear": scenarios.linear,
    "joint": scenarios.joint,
    "particles": particles.degeneracy,
    "gp": gaussian_processes.peer,
    "gp-scaling": gaussian_processes.scaling,
    "st": transitions.peer,
    "qr": quantiles.transcription,
    "qr-optimisers": quantiles.optimisers,
    "qr-numpyro": quantiles.beside_numpyro,
    "qr-agreement": quantiles.agreement,
    "backtest": quantiles.backtest,
    "qr-scaling": quantiles.scaling,
    "reading": reading.large_files,
    "waiting": waiting.sequence,
    "demo": waiting.demo,
    "large": large.quarterly,
    "growth": large.growth,
    "start-up": sizes.start_up,
    "sizes": sizes.scaling,
}


def main(names: list[str]) -> int:
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"Unknown benchmark {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}.")
    machine = f"{core_count()} cores, {jax.devices()[0].device_kind}"
    print(f"Python {platform.python_version()}, jax {jax.__version__}, {machine}\n")
    print("| Measure | nlmacro | Peer | Ratio | Target | Met |\n|---|---|---|---|---|---|")
    missed = False
    for name in names or BENCHMARKS:
        for row in BENCHMARKS[name]():
            print(row, flush=True)
            missed |= row.met is False
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
