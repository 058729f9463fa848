"""Nonlinear Bayesian macroeconometrics in JAX."""

from importlib.metadata import version

from nlmacro import datasets
from nlmacro.data.frequency import convert_frequency
from nlmacro.data.reading import read_data
from nlmacro.data.transforms import transform
from nlmacro.errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    ModelWarning,
    NlmacroWarning,
    SimulationWarning,
)
from nlmacro.evaluation.backtesting import backtest
from nlmacro.evaluation.naive import Autoregression, HistoricalQuantiles
from nlmacro.evaluation.record import Backtest
from nlmacro.models.bart.model import BARTVAR
from nlmacro.models.bvar.model import BVAR
from nlmacro.models.custom.model import NumPyroVAR
from nlmacro.models.external import from_draws
from nlmacro.models.gp.model import GPVAR
from nlmacro.models.loading import load
from nlmacro.models.qr.abg import ABG
from nlmacro.models.qr.fit import QuantileFit
from nlmacro.models.qr.model import QuantileRegression
from nlmacro.models.st.model import STVAR
from nlmacro.models.st.transition import Transition
from nlmacro.results.asymmetry import Asymmetry
from nlmacro.results.decomposition import Decomposition
from nlmacro.results.effect import Effect
from nlmacro.results.fit import Fit
from nlmacro.results.forecast import Forecast
from nlmacro.results.quantile_forecast import QuantileForecast
from nlmacro.results.response import Response
from nlmacro.results.scenario import Scenario
from nlmacro.results.shocks import Cholesky, Exogenous, Impact, Instrument, Signs

__version__ = version("nlmacro")

__all__ = [
    "ABG",
    "BARTVAR",
    "BVAR",
    "GPVAR",
    "STVAR",
    "Asymmetry",
    "Autoregression",
    "Backtest",
    "Cholesky",
    "ConvergenceWarning",
    "DataWarning",
    "Decomposition",
    "Effect",
    "Exogenous",
    "Fit",
    "Forecast",
    "HistoricalQuantiles",
    "Impact",
    "InputError",
    "Instrument",
    "ModelWarning",
    "NlmacroWarning",
    "NumPyroVAR",
    "QuantileFit",
    "QuantileForecast",
    "QuantileRegression",
    "Response",
    "Scenario",
    "Signs",
    "SimulationWarning",
    "Transition",
    "backtest",
    "convert_frequency",
    "datasets",
    "from_draws",
    "load",
    "read_data",
    "transform",
]
