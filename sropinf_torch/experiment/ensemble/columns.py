"""Small tables of users' own: a list of times, or input signals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...io.formats.detect import binary_reader, read_contents
from ...io.formats.text import read_table
from ...io.guessing.times import converted
from ...io.messages import about, listing, naming
from ...io.names import role_named
from ...io.read_options import ReadOptions
from ...space.clock import Clock

Columns = dict[str, np.ndarray]
Say = Callable[[str], None]


@dataclass(frozen=True)
class _Vectors:
    columns: Columns
    ordered: bool  # whether they are the columns of one table
    clocks: dict[str, Clock | None]  # of those that hold dates or state a unit


def read_times(path: str, options: ReadOptions, clock: Clock | None = None, say: Say = print) -> np.ndarray:
    """The variable or column named t, or the only one, in the model's `clock`. `say` is told if the file's differs."""
    with naming(path):
        found = _read_vectors(path, options)
        if found.ordered and all(len(column) == 1 for column in found.columns.values()):  # written as one row
            own = next(iter(found.clocks.values()), None)
            found = _Vectors({"t": np.concatenate(list(found.columns.values()))}, True, {"t": own})
        t, notes = _take_times(found, len(found.columns) == 1, clock)
    for note in about(path, notes):
        say(note)
    return t


def read_signal(
    path: str, names: Sequence[str], options: ReadOptions, clock: Clock | None = None, say: Say = print
) -> tuple[np.ndarray, Columns]:
    """The sample times, as `read_times` gives them, and the inputs: those named, or else all of `names` in order."""
    with naming(path):
        found = _read_vectors(path, options)
        t, notes = _take_times(found, found.ordered, clock)
        columns = {name: column for name, column in found.columns.items() if len(column) == len(t)}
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
    for note in about(path, notes):
        say(note)
    return t, inputs


def _read_vectors(path: str, options: ReadOptions) -> _Vectors:
    file = Path(path)
    if binary_reader(file) is None:
        table = read_table(file, options)
        table.require_numbers(range(table.values.shape[1]))
        columns = _split(table.values, table.headers[0] if table.headers else ())
        if isinstance(table.dated, int):
            columns["t"] = columns.pop(list(columns)[table.dated])
        return _Vectors(columns, True, dict.fromkeys(columns, table.clock))
    contents = read_contents(file, options)
    variables = list(contents.variables.values())
    if len(variables) == 1 and len(variables[0].extents) == 2:
        return _Vectors(_split(variables[0].read_real().squeeze(), ()), True, {})
    vectors = {variable.leaf: variable for variable in variables if len(variable.extents) == 1}
    columns = {name: variable.read_real().ravel() for name, variable in vectors.items()}
    return _Vectors(columns, False, {name: contents.clock(variable) for name, variable in vectors.items()})


def _split(matrix: np.ndarray, header: Sequence[str]) -> Columns:
    if np.iscomplexobj(matrix):
        raise InputError("the table holds complex numbers; give real ones")
    if len(set(header)) < len(header):
        raise InputError("two columns have the same name; rename one")
    return dict(zip(header or [f"column {i + 1}" for i in range(matrix.shape[1])], matrix.T, strict=True))


def _take_times(found: _Vectors, or_first: bool, clock: Clock | None) -> tuple[np.ndarray, list[str]]:
    """Remove the times from the columns, and return them in `clock` with the notes on that."""
    columns = found.columns
    named = ["t"] if "t" in columns else [name for name in columns if role_named(name) == "t"]
    if not named and not or_first:
        raise InputError(f"found no times among {listing(columns) or 'its arrays'}; name them t")
    t = columns.pop(name := (named or list(columns))[0])
    if len(t) < 2 or not (np.isfinite(t).all() and (np.diff(t) > 0).all()):
        raise InputError("the times must be two or more, finite and increasing; sort them and remove repeats")
    return converted(np.ascontiguousarray(t), found.clocks.get(name), clock)
