"""FRED-QD and FRED-MD, downloaded once for each vintage."""

import http.client
import os
import re
import time
import urllib.error
import urllib.request
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from nlmacro.data.reading import read_data
from nlmacro.errors import InputError
from nlmacro.runtime.disk import as_folder, cache_folder, replacing

HOME = "https://www.stlouisfed.org/-/media/project/frbstl/stlouisfed/research/fred-md"
MOST_BYTES = 20_000_000
Folder = str | os.PathLike[str] | None


def fred_qd(
    vintage: str = "2026-02", *, cache: Folder = None, timeout: float = 30, url: str | None = None
) -> pd.DataFrame:
    """McCracken and Ng's quarterly US panel, in levels, with its codes for `nm.transform`.

    Args:
        vintage: The month of publication, like "2026-02".
        cache: The folder that keeps downloads. By default `NLMACRO_CACHE`, or your user's cache.
        timeout: The most seconds that the download may take.
        url: Of a mirror with the St. Louis Fed's paths, like `quarterly/2026-02-qd.csv`.

    Returns:
        A frame with a row per quarter, and a column per series.

    Examples:
        >>> panel = nm.transform(nm.datasets.fred_qd("2026-02"))
    """
    return _vintage("quarterly", vintage, cache, timeout, url)


def fred_md(
    vintage: str = "2026-02", *, cache: Folder = None, timeout: float = 30, url: str | None = None
) -> pd.DataFrame:
    """The monthly panel, with the arguments of `fred_qd`.

    Returns:
        A frame with a row per month, and a column per series.

    Examples:
        >>> levels = nm.datasets.fred_md("2026-02")
    """
    return _vintage("monthly", vintage, cache, timeout, url)


def _vintage(
    kind: str, vintage: str, cache: Folder, timeout: float, url: str | None
) -> pd.DataFrame:
    if not (isinstance(vintage, str) and re.fullmatch(r"20\d\d-(0[1-9]|1[0-2])", vintage)):
        raise InputError(f"`vintage` must be a month like '2026-02', not {vintage!r}.")
    if not (isinstance(timeout, int | float) and 0 < timeout < 1e6):
        raise InputError(f"`timeout` must be a positive number of seconds, not {timeout!r}.")
    if not re.match("https?://", str(url or HOME)):
        raise InputError(f"`url` must start with https:// or http://, not {url!r}.")
    folder = as_folder(cache_folder() if cache is None else cache, "cache")
    path = folder / f"{vintage}-{kind[0]}d.csv"
    if not path.exists():
        # The Fed has named its files in each of these ways.
        names = [path.name, path.name.replace("-", "-rev-", 1), f"{vintage}.csv"]
        _download([f"{(url or HOME).rstrip('/')}/{kind}/{name}" for name in names], path, timeout)
    return read_data(path)


def _download(addresses: list[str], path: Path, timeout: float) -> None:
    """Only a whole file of FRED's kind reaches the cache."""
    deadline = time.monotonic() + timeout
    advice = f"You can download it in a browser, and save it as {path}."
    for address in addresses:
        try:
            content = _fetch(address, deadline)
        except (OSError, ValueError, http.client.HTTPException) as error:
            if isinstance(error, urllib.error.HTTPError) and error.code == 404:
                continue
            cause = getattr(error, "reason", error)
            raise InputError(
                f"Cannot download {address}: {cause}. Are you offline? {advice}"
            ) from None
        if re.search(rb"(?im)^transform", content[:20_000]):
            with replacing(path) as scratch:
                scratch.write_bytes(content)
                read_data(scratch)
            return
    raise InputError(
        f"There is no such vintage at {addresses[0]}. Older ones come in archives. {advice}"
    )


def _fetch(address: str, deadline: float) -> bytes:
    request = urllib.request.Request(
        address, headers={"User-Agent": f"nlmacro/{version('nlmacro')}"}
    )
    content = bytearray()
    with urllib.request.urlopen(
        request, timeout=max(deadline - time.monotonic(), 0.01)
    ) as response:
        while part := response.read1(2**16):
            content += part
            if time.monotonic() > deadline:
                raise TimeoutError("timed out")
            if len(content) > MOST_BYTES:
                raise OSError("the answer is far too large")
        if response.length:
            raise OSError("the connection broke off")
    return bytes(content)
