"""The one progress bar."""

import warnings

from tqdm import TqdmWarning

with warnings.catch_warnings():
    # A notebook without widgets gets a bar of text, which needs no warning.
    warnings.simplefilter("ignore", TqdmWarning)
    from tqdm.auto import tqdm


def progress_bar(action: str, total: int | None, unit: str, shown: bool) -> tqdm:
    return tqdm(total=total, desc=action, unit=unit, disable=not shown)
