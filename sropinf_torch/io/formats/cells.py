"""From the bytes of a text file to cells and numbers."""

import codecs
import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import InputError
from ...limits import MAX_VALUES
from ...space.clock import ISO_DATE
from ..read_options import DELIMITERS, ReadOptions, option

MAX_TEXT_BYTES = 2 * MAX_VALUES  # a value takes a digit and a delimiter at the least

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_HASH = r"#(?!N/A|(?:DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)"  # a spreadsheet's error is a cell, not a comment
COMMENT = re.compile(rf"""["']?(?:{_HASH}|%|//|!)+""")
TRAILING_COMMENT = re.compile(rf"\s(?:{_HASH}|%|!)")
UNIT = re.compile(r"\s*(\[[^\]=]*\]|\([^\d)=+-][^)=]*\))")
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--", "?"}
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(([ ']\d{3})+(,\d*)?|(\.\d{3})+,\d*|(\.\d{3}){2,})"),
}
_POINT_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}  # as East Asian keyboards type them
_LOOKALIKES = _FULL_WIDTH | str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"})
_DATE = re.compile(r"(?<![\w./-])(\d{4})[-/](\d\d?)[-/](\d\d?)(?![\d/-])(?:[ T](\d\d?)(?=:\d\d))?")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(d(?=[+-]?\d+$)|(?=[+-]\d{3}$))")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str
    stated: bool = False  # whether the user gave the decimal mark

    def split(self, line: str) -> list[str]:
        if '"' in line:
            line = line.strip().replace("\t", " ") if self.delimiter == " " else line
            return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        return line.split(None if self.delimiter == " " else self.delimiter)

    def number(self, cell: str) -> float | complex | None:
        """Return the value in a cell: NaN if it is marked as missing, None if it is text."""
        text = cell.translate(_LOOKALIKES).strip().strip("'\u200b\ufeff").lower()
        if text in _MISSING:
            return math.nan
        if _GROUPED[self.decimal].fullmatch(text):
            text = re.sub(r"[^\d+\-" + self.decimal + "]", "", text)
        if self.decimal == "," and _POINT_OR_THOUSANDS.fullmatch(text):
            return float(text.replace(".", "")) if self.stated else None
        if "_" in text:
            return None
        text = text.replace(self.decimal, ".")
        try:
            return float(_FORTRAN_EXPONENT.sub("e", text) if "." in text or "d" in text else text)
        except ValueError:
            return _complex(text)

    def value(self, cell: str) -> float | complex | None:
        """Read a cell as `number` does, but count a date too, as 0."""
        return 0.0 if ISO_DATE.fullmatch(cell.strip()) else self.number(cell)

    def plain_numbers(self, line: str) -> list[float] | None:
        """Quickly read a line that holds nothing but ordinary numbers. Any other line gives None."""
        if "_" in line or (self.decimal == "," and ("." in line or self.delimiter == ",")):
            return None
        try:
            return list(map(float, self.split(line.replace(self.decimal, "."))))
        except ValueError:
            return None


def _complex(text: str) -> complex | None:
    if not re.search(r"[\d.][ij]\)?$", text):
        return None
    try:
        return complex(re.sub(r"i(?=\)?$)", "j", text).replace(" ", "").replace("+-", "-"))
    except ValueError:
        return None


def read_lines(path: Path, encoding: str | None) -> list[str]:
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise InputError(f"the text has {size:,} bytes, past the limit of {MAX_TEXT_BYTES:,}; save it as .npy or HDF5")
    text = _decode(path.read_bytes(), encoding).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("this is not text, nor a .npy, .npz, .mat, HDF5 or NetCDF file; convert it to one")
    if re.search(r"\d[-/]\d\d?[-/]\d", text):
        text = _DATE.sub(_as_one_cell, text)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _as_one_cell(date: re.Match[str]) -> str:
    """Rewrite a date that starts with its year in ISO's form, which has no space before the time."""
    return f"{date[1]}-{date[2]:0>2}-{date[3]:0>2}" + (f"T{date[4]:0>2}" if date[4] else "")


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), encoding)
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        high, low = data[start:400:2], data[1 - start : 400 : 2]
        if encoding is None and high.count(0) > 0.8 * len(high) and 0 not in low:
            encoding = name
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is None:  # code pages agree on digits, so a wrong one garbles only names
            return data.decode("cp1252", errors="replace")
        raise InputError(f"the text is not valid {encoding}; set {option('encoding')} or save as UTF-8") from error


def find_dialect(lines: Sequence[str], options: ReadOptions) -> Dialect:
    """Find the delimiter and decimal mark under which the most lines are all numbers."""
    filled = [line for line in lines if line.strip() and not COMMENT.match(line.lstrip())]
    sample = [line[:2000] for line in filled[:: max(len(filled) // 40, 1)]]
    delimiters = [DELIMITERS[options.delimiter]] if options.delimiter else list(DELIMITERS.values())
    decimals = {None: ".,", "point": ".", "comma": ","}[options.decimal]
    scores = {d: _score(d, sample) for d in (Dialect(a, b) for a in delimiters for b in decimals)}
    if options.decimal == "comma" and not options.delimiter and not any('"' in line for line in sample):
        del scores[Dialect(",", ",")]
    best = max(scores, key=scores.__getitem__)
    return replace(best, stated=True) if options.decimal else _settle_commas(best, filled, options)


def _score(dialect: Dialect, sample: Sequence[str]) -> tuple[int, int]:
    rows = [[dialect.value(cell) for cell in dialect.split(line)] for line in sample]
    numbers = [sum(value is not None and value == value for value in row) for row in rows]
    whole = sum(count > 0 and None not in row[:-1] for row, count in zip(rows, numbers, strict=True))
    return whole, sum(numbers)


def _settle_commas(dialect: Dialect, lines: Sequence[str], options: ReadOptions) -> Dialect:
    """Look through the whole file where a comma could mean two things."""
    data = [line for line in lines if re.match(r"""[\s"']*[+\u2212-]?\d""", line)]
    if dialect.delimiter == "," and not any('"' in line for line in data):
        pairs = data and all(re.fullmatch(r"\s*[+-]?\d+(,\d+([eE][+-]?\d+)?)?\s*", line) for line in data)
        if pairs and not options.delimiter and ("," not in lines[0] or lines[0] == data[0]):
            raise _comma_error(next(line for line in data if "," in line).strip(), "two cells")
        return dialect
    cells = [cell.strip() for line in data if "," in line for cell in dialect.split(line) if "," in cell]
    cells = [cell for cell in cells if re.fullmatch(r"[\d\s.,'+\u2212eEdD-]+", cell)]
    if not cells:
        return Dialect(dialect.delimiter, ".")
    if not all(_GROUPED["."].fullmatch(cell) for cell in cells):
        return Dialect(dialect.delimiter, ",")
    if any("." in line for line in data):
        return dialect
    if dialect.delimiter == ";":
        return Dialect(";", ",")
    raise _comma_error(cells[0], "thousands")


def _comma_error(text: str, other: str) -> InputError:
    return InputError(f"the comma in {text!r} may mark decimals or {other}; set {option('decimal')} to comma or point")
