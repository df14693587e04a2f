"""An array of trajectories in a file, with its axes known and its values not yet read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..limits import check_size
from ..space.layout import Layout
from .axes import Axes, Clues, find_axes, spelled
from .contents import Contents, Variable
from .coordinates import Coordinate, as_coordinate, dimension_variable, find_coordinates
from .fields import find_derivatives, find_fields
from .formats.detect import read_contents
from .messages import FilePath, listing, sized
from .names import ROLES
from .options import ReadOptions, option

ALL = slice(None)


@dataclass(frozen=True)
class Source:
    path: FilePath
    contents: Contents
    options: ReadOptions
    fields: list[Variable]
    derivatives: list[Variable]
    axes: Axes
    coordinates: dict[str, Coordinate]

    def size(self, role: str) -> int:
        return self.fields[0].shape[self.axes[role]] if role in self.axes else 1

    def __len__(self) -> int:
        return self.size("trajectory")

    @property
    def space(self) -> str:
        return "xy" if "y" in self.axes else "x"

    @property
    def shape(self) -> tuple[int, ...]:
        """(trajectory, time, field, *space), as `read` gives it."""
        return (len(self), self.size("t"), len(self.fields) * self.size("field"), *map(self.size, self.space))

    @property
    def stated_names(self) -> list[str] | None:
        """The names that the file gives the entries of a field axis."""
        names = self.contents.texts.get("field_names", [])
        return names if len(self.fields) == 1 and len(set(names)) == len(names) == self.size("field") else None

    @property
    def names(self) -> list[str]:
        stems = [variable.leaf for variable in self.fields]
        if len(set(stems)) < len(stems):
            stems = [variable.name for variable in self.fields]
        count = self.size("field")
        return self.stated_names or [f"{stem}{i if count > 1 else ''}" for stem in stems for i in range(count)]

    def read(self, members: slice = ALL, times: slice = ALL, derivative: bool = False) -> np.ndarray:
        """(trajectory, time, field, *space), in the precision of the file."""
        counts = [len(range(size)[part]) for size, part in zip(self.shape, (members, times), strict=False)]
        check_size((*counts, *self.shape[2:]), "the field", "keep fewer snapshots or points")
        cuts = {self.axes.get("trajectory"): members, self.axes.get("t"): times}
        order = [self.axes[role] for role in ROLES if role in self.axes]
        blocks = []
        for variable in self.derivatives if derivative else self.fields:
            values = variable.read(tuple(cuts.get(axis, ALL) for axis in range(len(variable.shape))))
            values = np.moveaxis(values, order, range(len(order)))
            blocks.append(values.reshape(*counts, -1, *self.shape[3:]))
        u = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, 2)
        return u if u.dtype.kind == "c" else u.astype(float, copy=False)


def open_sources(path: FilePath, options: ReadOptions, layout: Layout | None = None) -> list[Source]:
    """The file's trajectories: one source, or one for each numbered group or cell."""
    contents = read_contents(path, options)
    sources = []
    for fields in find_fields(contents, options, layout):
        coordinates = find_coordinates(contents, fields[0], options)
        names = contents.texts.get("field_names", []) if layout is None else layout.names
        count = len(names) if len(fields) == 1 and len(names) in fields[0].shape else 0
        clues = Clues(contents, fields[0], coordinates, options, layout, count)
        axes = find_axes(clues)
        derivatives = find_derivatives(contents, fields, options)
        sources.append(Source(path, contents, options, fields, derivatives, axes, _on_axes(clues, axes)))
    return sources


def _on_axes(clues: Clues, axes: Axes) -> dict[str, Coordinate]:
    """The coordinates of each axis that has them, checked against its size."""
    field, options, placed = clues.field, clues.options, {}
    for role in "txy":
        coordinate = clues.coordinates.get(role)
        if role not in axes:
            continue
        size = field.shape[axes[role]]
        if not getattr(options, role):
            if own := dimension_variable(clues.contents, field, axes[role]):
                coordinate = as_coordinate(own, role)
            elif size == 1 and (single := [v for v in clues.contents.near(field, [role]) if v.size == 1]):
                coordinate = as_coordinate(single[0], role)
        if coordinate is not None and coordinate.variable.shape == field.shape[:2] and size == 1:
            coordinate = Coordinate(coordinate.variable, coordinate.values[:, None])  # one time per member
        if coordinate is not None and size in coordinate.sizes:
            placed[role] = coordinate
        elif coordinate is not None and (options.dt if role == "t" else options.length) is None:
            raise InputError(
                f"{coordinate.variable} does not fit the {size} entries along {role} of {field}; "
                f"set {option(role)} to another variable, or correct {option('axes')}"
            )
    return placed


def describe(sources: Sequence[Source]) -> list[str]:
    """The lines that say which arrays of one file were taken."""
    first = sources[0]
    names = listing(v.name if len(sources) == 1 else v.family for v in first.fields)
    line = f"field {names} ({sized(first.fields[0].shape)}) with axes {spelled(first.axes)}"
    if (count := sum(map(len, sources))) > 1:
        line += f", {count} {'trajectories' if 't' in first.axes else 'states'}"
    if first.derivatives:
        line += f"; time derivatives from {listing(variable.leaf for variable in first.derivatives)}"
    return [line, *first.contents.notes, *(f"not used: {text}" for text in first.contents.omissions())]
