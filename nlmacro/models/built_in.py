"""The models that come with nlmacro. To import one lists it in `SAVED_AS`."""

from nlmacro.models.bart import BARTVAR
from nlmacro.models.base import SAVED_AS, Model
from nlmacro.models.bvar.model import BVAR
from nlmacro.models.custom.model import NumPyroVAR
from nlmacro.models.external import ExternalModel
from nlmacro.models.gp.model import GPVAR
from nlmacro.models.naive import Autoregression, HistoricalQuantiles
from nlmacro.models.qr.abg import ABG
from nlmacro.models.qr.model import QuantileRegression
from nlmacro.models.st.model import STVAR

__all__ = ["BENCHMARKS", "IN_STUDIES", "SAVED_AS", "ExternalModel", "NumPyroVAR"]

# The others need code, which a study file cannot hold.
IN_STUDIES: list[type[Model]] = [BARTVAR, BVAR, GPVAR, STVAR, QuantileRegression, ABG]
BENCHMARKS: dict[str, Model] = {
    "autoregression": Autoregression(),
    "history": HistoricalQuantiles(),
}
