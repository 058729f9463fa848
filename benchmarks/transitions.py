"""The smooth-transition VAR on FRED-MD, beside random-walk Metropolis in plain NumPy."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.measure import Row, in_new_process, seconds
from benchmarks.monthly_data import MODEL, monthly_panel
from benchmarks.plain_stvar import PlainSTVAR, random_walk_metropolis
from nlmacro.fit.export import import_arviz
from nlmacro.models.st.regression import threshold_prior

NAMES, DRAWS, PEER_DRAWS = ["gamma", "c", "psi"], 10_000, 20_000


def peer() -> Iterator[Row]:
    (summary, first, again), peak = in_new_process(_default_fit)
    r_hat, ess = summary["r_hat"].max(), summary["ess"].min()
    yield Row("Default ST-VAR: largest R-hat", f"{r_hat:.3f}", target="1.01", met=r_hat < 1.01)
    yield Row("Its fewest effective draws", f"{ess:.0f}", target="400", met=ess > 400)
    yield Row("Its time, first with compilation", f"{first:.0f} s, {again:.1f} s")
    yield Row("Its peak memory", f"{peak:.2f} GB", target="2 GB", met=peak < 2)

    y, fits = monthly_panel(), []
    pilot = MODEL.fit(y, progress=False).transition().to_frame().to_numpy(copy=True)
    pilot[:, 0] = np.log(pilot[:, 0])
    step = 2.38 / np.sqrt(3) * np.linalg.cholesky(np.cov(pilot.T))
    plain = PlainSTVAR(y, 12, y["INDPRO"].diff(3).rolling(6).mean().shift())
    prior = threshold_prior(plain.z)
    low, high = float(prior.low), float(prior.high)
    centre = np.array([np.log(3), float(prior.base_dist.loc), 0])
    sd = np.array([1, float(prior.base_dist.scale), 1.5])

    def log_density(at: np.ndarray) -> float:
        if not low < at[1] < high:
            return -np.inf
        evidence = plain.posterior(np.exp(at[0]), *at[1:]).log_evidence
        return evidence - np.sum(((at - centre) / sd) ** 2) / 2

    def ours() -> None:
        fits.append(MODEL.fit(y, draws=DRAWS, chains=1, progress=False))

    def theirs() -> None:
        with threadpool_limits(1, user_api="blas"):  # faster for it than two threads
            fits.append(random_walk_metropolis(log_density, pilot[-1], step, PEER_DRAWS))

    before, their_time, after = map(seconds, (ours, theirs, ours))
    their_ess = min(float(import_arviz().ess(column[None])) for column in fits[1].T)
    rates = fits[0].summary().loc["parameter", "ess"].min() * 2 / (before + after)
    rates = rates, their_ess / their_time
    each, ratio = [f"{rate:.0f} /s" for rate in rates], rates[0] / rates[1]
    yield Row("Effective draws, against NumPy", *each, f"{ratio:.1f}", "5", ratio >= 5)


def _default_fit() -> tuple[pd.DataFrame, float, float]:
    y, fits = monthly_panel(), []
    times = [seconds(lambda: fits.append(MODEL.fit(y, progress=False))) for _ in range(2)]
    return fits[0].summary().loc["parameter"].loc[NAMES], *times
