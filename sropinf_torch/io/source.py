"""An array of trajectories in a file, with its axes known and its values not yet read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from ..errors import InputError
from ..limits import check_size
from ..space.layout import Layout
from .contents import Contents, Variable
from .guessing.axes import Axes, AxisEvidence, find_axes, spelled
from .guessing.coordinates import Coordinate, as_coordinate, dimension_variable, find_coordinates, only_numbers
from .guessing.fields import find_derivatives, find_fields
from .guessing.flattened import unflattened
from .guessing.stacked import split, stacked_names
from .lacks import MissingOption
from .messages import FilePath, listing, sized
from .names import ROLES, SPACE, role_named
from .read_options import ReadOptions, option
from .strides import Index, as_ranges, as_slice, copy_into

ALL = slice(None)
TAKE_LESS = f"take a part with {option('window')}, {option('stride')} or {option('x_range')}"


@dataclass(frozen=True)
class Source:
    path: FilePath
    contents: Contents
    options: ReadOptions
    fields: list[Variable]
    derivatives: list[Variable]
    axes: Axes
    coordinates: dict[str, Coordinate]  # in space, those of the points that are taken
    cuts: dict[str, range] = field(default_factory=dict)  # the points of a space axis that is cut or flipped
    field_order: list[int] | None = None  # the order in which the fields are read, if it is not the file's

    def stored_size(self, role: str) -> int:
        return self.fields[0].shape[self.axes[role]] if role in self.axes else 1

    def points(self, role: str) -> range:
        """Return the entries along an axis that are taken, by their numbers in the file."""
        return self.cuts.get(role, range(self.stored_size(role)))

    def size(self, role: str) -> int:
        return len(self.points(role))

    def made_up_points(self, role: str) -> np.ndarray:
        """Make up coordinates for an axis that has none: even over a given period, or else 0, 1, 2."""
        period = self.options.along("length", role)
        return np.array(self.points(role)) * (period / self.stored_size(role) if period else 1.0)

    def part(self, index: Index) -> "Source":
        """Keep only a part of each space axis, or flip it."""
        return replace(self, cuts={role: self.points(role)[i] for role, i in zip(self.space, index, strict=True)})

    def thinning(self, most: int) -> Index:
        """Return the index for `part` that leaves about this many values in a snapshot, or fewer."""
        step = math.ceil((self.snapshot_values / max(most, 1)) ** (1 / len(self.space)))
        return (slice(None, None, step),) * len(self.space)

    def __len__(self) -> int:
        return self.size("trajectory")

    @property
    def space(self) -> str:
        return "xyz"[: max(len(self.axes.keys() & SPACE), 1)]

    @property
    def shape(self) -> tuple[int, ...]:
        """(trajectory, time, field, *space), as `read` gives it."""
        return (len(self), self.size("t"), len(self.fields) * self.size("field"), *map(self.size, self.space))

    @property
    def names(self) -> list[str]:
        stems = [variable.leaf for variable in self.fields]
        if len(set(stems)) < len(stems):
            stems = [variable.name for variable in self.fields]
        count = self.size("field")
        names = self.contents.field_names
        if len(stems) > 1 or not len(set(names)) == len(names) == count:
            names = [f"{stem}{i if count > 1 else ''}" for stem in stems for i in range(count)]
        return [names[i] for i in self.field_order] if self.field_order else names

    @property
    def positions(self) -> np.ndarray | None:
        """The coordinates (point, axis) of points that form no grid."""
        return self.coordinates["x"].positions if "x" in self.coordinates else None

    @property
    def snapshot_values(self) -> int:
        return math.prod(self.shape[2:])

    def grain(self, role: str) -> int:
        """Count the entries along an axis that are read whenever one of them is."""
        grains = (variable.grain or variable.shape for variable in self.fields)
        return max(grain[self.axes[role]] for grain in grains) if role in self.axes else 1

    def read(self, rows: range, times: range | np.ndarray, rates: bool = False, compact: bool = False) -> np.ndarray:
        """Read the fields or their derivatives as (trajectory, time, field, *space), with at most one copy.

        Real values are float64. With `compact`, single precision stays as it is.
        """
        shape = (len(rows), len(times), *self.shape[2:])
        check_size(shape, "the field", TAKE_LESS)
        u, start, each = None, 0, self.size("field")
        for part in as_ranges(times):
            for number, variable in enumerate(self.derivatives if rates else self.fields):
                values = self._view(variable, rows, part)
                dtype = np.result_type(values.dtype, np.float32 if compact or values.dtype.kind == "c" else float)
                if (values.shape, values.dtype) == (shape, dtype) and values.flags.carray:
                    u = values
                else:
                    u = np.empty(shape, dtype) if u is None else u.astype(np.result_type(u.dtype, dtype), copy=False)
                    copy_into(u[:, start : start + len(part), number * each : (number + 1) * each], values)
            start += len(part)
        assert u is not None
        return u[:, :, self.field_order] if self.field_order else u

    def _view(self, variable: Variable, rows: range, times: range) -> np.ndarray:
        parts = {"trajectory": rows, "t": times, **self.cuts}
        cuts = {self.axes[role]: part for role, part in parts.items() if role in self.axes}
        flipped = tuple(axis for axis, part in cuts.items() if part.step < 0)  # HDF5 reads only forwards
        index = {axis: as_slice(part[::-1] if axis in flipped else part) for axis, part in cuts.items()}
        values = np.flip(variable.read(tuple(index.get(axis, ALL) for axis in range(len(variable.shape)))), flipped)
        order = [self.axes[role] for role in ROLES if role in self.axes]
        values = np.moveaxis(values, order, range(len(order)))
        return values.reshape(len(rows), len(times), self.size("field"), *self.shape[3:])


def sources_in(path: FilePath, contents: Contents, options: ReadOptions, layout: Layout | None = None) -> list[Source]:
    sources = []
    for fields in find_fields(contents, options, layout):
        is_stacked = len(stacked_names(fields[0], options)) > 1
        source = (_unstacked if is_stacked else _source_of)(path, contents, fields, options, layout)
        _require_one_per_axis(source)
        sources.append(reduce(_in_part, SPACE, source))
    return sources


def _source_of(
    path: FilePath, contents: Contents, fields: list[Variable], options: ReadOptions, layout: Layout | None
) -> Source:
    coordinates = find_coordinates(contents, fields[0], options)
    names = contents.field_names if layout is None else layout.names
    count = len(names) if len(fields) == 1 and len(names) in fields[0].shape else 0
    evidence = AxisEvidence(contents, fields[0], coordinates, options, layout, count)
    axes = find_axes(evidence)
    derivatives = _shaped_derivatives(contents, fields, options, axes)
    return Source(path, contents, options, fields, derivatives, axes, _on_axes(evidence, axes))


def _unstacked(
    path: FilePath, contents: Contents, fields: list[Variable], options: ReadOptions, layout: Layout | None
) -> Source:
    """Split the one array along x. Its coordinates may be those of one field, or run along the whole stack."""
    if len(fields) > 1:
        raise InputError(
            f"{option('stacked')} splits one array, but there are {len(fields)} fields; name only that one"
        )
    (whole,), names, errors = fields, stacked_names(fields[0], options), []
    for axis in (axis for axis, size in enumerate(whole.shape) if size > 1 and size % len(names) == 0):
        size, own = whole.shape[axis], replace(contents)
        found = find_coordinates(contents, whole, options).get("x")
        long = [found.variable] if found else [dimension_variable(contents, whole, axis)]
        own.variables = contents.variables | {
            v.name: split(v, v.shape.index(size), [v.leaf] * len(names))[0] for v in long if v and size in v.shape
        }
        try:
            source = _source_of(path, own, split(whole, axis, names), options.model_copy(update={"dudt": ()}), layout)
        except InputError as error:
            errors.append(error)
            continue
        if source.axes.get("x") == axis:
            rates = _shaped_derivatives(contents, fields, options, source.axes)
            return replace(source, options=options, derivatives=[v for rate in rates for v in split(rate, axis, names)])
    if errors and options.axes is None and (lacks := [error for error in errors if isinstance(error, MissingOption)]):
        raise lacks[0]
    raise InputError(
        f"no space axis of {whole} divides into {len(names)} fields that fit the coordinates; "
        f"correct {option('stacked')} or {option('axes')}"
    )


def _require_one_per_axis(source: Source) -> None:
    """Refuse options with the wrong number of entries. One `endpoint`, or a null `length`, stands for all axes."""
    count, length, endpoint = len(source.space), source.options.length, source.options.endpoint
    if length not in (None, (None,)) and np.size(np.array(length)) != count:
        wanted = ("one number, or null", "a pair, as in 2pi,2pi or 2pi,null", "three, as in 2pi,null,pi")[count - 1]
        raise InputError(f"the field has {count} space axes, so {option('length')} must be {wanted}")
    if isinstance(endpoint, tuple) and len(endpoint) != count:
        raise InputError(
            f"the field has {count} space axes, so {option('endpoint')} must be one value, or one per axis"
        )


def _shaped_derivatives(contents: Contents, fields: list[Variable], options: ReadOptions, axes: Axes) -> list[Variable]:
    shaped = []
    for stored in find_derivatives(contents, fields, options):
        if (derivative := unflattened(stored, fields[0], axes)) is None:
            cause = f"has another shape than {fields[0]}, and the data does not tell the order of its values"
            if options.dudt:
                raise InputError(f"{stored} {cause}; reshape it, or set {option('dudt')} to false")
            contents.skipped[stored.name] = cause
            return []
        if derivative is not stored:
            contents.notes.append(f"{stored} is reshaped, in the one order that agrees with the field")
        shaped.append(derivative)
    return shaped


def _in_part(source: Source, role: str) -> Source:
    """Keep only the points that the option for this axis's range asks for."""
    key, coordinate = f"{role}_range", source.coordinates.get(role)
    if (ends := getattr(source.options, key)) is None:
        return source
    if role not in source.axes:
        raise InputError(f"{source.fields[0]} has only the space axes {listing(source.space)}; leave out {option(key)}")
    if source.positions is not None:
        raise InputError(f"the points form no grid, so no part of an axis can be taken; leave out {option(key)}")
    x = source.made_up_points(role) if coordinate is None else coordinate.values
    low, high = sorted((-np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]))
    slack = 1e-3 * np.ptp(x) / len(x)
    inside = np.flatnonzero((x >= low - slack) & (x <= high + slack))
    if len(inside) < 2:
        raise InputError(
            f"fewer than two points lie from {low:g} to {high:g}, since {role} runs from {x[0]:g} to {x[-1]:g}; "
            f"correct {option(key)}"
        )
    if len(inside) == len(x):
        return source
    part = range(inside[0], inside[-1] + 1)
    cut = {} if coordinate is None else {role: replace(coordinate, values=x[part])}
    return replace(source, coordinates=source.coordinates | cut, cuts=source.cuts | {role: part})


def _on_axes(evidence: AxisEvidence, axes: Axes) -> dict[str, Coordinate]:
    """Return the coordinates of each axis that has them, checked against its size."""
    field, options, placed = evidence.field, evidence.options, {}
    for role in "txyz":
        coordinate = evidence.coordinates.get(role)
        if role not in axes:
            continue
        size = field.shape[axes[role]]
        if not getattr(options, role) and (coordinate is None or coordinate.positions is None):
            if own := dimension_variable(evidence.contents, field, axes[role]):
                # Coordinates beside a dimension that only numbers the steps or points are the better choice.
                is_beside = coordinate is not None and coordinate.variable.dims == own.dims
                if not is_beside or own.role or (role_named(own.leaf) if role == "t" else not only_numbers(own)):
                    coordinate = as_coordinate(own, role)
            elif size == 1 and (single := [v for v in evidence.contents.near(field, [role]) if v.size == 1]):
                coordinate = as_coordinate(single[0], role)
        if coordinate is not None and coordinate.variable.shape == field.shape[:2] and size == 1:
            coordinate = Coordinate(coordinate.variable, coordinate.values[:, None])  # one time per member
        if coordinate is not None and size in coordinate.sizes:
            placed[role] = coordinate
        elif coordinate is not None and (options.dt if role == "t" else options.length) is None:
            raise InputError(
                f"{coordinate.variable} does not fit the {size} entries along {role} of {field}; "
                f"correct {option('axes')}{evidence.contents.offer(role, size)}"
            )
    return placed


def describe(sources: Sequence[Source]) -> list[str]:
    """Return the lines that say which arrays of one file were taken."""
    first = sources[0]
    names = listing(v.name if len(sources) == 1 else v.family for v in first.fields)
    line = f"field {names} ({sized(first.fields[0].shape)}) with axes {spelled(first.axes)}"
    if (count := sum(map(len, sources))) > 1:
        line += f", {count} {'trajectories' if 't' in first.axes else 'states'}"
    if first.derivatives:
        line += f"; time derivatives from {listing(variable.leaf for variable in first.derivatives)}"
    return [line, *dict.fromkeys(first.contents.notes), *(f"not used: {text}" for text in first.contents.omissions())]
