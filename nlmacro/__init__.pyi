from . import datasets
from .data.frequency import convert_frequency
from .data.reading import read_data
from .data.transforms import transform
from .errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    ModelWarning,
    NlmacroWarning,
    SimulationWarning,
)
from .evaluation.backtesting import backtest
from .evaluation.naive import Autoregression, HistoricalQuantiles
from .evaluation.record import Backtest
from .models.bart import BARTVAR
from .models.bvar import BVAR
from .models.custom.model import NumPyroVAR
from .models.external import from_draws
from .models.gp.model import GPVAR
from .models.loading import load
from .models.qr.abg import ABG
from .models.qr.fit import QuantileFit
from .models.qr.model import QuantileRegression
from .models.st.model import STVAR
from .models.st.transition import Transition
from .results.asymmetry import Asymmetry
from .results.decomposition import Decomposition
from .results.effect import Effect
from .results.fit import Fit
from .results.forecast import Forecast
from .results.quantile_forecast import QuantileForecast
from .results.response import Response
from .results.scenario import Scenario
from .results.shocks import Cholesky, Exogenous, Impact, Instrument, Signs

__version__: str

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
