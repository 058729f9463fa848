"""What a user waits for while trying one idea after another, beside the last release."""

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Row
from benchmarks.release import ROOT, output_of, released

# Each model, its counterpart in the release, and how many times as fast an edit must be.
MODELS = {
    "BVAR": ("BVAR(2)", "BVAR(2)", 10),
    "BART-VAR": ("BARTVAR(2, linear='minnesota')", "BARTVAR(2)", 5),
}
FIRST = "Import", "Fit", "First scenario", "Responses"
EDITS = "Other values", "One more condition", "Another horizon"
SEQUENCE = """
import json, time
times, clock = dict(), time.perf_counter()
def done(step):
    global clock
    times[step], clock = time.perf_counter() - clock, time.perf_counter()
import nlmacro as nm
model = nm.{model}
y = nm.datasets.us_macro().loc["1980Q1":"2019Q4", ["GDPC1", "UNRATE", "CPIAUCSL", "FEDFUNDS"]]
done("Import")
fit = model.fit(y[:-1], progress=False); done("Fit")
path = [4.0, 4.6, 5.3, 6.0, 6.5, 6.8, 6.8, 6.6]
fit.forecast(12, nm.Scenario().fix("UNRATE", path)); done("First scenario")
fit.girf(nm.Cholesky("FEDFUNDS"), [1, 3], draws=200); done("Responses")
if {edits}:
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
            with tempfile.TemporaryDirectory() as cache:
                before = _times(counterpart, old, cache, edits=True)
                cold, warm = (_times(model, ROOT, cache, edits) for edits in (True, False))
            for step in cold:
                yield _row(
                    f"{name}: {step.lower()}", cold[step], before[step], target * (step in EDITS)
                )
            for what, times, least in [("nothing kept", cold, 2), ("code kept", warm, 4)]:
                totals = (sum(own[step] for step in FIRST) for own in (times, before))
                yield _row(f"{name}: the first four, {what}", *totals, least)


def demo() -> Iterator[Row]:
    """From cold, and then with its compiled code kept."""
    with released() as old:
        before, now = _demos(old), _demos(ROOT)
    yield _row("The demo", now[0], before[0], 2)
    yield _row("The same, code kept", now[1], before[1], 0)


def _demos(package: Path) -> list[float]:
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        for out in "ab":
            began = time.perf_counter()
            output_of(DEMO.replace("'demo'", f"'demo', '--out', {out!r}"), package, cache)
            seconds.append(time.perf_counter() - began)
    return seconds


def _times(model: str, package: Path, cache: str, edits: bool) -> dict[str, float]:
    return json.loads(output_of(SEQUENCE.format(model=model, edits=edits), package, cache))


def _row(what: str, ours: float, theirs: float, target: float) -> Row:
    row = Row(what, f"{ours:.1f} s", f"{theirs:.1f} s", f"{theirs / ours:.1f}")
    return row._replace(target=str(target), met=theirs / ours >= target) if target else row
