"""FRED-QD and FRED-MD, downloaded once for each vintage."""

import contextlib
import datetime
import http.client
import io
import os
import re
import time
import urllib.error
import urllib.request
import zipfile
import zlib
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from nlmacro.data.reading import read_data
from nlmacro.errors import InputError, collected_warnings
from nlmacro.runtime.disk import as_folder, cache_folder, replacing

HOME = "https://www.stlouisfed.org/-/media/project/frbstl/stlouisfed/research/fred-md"
MOST_BYTES = 150_000_000
# Of the archives that are named after their span, the first vintage and the earliest last year.
FIRST_ARCHIVED, FIRST_ARCHIVE_YEAR = {"md": "2015-01", "qd": "2018-05"}, 2024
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
    if not (isinstance(vintage, str) and re.fullmatch(r"(199|20\d)\d-(0[1-9]|1[0-2])", vintage)):
        raise InputError(f"`vintage` must be a month like '2026-02', not {vintage!r}.")
    if not (isinstance(timeout, int | float) and 0 < timeout < 1e6):
        raise InputError(f"`timeout` must be a positive number of seconds, not {timeout!r}.")
    if not re.match("https?://", str(url or HOME)):
        raise InputError(f"`url` must start with https:// or http://, not {url!r}.")
    folder, panel = as_folder(cache_folder() if cache is None else cache, "cache"), f"{kind[0]}d"
    path, (year, month) = folder / f"{vintage}-{panel}.csv", vintage.split("-")
    # The Fed has named its files in each of these ways.
    names = [
        path.name,
        path.name.replace("-", "-rev-", 1),
        f"fred-{panel}_{year}m{month}.csv",
        f"{vintage}.csv",
    ]
    for saved in folder.iterdir():
        if saved.name.casefold() in names[:-1]:
            return read_data(saved)
    archives = (own for own in folder.glob("*.zip") if f"fred-{panel}" in own.name.casefold())
    if not any(_keep(_member(archive.read_bytes(), vintage), path) for archive in archives):
        _download(
            (url or HOME).rstrip("/"),
            [f"{kind}/{name}" for name in names] + _archives(panel, vintage),
            vintage,
            path,
            timeout,
        )
    return read_data(path)


def _archives(panel: str, vintage: str) -> list[str]:
    """The names that the vintage's archive may have. The later one is renamed as it grows."""
    if vintage < (first := FIRST_ARCHIVED[panel]):
        return ["historical_fred-md.zip"] if panel == "md" else []
    years = range(max(int(vintage[:4]), FIRST_ARCHIVE_YEAR), datetime.date.today().year)
    return [
        f"historical-vintages-of-fred-{panel}-{first}-to-{year}-12.zip" for year in reversed(years)
    ]


def _download(home: str, names: list[str], vintage: str, path: Path, timeout: float) -> None:
    """An archive is kept too, for its other vintages."""
    deadline, refused = time.monotonic() + timeout, None
    advice = f"You can download it in a browser, and save it as {path}, or its archive beside that."
    for name in names:
        try:
            content = _fetch(address := f"{home}/{name}", deadline)
        except urllib.error.HTTPError as error:
            if error.code not in (403, 404):  # some servers answer 403 for a name that they lack
                raise InputError(f"The server answered {address} with {error}. {advice}") from None
            refused = refused or (address if error.code == 403 else None)
            continue
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            raise InputError(
                f"Cannot download {address}: {cause}. Are you offline, or is `timeout` too short? "
                f"{advice}"
            ) from None
        if _keep(_member(content, vintage) if name.endswith(".zip") else content, path):
            if name.endswith(".zip"):
                with replacing(path.with_name(name)) as scratch:
                    scratch.write_bytes(content)
            return
    if refused:
        raise InputError(
            f"The server refused {refused} (HTTP 403). It may turn away programs, or your network "
            f"may block it. {advice}"
        )
    raise InputError(f"There is no such vintage at {home}/{names[0]}, or in an archive. {advice}")


def _member(archive: bytes, vintage: str) -> bytes:
    """The vintage's file in an archive, or nothing."""
    named = re.compile(rf"(^|[/_]){vintage[:4]}(-|m)0?{int(vintage[5:])}(-[mq]d)?\.csv$", re.I)
    with (
        contextlib.suppress(zipfile.BadZipFile, zlib.error),
        zipfile.ZipFile(io.BytesIO(archive)) as files,
    ):
        for member in files.infolist():
            if (
                named.search(member.filename)
                and "__MACOSX" not in member.filename
                and member.file_size < MOST_BYTES
            ):
                return files.read(member)
    return b""


def _keep(content: bytes, path: Path) -> bool:
    """Only a whole file of FRED's kind reaches the cache."""
    if not re.search(rb"(?im)(^|\r)transform", content[:20_000]):
        return False
    with replacing(path) as scratch, collected_warnings():
        scratch.write_bytes(content)
        read_data(scratch)
    return True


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
