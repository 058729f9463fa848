"""The Monte Carlo error of the edited scenario in `waiting.py`, beside the last release's."""

import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import Row
from benchmarks.release import ROOT, output_of, released
from benchmarks.waiting import DATA, MODELS, PATH

FITS, SEEDS, LEVELS, MANY_PARTICLES = 30, 60, np.array([0.05, 0.5, 0.95]), 800
FORECASTS = f"""
import json, nlmacro as nm
milder = nm.Scenario().fix("UNRATE", [value - 0.2 for value in {PATH}])
runs = []
for first in range({{fits}}):
    fit = nm.{{model}}.fit({DATA}[:-1], seed=first, progress=False)
    for seed in range(first, first + {{seeds}}):
        runs.append(fit.forecast(12, milder, seed=seed, **{{options}}))
print(json.dumps([run.draws.drop_sel(variable="UNRATE").values.tolist() for run in runs]))
"""


def over_fits() -> Iterator[Row]:
    """The spread over independent fits and simulations, which `mc_error` estimates."""
    with released() as old:
        for name, (model, counterpart, _) in MODELS.items():
            both = _paths(model, ROOT, FITS, 1), _paths(counterpart, old, FITS, 1)
            yield from _rows(f"{name}, in % of the 90% band", *map(_in_bands, both))


def given_the_fit() -> Iterator[Row]:
    """The simulation's part."""
    with released() as old:
        for name, (model, counterpart, _) in MODELS.items():
            both = _paths(model, ROOT, 1, SEEDS), _paths(counterpart, old, 1, SEEDS)
            for what, scaled in [("% of the 90% band", _in_bands), ("% probability", _as_levels)]:
                yield from _rows(f"{name}, in {what}", *map(scaled, both))
            yield _bias(name, both[0], _paths(model, ROOT, 1, SEEDS, particles=MANY_PARTICLES))


def _paths(model: str, package: Path, fits: int, seeds: int, **options: int) -> np.ndarray:
    """(seed, path, cell), where the cells are all periods of the free series."""
    code = FORECASTS.format(model=model, fits=fits, seeds=seeds, options=options)
    with tempfile.TemporaryDirectory() as cache:
        text = output_of(code, package, cache)
    paths = np.array(json.loads(text))
    return paths.reshape(*paths.shape[:2], -1)


def _in_bands(paths: np.ndarray) -> np.ndarray:
    """Each seed's quantiles, as (seed, level, cell)."""
    width = np.ptp(np.quantile(paths, LEVELS, (0, 1)), axis=0)
    return 100 * np.quantile(paths, LEVELS, 1).swapaxes(0, 1) / width


def _as_levels(paths: np.ndarray) -> np.ndarray:
    """The share of each seed's paths below the quantiles of all. Tails' shapes do not enter."""
    return 100 * np.mean(paths[:, :, None] < np.quantile(paths, LEVELS, (0, 1)), axis=1)


def _rows(what: str, ours: np.ndarray, theirs: np.ndarray) -> Iterator[Row]:
    def log_spread(values: np.ndarray) -> float:
        return np.log(values.var(axis=0, ddof=1).mean()) / 2

    for at, level in enumerate(LEVELS):
        (new, old), errors = np.transpose(
            [_jackknife(log_spread, x[:, at]) for x in (ours, theirs)]
        )
        ratio, error = np.exp(new - old), np.hypot(*errors)
        cells = f"{np.exp(new):.2f}", f"{np.exp(old):.2f}", f"{ratio:.2f} ± {ratio * error:.2f}"
        yield Row(f"{what}: the {level:.0%} quantile", *cells, "1", bool(new - old < 2 * error))


def _bias(name: str, usual: np.ndarray, closer: np.ndarray) -> Row:
    """The root mean square gap between the quantiles, in Monte Carlo errors of one forecast."""
    ours, reference = (np.quantile(paths, LEVELS, 1) for paths in (usual, closer))
    gaps = (ours - reference).mean(axis=1) / ours.std(axis=1, ddof=1)
    what = f"{name}: the gap to {MANY_PARTICLES} particles (by chance {np.sqrt(2 / SEEDS):.2f})"
    return Row(what, f"{(size := np.sqrt(np.mean(gaps**2))):.2f}", target="1", met=bool(size < 1))


def _jackknife(
    statistic: Callable[[np.ndarray], float], by_seed: np.ndarray
) -> tuple[float, float]:
    """Its value and standard error."""
    without = [statistic(np.delete(by_seed, seed, 0)) for seed in range(len(by_seed))]
    return statistic(by_seed), np.sqrt(len(by_seed) - 1) * np.std(without)
