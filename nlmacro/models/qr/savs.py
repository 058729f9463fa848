"""Section 3.5: a sparse linear summary of predicted quantiles.

The signal adaptive variable selector is that of Ray and Bhattacharya (2018).
"""

import numpy as np

from nlmacro.errors import ConvergenceWarning, warn
from nlmacro.models.qr import variational
from nlmacro.models.qr.likelihood import Normal
from nlmacro.models.qr.local import Horseshoe
from nlmacro.models.qr.regression import Part
from nlmacro.runtime.compiling import compiled
from nlmacro.runtime.parallel import in_parallel
from nlmacro.sampling.anderson import ANDERSON

# The share of a quantile's variance that the summary's prior expects to leave out, held as firmly
# as the data. A linear model's quantiles have no error, and their summary would copy the model.
UNEXPLAINED = 0.1


def sparse_summaries(x: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """(predictor, level) effects of standardised `x` on the (time, level) quantiles."""
    parts = [Part.intercept(len(x)), Part(x.T.copy(), Horseshoe())]
    errors = Normal(len(x) / 2, UNEXPLAINED * len(x) / 2)

    def summarise(values: np.ndarray) -> np.ndarray:
        if not (sd := values.std()):
            return np.zeros(x.shape[1])
        problem = variational.Problem((values - values.mean()) / sd, parts, errors)
        limits = variational.TOLERANCE, variational.MOST
        params, gaussian, progress = compiled(variational.optimise)(
            ANDERSON, problem, problem.start(), *limits
        )
        if not progress.change <= variational.TOLERANCE:
            warn("The linear summary of a quantile has not converged.", ConvergenceWarning)
        # The selector's threshold supposes errors of variance one.
        error_sd = np.exp(-float(params.latent.precision) / 2)
        return sd * error_sd * savs(np.asarray(gaussian.means[1]) / error_sd, x)

    return np.transpose(in_parallel(summarise, list(quantiles.T)))


def savs(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Ray and Bhattacharya's selector: a soft threshold that falls as a coefficient grows."""
    threshold = 1 / np.maximum(coefficients**2 * np.sum(x**2, axis=0), 1e-300)
    return coefficients - coefficients.clip(-threshold, threshold)
