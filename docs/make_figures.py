"""Run the manual's examples at full size, and save the pictures that follow them: `make figures`.

A warning in an example is an error here.
"""

import contextlib
import os
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import nlmacro as nm

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\((.*?)\))?", re.S | re.M)


def examples(page: Path) -> list[tuple[str, Path | None]]:
    """Each block of code, and the picture that follows it."""
    found = EXAMPLE.findall(page.read_text("utf-8"))
    return [(code, page.parent / picture if picture else None) for code, picture in found]


def copy_data(code: str, source: Path, target: Path) -> None:
    """The files that the code names, as a reader would have downloaded them."""
    for file in source.rglob("*.*"):
        if file.name in code:
            shutil.copy(file, target)


def run(page: Path) -> None:
    names: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code, picture in examples(page):
            copy_data(code, Path(os.environ["NLMACRO_DATA"]), Path(folder))
            exec(compile(code, page.name, "exec"), names)
            if picture:
                plt.figure(plt.get_fignums()[-1]).savefig(picture, dpi=100)
            plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("agg")
    warnings.simplefilter("error", nm.NlmacroWarning)
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        if page.stem in (sys.argv[1:] or [page.stem]):
            print(page.name, flush=True)
            run(page)
