"""The `nlmacro` command."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from nlmacro.cli.demo import run_demo
from nlmacro.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake gives one message and a non-zero exit status."""
    options = _parser().parse_args(arguments)
    try:
        report = run_demo(options.out, seed=options.seed)
    except (InputError, OSError) as error:
        print(f"nlmacro: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("nlmacro: interrupted", file=sys.stderr)
        return 130
    print(f"Wrote {report}")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nlmacro", description="Scenarios and impulse responses from nonlinear Bayesian VARs."
    )
    parser.add_argument("--version", action="version", version=f"nlmacro {version('nlmacro')}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="run a recession scenario on the bundled US data")
    demo.add_argument(
        "--out",
        type=Path,
        default=Path("out"),
        metavar="DIR",
        help="the folder for the report, tables and fit (default: out)",
    )
    demo.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    return parser
