"""The layouts of a text table: a matrix, perhaps with coordinates on its border, or one row per point."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..contents import Contents, Variable
from ..guessing.rounding import is_monotonic
from ..guessing.seam import end_gap
from ..names import role_named
from ..read_options import ReadOptions, option
from .cells import UNIT
from .long_tables import read_long
from .paraview import is_one_snapshot, position_names, read_paraview
from .text import TextTable, read_table

_COLUMN, _ROW = "first column", "first row"
_LABEL = re.compile(r"(?:.*\W)?([A-Za-z]+)\s*=\s*([+-]?[\d.,]+(?:[eE][+-]?\d+)?)\D*")


def read_text(path: Path, options: ReadOptions) -> Contents:
    table = _without_margin(read_table(path, options))
    header = max(table.headers, key=lambda cells: sum(bool(_role(c, options)) for c in cells), default=None)
    if header and isinstance(table.dated, int) and not any(_role(cell, options) == "t" for cell in header):
        header = [*header[: table.dated], options.t or "t", *header[table.dated + 1 :]]  # whatever the dates are called
    if header and len(axes := position_names(header)) > 1:
        if is_one_snapshot(table, header):
            return read_paraview(table, header)
        header = [axes.get(name, name) for name in header]
    names = _column_names(table, header, options)
    if names is None:
        contents = _read_matrix(table, header, options)
    else:
        roles = [_role(name, options) for name in names]
        contents = read_long(table, names, roles, options)
    for variable in list(contents.variables.values()):
        if variable.role == "t" and table.clock is not None:
            contents.add_attributes(variable.name, table.clock.attributes)
    contents.notes += table.notes
    return contents


def _without_margin(table: TextTable) -> TextTable:
    """Drop the empty columns to the left of a table that starts inside a spreadsheet."""
    filled = np.flatnonzero(~np.isnan(table.values).all(0))
    skip = int(min([*filled[:1], *table.words], default=0))
    words = {column - skip: cells for column, cells in table.words.items()}
    dated = table.dated - skip if isinstance(table.dated, int) else table.dated
    headers, empty = [header[skip:] for header in table.headers], (skip > 0, table.empty_columns[1])
    return replace(table, values=table.values[:, skip:], words=words, headers=headers, dated=dated, empty_columns=empty)


def _role(name: str, options: ReadOptions) -> str | None:
    chosen = {options.t: "t", options.x: "x", options.y: "y", options.z: "z"}
    if name in chosen or name in (options.field or ()):
        return chosen.get(name)
    role = role_named(name)
    return None if role == "field" or (role in ("t", "x", "y", "z") and getattr(options, role)) else role


def _column_names(table: TextTable, header: list[str] | None, options: ReadOptions) -> list[str] | None:
    """Return the names of the columns if each is a variable, and None for a matrix."""
    if options.border != "auto":
        return None
    if header is not None:
        roles = [_role(cell, options) for cell in header]
        others = [cell for cell, role in zip(header, roles, strict=True) if not role]
        if set(options.field or ()) & set(others) or {"t", "x"} <= set(roles):
            return header
        stems = {re.sub(r"[\d.,+-]+(e[+-]?\d+)?", "", cell) for cell in others}
        series = (len(stems) == 1 and len(others) > 2) or _labels(table, others) is not None
        if not series and ("x" in roles or (len(header) <= 8 and not any(roles) and not _count_keys(table))):
            return header
    keys = _count_keys(table)
    if not keys:
        return None
    names = header or [f"column {i + 1}" for i in range(table.values.shape[1])]
    if options.axes is not None and len(options.axes) == keys:
        return [*options.axes, *(["u"] if header is None and len(names) == keys + 1 else names[keys:])]
    if header is None and options.x in names:
        return names
    raise InputError(
        f"the first {keys} columns look like coordinates, but their names do not tell which; "
        f"set {option('axes')} to their order, as in {','.join('txyz'[:keys])}"
    )


def _count_keys(table: TextTable) -> int:
    """Count the leading columns that run through every combination of their values, if two or more do."""
    rows, width = table.values.shape
    counts = [len(np.unique(column)) for column in table.values.T[: min(width - 1, 4)]]
    for keys in range(2, len(counts) + 1):
        complete = min(counts[:keys]) > 1 and np.prod(counts[:keys], dtype=float) == rows
        if complete and len(np.unique(table.values[:, :keys], axis=0)) == rows:
            return keys
    return 0


def _labels(table: TextTable, cells: list[str]) -> Variable | None:
    """Return the coordinates in a header of numbers, or of labels such as x=0.5."""
    matches = [_LABEL.fullmatch(cell) for cell in cells]
    numbers = [table.dialect.number(m[2] if m else cell) for m, cell in zip(matches, cells, strict=True)]
    if not cells or not all(isinstance(number, float) and np.isfinite(number) for number in numbers):
        return None
    return Variable.of(_ROW, np.array(numbers), (_ROW,), role_named(matches[0][1]) if matches[0] else None)


def _read_matrix(table: TextTable, header: list[str] | None, options: ReadOptions) -> Contents:
    values = table.values
    corner = table.words.get(0, {}).get(0, header[0] if header else "")
    down, across = [*map(role_named, re.split(r"[\\/|]", UNIT.sub("", corner))), None][:2]
    down, across = "t" if table.dated == 0 else down, "t" if table.dated == "row" else across
    if options.border == "auto":
        labels = values[0][np.isfinite(values[0])]
        blank = bool(np.isnan(values[0, 0])) and min(*values.shape, len(labels) + 1) > 1 and is_monotonic(labels)
        has_row = blank or table.dated == "row" or _is_border(values.T[1:] if len(values) > 1 else values.T)
        has_column = bool(down) or blank or _is_border(values[int(has_row) :])
    else:
        has_row, has_column = options.border in ("row", "both"), options.border in ("column", "both")
    top, left = int(has_row), int(has_column)
    bad = np.isnan(values)
    gaps, rows = bad[top:, left:], np.arange(top, len(values))
    gaps &= ~gaps.all(0) & ~gaps.all(1, keepdims=True)  # a whole row or column is a missing snapshot or a mask
    table.refuse(rows, range(left), bad[top:, :left])
    table.refuse_gaps(rows, range(left, values.shape[1]), gaps, options)
    table.refuse(np.arange(top), range(left, values.shape[1]), bad[:top, left:])
    if options.border == "auto":
        _require_no_lost_values(table, values[top:, left:], has_column, has_row or bool(header), options.axes or ())
    contents = Contents()
    if has_row:
        contents.add(Variable.of(_ROW, values[0, left:], (_ROW,), across))
    elif header and (labels := _labels(table, header[left:])):
        contents.add(replace(labels, role=labels.role or across))
    if has_column:
        contents.add(Variable.of(_COLUMN, values[top:, 0], (_COLUMN,), down))
    contents.add(Variable.of("u", values[top:, left:], (_COLUMN, _ROW)))
    return contents


def _require_no_lost_values(
    table: TextTable, u: np.ndarray, rows_labelled: bool, columns_labelled: bool, axes: tuple[str, ...]
) -> None:
    """Without coordinates, an empty row or column that is skipped would move or stretch the others.

    It is only a margin after the last time, or at an end of space if the field continues across without it.
    """

    def may_be_lost(values: np.ndarray, role: str, first: bool, last: bool) -> bool:
        if role == "t" or not (first or last):
            return first
        return len(values) < 2 or (end_gap(np.nan_to_num(values)) or 0) > 1.5

    down, across = axes if len(axes) == 2 else ("t", "x")
    rows, (top, bottom) = table.empty_rows, table.lines[[0, -1]]
    inner = [line for line in rows if top < line < bottom]
    place = None
    if not columns_labelled and may_be_lost(u.T, across, *table.empty_columns):
        place = f"the {'first' if table.empty_columns[0] else 'last'} cell of every line"
    if not rows_labelled and (inner or may_be_lost(u, down, top - 1 in rows, bottom + 1 in rows)):
        place = f"line {(inner or rows)[0]}"
    if place:
        border = "column" if rows_labelled else "row" if columns_labelled and not table.headers else "none"
        raise InputError(
            f"{place} is empty, and no coordinates tell whether values are missing there; fill it, with nan if "
            f"they are, or set {option('border')} to {border} if it is only a gap"
        )


def _is_border(values: np.ndarray) -> bool:
    """Tell whether the first column holds coordinates: it is in order, and out of line with the next ones."""
    if len(values) < 3 or values.shape[1] < 2 or not is_monotonic(values[:, 0]):
        return False
    if values.shape[1] == 2:
        return len(values) > 4 and not is_monotonic(values[:, 1])
    first, *others = np.linalg.norm(np.diff(values[:, :6]), axis=0)
    gaps = np.diff(values[:, 0].real)
    even = len(values) > 4 and np.ptp(gaps) <= 1e-4 * np.abs(gaps).mean()
    return bool(first > 4 * max(others) or (even and not is_monotonic(values[:, 1])))
