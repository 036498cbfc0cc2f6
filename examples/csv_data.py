"""Reads the `--data` file of an example: a CSV as a spreadsheet saves it."""

import codecs
import csv
import io
import math
import re
from pathlib import Path

import pandas as pd

_GAPS = {"", "na", "n/a", "#n/a", "nan", "null"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class DataError(SystemExit):
    """Ends the example with a message instead of a traceback."""


def _text(path: Path, source: str) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"{source} cannot be read: {error.strerror}.") from None
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if b"\0" in raw:
        raise DataError(f"{source} is not a text file: save it as CSV UTF-8.")
    # Digits are the same in every code page, and only the numbers are used.
    return raw.decode("utf-8-sig", "replace").rstrip("\x1a")


def _table(
    path: Path, source: str, columns: list[str]
) -> tuple[list[str], list[tuple[int, list[str]]], str]:
    """The header, the numbered rows below it, and the delimiter."""
    text = _text(path, source)
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise DataError(f"{source} is not a CSV file: {error}.") from None
        for k, (line, cells) in enumerate(rows):
            header = [cell.lower() for cell in cells]
            if any(header.count(name) > 1 for name in columns):
                raise DataError(f"{source}, line {line}: a column name is repeated.")
            if set(columns) <= set(header):
                return header, rows[k + 1 :], delimiter
    raise DataError(f"{source} has no header line with the columns {columns}: add one.")


def _number(cell: str, decimal_comma: bool, where: str) -> float:
    if cell.lower() in _GAPS:
        return math.nan
    text = cell.replace("\N{MINUS SIGN}", "-")
    text = text.translate(str.maketrans(",.", ".,")) if decimal_comma else text
    if not _NUMBER.fullmatch(text):
        raise DataError(
            f"{where}: {cell!r} is not a plain number. Remove units and thousands separators, use "
            "one decimal mark throughout, and write NA for a gap."
        )
    return float(text)


def read_columns(path: str | Path, *columns: str, flag: str = "--data") -> pd.DataFrame:
    """The named columns as floats, with NaN for gaps. Names match in any case."""
    source = f"{flag} {path}"
    header, rows, delimiter = _table(Path(path), source, list(columns))
    while rows and not any(rows[-1][1]):
        rows.pop()
    if len(header) > 1:
        rows = [(line, cells) for line, cells in rows if any(cells)]
    if not rows:
        raise DataError(f"{source} has no rows below its header.")
    places = [header.index(name) for name in columns]
    for line, cells in rows:
        if not any(cells):
            raise DataError(f"{source}, line {line} is empty: remove it, or write NA for a gap.")
        if any(cells[len(header) :]) or len(cells) <= max(places):
            raise DataError(
                f"{source}, line {line} has {len(cells)} cells and the header has "
                f"{len(header)}. If numbers hold commas, quote them or use a decimal point."
            )

    marked = [(line, c[k]) for line, c in rows for k in places if "," in c[k] or "." in c[k]]
    # By the majority, so that the odd cell is the one that is named.
    commas = sum("." not in cell for _, cell in marked)
    decimal_comma = commas > sum("," not in cell for _, cell in marked)
    if marked and (decimal_comma or delimiter == ";"):
        if all(_GROUPED.fullmatch(cell) for _, cell in marked):
            raise DataError(
                f"{source}, line {marked[0][0]}: {marked[0][1]!r} may be thousands or a "
                "fraction. Save the file with a decimal point and no thousands separators."
            )
    values = [
        [_number(cells[k], decimal_comma, f"{source}, line {line}") for k in places]
        for line, cells in rows
    ]
    table = pd.DataFrame(values, columns=list(columns))
    for name in table.columns[table.isna().all()]:
        raise DataError(f"{source} has no number in the column {name}.")
    return table
