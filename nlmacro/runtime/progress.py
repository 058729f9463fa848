"""The one progress bar."""

import contextlib
import warnings
from typing import Any

from tqdm import TqdmWarning

with warnings.catch_warnings():
    # A notebook without widgets gets a bar of text, which needs no warning.
    warnings.simplefilter("ignore", TqdmWarning)
    from tqdm.auto import tqdm


class _Bar(tqdm):
    def display(self, *arguments: Any, **keywords: Any) -> None:
        # If the reader of a pipe has gone, tqdm would keep its lock, and other threads wait for it.
        with contextlib.suppress(OSError):
            super().display(*arguments, **keywords)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            super().close()


def progress_bar(action: str, total: int | None, unit: str, shown: bool) -> tqdm:
    return _Bar(total=total, desc=action, unit=unit, disable=not shown)
