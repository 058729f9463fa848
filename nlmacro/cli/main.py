"""The `nlmacro` command. Each command imports what it needs."""

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from nlmacro.errors import InputError

DEMO = Path(__file__).with_name("demo.toml")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake gives one message and a non-zero exit status."""
    options = vars(_parser().parse_args(arguments))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    if arguments is None:
        # Searching the objects of JAX and pandas for garbage takes a second, most of it at the end.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    try:
        print(options.pop("command")(**options))
    except (InputError, OSError, MemoryError) as error:
        print(f"nlmacro: {str(error) or 'The memory ran out.'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(
            "\nnlmacro: interrupted. The same command goes on from here.",
            file=sys.stderr,
            flush=True,
        )
        if arguments is None:  # Python would wait for compiled code that is still running
            os._exit(130)
        return 130
    return 0


def _run(study: Path, out: Path, seed: int | None, check: bool = False) -> str:
    import matplotlib

    from nlmacro.cli.report.remedies import in_study_terms
    from nlmacro.cli.run import Run

    matplotlib.use("Agg")
    try:
        run = Run(study, out, seed)
        done = f"Found no mistake in {study}" if check else f"Wrote {run.finish()}"
    except InputError as error:
        raise InputError(in_study_terms(str(error))) from None
    return "\n".join([*(f"Warning: {warning}" for warning in run.warnings), done])


def _init(study: Path) -> str:
    study = study / "study.toml" if study.is_dir() else study
    if study.exists():
        raise InputError(f"{study} exists, and is left as it is. Name another file.")
    study.write_bytes(DEMO.read_bytes())
    return f"Wrote {study}. Run it with: nlmacro run {study} --out out"


def _inspect(file: Path, **options: object) -> str:
    from nlmacro.cli.inspecting import describe

    return describe(file, **options)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nlmacro",
        description="Scenarios, tail risk and impulse responses for macroeconomists.",
    )
    parser.add_argument("--version", action="version", version=f"nlmacro {version('nlmacro')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="run a recession scenario on the bundled US data")
    demo.set_defaults(command=_run, study=DEMO)
    init = commands.add_parser("init", help="write the demo's study file, to start your own from")
    init.set_defaults(command=_init)
    init.add_argument(
        "study", type=Path, nargs="?", default=Path("study.toml"), metavar="STUDY.toml"
    )
    run = commands.add_parser("run", help="run a study file")
    run.set_defaults(command=_run)
    run.add_argument("study", type=Path, metavar="STUDY.toml")
    run.add_argument("--check", action="store_true", help="only check the study and its data")
    for each in (demo, run):
        where = "the folder for the report, tables and fits (default: out)"
        each.add_argument("--out", type=Path, default=Path("out"), metavar="DIR", help=where)
        each.add_argument("--seed", type=int, help="the random seed (default: the study's)")

    inspect = commands.add_parser("inspect", help="show how a data file is understood")
    inspect.set_defaults(command=_inspect)
    add = inspect.add_argument
    add("file", type=Path, metavar="DATAFILE")
    add("--freq", help="M, Q or A: pick among stacked frequencies, or aggregate")
    add("--how", default="mean", help="aggregate by the mean (default), sum, first or last")
    add("--sheet", help="the name of a sheet, of a file in an archive, or of an R or MATLAB object")
    add("--date", help="the name of the column of dates")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is in February")
    add("--decimal", help="the decimal mark: . or ,")
    add("--encoding", help="of a text file, like cp1250")
    add("--missing", action="append", default=[], metavar="MARK", help="a mark for no value")
    return parser
