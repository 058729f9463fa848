"""What a user waits for while trying one idea after another, beside the last release."""

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.measure import Row
from benchmarks.release import ROOT, output_of, released

# Each model, its counterpart in the release, and how many times as fast an edit must be.
MODELS = {
    "BVAR": ("BVAR(2)", "BVAR(2)", 10),
    "BART-VAR": ("BARTVAR(2, linear='minnesota')", "BARTVAR(2)", 5),
}
# The release and today's code take turns so often, since a shared machine's speed drifts.
ROUNDS = 5
FIRST = "Import", "Fit", "First scenario", "Responses"
EDITS = "Other values", "One more condition", "Another horizon"
DATA = 'nm.datasets.us_macro().loc["1980Q1":"2019Q4", ["GDPC1", "UNRATE", "CPIAUCSL", "FEDFUNDS"]]'
PATH = [4.0, 4.6, 5.3, 6.0, 6.5, 6.8, 6.8, 6.6]
SEQUENCE = f"""
import json, time
times, clock = dict(), time.perf_counter()
def done(step):
    global clock
    times[step], clock = time.perf_counter() - clock, time.perf_counter()
import nlmacro as nm
model = nm.{{model}}
y = {DATA}
done("Import")
fit = model.fit(y[:-1], progress=False); done("Fit")
path = {PATH}
fit.forecast(12, nm.Scenario().fix("UNRATE", path)); done("First scenario")
fit.girf(nm.Cholesky("FEDFUNDS"), [1, 3], draws=200); done("Responses")
if {{edits}}:
    milder = nm.Scenario().fix("UNRATE", [value - 0.2 for value in path])
    fit.forecast(12, milder); done("Other values")
    wider = milder.between("CPIAUCSL", [0] * 8, [2] * 8)
    fit.forecast(12, wider); done("One more condition")
    fit.forecast(16, wider); done("Another horizon")
    fit.girf(nm.Cholesky("FEDFUNDS"), [-3, 1, 3], 12, draws=200); done("Other sizes of a shock")
    model.fit(y, progress=False); done("A fit with one more row")
print(json.dumps(times))
"""
DEMO = "from nlmacro.cli.main import main; import sys; sys.argv[1:] = ['demo']; main()"


def sequence() -> Iterator[Row]:
    """Four series with 2 lags, and default draws. Each run is a new process."""
    with released() as old:
        for name, (model, counterpart, target) in MODELS.items():
            rounds = [_sequences(model, counterpart, old) for _ in range(ROUNDS)]
            before, cold, warm = (pd.DataFrame(list(own)) for own in zip(*rounds, strict=True))
            for step in cold:
                yield _row(
                    f"{name}: {step.lower()}", cold[step], before[step], target * (step in EDITS)
                )
            for what, times, least in [("nothing kept", cold, 2), ("code kept", warm, 4)]:
                totals = (own[list(FIRST)].sum(axis=1) for own in (times, before))
                yield _row(f"{name}: the first four, {what}", *totals, least)


def demo() -> Iterator[Row]:
    """From cold, and then with its compiled code kept."""
    with released() as old:
        rounds = [(_demos(old), _demos(ROOT)) for _ in range(ROUNDS)]
    before, now = (pd.DataFrame(list(own)) for own in zip(*rounds, strict=True))
    yield _row("The demo", now[0], before[0], 2)
    yield _row("The same, code kept", now[1], before[1], 0)


def _sequences(model: str, counterpart: str, old: Path) -> list[dict[str, float]]:
    """The release's times, today's from cold, and today's with compiled code kept."""
    runs = (counterpart, old, True), (model, ROOT, True), (model, ROOT, False)
    with tempfile.TemporaryDirectory() as cache:
        return [
            json.loads(output_of(SEQUENCE.format(model=own, edits=edits), package, cache))
            for own, package, edits in runs
        ]


def _demos(package: Path) -> list[float]:
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        for out in "ab":
            began = time.perf_counter()
            output_of(DEMO.replace("'demo'", f"'demo', '--out', {out!r}"), package, cache)
            seconds.append(time.perf_counter() - began)
    return seconds


def _row(what: str, ours: pd.Series, theirs: pd.Series, target: float) -> Row:
    """Medians over the rounds, and the range of the ratio."""
    ratios, each = theirs / ours, (f"{own.median():.3g} s" for own in (ours, theirs))
    row = Row(what, *each, f"{ratios.median():.1f} ({ratios.min():.1f} to {ratios.max():.1f})")
    return row._replace(target=str(target), met=ratios.median() >= target) if target else row
