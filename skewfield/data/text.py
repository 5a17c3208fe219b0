"""From the bytes of a delimited text file to rows of cells."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from skewfield.errors import InputError, SkewfieldWarning

type Row = tuple[int, list[object]]
"""A line number and its cells."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "big5"]
_DELIMITERS = "\t;,| "


def decode(raw: bytes, encoding: str | None) -> str:
    """Decode by the encoding given, a byte-order mark, or as UTF-8; else guess, and say so."""
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and raw[:4000].count(0) > len(raw[:4000]) / 8:
        encoding = "utf-16-le" if raw[1:4000:2].count(0) > raw[:4000:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}. Try cp1252, cp1256 or utf-16.") from error
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"The file is not {encoding} text. Set encoding (--encoding)."
            ) from error
        text = _from_code_page(raw, getattr(error, "start", 0))
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if re.search("[\0-\x08\x0e-\x19]", text):
        raise InputError(
            "The file is not text. Save it as CSV, xlsx, Parquet, GeoJSON or GeoPackage."
        )
    return text


def _from_code_page(raw: bytes, first_fault: int) -> str:
    lenient = raw[:1_000_000].decode("utf-8", "replace")
    faults = lenient.count("\ufffd")
    if 4 * faults < len(lenient) - len(lenient.encode("ascii", "ignore")):
        line = raw.count(b"\n", 0, first_fault) + 1
        raise InputError(
            f"The file is UTF-8 but for a stray byte on line {line}. Retype that cell."
        )
    words = re.findall(rb"[\x80-\xff]+", raw[:1_000_000])
    guess = "cp1252"
    # Western accents stand alone among ASCII letters; other scripts fill whole words.
    if sum(map(len, words)) > 2 * len(words):
        from charset_normalizer import from_bytes

        best = from_bytes(b" ".join(words[:500]), cp_isolation=_OTHER_SCRIPTS).best()
        guess = best.encoding if best else guess
    try:
        text = raw.decode(guess)
    except UnicodeError as error:
        raise InputError(
            "The file's encoding is unclear. Set encoding (--encoding cp1256)."
        ) from error
    warnings.warn(
        f"The file is not UTF-8, so it was read as {guess}. If its names look wrong, set encoding "
        "(--encoding).",
        SkewfieldWarning,
        stacklevel=5,
    )
    return text


def split(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """Return the rows and the delimiter, which unless given is the one that splits most evenly."""
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's way of naming it.
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
    if delimiter is None:
        delimiter = max(_DELIMITERS, key=lambda candidate: _evenness(text[:200_000], candidate))
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"The delimiter must be one character, 'tab' or 'space', not {delimiter!r}."
        )
    return list(_rows(text, delimiter)), delimiter


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    # Spaces after a closing quote are harmless, but the strict reader would refuse them.
    if delimiter != " ":
        text = re.sub(f'" +(?=[{re.escape(delimiter)}\r\n]|$)', '"', text)
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    start = 1
    try:
        for cells in reader:
            yield start, list(cells)
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {start} has a quotation mark that does not close its cell."
        ) from error


def _evenness(sample: str, delimiter: str) -> float:
    widths: Counter[int] = Counter()
    with suppress(InputError):  # The rows before a fault still count.
        widths.update(
            len(cells) for _, cells in islice(_rows(sample, delimiter), 200) if any(cells)
        )
    # R leaves the row names out of the header, so a row one short counts a little.
    even = max(
        (n + widths[width - 1] / 2 * (width > 2) for width, n in widths.items() if width > 1),
        default=0,
    )
    return even / 4 if delimiter == " " else even
