"""Running code on the last release, to set today's beside it."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

RELEASE = "4021280"
ROOT = Path(__file__).parents[1]


@contextlib.contextmanager
def released() -> Iterator[Path]:
    """A folder that holds its package. Both packages get the byte code that pip would leave."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "nlmacro"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", folder, ROOT / "nlmacro"], check=True
        )
        yield Path(folder)


def output_of(code: str, package: Path, folder: Path | str) -> str:
    """Of a new process that imports nlmacro from `package`. It works and caches in `folder`."""
    settings = {
        "PYTHONPATH": os.pathsep.join(map(str, [package, ROOT])),
        "NLMACRO_CACHE": str(folder),
    }
    command = [sys.executable, "-W", "ignore", "-c", code]
    return subprocess.check_output(
        command, cwd=folder, env=os.environ | settings, text=True, stderr=subprocess.DEVNULL
    )
