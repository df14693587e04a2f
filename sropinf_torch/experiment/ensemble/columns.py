"""Small tables of users' own: a list of times, or input signals."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...io.formats.detect import _REFUSALS, _binary_reader, _first_bytes, read_contents
from ...io.formats.text import read_table
from ...io.messages import listing, naming
from ...io.names import role_named
from ...io.options import ReadOptions

Columns = dict[str, np.ndarray]


def read_times(path: str, options: ReadOptions) -> np.ndarray:
    """The variable or column named t, or the only one."""
    with naming(path):
        columns, ordered = _read_columns(path, options)
        if ordered and all(len(column) == 1 for column in columns.values()):  # written as one row
            columns = {"t": np.concatenate(list(columns.values()))}
        return _take_times(columns, len(columns) == 1)


def read_signal(path: str, names: Sequence[str], options: ReadOptions) -> tuple[np.ndarray, Columns]:
    """The sample times, and the inputs: those that the table names, or else all of `names` in order."""
    with naming(path):
        columns, ordered = _read_columns(path, options)
        t = _take_times(columns, ordered)
        columns = {name: column for name, column in columns.items() if len(column) == len(t)}
        inputs = {name: columns[name] for name in names if name in columns}
        if not inputs and len(columns) == len(names):
            inputs = dict(zip(names, columns.values(), strict=True))
        if not inputs:
            raise InputError(
                f"found {listing(columns) or 'nothing'} beside the times; name each input's column after "
                f"one of the model's parameters, {listing(names)}"
            )
        for name, values in inputs.items():
            if not np.isfinite(values).all():
                raise InputError(f"{name} is NaN or infinite at t = {t[~np.isfinite(values)][0]:g}; fill it")
        return t, inputs


def _read_columns(path: str, options: ReadOptions) -> tuple[Columns, bool]:
    """The file's vectors by name, and whether they are the columns of one table and so have an order."""
    file = Path(path)
    head = _first_bytes(file)
    if not head.startswith(tuple(_REFUSALS)) and _binary_reader(file, head) is None:
        table = read_table(file, options)
        table.require_numbers(range(table.values.shape[1]))
        return _split(table.values, table.headers[0] if table.headers else ()), True
    variables = list(read_contents(file, options).variables.values())
    if len(variables) == 1 and len(variables[0].extents) == 2:
        return _split(variables[0].read_real().squeeze(), ()), True
    vectors = [variable for variable in variables if len(variable.extents) == 1]
    return {variable.leaf: variable.read_real().ravel() for variable in vectors}, False


def _split(matrix: np.ndarray, header: Sequence[str]) -> Columns:
    if np.iscomplexobj(matrix):
        raise InputError("the table holds complex numbers; give real ones")
    if len(set(header)) < len(header):
        raise InputError("two columns have the same name; rename one")
    return dict(zip(header or [f"column {i + 1}" for i in range(matrix.shape[1])], matrix.T, strict=True))


def _take_times(columns: Columns, or_first: bool) -> np.ndarray:
    """Remove the times from `columns`, and return them."""
    named = ["t"] if "t" in columns else [name for name in columns if role_named(name) == "t"]
    if not named and not or_first:
        raise InputError(f"found no times among {listing(columns) or 'its arrays'}; name them t")
    t = columns.pop((named or list(columns))[0])
    if len(t) < 2 or not (np.isfinite(t).all() and (np.diff(t) > 0).all()):
        raise InputError("the times must be two or more, finite and increasing; sort them and remove repeats")
    return np.ascontiguousarray(t)
