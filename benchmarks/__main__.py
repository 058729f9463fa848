"""Run the named benchmarks, or all, and print a Markdown table. Fails if a target is missed."""

import pkgutil
import platform
import sys

import jax

from benchmarks.measure import empty_cache
from nlmacro.runtime.limits import core_count

# By name, so that each part needs only its own peers.
BENCHMARKS = {
    "stress": "convergence.stress",
    "panels": "convergence.panels",
    "recovery": "recovery.recovery",
    "kink": "recovery.kink_among_many",
    "kink-100": "recovery.kink_among_100",
    "accuracy": "accuracy.accuracy",
    "sweep": "forests.sweep",
    "quality": "forests.quality",
    "stochtree": "forests.beside_stochtree",
    "evaluation": "forests.evaluation",
    "memory": "forests.memory",
    "linear": "scenarios.linear",
    "joint": "scenarios.joint",
    "particles": "particles.degeneracy",
    "structural": "structural.toolkit",
    "gp": "gaussian_processes.peer",
    "gp-responses": "gaussian_processes.responses",
    "gp-scaling": "gaussian_processes.scaling",
    "gp-rank": "gaussian_processes.low_rank",
    "st": "transitions.peer",
    "qr": "quantiles.transcription",
    "qr-optimisers": "quantiles.optimisers",
    "qr-numpyro": "quantiles.beside_numpyro",
    "qr-agreement": "quantiles.agreement",
    "backtest": "quantiles.backtest",
    "qr-scaling": "quantiles.scaling",
    "reading": "reading.large_files",
    "waiting": "waiting.sequence",
    "scenario-error": "scenario_error.over_fits",
    "simulation-error": "scenario_error.given_the_fit",
    "demo": "waiting.demo",
    "first-forecast": "first_forecast.beside_peers",
    "accelerator": "accelerator.beside_the_cpu",
    "large": "large.quarterly",
    "large-monthly": "large.monthly",
    "growth": "large.growth",
    "start-up": "sizes.start_up",
    "sizes": "sizes.scaling",
}


def main(names: list[str]) -> int:
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"Unknown benchmark {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}.")
    machine = f"{core_count()} cores, {jax.devices()[0].device_kind}"
    print(f"Python {platform.python_version()}, jax {jax.__version__}, {machine}\n")
    print("| Measure | nlmacro | Peer | Ratio | Target | Met |\n|---|---|---|---|---|---|")
    missed = False
    for name in names or BENCHMARKS:
        with empty_cache():
            for row in pkgutil.resolve_name(f"benchmarks.{BENCHMARKS[name]}")():
                print(row, flush=True)
                missed |= row.met is False
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
