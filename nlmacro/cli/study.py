"""The keys of a study file. Whether their values suit the data is checked where they are used."""

import tomllib
import typing
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, ConfigDict, Field

from nlmacro.data.files.cells import Reading
from nlmacro.data.files.text import decoded
from nlmacro.errors import InputError, unknown

MOST_BYTES = 1_000_000


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


Names = Annotated[list[str], BeforeValidator(_listed)]
Count = Annotated[int, Field(ge=1, le=10**15)]


class Keys(pydantic.BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, protected_namespaces=())


class File(Keys):
    """With the options of `read_data`."""

    file: str | None = None
    freq: str | None = None
    how: str = "mean"
    sheet: Any = None
    date: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Any = ()


class Source(File):
    dataset: Literal["us_macro", "fred_qd", "fred_md"] | None = None
    vintage: str | None = None
    series: dict[str, Any] = {}
    transform: Any = None
    rename: dict[str, str] = {}
    in_last_month: bool = False


class Model(Keys):
    """Its other keys are the settings of its type."""

    model_config = ConfigDict(extra="allow")
    type: str
    variables: Names | None = None
    exog: Names = []


class Narrative(Keys):
    period: Any
    sign: str | None = None
    dominates: str | None = None
    over: str = "all"


class Shock(Keys):
    variable: str | None = None
    order: Names | None = None
    long_run: bool = False
    instrument: str | None = None
    impact: dict[str, float] | None = None
    signs: dict[str, Any] | None = None
    horizons: Any = (0, 0)
    cumulative: Any = False
    narrative: Annotated[list[Narrative], BeforeValidator(_listed)] = []
    others: Annotated[list[dict[str, Any]], BeforeValidator(_listed)] = []
    size: float = 1.0
    joint: bool | None = None
    tries: Count = 50_000


class Bounds(Keys):
    lower: Any = None
    upper: Any = None


class Analysis(Keys):
    title: str | None = None
    text: str = ""

    def by_model(self) -> list[Self]:
        return [self]


class OfModels(Analysis):
    model: str | None = None
    other_models: Names = []

    def by_model(self) -> list[Self]:
        others = [name for name in dict.fromkeys(self.other_models) if name != self.model]
        return [self, *(self.model_copy(update={"model": name}) for name in others)]


class Scenario(OfModels, File):
    horizon: Count = 12
    fix: dict[str, Any] = {}
    change: dict[str, Any] = {}
    between: dict[str, Bounds] = {}
    floor: dict[str, Any] = {}
    units: dict[str, Any] = {}
    aggregate: dict[str, str] = {}
    exog: dict[str, Any] = {}
    baseline_exog: dict[str, Any] = {}
    show_units: dict[str, Any] = {}
    columns: dict[str, str] | None = None
    within: Any = 0.0
    driven_by: Names = []
    method: Literal["joint", "recursive"] = "joint"
    draws: Count | None = None
    particles: Annotated[int, Field(ge=8)] | None = None
    show: Names | None = None


class Response(OfModels):
    shock: str | None = None
    together: Names = []
    order: Names | None = None
    signs: dict[str, Any] | None = None
    instrument: str | None = None
    sizes: Annotated[list[float], BeforeValidator(_listed)] = [1]
    unit: str | None = None
    horizon: Count = 20
    start: Any = None
    end: Any = None
    hold: Names = []
    hold_at: Literal["path", "mean"] = "path"
    floor: dict[str, float] = {}
    cumulate: Any = False
    draws: Count = 300
    paths: Count = 2
    show: Names | None = None


class Structural(Analysis):
    model: str | None = None
    shocks: Names = []
    start: Any = None
    draws: Count = 300
    show: Names | None = None


class Decomposition(Structural):
    order: Names | None = None
    orders: Annotated[int, Field(ge=2)] = 8
    show_from: Any = None
    explain: Any = None


class Variance(Structural):
    order: Names | None = None
    end: Any = None
    horizon: Count = 20
    size: float = 1.0
    paths: Annotated[int, Field(ge=2)] = 10
    volatility: Literal["histories", "sample"] | None = None


class Counterfactual(Structural):
    shocks: Annotated[Names, Field(min_length=1)]
    start: Any
    end: Any = None


class Nowcast(Analysis):
    model: str | None = None
    ahead: Annotated[int, Field(ge=0, le=100)] = 0
    scenario: str | None = None
    draws: Count | None = None


class Comparison(Analysis):
    models: Names | None = None
    start: Any = None
    end: Any = None


class Risk(Analysis):
    model: str | None = None
    level: Annotated[float, Field(gt=0, lt=1)] = 0.05
    below: Annotated[float, Field(allow_inf_nan=False)] = 0.0
    drivers: bool = False


class Backtest(Analysis):
    target: str
    start: Any
    end: Any = None
    models: Names | None = None
    benchmark: str = "autoregression"
    horizons: Annotated[list[Count] | None, BeforeValidator(_listed)] = None
    window: Count | None = None
    every: Count = 1
    refit: Count = 1
    quantiles: Annotated[list[float], BeforeValidator(_listed)] = []
    average: bool | None = None
    recalibrate: Names = []
    pool: Names = []


class Label(Keys):
    name: str | None = None
    unit: str = ""


def _named(value: object) -> object:
    return {"name": value} if isinstance(value, str) else value


class Study(Keys):
    title: str = "A study"
    note: str = ""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    start: Any = None
    end: Any = None
    data: Annotated[list[Source], BeforeValidator(_listed), Field(min_length=1)]
    labels: dict[str, Annotated[Label, BeforeValidator(_named)]] = {}
    recessions: Any = None
    transforms: dict[str, Any] = {}
    models: Annotated[dict[str, Model], Field(min_length=1)]
    shocks: dict[str, Shock] = {}
    nowcasts: dict[str, Nowcast] = {}
    scenarios: dict[str, Scenario] = {}
    responses: dict[str, Response] = {}
    decompositions: dict[str, Decomposition] = {}
    variances: dict[str, Variance] = {}
    counterfactuals: dict[str, Counterfactual] = {}
    comparisons: dict[str, Comparison] = {}
    risks: dict[str, Risk] = {}
    backtests: dict[str, Backtest] = {}


def study_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"{error.strerror}. `nlmacro init` writes a study to start from."
        ) from None
    if len(content) > MOST_BYTES:
        raise InputError("It is over 1 MB, which no study file is.")
    return decoded(content, Reading()).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def parse_study(text: str) -> Study:
    try:
        return Study.model_validate(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"It is not valid TOML: {error}. Text and periods need straight quotes, as in "
            '"2024Q1", and paths take forward slashes.'
        ) from None
    except pydantic.ValidationError as error:
        # A misspelt key also shows as a missing one, and the first is the cause.
        raise _explained(
            min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        ) from None


def _explained(error: Any) -> InputError:
    *parents, key = error["loc"]
    place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in parents)
    place = f"[{place}]: " if place else ""
    if error["type"] == "extra_forbidden":
        return InputError(f"{place}{unknown('key', key, _keys_at(parents))}")
    if error["type"] == "missing":
        return InputError(f"{place}The key {key!r} is required.")
    wanted = (
        error["msg"]
        .removeprefix("Input ")
        .replace("valid integer", "whole number")
        .replace("valid ", "")
        .split(" or instance")[0]
    )
    name = f"Entry {key + 1}" if isinstance(key, int) else repr(key)
    return InputError(
        f"{place}{name} {wanted.replace('dictionary', 'table')}, not {error['input']!r}."
    )


def _keys_at(path: list[Any]) -> list[str]:
    kind: Any = Study
    for part in path:
        inside = typing.get_args(kind)
        kind = inside[-1] if inside else kind.model_fields[part].annotation
        kind = typing.get_args(kind)[0] if typing.get_origin(kind) is Annotated else kind
    return list(kind.model_fields)
