"""The shocks that a study names under [shocks]."""

from typing import Any

import pandas as pd

from nlmacro.cli import study
from nlmacro.errors import InputError, check_choice
from nlmacro.structural.instrument import Instrument
from nlmacro.structural.long_run import LongRun
from nlmacro.structural.shocks import Cholesky, Impact, Shock
from nlmacro.structural.signs import Narrative, Signs

SIGN_KEYS = {"horizons", "cumulative", "narrative", "others", "size", "joint", "tries"}
# The first of these that is given decides the scheme, and which other keys go with it.
SCHEMES = {
    "signs": SIGN_KEYS,
    "impact": set(),
    "instrument": {"variable"},
    "variable": {"order", "long_run"},
}


def named_shock(name: str, keys: study.Shock, panel: pd.DataFrame) -> Shock:
    given = keys.model_fields_set
    if (scheme := next((key for key in SCHEMES if key in given), None)) is None:
        raise InputError("Give the `variable` that the shock raises, its `signs` or its `impact`.")
    if stray := given - {scheme, *SCHEMES[scheme]}:
        raise InputError(f"`{min(stray)}` does not go with `{scheme}`.")
    if keys.signs is not None:
        narrative = [Narrative(**dict(event)) for event in keys.narrative]
        settings: Any = {key: getattr(keys, key) for key in SIGN_KEYS} | {"narrative": narrative}
        return Signs(keys.signs, name=name, **settings)
    if keys.impact is not None:
        return Impact(keys.impact, name=name)
    if keys.variable is None:
        raise InputError("An `instrument` needs the `variable` that its shock raises.")
    if keys.instrument is not None:
        check_choice("instrument", keys.instrument, panel.columns)
        return Instrument(panel[keys.instrument].dropna(), keys.variable, name=name)
    return (LongRun if keys.long_run else Cholesky)(keys.variable, keys.order, name=name)
