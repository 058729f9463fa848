"""Sign restrictions and historical decompositions, with their compilation."""

from collections.abc import Iterator

import nlmacro as nm
from benchmarks.measure import Row, in_new_process, seconds
from benchmarks.stress_data import FOLDER

DRAWS = 1000


def toolkit() -> Iterator[Row]:
    """Each in a new process that has no compiled code."""
    (taken, effective), _ = in_new_process(_uhlig)
    what = f"Uhlig's model: a fit, and {DRAWS:,} accepted draws with responses"
    yield Row(what, f"{taken:.0f} s, {effective:.0f} effective", target="20 s", met=taken < 20)
    taken, _ = in_new_process(_decomposition)
    what = "A historical decomposition of the bundled data, by the recommended BART-VAR"
    yield Row(what, f"{taken:.0f} s", target="60 s", met=taken < 60)


def _uhlig() -> tuple[float, float]:
    y, found = nm.read_data(FOLDER / "svar" / "Uhlig2005_Data.xlsx"), []
    _, deflator, commodities, _, reserves, rate = y
    signs = {deflator: "-", commodities: "-", reserves: "-", rate: "+"}
    shock, model = nm.Signs(signs, horizons=(0, 5), joint=True), nm.BVAR(12, "flat", "constant")
    taken = seconds(
        lambda: found.append(model.fit(y, progress=False).girf(shock, horizon=60, draws=DRAWS))
    )
    return taken, found[0].effective_draws


def _decomposition() -> float:
    """All ten Cholesky shocks, with 4 lags and default draws. The fit is not timed."""
    fit = nm.BARTVAR(4, linear="minnesota").fit(nm.datasets.us_macro(), progress=False)
    return seconds(fit.historical_decomposition)
