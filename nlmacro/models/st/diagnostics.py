"""Signs that a smooth transition has not been found."""

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.fit.diagnostics import R_HAT_LIMIT
from nlmacro.models.st.regression import RANGES


def unreached_regime(c: float, z: np.ndarray) -> list[str]:
    if z.min() <= c <= z.max():
        return []
    return [
        f"c is {c:.3g}, and the standardised transition variable runs from {z.min():.3g} "
        f"to {z.max():.3g}, so one regime is never reached and rests on the prior."
    ]


def several_modes(posterior: xr.Dataset, summary: pd.DataFrame) -> list[str]:
    if "r_hat" not in summary or posterior.sizes["chain"] == 1:
        return []
    apart = [name for name in RANGES if summary["r_hat"]["parameter", name] > R_HAT_LIMIT]
    medians = {name: posterior[name].median("draw").values for name in apart}
    found = "; ".join(f"{n}: {', '.join(f'{m:.3g}' for m in at)}" for n, at in medians.items())
    message = (
        "The chains disagree about the transition, which may have several modes. Their "
        f"medians are {found}. Raise `warmup` and `chains`, or narrow the priors."
    )
    return [message] if apart else []
