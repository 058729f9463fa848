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
from .evaluation.comparison import compare
from .evaluation.result import Backtest
from .fit.fit import Fit
from .models.bart import BARTVAR
from .models.bvar.model import BVAR
from .models.custom.model import NumPyroVAR
from .models.external import from_draws
from .models.gp.model import GPVAR
from .models.loading import load
from .models.minnesota import Minnesota
from .models.naive import Autoregression, HistoricalQuantiles
from .models.qr.abg import ABG
from .models.qr.fit import QuantileFit
from .models.qr.model import QuantileRegression
from .models.st.model import STVAR
from .models.st.transition import Transition
from .quantiles.forecast import QuantileForecast
from .scenarios.effect import Effect
from .scenarios.forecast import Forecast
from .scenarios.scenario import Scenario
from .structural.asymmetry import Asymmetry
from .structural.decomposition import Decomposition
from .structural.instrument import Instrument
from .structural.long_run import LongRun
from .structural.response import Response
from .structural.shocks import Cholesky, Exogenous, Impact
from .structural.signs import Narrative, Signs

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
    "LongRun",
    "Minnesota",
    "ModelWarning",
    "Narrative",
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
    "compare",
    "convert_frequency",
    "datasets",
    "from_draws",
    "load",
    "read_data",
    "transform",
]
