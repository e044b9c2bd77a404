"""Cells out of a DataFrame, CSV or xlsx file, as people really save them. Knows no portfolio."""

import codecs
import csv
import io
import math
import numbers
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

MAX_BYTES = 2**28  # of a file, and of a workbook once unpacked

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a\0"))
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,250: thousands or decimals?
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")


@dataclass
class Sheet:
    """The rows that are not empty, under the labels by which the user finds them."""

    label: str
    rows: list[tuple[Any, list[Any]]]
    decimal: str | None = None  # the user's word on the decimal mark
    usual_decimal: str | None = "."  # what the file's kind suggests

    def error(self, row: Any, column: str, problem: str) -> ValueError:
        return ValueError(f"{self.label}, row {row}, column {column!r}: {problem}")

    def number(self, cell: Any, row: Any, column: str, *, percent: bool = False) -> float:
        """A finite, non-negative number. `percent` says that the column is in percent."""
        if cell == "":
            raise self.error(row, column, "the value is missing")
        exponent = -2 if percent else 0
        if isinstance(cell, str):
            digits = _digits(cell)
            exponent = -2 if "%" in cell else exponent
            if not _NUMBER.fullmatch(digits):
                raise self.error(row, column, f"{cell!r} is not a number")
            if (either := _EITHER_MARK.fullmatch(digits)) and either[1] != self._decimal_mark:
                if self.decimal is None:
                    raise self.error(
                        row,
                        column,
                        f"{cell!r} is ambiguous, as {either[1]!r} may mark decimals or thousands; "
                        "pass decimal='.' or decimal=','",
                    )
                digits = digits.replace(either[1], "")
            mantissa, _, power = digits.replace(",", ".").lower().partition("e")
            value = float(f"{mantissa}e{int(power or 0) + exponent}")  # 2.3% is exactly 0.023
        elif isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool):
            value = float(cell) / 10**-exponent
        else:
            raise self.error(row, column, f"'{cell}' is not a number")
        if not 0 <= value < math.inf:
            raise self.error(row, column, f"the value must be finite and not negative, got {cell}")
        return value

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the sheet's unambiguous numbers use; None if they disagree."""
        if self.decimal:
            return self.decimal
        texts = {_digits(cell) for _, row in self.rows for cell in row if isinstance(cell, str)}
        plain = [text for text in texts if _NUMBER.fullmatch(text)]
        clear = "".join(text for text in plain if not _EITHER_MARK.fullmatch(text))
        marks = [mark for mark in ".," if mark in clear]
        return None if len(marks) == 2 else marks[0] if marks else self.usual_decimal


def read(
    source: Any,
    argument: str,
    score: Callable[[list[Any]], int],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Sheet:
    """The table in `source`, from its header on.

    `score` says how much a row looks like the header. That decides between delimiters and
    between worksheets, and skips whatever stands above the table.
    """
    candidates = list(_readings(source, argument, encoding, sheet))
    scores = [max((score(row) for _, row in each.rows), default=-1) for each in candidates]
    best = max(scores)
    found, *rivals = [each for each, fit in zip(candidates, scores, strict=True) if fit == best]
    if best < 0:
        raise ValueError(f"{found.label} is empty")
    if best > 0 and (others := [each.label for each in rivals if each.label != found.label]):
        raise ValueError(f"both {found.label} and {others[0]} could be meant; pass sheet=")
    header = next(place for place, (_, row) in enumerate(found.rows) if score(row) == best)
    return Sheet(found.label, found.rows[header:], decimal, found.usual_decimal)


def text(cell: Any) -> str:
    """A cell as a name. A spreadsheet turns the name 7 into the number 7.0."""
    return f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell)


def _readings(
    source: Any, argument: str, encoding: str | None, sheet: str | None
) -> Iterator[Sheet]:
    if isinstance(source, pd.DataFrame):
        index = source.index.name
        header = ["" if index is None or index in source.columns else index, *source.columns]
        body = [(row[0], row) for row in source.itertuples(name=None)]
        yield _sheet(f"the {argument} DataFrame", [("header", header), *body])
        return
    if isinstance(source, str | os.PathLike):
        label = os.fspath(source)
        with Path(label).expanduser().open("rb") as file:
            content: bytes | str = file.read(MAX_BYTES + 1)
    elif hasattr(source, "read"):
        label, content = str(getattr(source, "name", f"the {argument} file")), source.read()
    else:
        raise TypeError(
            f"{argument} must be a DataFrame, a path or an open file, got {source!r:.60}"
        )
    if len(content) > MAX_BYTES:
        raise ValueError(f"{label} is larger than the limit of {MAX_BYTES >> 20} MiB")
    if isinstance(content, bytes):
        if content.startswith(b"PK\x03\x04"):
            yield from _worksheets(label, content, sheet)
            return
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(f"{label} is an old or protected Excel file; save it as xlsx or CSV")
        content = _decode(label, content, encoding)
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(content.lstrip("\ufeff"), newline=""),
            delimiter=delimiter,
            skipinitialspace=True,
        )
        try:
            rows = list(enumerate(reader, start=1))
        except csv.Error as error:
            raise ValueError(f"{label}, row {reader.line_num}: {error}") from error
        yield _sheet(label, rows, usual_decimal=None if delimiter == ";" else ".")


def _worksheets(label: str, content: bytes, wanted: str | None) -> Iterator[Sheet]:
    import openpyxl

    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > MAX_BYTES
        ):
            raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES >> 20} MiB")
        with warnings.catch_warnings(action="ignore"):  # about styles that it cannot keep
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise ValueError(f"{label} is not a readable xlsx workbook: {error}") from error
    if wanted is not None and wanted not in book.sheetnames:
        raise ValueError(f"{label} has no sheet {wanted!r}; it has {', '.join(book.sheetnames)}")
    for page in book.worksheets:
        if wanted in (None, page.title):
            page.reset_dimensions()  # some programs store a wrong size
            rows = [(n, [*map(_shown, row)]) for n, row in enumerate(page.iter_rows(), start=1)]
            width = max((len(row) for _, row in rows), default=0)
            padded = [(number, row + [None] * (width - len(row))) for number, row in rows]
            yield _sheet(f"{label} (sheet {page.title!r})", padded)


def _shown(cell: Any) -> Any:
    """A cell shown as 2% stores 0.02. Keep the sign, lest a header in percent divide it again."""
    if cell.data_type == "n" and cell.value is not None and "%" in (cell.number_format or ""):
        if "%" not in re.sub(r'"[^"]*"|\\.', "", cell.number_format):  # a mere label: 2 shows as 2%
            return f"{cell.value:.17e}%"
        mantissa, _, power = f"{cell.value:.17e}".partition("e")
        return f"{mantissa}e{int(power) + 2}%"
    return cell.value


def _decode(label: str, content: bytes, encoding: str | None) -> str:
    marked = next(
        (name for bom, name in _BYTE_ORDER_MARKS.items() if content.startswith(bom)), None
    )
    if marked or encoding:
        encoding = marked or encoding
    elif (
        content.count(0) > len(content) / 10
    ):  # UTF-16 without a mark: ASCII leaves every other byte empty
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        try:
            return content.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
        # Byte by byte, since a file may be UTF-8 but for one pasted letter.
        decoded = re.sub(
            "[\udc80-\udcff]",
            lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252"),
            content.decode("utf-8", "surrogateescape"),
        )
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(f"{label} is not readable text ({error}); pass encoding=") from error
    warnings.warn(
        f"{Path(label).name} is not UTF-8 and was read as Windows-1252. The numbers are safe; "
        "if names look wrong, pass encoding=, such as 'cp1250' or 'cp1251'.",
        UnicodeWarning,
        stacklevel=6,
    )
    return decoded


def _sheet(label: str, rows: list[tuple[Any, Any]], usual_decimal: str | None = ".") -> Sheet:
    cleaned = ((number, [*map(_clean, row)]) for number, row in rows)
    kept = [(number, row) for number, row in cleaned if any(cell != "" for cell in row)]
    return Sheet(label, kept, usual_decimal=usual_decimal)


def _clean(cell: Any) -> Any:
    if isinstance(cell, str):
        if not (cell.isascii() and cell.isprintable()):
            cell = unicodedata.normalize("NFC", cell).translate(_INVISIBLE).replace("\xa0", " ")
        return cell.strip()
    return "" if pd.isna(cell) is True else cell


def _digits(cell: str) -> str:
    """Without a percent sign, a typographic minus, or thousands marks before a decimal one."""
    digits = unicodedata.normalize("NFKC", cell).replace("−", "-").removeprefix("'")
    digits = digits.removesuffix("%").rstrip()
    grouped = _GROUPED.fullmatch(digits)
    return digits.replace(grouped[1], "") if grouped else digits
