"""Tables with one row per point, such as t,x,u, turned into arrays."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..contents import Contents, Variable
from ..guessing.rounding import is_monotonic
from ..names import SPACE
from ..read_options import ReadOptions, option
from ..strides import Index
from .joining import join_complex
from .meshes import forms_grid
from .text import TextTable

# A forecast's columns carry these prefixes, so that no field's name can clash or pass for a formula.
FIELD_PREFIX, PARAMETER_PREFIX = "field:", "parameter:"
_SPARSEST = 0.25  # of a grid's points: rows that list fewer are scattered readings, and no grid with gaps


def read_long(table: TextTable, names: list[str], roles: list[str | None], options: ReadOptions) -> Contents:
    """Each trajectory becomes a numbered group, since they may differ in their times."""
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(f"two columns are named {repeated[0]!r}; rename one")
    positions = {role: column for column, role in enumerate(roles) if role in SPACE}
    if (numbers := _point_numbers(table, names, roles, [*positions.values()])) is None:
        positions = {}
    else:  # the points' numbers take the place of their coordinates
        table = replace(table, values=np.column_stack([table.values, numbers]))
        names = [*("" if name == "point" or roles[i] in SPACE else name for i, name in enumerate(names)), "point"]
        roles = [*(None if role in SPACE else role for role in roles), "x"]
    keys = _key_columns(table, names, roles)
    runs = _runs(table, keys.pop("trajectory", None))
    table.require_numbers(list(keys.values()))
    contents = Contents()
    for number, rows in enumerate(runs):
        group = f"{number}/" if len(runs) > 1 else ""
        rows, coordinates = _arrange(table, rows, keys, names, options)
        dims = tuple(names[column] for column in keys.values())
        for role, dim, values in zip(keys, dims, coordinates, strict=True):
            if role == "x" and positions:
                first = rows.reshape(-1, len(values))[0]
                for axis, column in positions.items():
                    contents.add(Variable.of(group + str(axis), table.values[first, column].real, (dim,), axis))
            else:
                contents.add(Variable.of(group + dim, values, (dim,), role))
        for column, name in enumerate(names):
            if name and column not in keys.values() and roles[column] != "trajectory":
                contents.add(_column(table, column, group + name, rows, dims, "t" in keys, options))
    return _gather_forecast(join_complex(contents))


def _point_numbers(table: TextTable, names: list[str], roles: list[str | None], space: list[int]) -> np.ndarray | None:
    """Number the point of each row, if every snapshot has the same points and they form no grid."""
    if len(space) < 2 or None not in roles or not np.isfinite(positions := table.values[:, space].real).all():
        return None
    if "point" in names:
        return table.values[:, names.index("point")]
    points, firsts, numbers = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    counts, order = np.bincount(numbers.ravel()), np.argsort(firsts)
    is_fixed = counts.min() == counts.max() > ("t" in roles)
    # Along an x that is in order, a column named y is a variable.
    if not is_fixed or forms_grid(points) or is_monotonic(points[order, 0]):
        return None
    return np.argsort(order)[numbers.ravel()]


def _key_columns(table: TextTable, names: list[str], roles: list[str | None]) -> dict[str, int]:
    keys = {}
    for role in ("trajectory", "t", "x", "y", "z"):
        columns = [column for column, found in enumerate(roles) if found == role]
        if len(columns) > 1:  # t beside T, the temperature
            columns = [column for column in columns if names[column] == role] or columns
        if len(columns) > 1:
            remedy = f"set {option(role)}" if role != "trajectory" else "rename one"
            raise InputError(f"both {names[columns[0]]} and {names[columns[1]]} could be {role}; {remedy}")
        # A column named y that holds no grid is the field.
        if columns and (role not in "yz" or "x" not in keys or _is_grid(table, columns[0], roles)):
            keys[role] = columns[0]
    return keys


def _is_grid(table: TextTable, column: int, roles: list[str | None]) -> bool:
    return None in roles and 2 * len(np.unique(table.values[:, column])) <= len(table.values)


def _runs(table: TextTable, column: int | None) -> list[np.ndarray]:
    """Return the rows of each trajectory, in the order in which their labels first appear."""
    if column is None:
        return [np.arange(len(table.values))]
    words, runs = table.words.get(column, {}), dict[str, list[int]]()
    for row, label in enumerate(table.values[:, column].tolist()):
        runs.setdefault(words.get(row, str(label)), []).append(row)
    return [np.array(rows) for rows in runs.values()]


def _arrange(
    table: TextTable, rows: np.ndarray, keys: dict[str, int], names: list[str], options: ReadOptions
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the row for each point of the grid, or -1 where a gap has none, and the coordinates of that grid."""
    if not keys:
        return rows, []
    found = [np.unique(table.values[rows, column].real, return_inverse=True) for column in keys.values()]
    coordinates, shape = [values for values, _ in found], [len(values) for values, _ in found]
    places = np.ravel_multi_index([inverse for _, inverse in found], shape)
    order = np.argsort(places, kind="stable")
    rows, places = rows[order], places[order]

    def point(place: int) -> str:
        parts = zip(keys.values(), coordinates, np.unravel_index(place, shape), strict=True)
        return ", ".join(f"{names[column]} = {values[i]:g}" for column, values, i in parts)

    if len(twice := np.flatnonzero(np.diff(places) == 0)):
        first, second = table.lines[rows[twice[0] : twice[0] + 2]]
        raise InputError(
            f"lines {first} and {second} both have {point(places[twice[0]])}; remove one, or name the "
            f"column that tells them apart trajectory, t, y or z"
        )
    share = len(places) / math.prod(shape)
    if share < 1 and (options.gaps != "fill" or share < _SPARSEST):
        gap = int((places == np.arange(len(places))).sum())
        remedy = f", unless {option('gaps')} is fill" * (share >= _SPARSEST)
        raise InputError(f"no line has {point(gap)}; every snapshot needs the same points{remedy}")
    grid = np.full(shape, -1)
    grid.flat[places] = rows
    return grid, coordinates


def _column(
    table: TextTable, column: int, name: str, rows: np.ndarray, dims: tuple[str, ...], timed: bool, options: ReadOptions
) -> Variable:
    values = table.values[rows, column]
    values = np.where(rows < 0, np.nan, values if values.imag.any() else values.real)
    if not name.split("/")[-1].startswith(FIELD_PREFIX):
        # Parameters, inputs and weights repeat along the axes that they do not depend on.
        repeating = tuple(axis for axis in range(values.ndim) if _is_constant(values, rows, axis))
        if values.ndim - len(repeating) < 2:
            for axis in repeating:
                values, rows = _first_listed(values, rows, axis), _first_listed(rows, rows, axis)

    def fetch(index: Index) -> np.ndarray:
        # Only a column that is used must be numbers. A whole snapshot may be missing, or a point at all times.
        gaps = np.isnan(values)
        if timed:
            gaps &= ~gaps.all(0) & ~gaps.all(tuple(range(1, gaps.ndim)), keepdims=True)
        table.refuse_gaps(rows[rows >= 0], [column], timed & gaps[rows >= 0, None], options)
        return values[index]

    return Variable(name, values.shape, fetch, dims)


def _first_listed(values: np.ndarray, rows: np.ndarray, axis: int) -> np.ndarray:
    """Return the first values along an axis that have a row in the table."""
    return np.take_along_axis(values, (rows >= 0).argmax(axis, keepdims=True), axis)


def _is_constant(values: np.ndarray, rows: np.ndarray, axis: int) -> bool:
    first = np.broadcast_to(_first_listed(values, rows, axis), values.shape)
    return np.array_equal(values[rows >= 0], first[rows >= 0], equal_nan=True)


def _gather_forecast(contents: Contents) -> Contents:
    """Stack a forecast's prefixed columns into `u` and `parameters`, as the other formats hold them."""
    for prefix, name in ((FIELD_PREFIX, "u"), (PARAMETER_PREFIX, "parameters")):
        groups: dict[str, dict[str, Variable]] = {}
        for variable in list(contents.variables.values()):
            group, found, label = variable.name.partition(prefix)
            if found:
                groups.setdefault(group, {})[label] = contents.variables.pop(variable.name)
        for group, columns in groups.items():
            contents.add(_side_by_side(group + name, list(columns.values())))
            if prefix == FIELD_PREFIX:
                contents.texts["field_names"] = list(columns)
                contents.texts["axes"] = list(contents.variables[group + name].dims)
    return contents


def _side_by_side(name: str, columns: list[Variable]) -> Variable:
    def fetch(index: Index) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*(column.read() for column in columns)), -1)[index]

    shape = np.broadcast_shapes(*(column.shape for column in columns))
    return Variable(name, (*shape, len(columns)), fetch, (*columns[0].dims, "field"))
