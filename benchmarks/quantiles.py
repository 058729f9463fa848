"""The quantile regression on 200 quarters of FRED-QD, and on simulated panels of any width."""

import time
import warnings
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
from numpyro import infer

import nlmacro as nm
from benchmarks import plain_qr
from benchmarks.growth_data import TARGET, growth_panel
from benchmarks.measure import Row, in_new_process, race, seconds

ROWS, LEVELS = 200, [0.25]
warnings.simplefilter("ignore", nm.NlmacroWarning)


def simulated(count: int) -> pd.DataFrame:
    """Five factors drive the predictors and the target."""
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((ROWS + 2, 5))
    x = factors[1:] @ rng.normal(0, 0.4, (5, count)) + rng.standard_normal((ROWS + 1, count))
    x[:, 0] = factors[:-1, 0] + rng.standard_t(5, ROWS + 1)
    return pd.DataFrame(x).rename(columns=str)


def design(fit: nm.QuantileFit) -> tuple[np.ndarray, np.ndarray]:
    return np.column_stack([np.ones(ROWS), fit._features.training]), fit._features.y


def transcription() -> Iterator[Row]:
    """1,000 predictors, from the same start to the same tolerance. The peer has both cores."""
    data = simulated(1000)
    for prior in ("ridge", "lasso", "horseshoe"):
        model, found = nm.QuantileRegression("0", 1, LEVELS, prior), []
        fit = model.fit(data, progress=False)
        (ours,) = race(partial(model.fit, data, progress=False), repeats=3)
        F, y = design(fit)

        def theirs(
            F: np.ndarray = F, y: np.ndarray = y, prior: str = prior, found: list = found
        ) -> None:
            found.extend(F @ plain_qr.converge(F, y, q, prior, 1e-5, 2000)[0].mean for q in LEVELS)

        times, outcomes = (ours.seconds, seconds(theirs)), fit._features.predictors.outcomes
        standard = (fit.quantiles() - outcomes.mean()) / outcomes.std()
        gap = np.abs(standard.to_numpy() - np.sort(found, axis=0).T).max()
        each, ratio = [f"{t / len(LEVELS):.3g} s" for t in times], times[1] / times[0]
        what = f"A quantile under {prior}, against NumPy (largest gap {gap:.0e} s.d.)"
        yield Row(what, *each, f"{ratio:.0f}", "30", ratio >= 30)


def optimisers() -> Iterator[Row]:
    """Mean iterations on FRED-QD, where 1,000 is the most allowed."""
    data, levels = growth_panel(), [0.05, 0.25, 0.5, 0.9]
    others = {
        "`sgd(1.0)`": optax.sgd(1.0),
        "Nesterov 0.8": optax.sgd(1.0, 0.8, nesterov=True),
        "`adam(0.1)`": optax.adam(0.1),
    }
    for prior in ("ridge", "lasso", "horseshoe", "dirichlet-laplace"):
        fit = partial(nm.QuantileRegression(TARGET, 1, levels, prior).fit, data, progress=False)
        ours, *counts = (
            fit(optimiser=optimiser, max_iterations=1000).summary()["iterations"].mean()
            for optimiser in (None, *others.values())
        )
        theirs = ", ".join(f"{count:.0f}" for count in counts)
        what, ratio = f"Iterations under {prior}, against {', '.join(others)}", min(counts) / ours
        yield Row(what, f"{ours:.0f}", theirs, f"{ratio:.1f}", "1", ratio > 1)


def ridge_model(F: np.ndarray, y: np.ndarray, q: float) -> None:
    variance = numpyro.sample("variance", dist.InverseGamma(0.01, 0.01))
    precision = numpyro.sample("precision", dist.Gamma(0.01, 0.01))
    white = numpyro.sample("white", dist.Normal().expand([F.shape[1] - 1]).to_event(1))
    mean = numpyro.sample("intercept", dist.Normal(0, 10)) + F[:, 1:] @ white * variance**0.5
    numpyro.deterministic("mean", mean)
    numpyro.sample("y", dist.AsymmetricLaplaceQuantile(mean, 1 / precision, q), obs=y)


def beside_numpyro() -> Iterator[Row]:
    """The ridge on FRED-QD. Each peer's effort doubles until it is as accurate as our fit.

    The error is that of the fitted quantile, against a long Gibbs run, in posterior s.d.
    """
    data, q = growth_panel().tail(ROWS + 1), 0.25
    model = nm.QuantileRegression(TARGET, 1, [q])
    exact = model.fit(data, "mcmc", draws=5000, thin=2, progress=False)
    (F, y), outcomes = design(exact), exact._features.predictors.outcomes
    draws = exact.posterior["coefficients"].to_numpy() @ F[:, 1:].T
    draws = (
        draws + exact.posterior["intercept"].values[..., None] - outcomes.mean()
    ) / outcomes.std()
    draws = draws.reshape(-1, ROWS)

    def error(mean: np.ndarray) -> float:
        return float(np.sqrt(np.mean(((mean - draws.mean(axis=0)) / draws.std(axis=0)) ** 2)))

    (ours,) = race(lambda: model.fit(data, progress=False))
    wanted = error(
        (model.fit(data, progress=False).quantiles()[q] - outcomes.mean()) / outcomes.std()
    )
    start = infer.init_to_value(
        values={"variance": 1e-3, "precision": 4.0, "white": 0 * F[0, 1:], "intercept": 0.0}
    )

    def nuts(steps: int, key: jax.Array) -> jax.Array:
        kernel = infer.NUTS(ridge_model, init_strategy=start)
        run = infer.MCMC(kernel, num_warmup=steps, num_samples=steps, progress_bar=False)
        run.run(key, F, y, q)
        return run.get_samples()["mean"].mean(axis=0)

    def svi(steps: int, key: jax.Array) -> jax.Array:
        guide = infer.autoguide.AutoMultivariateNormal(ridge_model, init_loc_fn=start)
        adam = optax.adam(optax.cosine_decay_schedule(0.02, steps))
        run = infer.SVI(ridge_model, guide, adam, infer.Trace_ELBO(4))
        params = run.run(key, steps, F, y, q, progress_bar=False).params
        drawn = guide.sample_posterior(key, params, F, y, q, sample_shape=(1000,))
        return drawn["mean"].mean(axis=0)

    with jax.enable_x64(True):
        for name, peer, efforts in [
            ("NUTS", nuts, [25, 50, 100, 200]),
            ("SVI", svi, [500, 1000, 2000, 4000]),
        ]:
            for steps in efforts:
                run = jax.jit(partial(peer, steps))
                if (reached := error(run(jax.random.key(0)))) <= wanted:
                    break
            theirs = seconds(partial(run, jax.random.key(0)))
            each = (
                f"{ours.seconds:.3f} s, error {wanted:.2f}",
                f"{theirs:.2f} s, error {reached:.2f}",
            )
            yield Row(
                f"A quantile, against {steps} steps of NumPyro's {name}",
                *each,
                f"{theirs / ours.seconds:.0f}",
            )


def agreement() -> Iterator[Row]:
    """Fitted to 2009, each method forecasts the next ten years. Gaps are to a long Gibbs run."""
    data, levels = growth_panel(), [0.05, 0.5, 0.95]
    past, new, outcomes = data[:"2009Q4"], data["2009Q4":"2019Q3"], data[TARGET]["2010":"2019"]
    linear = ["ridge", "minnesota", "minnesota-gamma", "lasso", "normal-gamma", "horseshoe"]
    for settings in [*((prior,) for prior in linear), ("ridge", "gp"), ("horseshoe", "gp")]:
        model = nm.QuantileRegression(TARGET, 1, levels, *settings)
        fits, times = {}, {}
        for method in ("mcmc", "vb", "ep"):
            fit = partial(model.fit, past, method, thin=6, progress=False)
            fit(draws=8, warmup=4)  # compiles
            began, fits[method] = time.perf_counter(), fit()
            times[method] = time.perf_counter() - began
        exact = fits["mcmc"]
        x, posterior = exact._features.at(new, np.zeros(len(new))), exact.posterior
        draws = posterior["coefficients"].values @ x.T + posterior["intercept"].values[..., None]
        for method, found in fits.items():
            low, _, high = quantiles = found.predict(new).quantiles().to_numpy().T
            gaps = (quantiles - draws.mean(axis=(0, 1))) / draws.std(axis=(0, 1))
            text = "gaps " + ", ".join(f"{gap:.2f}" for gap in np.mean(gaps**2, axis=1) ** 0.5)
            if found is exact:
                text = f"R-hat {exact.summary()['r_hat'].max():.2f}"
            text += f"; covers {outcomes.between(low, high).mean():.0%}; {times[method]:.2g} s"
            yield Row(", ".join([*settings, method]), text)


def backtest() -> Iterator[Row]:
    """122 origins of 19 quantiles. Every sixth separate fit is timed, and stands for its six."""
    data, model = growth_panel(), nm.QuantileRegression(TARGET)
    run = partial(nm.backtest, {"ridge": model}, data, TARGET, "1991Q2", progress=False)
    ends = np.arange(len(data) - 122, len(data))[3::6]

    def separately() -> None:
        for end in ends:
            model.fit(data[:end], progress=False).predict()

    for what in ("with compilation", "both compiled"):
        ours, theirs = seconds(run), seconds(separately) * 122 / len(ends)
        each, ratio = [f"{ours:.0f} s", f"{theirs:.0f} s"], theirs / ours
        target = ("3", ratio >= 3) if what == "with compilation" else ()
        yield Row(
            f"The ridge backtest against separate fits, {what}", *each, f"{ratio:.1f}", *target
        )


def scaling() -> Iterator[Row]:
    for prior in ("ridge", "lasso"):
        (small, large), peak = in_new_process(_narrow_and_wide, prior)
        what = f"20,000 coefficients under {prior}, against 2,000"
        each = [f"{large:.2f} s", f"{small:.2f} s"]
        yield Row(what, *each, f"{large / small:.1f}", "10 at most", large <= 10 * small)
        yield Row("Its peak memory", f"{peak:.2f} GB", target="2 GB", met=peak < 2)


def _narrow_and_wide(prior: str) -> list[float]:
    model = nm.QuantileRegression("0", 1, [0.1, 0.3, 0.5, 0.9], prior)
    runs = [partial(model.fit, simulated(count), progress=False) for count in (2000, 20_000)]
    return [timing.seconds for timing in race(*runs, repeats=2)]
