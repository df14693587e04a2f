"""Sensors' readings from users' files: a table of time, position and value, or snapshots with gaps."""

import math
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..estimate.sensors import field_numbers
from ..space.clock import Clock
from ..space.layout import Layout
from ..space.stencil import coordinate_count
from .formats.detect import binary_reader, read_contents
from .formats.long_tables import FIELD_PREFIX
from .formats.text import TextTable, read_table
from .guessing.domain import match_domain
from .guessing.times import converted, find_times
from .messages import about, listing, naming
from .names import SPACE, role_named
from .origins import open_files
from .read_options import ReadOptions, option
from .source import Source, describe
from .values import is_really_complex

_VALUE = ("value", "values", "reading", "readings", "measurement", "observation", "obs")
_NOISE = ("noise", "sigma", "std", "stdev", "sd", "error", "uncertainty")
_SENSOR = ("sensor", "sensor_id", "id", "probe", "station")
_SPARSEST = 0.1  # A table becomes a matrix of times by sensors if it fills this much of one.


@dataclass(frozen=True)
class FileReadings:
    """The arguments of `Observations`, with the times in the model's unit, and notes that say what was taken."""

    values: np.ndarray
    t: np.ndarray
    at: np.ndarray | None
    noise: np.ndarray | None
    field: np.ndarray  # of indices, which broadcast against the values
    notes: list[str]


@dataclass(frozen=True)
class _Columns:
    """A table's columns by name. Text cells are NaN among the numbers."""

    numbers: dict[str, np.ndarray]
    clock: Clock | None
    table: TextTable | None = None

    def named(self, *names: str) -> str | None:
        return next((name for name in self.numbers if name.lower() in names), None)

    def checked(self, name: str, rows: np.ndarray | None = None) -> np.ndarray:
        """Return a column that has no text, and a finite number in each of the `rows` that are marked."""
        values = self.numbers[name]
        bad = np.isinf(values) | (False if rows is None else rows & np.isnan(values))
        if self.table is not None:
            self.table.refuse(np.arange(len(values)), [list(self.numbers).index(name)], bad[:, None])
        elif bad.any():
            raise InputError(f"{name} is NaN or infinite at entry {bad.argmax()}; correct it or leave it out")
        return values if values.imag.any() else values.real

    def labels(self, name: str) -> np.ndarray:
        words = {} if self.table is None else self.table.words.get(list(self.numbers).index(name), {})
        return np.array([words.get(row, f"{value.real:g}") for row, value in enumerate(self.numbers[name])])


def read_readings(path: str, layout: Layout, options: ReadOptions) -> FileReadings:
    """Read a file for a model with this layout, which is on the host."""
    options = options.model_copy(update={"gaps": "fill", "dudt": ()})  # The readers then let gaps pass, as NaN.
    with naming(path):
        if (columns := _columns(Path(path), layout, options)) is not None:
            return _from_table(path, columns, layout, options)
    sources = [source for found in open_files(path, options, layout) for source in found]
    with naming(path):
        if (count := sum(map(len, sources))) > 1 or "t" not in sources[0].axes:
            held = f"{count} trajectories or states" if count > 1 else "no times"
            raise InputError(f"this holds {held}; give the readings of one run, with their times")
        return _from_snapshots(path, sources[0], layout)


def _columns(path: Path, layout: Layout, options: ReadOptions) -> _Columns | None:
    """Return the columns of a file that has a row for each reading, or None for any other file."""
    if not path.is_file():
        return None
    if binary_reader(path) is not None:
        contents = read_contents(path, options)
        arrays = [variable for variable in contents.variables.values() if variable.extents]
        if len({variable.extents for variable in arrays}) != 1 or len(arrays[0].extents) != 1:
            return None
        clocks = [contents.clock(variable) for variable in arrays if _role(variable.leaf, options) == "t"]
        return _Columns({variable.leaf: variable.read().ravel() for variable in arrays}, next(iter(clocks), None))
    table, plain = read_table(path, options), ["t", *SPACE[: coordinate_count(layout.grid)], "value"]
    header = max(table.headers, key=lambda cells: sum(bool(_role(cell, options)) for cell in cells), default=None)
    if header is None and table.values.shape[1] == len(plain) and np.isfinite(table.values[0, 0]):
        header = plain
    if header is not None and isinstance(table.dated, int):
        header = [options.t or "t" if i == table.dated else name for i, name in enumerate(header)]
    if header is None or not {"t", "x"} <= {_role(name, options) for name in header}:
        return None
    if len(set(header)) < len(header):
        raise InputError("two columns have the same name; rename one")
    names = [name.removeprefix(FIELD_PREFIX) for name in header]
    return _Columns(dict(zip(names, table.values.T, strict=True)), table.clock, table)


def _role(name: str, options: ReadOptions) -> str | None:
    chosen = {"t": options.t, "x": options.x, "y": options.y, "z": options.z}
    role = next((role for role, given in chosen.items() if given == name), None)
    return role or (None if chosen.get(role_named(name) or "") else role_named(name))


def _from_table(path: str, columns: _Columns, layout: Layout, options: ReadOptions) -> FileReadings:
    if unused := {"dt", "window", "stride", "x_range", "y_range", "z_range"} & set(
        options.model_dump(exclude_none=True)
    ):
        raise InputError(f"{option(min(unused))} is for snapshots, and this is a table of readings; leave it out")
    roles = {_role(name, options): name for name in reversed(columns.numbers) if name not in layout.names}
    axes = SPACE[: coordinate_count(layout.grid)]
    if missing := [role for role in ("t", *axes) if role not in roles]:
        raise InputError(f"found no column {missing[0]} among {listing(columns.numbers)}; set {option(missing[0])}")
    if extra := [role for role in SPACE[len(axes) :] if role in roles and columns.named(*_VALUE, *layout.names)]:
        raise InputError(f"the model has no axis {extra[0]}; leave out the column {roles[extra[0]]}")
    if "trajectory" in roles and len(set(columns.labels(roles["trajectory"]))) > 1:
        raise InputError("this holds several trajectories; give the readings of one run")
    noise, sensor = columns.named(*_NOISE), columns.named(*_SENSOR)
    taken = [noise, sensor, *(roles.get(role) for role in ("t", "field", "trajectory", *axes))]
    names, values, field = _values(
        columns, [name for name in columns.numbers if name not in taken], roles, layout, options
    )
    is_read = ~np.isnan(values).all(1)
    t, notes = converted(columns.checked(roles["t"], np.ones_like(is_read)), columns.clock, layout.clock)
    at = np.stack([columns.checked(roles[role], is_read) for role in axes], 1)
    deviation = np.full(len(t), math.nan) if noise is None else columns.checked(noise)
    row, column = np.nonzero(~np.isnan(values))
    field = np.broadcast_to(field, values.shape)[row, column]
    who = at[row] if sensor is None else np.unique(columns.labels(sensor), return_inverse=True)[1][row, None]
    notes.insert(0, f"{len(row):,} readings of {listing(names)}, from the columns {listing(filter(None, taken))}")
    listed = FileReadings(
        values[row, column, None], t[row], at[row, None], deviation[row, None], field[:, None], about(path, notes)
    )
    return _by_sensor(listed, np.column_stack([who, field]), np.unique(t))


def _values(
    columns: _Columns, free: list[str], roles: dict[str | None, str], layout: Layout, options: ReadOptions
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the names of the columns that hold readings, their values (row, column), and those values' fields."""
    stems = list(dict.fromkeys(name.removesuffix("_real").removesuffix("_imag") for name in free))
    names = list(options.field or ()) or [name for name in stems if name in layout.names]
    names = names or [name for name in stems if name.lower() in _VALUE][:1] or stems
    if not names or not set(names) <= set(stems):
        raise InputError(f"found no column of values among {listing(columns.numbers)}; name it as {option('field')}")
    parts = [[name] if name in free else [f"{name}_real", f"{name}_imag"] for name in names]
    if absent := [name for part in parts for name in part if name not in free]:
        raise InputError(f"found no column {absent[0]}; give both parts of complex readings")
    values = np.stack(
        [sum(columns.checked(name) * unit for name, unit in zip(part, (1, 1j), strict=False)) for part in parts], 1
    )
    if "field" in roles and len(names) == 1:
        return names, values, field_numbers(layout, columns.labels(roles["field"]))[:, None]
    return names, values, field_numbers(layout, layout.names if len(names) == len(layout.names) == 1 else names)


def _by_sensor(listed: FileReadings, keys: np.ndarray, times: np.ndarray) -> FileReadings:
    """Give each sensor a column, so that its own noise can be estimated, unless most would be empty or overfull."""
    firsts, sensor = np.unique(keys, axis=0, return_index=True, return_inverse=True)[1:]
    place, shape = (np.searchsorted(times, listed.t), sensor.ravel()), (len(times), len(firsts))
    if len(keys) < _SPARSEST * math.prod(shape) or len(np.unique(np.ravel_multi_index(place, shape))) < len(keys):
        return listed

    def matrix(column: np.ndarray | None) -> np.ndarray:
        assert column is not None
        result = np.full((*shape, *column.shape[2:]), math.nan, column.dtype)
        result[place] = column[:, 0]
        return result

    assert listed.at is not None
    stays = np.array_equal(listed.at[firsts][place[1]], listed.at)
    at = listed.at[firsts, 0] if stays else matrix(listed.at)
    return FileReadings(matrix(listed.values), times, at, matrix(listed.noise), listed.field[firsts, 0], listed.notes)


def _from_snapshots(path: str, source: Source, layout: Layout) -> FileReadings:
    """Snapshots on the model's grid are whole ones. On any other, each point is a sensor at its coordinates."""
    times, names = find_times(source, layout.clock), source.names
    is_known = set(names) <= set(layout.names)
    field = field_numbers(layout, layout.names if len(names) == len(layout.names) and not is_known else names)
    u = source.read(range(1), times.picks[0])[0]
    u = u if layout.is_complex or is_really_complex(u, source.options, expected_real=True) else u.real
    notes = describe([source]) + times.notes
    try:
        domain = match_domain(source, np.nan_to_num(u[:8]), layout.grid, "the model")
    except InputError:
        if not set(source.space) <= set(source.coordinates):
            raise
        at = source.positions
        at = np.array(list(product(*(source.coordinates[role].values for role in source.space)))) if at is None else at
        notes.append(f"its {len(at):,} points are not the model's, and are taken as sensors at their coordinates")
        points = np.tile(at, (len(field), 1)), None, field.repeat(len(at))
        return FileReadings(u.reshape(len(u), -1), times.rows[0], *points, about(path, notes))
    return FileReadings(u[:, :, *domain.index], times.rows[0], None, None, field, about(path, notes + domain.notes))
