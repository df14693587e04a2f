"""The block of numbers in a text file, and the headers above it."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...space.clock import ISO_DATE, Clock, counted
from ..guessing.rounding import is_monotonic
from ..messages import listing
from ..names import role_named
from ..read_options import ReadOptions, option, remedy_for_gaps
from .cells import COMMENT, TRAILING_COMMENT, UNIT, Dialect, find_dialect, read_lines

_BATCH = 4096
_GAPS = ("", "nan", "-nan", "na", "n/a", "#n/a")
_OTHER_DATE = re.compile(r"(\d\d?([./-])\d\d?\2|\d\d?[ -][A-Za-z]{3,}[ -]|[A-Za-z]{3,} \d\d?, )\d{2,4}\b.*")
_NAME_AND_UNIT = re.compile(r"(\w+)\s*[\[(]([^\])]+)[\])]")


@dataclass(frozen=True)
class TextTable:
    values: np.ndarray  # (row, column), with NaN for a cell that is empty or text
    lines: np.ndarray  # each row's line in the file
    words: dict[int, dict[int, str]]  # the cells that are text, by column and row
    headers: list[list[str]]  # the lines above that have a cell for each column, nearest first
    dialect: Dialect
    notes: list[str]
    empty_rows: list[int]  # the lines in or next to the block that have only delimiters
    empty_columns: tuple[bool, bool]  # whether every row starts with, and ends with, an empty cell beyond its values
    clock: Clock | None = None  # of the times, from their unit in the header or from dates
    dated: int | str | None = None  # the column that held dates, or "row" for the first row

    def require_numbers(self, columns: Sequence[int], first_row: int = 0) -> None:
        self.refuse(np.arange(first_row, len(self.values)), columns, ~np.isfinite(self.values[first_row:, columns]))

    def refuse(self, rows: np.ndarray, columns: Sequence[int], bad: np.ndarray) -> None:
        """Complain of the first of these cells that is marked as `bad`, or is text or infinite."""
        bad = bad | np.isinf(self.values[np.ix_(rows, np.array(columns, int))])
        for i, column in enumerate(columns):
            if column in self.words:
                bad[:, i] |= np.isin(rows, list(self.words[column]))
        if len(found := np.argwhere(bad)):
            row, i = found[rows[found[:, 0]].argmin()]
            raise InputError(self._complaint(rows[row], columns[i]))

    def refuse_gaps(self, rows: np.ndarray, columns: Sequence[int], gaps: np.ndarray, options: ReadOptions) -> None:
        """Complain of text or an infinity among a field's cells, and of its `gaps` unless they are to be filled."""
        self.refuse(rows, columns, np.zeros_like(gaps))
        if options.gaps != "fill" and len(found := np.argwhere(gaps)):
            row, i = found[rows[found[:, 0]].argmin()]
            raise InputError(
                f"line {self.lines[rows[row]]}, cell {columns[i] + 1} is empty or NaN; {remedy_for_gaps()}"
            )

    def _complaint(self, row: int, column: int) -> str:
        place = f"line {self.lines[row]}, cell {column + 1}"
        if word := self.words.get(column, {}).get(row):
            if ISO_DATE.fullmatch(word):
                return f"{place} is the date {word}, among numbers; write the times all as dates or all as numbers"
            if _OTHER_DATE.fullmatch(word):
                return f"{place} is {word[:40]!r}, a date that does not start with its year; write dates as 2020-01-31"
            if Dialect(";", ",", stated=True).number(word) is not None:
                remedy = f"set {option('decimal')} to comma if the point marks thousands"
                return f"{place} is {word!r}, in a file with decimal commas; {remedy}"
            split = f", or set {option('delimiter')} or {option('decimal')}" * bool(re.search(r"\d[,;|\s]+[\d-]", word))
            return f"{place} is {word[:40]!r}, not a number; correct it{split}"
        return f"{place} is empty, NaN or infinite; fill it or remove that snapshot"


def read_table(path: Path, options: ReadOptions) -> TextTable:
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
    titled = any(_cells(line, dialect) for line in lines[:start])  # and then an empty row above is only a spacer
    near = range(start if titled else max(start - 1, 0), min(stop + 1, len(lines)))
    empty = [i + 1 for i in near if _is_empty_row(lines[i], width, dialect)]
    trailing = all(len(dialect.split(lines[number - 1])) > width for number in numbers[:: len(numbers) // 20 + 1])
    trailing &= not dialect.split(lines[start])[-1].strip()
    headers = _headers(lines[:start], width, dialect)
    table = TextTable(values, np.array(numbers), words, headers, dialect, notes, empty, (False, trailing))
    labelled = [line for line in lines[max(start - 50, 0) : start + 1] if _headers([line], width, dialect)]
    return _with_dates(replace(table, clock=_stated_clock(labelled, options)), options)


def _is_empty_row(line: str, width: int, dialect: Dialect) -> bool:
    cells = dialect.split(line)
    return len(cells) >= max(width, 2) and not "".join(cells).strip()


def _is_time(name: str, options: ReadOptions) -> bool:
    return name == options.t if options.t else role_named(name) == "t"


def _stated_clock(headers: list[str], options: ReadOptions) -> Clock | None:
    """Find the unit of time in a column's name, as in `time (s)`."""
    found = (match for line in reversed(headers) for match in _NAME_AND_UNIT.finditer(line))
    return next((Clock.parse(match[2]) for match in found if _is_time(match[1], options)), None)


def _with_dates(table: TextTable, options: ReadOptions) -> TextTable:
    """Count the dates that fill the column of times, or else the first row. Its first cell may be a corner."""
    first_row = {column: cells[0] for column, cells in table.words.items() if 0 in cells}
    named = [i for header in table.headers for i, name in enumerate(header) if _is_time(name, options)]
    lines: dict[int | str, dict[int, str]] = {i: table.words.get(i, {}) for i in named or sorted(table.words)}
    for place, cells in (lines | {"row": first_row}).items():
        dates = {i: cell for i, cell in cells.items() if ISO_DATE.fullmatch(cell)}
        line = table.values[0] if place == "row" else table.values[:, int(place)]
        if len(dates) > (len(line) - 1) / 2 and not np.isfinite(line[1:]).any():
            line[list(dates)], clock = counted(list(dates.values()))
            for i in dates:
                del table.words[i if place == "row" else int(place)][0 if place == "row" else i]
            words = {column: cells for column, cells in table.words.items() if cells}
            return replace(table, words=words, clock=clock, dated=place)
    return table


def _cells(line: str, dialect: Dialect) -> list[str]:
    """Split a line into cells, without comments and the empty cells that spreadsheets leave at the end."""
    if COMMENT.match(line.lstrip()):
        return []
    cells = [cell.strip() for cell in dialect.split(TRAILING_COMMENT.split(line)[0])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str], dialect: Dialect) -> bool:
    values = [dialect.value(cell) for cell in cells if cell]
    numbers = sum(value is not None and value == value for value in values)
    return numbers > values.count(None) or (len(values) > 1 and numbers == 1 and None not in values)


def _find_block(lines: list[str], dialect: Dialect) -> tuple[int, int, int]:
    """Find the first line of numbers, the line past the last, and the number of columns."""
    filled = [i for i, line in enumerate(lines) if line.strip()]
    sample = (_cells(lines[i], dialect) for i in filled[:: max(len(filled) // 20, 1)] + filled[-3:])
    widths = Counter(len(cells) for cells in sample if _is_data(cells, dialect))
    if not widths:
        raise InputError(
            f"found no rows of numbers; if this is a table, set {option('delimiter')} and {option('decimal')}"
        )
    width = max(widths, key=lambda size: (widths[size], size))

    dated = bool(ISO_DATE.match(lines[filled[len(filled) // 2]].strip("\"' ")))

    def holds_data(cells: list[str]) -> bool:
        alone = len(cells) == 1 and width > 1 and ISO_DATE.fullmatch(cells[0])  # a title or a footer
        return not alone and _is_data(cells, dialect)

    def begins_block(index: int) -> bool:
        cells = _cells(lines[index], dialect)
        # A few numbers above a much wider table are its sizes or settings.
        return holds_data(cells) and (len(cells) > 3 or len(cells) >= width - 1)

    def ends_block(index: int) -> bool:
        cells = _cells(lines[index], dialect)
        return bool(cells) and (dialect.number(cells[0]) is not None or holds_data(cells) or is_gap(index))

    def starts_with_value(index: int) -> bool:
        first = next(iter(_cells(lines[index], dialect)), "")
        return bool(first) and (dialect.value if dated else dialect.number)(first) is not None

    def is_gap(index: int) -> bool:
        """Tell whether a line is a snapshot with no values, which would otherwise pass for a title."""
        cells = [cell.strip().lower() for cell in dialect.split(lines[index])]
        values = cells[1:] if width > 2 else cells
        return len(cells) >= width and starts_with_value(index) and all(cell in _GAPS for cell in values)

    start = next(filter(begins_block, filled))
    if len(dialect.split(lines[start])) == len(_cells(lines[start], dialect)) == len(dialect.split(lines[filled[-1]])):
        width = max(width, len(dialect.split(lines[start])))  # the last columns have coordinates but no values
    while start and starts_with_value(start) and is_gap(start - 1):
        start -= 1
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
        if index == start and len(row) == width - 1 > 2 and str not in map(type, row) and is_monotonic(np.array(row)):
            row.insert(0, math.nan)  # coordinates with no corner cell
        if row and len(row) != width:
            raise InputError(
                f"line {index + 1} has {len(row)} cells, but the others have {width}; complete or remove it, "
                f"or set {option('delimiter')}"
            )
        if row:
            yield index + 1, row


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
