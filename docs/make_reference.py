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
    "models.naive.NaiveFit",
    "quantiles.drivers.Drivers",
    "scenarios.implausibility.Implausibility",
    "models.gp.kernel_parameters.KernelParameters",
    "results.trajectory.Trajectory",
    "models.st.parameters.TransitionParameters",
]
# Of a model or a shock. Its other members serve the protocols inside the package.
MODEL_METHODS = {"fit", "log_density", "marginal_log_density", "cross_validate"}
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


def members(path: str) -> dict[str, griffe.Object]:
    """The public ones."""
    item = PACKAGE[path]
    found = {key: own for key, own in item.all_members.items() if key[0] != "_" and own.docstring}
    if path not in (*GROUPS["Results"].split(), "Scenario"):
        found = {key: own for key, own in found.items() if key in MODEL_METHODS}
    return found if item.is_class else {}


def public_objects() -> dict[str, object]:
    """By name. An attribute of instances is None."""
    found = {}
    for path in " ".join(GROUPS.values()).split():
        name = path.split(".")[-1] if path in RETURNED else path
        found[name] = live = pkgutil.resolve_name(PACKAGE[path].canonical_path)
        found |= {f"{name}.{key}": getattr(live, key, None) for key in members(path)}
    return found


def reference() -> str:
    listed = " ".join(GROUPS.values()).split()
    public = [*nm.__all__, *(f"datasets.{name}" for name in nm.datasets.__all__)]
    if lacking := set(public) - {*listed, "datasets"}:
        raise LookupError(f"Give {sorted(lacking)} a place in GROUPS.")
    start = "Every public name, made from the docstrings by `make reference`. Examples go on from:"
    blocks = ["# Reference", start, list(described(PACKAGE))[-1]]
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
        # A scenario starts empty. Its fields are internal.
        yield f"`{name}{'()' if path == 'Scenario' else signature(item)}`"
    yield from described(item)
    inherited = []
    for key, member in members(path).items():
        if (first := shown.setdefault(member.canonical_path, name)) != name:
            inherited.append((first, f"`{key}`"))
            continue
        yield f"#### `{key}{signature(member) if member.is_function else ''}`"
        yield from described(member)
    for first in dict(inherited):
        yield f"As for `{first}`: {', '.join(key for of, key in inherited if of == first)}."


def signature(item: griffe.Object) -> str:
    parts, star = [], "*, "
    live = inspect.signature(pkgutil.resolve_name(item.canonical_path)).parameters
    for parameter in item.parameters:
        kind, text = parameter.kind, parameter.name
        # griffe takes a bare ClassVar for a field.
        if text == "self" or text.startswith("_") or text not in live:
            continue
        if kind is griffe.ParameterKind.var_positional:
            text, star = f"*{text}", ""
        elif kind is griffe.ParameterKind.var_keyword:
            text = f"**{text}"
        else:
            text += f"={default(live[text])}" if parameter.default else ""
            if kind is griffe.ParameterKind.keyword_only:
                text, star = star + text, ""
        parts.append(text)
    return f"({', '.join(parts)})"


def default(parameter: inspect.Parameter) -> str:
    """Its value, where the source has the name of a constant."""
    text = repr(parameter.default)
    return "..." if len(text) > 50 else text.replace("<factory>", "{}")


def described(item: griffe.Object) -> Iterator[str]:
    for section in item.docstring.parse(warnings=False):
        if isinstance(section.value, str):
            yield section.value
            continue
        if section.kind is griffe.DocstringSectionKind.examples:
            yield from (f"```pycon\n{text}\n```" for _, text in section.value)
            continue
        lead = "Returns: " if section.kind is griffe.DocstringSectionKind.returns else ""
        yield "\n".join(
            (lead or f"- `{part.name}`: ") + " ".join(part.description.split())
            for part in section.value
        )


if __name__ == "__main__":
    print(reference())
