"""A smooth transition, and its parameters."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit

from nlmacro.plots import style


def prior_and_posterior(
    draws: pd.DataFrame, priors: Mapping[str, tuple[np.ndarray, np.ndarray]]
) -> Figure:
    figure, axes = style.panels(list(draws.columns), {})
    for name, axis in axes.items():
        if draws[name].nunique() == 1 and name not in priors:
            axis.axvline(draws[name].iloc[0], color=style.INK, label="Fixed")
            axis.set_yticks([])
            continue
        axis.hist(draws[name], 30, density=True, color=style.BLUE, alpha=0.7, label="Posterior")
        if name in priors:
            axis.plot(*priors[name], color=style.RED, linewidth=1.4, label="Prior")
    return style.finish(figure, [], "Parameters of the transition", "Densities")


def transition_curve(draws: pd.DataFrame, z: np.ndarray, bands: Sequence[float]) -> Figure:
    figure, ((axis,),) = style.grid(1, 1, (5.5, 3.0))
    grid = np.linspace(z.min(), z.max(), 400)
    gamma, c = (draws[[name]].to_numpy() for name in ("gamma", "c"))
    style.fan(axis, grid, expit(gamma * (grid - c)), bands, style.BLUE, "Weight")
    axis.plot(z, np.full(len(z), -0.04), "|", color=style.INK, alpha=0.35, label="Observed periods")
    axis.set_xlabel("Transition variable, in standard deviations", fontsize=8)
    return style.finish(figure, bands, "Weight of the high regime")
