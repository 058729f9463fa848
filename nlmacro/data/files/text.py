"""Text files: their encoding, and the mark between their cells."""

import codecs
import csv
import io
import re
import shlex
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple, Self

from nlmacro.data.dates import is_date
from nlmacro.data.files.cells import Reading, Row, as_rows, check_shape
from nlmacro.data.files.values import is_number
from nlmacro.errors import DataWarning, InputError, warn
from nlmacro.runtime.progress import progress_bar

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "vertical bars", ",": "commas"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [f"cp{page}" for page in (1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950)]
# What other code pages look like in the Western one: runs of accents, and signs within words.
_NOT_WESTERN = re.compile(
    r"[\xa1-\xff]{4}|[^\W\d_][\xa1-\xac\xae-\xb3\xb6\xb8-\xbf\xd7\xf7][^\W\d_]|"
    r"[\xd0\xde\xf0\xfe\u0192]"
)
SAMPLED_LINES, SAMPLED_CHARACTERS = 300, 300_000
# A file of so many characters shows its progress.
LARGE = 5_000_000


class Text(NamedTuple):
    content: str
    separator: str
    shape: tuple[int, int]
    """Roughly."""

    @classmethod
    def of(cls, content: bytes, reading: Reading) -> Self:
        text = decoded(content, reading)
        if re.match(r"\s*(<[!?a-zA-Z]+[ >]|\{\s*\"|\[\s*[{\[]|%PDF)", text):
            raise InputError(
                "It holds a web page, XML, JSON or PDF, not a table. Download it as CSV."
            )
        if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
            text = text[declared.end() :]
        separator = declared[1] if declared else _separator(text[:SAMPLED_CHARACTERS])
        reading.notes["Format"] = f"text, separated by {SEPARATORS.get(separator, 'spaces')}"
        lines = max(text.count("\n") or text.count("\r"), 1)
        check_shape(lines, width := 1 if separator == " " else text.count(separator) // lines)
        return cls(text, separator, (lines, width + 1))

    def progress(self) -> Any:
        return progress_bar("Reading", self.shape[0], "line", len(self.content) > LARGE)

    def rows(self) -> list[Row]:
        with self.progress() as bar:
            bar.iterable = _split(self.content, self.separator)
            return as_rows(bar)

    def ends(self, count: int) -> list[Row]:
        """About so many lines at each end, with their numbers."""
        head, tail = self._start_of(count + 1), self._start_of(self.shape[0] + 1 - count)
        later = _split(self.content[tail:], self.separator)
        numbered = ((line + self.shape[0] - count, cells) for line, cells in later)
        return as_rows(_split(self.content[:head], self.separator)) + as_rows(numbered)

    def between(self, first: int, last: int) -> str:
        return self.content[self._start_of(first) : self._start_of(last + 1)]

    def _start_of(self, line: int) -> int:
        """It is sought from the nearer end."""
        if line <= self.shape[0] // 2:
            at = 0
            for _ in range(line - 1):
                at = self.content.find("\n", at) + 1
            return at
        at = len(self.content)
        for _ in range(self.shape[0] + 2 - line):
            at = self.content.rfind("\n", 0, at)
        return at + 1


def decoded(content: bytes, reading: Reading) -> str:
    encoding = reading.encoding or _encoding(content)
    reading.notes["Encoding"] = encoding
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        raise InputError(f"It is not valid {encoding}: {error}. Pass its `encoding`.") from None
    except (LookupError, ValueError):
        raise InputError(f"Unknown `encoding` {encoding!r}. Name one like 'cp1250'.") from None
    if "\0" in text:
        raise InputError("It is a binary file, but not xlsx, xls, Stata, Parquet, R or MATLAB.")
    return text.removeprefix("\ufeff")


def _encoding(content: bytes) -> str:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    for first, name in [(1, "utf-16-le"), (0, "utf-16-be")]:
        if (half := content[first:2000:2]).count(0) > 0.7 * len(half):
            return name
    try:
        content.decode()
    except UnicodeDecodeError:
        return _code_page(content)
    return "utf-8"


def _code_page(content: bytes) -> str:
    """Western, unless that gives nonsense. Digits are the same in all, so only names can suffer."""
    western = content.decode("cp1252", "replace")
    if len(re.findall(rb"[a-zA-Z]\xc3[\xa0-\xbc]", content)) > 1:
        raise InputError("It mixes UTF-8 with another encoding. Save it again, or pass `encoding`.")
    if b"\0" in content or not (_NOT_WESTERN.search(western) or "\ufffd" in western):
        return "latin-1" if b"\0" in content else "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[A-Za-z ]*[\x80-\xff][A-Za-z \x80-\xff]*", content)[:1000])
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    guess = best.encoding if best else "latin-1"
    warn(f"The text is taken to be {guess}. If names look wrong, pass `encoding`.", DataWarning)
    return guess


def _separator(text: str) -> str:
    """The one that leaves the largest share of cells that are numbers or dates."""

    def values(separator: str) -> float:
        try:
            rows = [cells for _, cells in islice(_split(text, separator), SAMPLED_LINES)]
        except InputError:
            return 0
        cells = [(cell.strip(), len(row) > 1) for row in rows for cell in row[:50] if cell.strip()]
        return sum(split and (is_number(c) or is_date(c)) for c, split in cells) / max(
            len(cells), 1
        )

    scores = {separator: values(separator) for separator in SEPARATORS if separator in text}
    if max(scores.values(), default=0) > 0:
        return max(scores, key=scores.__getitem__)
    lines = text.split("\n")[:SAMPLED_LINES]
    return " " if values(" ") > 2 * sum(map(is_number, lines)) / len(lines) else ","


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        for number, words in enumerate(text.splitlines(), 1):
            words = words.lstrip("#% ")  # NumPy and MATLAB write their header as a comment
            quoted = words.count('"') % 2 == 0 and '"' in words and not set("'\\") & set(words)
            yield number, shlex.split(words) if quoted else words.split()
        return
    # Not pandas.read_csv: it pads short lines, renames duplicate columns and loses line numbers.
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        line = 1
        for cells in reader:
            if reader.line_num > line and any(_holds_rows(cell, separator) for cell in cells):
                raise InputError(f"Line {line} opens a quotation mark and does not close it.")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} is not valid CSV: {error}.") from None


def _holds_rows(cell: str, separator: str) -> bool:
    later = [line.split(separator) for line in cell.splitlines()[1:]]
    return any(len(row) > 1 and all(is_number(c) or is_date(c) for c in row[:2]) for row in later)
