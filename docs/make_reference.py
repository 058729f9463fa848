"""Print the reference from the docstrings: `make reference`."""

import inspect
import pkgutil
from collections.abc import Iterator
from pathlib import Path

import griffe

import nlmacro as nm

PACKAGE = griffe.load(
    "nlmacro", search_paths=[Path(__file__).parents[1]], docstring_parser="google"
)
# Users get these from a method, and never make one.
RETURNED = [
    "models.gp.fit.GPFit",
    "models.gp.validation.CrossValidation",
    "models.st.fit.STFit",
    "results.drivers.Drivers",
    "results.implausibility.Implausibility",
    "results.kernels.KernelParameters",
    "results.trajectory.Trajectory",
    "results.transition.TransitionParameters",
]
GROUPS = {
    "Data": "read_data transform convert_frequency "
    "datasets.us_macro datasets.fred_qd datasets.fred_md",
    "Models": "BARTVAR BVAR GPVAR STVAR Transition NumPyroVAR from_draws QuantileRegression ABG "
    "load",
    "Scenarios and shocks": "Scenario Cholesky Signs Instrument Impact Exogenous",
    "Evaluation": "backtest Autoregression HistoricalQuantiles",
    "Results": "Fit Forecast Effect Response Asymmetry Decomposition QuantileFit QuantileForecast "
    "Backtest " + " ".join(RETURNED),
    "Errors and warnings": "InputError NlmacroWarning DataWarning ConvergenceWarning ModelWarning "
    "SimulationWarning",
}


def reference() -> str:
    listed = " ".join(GROUPS.values()).split()
    public = [*nm.__all__, *(f"datasets.{name}" for name in nm.datasets.__all__)]
    if lacking := set(public) - {*listed, "datasets"}:
        raise LookupError(f"Give {sorted(lacking)} a place in GROUPS.")
    blocks = ["# Reference", "Made from the docstrings by `make reference`."]
    shown: dict[str, str] = {}
    for group, paths in GROUPS.items():
        blocks.append(f"## {group}")
        for path in paths.split():
            blocks += entry(path, shown, is_made=group not in ("Results", "Errors and warnings"))
    return "\n\n".join(blocks)


def entry(path: str, shown: dict[str, str], is_made: bool) -> Iterator[str]:
    """`shown` has the members so far, so that an inherited one is described once."""
    item, name = PACKAGE[path], path.split(".")[-1] if path in RETURNED else f"nm.{path}"
    yield f"### {name}"
    if is_made:
        yield f"`{name}{signature(item)}`"
    yield from described(item)
    inherited = []
    for key, member in item.all_members.items() if item.is_class else ():
        if key.startswith("_") or not member.docstring:
            continue
        if (first := shown.setdefault(member.canonical_path, name)) != name:
            inherited.append((first, f"`{key}`"))
            continue
        yield f"#### `{key}{signature(member) if member.is_function else ''}`"
        yield from described(member)
    for first in dict(inherited):
        yield f"As for `{first}`: {', '.join(key for of, key in inherited if of == first)}."


def signature(item: griffe.Object) -> str:
    parts, star = [], "*, "
    for parameter in item.parameters:
        kind, text = parameter.kind, parameter.name
        if text == "self" or text == "cls" or text.startswith("_"):
            continue
        if kind is griffe.ParameterKind.var_positional:
            text, star = f"*{text}", ""
        elif kind is griffe.ParameterKind.var_keyword:
            text = f"**{text}"
        else:
            text += f"={default(item, parameter)}" if parameter.default else ""
            if kind is griffe.ParameterKind.keyword_only:
                text, star = star + text, ""
        parts.append(text)
    return f"({', '.join(parts)})"


def default(item: griffe.Object, parameter: griffe.Parameter) -> str:
    """Its value, where the source has the name of a constant."""
    live = pkgutil.resolve_name(item.canonical_path)
    text = repr(inspect.signature(live).parameters[parameter.name].default)
    return "..." if len(text) > 50 else text.replace("<factory>", "{}")


def described(item: griffe.Object) -> Iterator[str]:
    for section in item.docstring.parse(warnings=False):
        if isinstance(section.value, str):
            yield section.value
            continue
        lead = "Returns: " if section.kind is griffe.DocstringSectionKind.returns else ""
        yield "\n".join(
            (lead or f"- `{part.name}`: ") + " ".join(part.description.split())
            for part in section.value
        )


if __name__ == "__main__":
    print(reference())
