"""The block of numbers in a text file, and the headers above it."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..messages import listing
from ..options import ReadOptions, option
from .cells import COMMENT, TRAILING_COMMENT, UNIT, Dialect, find_dialect, read_lines

_BATCH = 4096


@dataclass(frozen=True)
class Table:
    values: np.ndarray  # (row, column), with NaN for a cell that is empty or text
    lines: np.ndarray  # each row's line in the file
    words: dict[int, dict[int, str]]  # the cells that are text, by column and row
    headers: list[list[str]]  # the lines above that have a cell for each column, nearest first
    dialect: Dialect
    notes: list[str]

    def require_numbers(self, columns: Sequence[int], first_row: int = 0) -> None:
        bad = np.argwhere(~np.isfinite(self.values[first_row:, columns]))
        if len(bad):
            raise InputError(self.complaint(first_row + bad[0, 0], columns[bad[0, 1]]))

    def complaint(self, row: int, column: int) -> str:
        place = f"line {self.lines[row]}, cell {column + 1}"
        if word := self.words.get(column, {}).get(row):
            if Dialect(";", ",", stated=True).number(word) is not None:
                remedy = f"set {option('decimal')} to comma if the point marks thousands"
                return f"{place} is {word!r}, in a file with decimal commas; {remedy}"
            return (
                f"{place} is {word[:40]!r}, not a number; correct it, or set {option('delimiter')} "
                f"or {option('decimal')}"
            )
        return f"{place} is empty, NaN or infinite; fill it or remove that snapshot"


def read_table(path: Path, options: ReadOptions) -> Table:
    lines = read_lines(path, options.encoding)
    dialect = find_dialect(lines, options)
    start, stop, width = _find_block(lines, dialect)
    words: dict[int, dict[int, str]] = {}
    numbers: list[int] = []
    batches, rows = [], []
    for number, row in _rows(lines, start, stop, width, dialect):
        for column, cell in enumerate(row):
            if isinstance(cell, str):
                words.setdefault(column, {})[len(numbers)], row[column] = cell, math.nan
        numbers.append(number)
        rows.append(row)
        if len(rows) == _BATCH:  # Python's floats take four times the memory
            batches.append(np.array(rows))
            rows = []
    values = np.concatenate([*batches, np.array(rows).reshape(-1, width)])
    after = [str(i + 1) for i in range(stop, len(lines)) if _cells(lines[i], dialect)]
    notes = [f"left out the text below the numbers, on line {listing(after)}"] if after else []
    return Table(values, np.array(numbers), words, _headers(lines[:start], width, dialect), dialect, notes)


def _cells(line: str, dialect: Dialect) -> list[str]:
    """A line's cells, without comments and the empty cells that spreadsheets leave at the end."""
    if COMMENT.match(line.lstrip()):
        return []
    cells = [cell.strip() for cell in dialect.split(TRAILING_COMMENT.split(line)[0])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str], dialect: Dialect) -> bool:
    values = [dialect.number(cell) for cell in cells if cell]
    numbers = sum(value is not None and value == value for value in values)
    return numbers > values.count(None) or (len(values) > 1 and numbers == 1 and None not in values)


def _find_block(lines: list[str], dialect: Dialect) -> tuple[int, int, int]:
    """The first line of numbers, the line past the last, and the number of columns."""
    filled = [i for i, line in enumerate(lines) if line.strip()]
    sample = (_cells(lines[i], dialect) for i in filled[:: max(len(filled) // 20, 1)] + filled[-3:])
    widths = Counter(len(cells) for cells in sample if _is_data(cells, dialect))
    if not widths:
        raise InputError(
            f"found no rows of numbers; if this is a table, set {option('delimiter')} and {option('decimal')}"
        )
    width = max(widths, key=lambda size: (widths[size], size))

    def begins_block(index: int) -> bool:
        cells = _cells(lines[index], dialect)
        # A few numbers above a much wider table are its sizes or settings.
        return _is_data(cells, dialect) and (len(cells) > 3 or len(cells) >= width - 1)

    def ends_block(index: int) -> bool:
        cells = _cells(lines[index], dialect)
        return bool(cells) and (dialect.number(cells[0]) is not None or _is_data(cells, dialect))

    start = next(filter(begins_block, filled))
    if start and len(header := _cells(lines[start - 1], dialect)) == len(dialect.split(lines[start])):
        width = max(width, len(header))  # the last columns have names but no values
    return start, next(filter(ends_block, reversed(filled))) + 1, width


def _rows(lines: list[str], start: int, stop: int, width: int, dialect: Dialect) -> Iterator[tuple[int, list]]:
    above = {line.strip() for line in lines[:start]}
    for index in range(start, stop):
        line = lines[index]
        row: list | None = dialect.plain_numbers(line)
        if row is None:
            cells = [] if line.strip() in above else _cells(line, dialect)  # joined files repeat their header
            row = [cell if (value := dialect.number(cell)) is None else value for cell in cells]
            if row and len(dialect.split(line)) >= width and dialect.delimiter != " ":
                row += [math.nan] * (width - len(row))
        if index == start and len(row) == width - 1 > 2 and _is_monotonic(row):
            row.insert(0, math.nan)  # coordinates with no corner cell
        if row and len(row) != width:
            raise InputError(
                f"line {index + 1} has {len(row)} cells, but the others have {width}; complete or remove it, "
                f"or set {option('delimiter')}"
            )
        if row:
            yield index + 1, row


def _is_monotonic(row: list) -> bool:
    return all(isinstance(cell, float) for cell in row) and abs(np.sign(np.diff(row)).sum()) == len(row) - 1


def _headers(lines: list[str], width: int, dialect: Dialect) -> list[list[str]]:
    headers = []
    for line in reversed(lines[-50:]):
        comment = COMMENT.match(line.lstrip())
        line = UNIT.sub("", line.lstrip()[comment.end() :] if comment else line)
        # A header written by hand need not share the delimiter of the numbers.
        for delimiter in dict.fromkeys((dialect.delimiter, ",", " ")):
            cells = [cell.strip("'\u200b ") for cell in _cells(line, Dialect(delimiter, dialect.decimal))]
            if len(cells) == width:
                headers.append(cells)
                break
    return headers
