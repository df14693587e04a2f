"""A labelled array where a field is expected, whose dimensions and coordinates are read as those of a file are."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, warn
from ..space.grid import Grid
from .contents import Variable
from .formats.xarray_objects import read_labelled
from .guessing.axes import AxisEvidence, named_axes
from .guessing.coordinates import Coordinate, dimension_variable, find_coordinates, only_numbers, role_of_dimension
from .guessing.domain import Domain, find_domain, match_domain
from .messages import listing, naming
from .names import SPACE
from .read_options import ReadOptions
from .source import Source

_SAMPLE_FIELDS = 32  # by which the ends of an axis are judged


class LabelledField(NamedTuple):
    values: np.ndarray  # ([trajectory,] [time,] [field,] *space)
    grid: Grid | None  # the one that the values are on, if that is known
    names: list[str]  # of the fields, if the array has them
    times: np.ndarray | None  # the coordinates of its time axis, or its numbers
    starts_with_time: bool


def read_field(
    data: Any, what: str, grid: Grid | int | None, names: Sequence[str] = (), **options: Any
) -> LabelledField:
    """Order the axes, fields and points of a DataArray or a Dataset as this package has them.

    Args:
        what: its name in messages.
        grid: the one that it must be on; or just the number of space axes, and then its coordinates are not looked
            at; or None for its own grid, as the `options` of `load_snapshots` have it.
        names: the order of the fields.
    """
    with naming(what):
        array = _one_array(data, names)
        contents, settings = read_labelled(array.rename("its field")), ReadOptions(**options)
        if (field := contents.variables.get("its field")) is None:
            raise InputError("it holds no numbers; pass the field itself")
        evidence = AxisEvidence(contents, field, find_coordinates(contents, field, settings), settings, None, 0)
        count = len(grid.shape) if isinstance(grid, Grid) else grid or np.size(options.get("length", ()))
        roles, space = _roles(evidence, count)
        flat = [axis for axis, role in roles.items() if role in SPACE]  # such as a single level
        time = next((axis for axis, role in roles.items() if role == "t"), len(field.shape))
        ranks = {"trajectory": 0, "t": 2, "field": 4}
        leading = sorted(roles.keys() - {*flat}, key=lambda a: (ranks.get(roles[a] or "", 1 if a < time else 3), a))
        values = field.read().transpose(*flat, *leading, *space)[(0,) * len(flat)]
        own = contents.field_names if "field" in roles.values() else []
        if own and sorted(own) == sorted(names):
            values, own = values.take([own.index(name) for name in names], len(leading) - 1), list(names)
        elif any(name in names and list(names).index(name) != i for i, name in enumerate(own)):
            raise InputError(f"its fields are {listing(own)}, but {listing(names)} are expected; rename them")
        domain = None if isinstance(grid, int) else _domain(evidence, space, values, grid, what)
    values = values if domain is None else values[..., *domain.index]
    times = array[array.dims[time]].values if time in roles else None
    return LabelledField(values, domain.grid if domain else None, own, times, leading[:1] == [time])


def _one_array(data: Any, names: Sequence[str]) -> Any:
    if not hasattr(data, "data_vars"):
        return data
    chosen = list(names) if names and set(names) <= set(data.data_vars) else list(data.data_vars)
    if names and len(chosen) != len(names):
        raise InputError(f"it has the variables {listing(map(str, chosen))}; pass those that hold {listing(names)}")
    return data[chosen[0]] if len(chosen) == 1 else data[chosen].to_dataarray("field")


def _roles(evidence: AxisEvidence, count: int) -> tuple[dict[int, str | None], list[int]]:
    """Return the role, if it is known, of each axis that is not space, and then the space axes in their order."""
    contents, field, named = evidence.contents, evidence.field, named_axes(evidence)
    space = [named[role] for role in SPACE if role in named]
    if 0 < count < len(space):
        raise InputError(f"it has the space axes {listing(field.dims[a] for a in space)}, but {count} are expected")
    placed = {axis: role for role, axis in named.items()}
    others = (axis for axis in range(len(field.shape)) if axis not in space)
    roles = {axis: placed.get(axis) or role_of_dimension(contents, field, axis) for axis in others}
    unknown = [axis for axis, role in roles.items() if role is None and field.shape[axis] > 1]
    # What the labels leave open is read by position, with space last.
    unknown.sort(key=lambda axis: _coordinate(evidence, axis) is not None)
    added = unknown[max(len(unknown) - ((count or len(space) or 1) - len(space)), 0) :]
    if all(_coordinate(evidence, axis) for axis in added):
        space += sorted(added, key=field.dims.__getitem__)
    else:
        space = sorted(space + added)
    if len(space) < count:
        raise InputError(f"its dimensions, {listing(field.dims)}, do not include {count} space axes; rename them")
    return {axis: role for axis, role in roles.items() if axis not in added}, space


def _coordinate(evidence: AxisEvidence, axis: int) -> Coordinate | None:
    """Return an axis's coordinates, unless they only number its points."""
    dims = evidence.field.dims[axis : axis + 1]
    found = next((c for c in evidence.coordinates.values() if c.variable.dims == dims), None)
    own: Variable | None = dimension_variable(evidence.contents, evidence.field, axis)
    found = found or (Coordinate(own, own.read_real()) if own else None)
    return None if found is None or (found.positions is None and only_numbers(found.variable)) else found


def _domain(
    evidence: AxisEvidence, space: list[int], values: np.ndarray, grid: Grid | None, what: str
) -> Domain | None:
    axes = dict(zip(SPACE, space, strict=False))
    found = {role: coordinate for role, axis in axes.items() if (coordinate := _coordinate(evidence, axis))}
    source = Source(what, evidence.contents, evidence.options, [evidence.field], [], axes, found)
    fields = values.reshape(-1, 1, *values.shape[values.ndim - len(space) :])
    sample = np.nan_to_num(fields[:: len(fields) // _SAMPLE_FIELDS + 1] * 1.0)
    if grid is None:
        return find_domain(source, sample, None) if space and len(found) == len(space) else None
    try:
        domain = match_domain(source, sample, grid.to("cpu"), "the grid")
    except InputError as error:
        raise InputError(f"{error}. To take it point by point whatever its labels, pass its .values") from None
    for role, part, x in zip(axes, domain.index, grid.x, strict=True):
        start = float(found[role].values[part][0]) if role in found else float(x[0])
        if abs(start - float(x[0])) > 1e-3 * abs(float(x[1] - x[0])):
            warn(
                "other_coordinates",
                f"{what} starts at {role} = {start:g}, and the grid at {float(x[0]):g}; it is taken point by point, "
                "and so moved. Give it the grid's coordinates, or pass its .values, to silence this.",
            )
    return domain
