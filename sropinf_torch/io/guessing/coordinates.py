"""Finding the variables that hold a field's times and points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ..contents import Contents, Variable
from ..names import AXIS_NAMES, POINT_DIMS, SPACE, dimension_role, role_named
from ..read_options import ReadOptions, option
from .rounding import is_monotonic

_READ_WHOLE = 2**22


@dataclass(frozen=True)
class Coordinate:
    variable: Variable
    values: np.ndarray  # a vector, or (trajectory, time) in either order
    mesh_axis: int | None = None  # in a meshgrid, the axis along which it varies, not counting singletons
    positions: np.ndarray | None = None  # (point, axis) for a list of points, whose `values` only number them

    @property
    def sizes(self) -> set[int]:
        return set(self.values.shape)


def find_coordinates(contents: Contents, field: Variable, options: ReadOptions) -> dict[str, Coordinate]:
    """Find the coordinates that options or names point to, whether or not they fit the field."""
    found = {}
    points = _list_of_points(contents, field, options)
    chosen = {role: name for role in "txyz" if (name := getattr(options, role)) is not None}
    for role, name in chosen.items():
        variable = contents.named(name, role, field)[0]
        if (coordinate := as_coordinate(variable, role)) is None:
            raise InputError(f"{variable} is neither a vector nor a meshgrid; set {option(role)} to one")
        found[role] = coordinate
    taken = {coordinate.variable.name for coordinate in found.values()}
    for role in (role for role in "txyz" if role not in found):
        variables = _stated(contents, field, role) + contents.near(field, AXIS_NAMES[role])
        variables = variables or _marked_times(contents, field, role)
        variables = [v for v in variables if v.size > 1 and v.name not in taken and v.role in (None, role)]
        variables = [v for v in variables if not _is_auxiliary(v, role, contents, field, found)]
        usable = [c for v in variables if v.leaf not in (options.field or ()) and (c := as_coordinate(v, role))]
        if usable:
            found[role] = next((c for c in usable if c.sizes <= set(field.shape)), usable[0])
    if points is not None:
        return {role: coordinate for role, coordinate in found.items() if role == "t"} | {"x": points}
    return _renamed(found, contents, field, options)


def _list_of_points(contents: Contents, field: Variable, options: ReadOptions) -> Coordinate | None:
    """Find vectors x, y and perhaps z that all lie along one axis of the field, and give each point its position."""
    vectors: list[Variable] = []
    for role in SPACE:
        name = getattr(options, role)
        pool = contents.named(name, role, field) if name else _stated(contents, field, role)
        pool = [v for v in pool + contents.near(field, AXIS_NAMES[role]) if v.role in (None, role)]
        pool = [
            v for v in pool if len(v.extents) == 1 and v.size in field.shape and v.leaf not in (options.field or ())
        ]
        vectors += [v for v in pool if not any(v.dims) or set(v.dims) <= set(field.dims)][:1]
    if len(vectors) < 2 or len({(v.size, v.dims) for v in vectors}) > 1:
        return None
    first, stated = vectors[0], options.axes or ",".join(contents.texts.get("axes", [])).split(",")
    dim = first.dims[0] if len(first.dims) == 1 else ""
    if dim.lower() not in POINT_DIMS and not (contents.is_forecast and "x" in stated and "y" not in stated):
        own = dimension_variable(contents, field, field.dims.index(dim)) if dim else None
        is_axis = dimension_role(dim) or (own and not only_numbers(own)) or is_monotonic(first.read_real().ravel())
        if is_axis or "y" in stated or (not dim and "x" not in stated and field.shape.count(first.size) > 1):
            return None
    positions = np.stack([vector.read_real().ravel() for vector in vectors], 1)
    return Coordinate(first, np.arange(first.size, dtype=float), positions=positions)


def _stated(contents: Contents, field: Variable, role: str) -> list[Variable]:
    """Return the vectors that the file itself ties to an axis of the field in this role."""
    axes = [axis for axis in range(len(field.dims)) if role_of_dimension(contents, field, axis) == role]
    own = [variable for axis in axes if (variable := dimension_variable(contents, field, axis))]
    return own + [v for v in contents.marked if v.role == role and _lies_along(v, field, field.dims)]


def _lies_along(variable: Variable, field: Variable, dims: Sequence[str]) -> bool:
    """Tell whether a variable is a vector along one of these dimensions of the field."""
    if len(variable.dims) != 1 or not all(variable.dims) or variable.dims[0] not in dims or variable is field:
        return False
    is_near = variable.numbers == field.numbers[: len(variable.numbers)]
    return is_near and variable.size == field.shape[field.dims.index(variable.dims[0])]


def _marked_times(contents: Contents, field: Variable, role: str) -> list[Variable]:
    """Return the vector of dates, whatever its name, if there is just one."""
    if role != "t" or field.numbers:
        return []
    marked = [v for v in contents.marked if v.role == "t" and len(v.extents) == 1 and v.size in field.shape]
    return marked if len(marked) == 1 else []


def _is_auxiliary(
    variable: Variable, role: str, contents: Contents, field: Variable, found: dict[str, Coordinate]
) -> bool:
    """Tell whether a vector only labels a dimension that is another axis, as x(z) does, or one that the field lacks."""
    if (
        variable.name in field.scales
        or len(variable.dims) != 1
        or not all(variable.dims)
        or not all(field.dims or [""])
    ):
        return False
    (dim,) = variable.dims
    if dim not in field.dims:
        rivals = (axis for axis, size in enumerate(field.shape) if size == variable.size)
        return all(dimension_variable(contents, field, axis) for axis in rivals)
    own = dimension_variable(contents, field, field.dims.index(dim))
    if own is not variable and ((own and own.role) or dimension_role(dim)) not in (None, role):
        return True
    return any(coordinate.variable.dims == variable.dims for coordinate in found.values())


def _renamed(
    found: dict[str, Coordinate], contents: Contents, field: Variable, options: ReadOptions
) -> dict[str, Coordinate]:
    """Call the space axes x, y and z in turn, also in a file that has x and z, or z alone."""
    named = {role_of_dimension(contents, field, axis) for axis in range(len(field.dims)) if field.shape[axis] > 1}
    if "z" in (options.axes or ()) or named >= set(SPACE):
        return found
    others = {role: found.pop(role) for role in "yz" if role in found}
    fitting = [c for role, c in others.items() if getattr(options, role) or c.sizes <= set(field.shape)]
    return found | dict(zip(SPACE["x" in found or bool(options.y) :], fitting, strict=False))


def as_coordinate(variable: Variable, role: str) -> Coordinate | None:
    if len(variable.extents) <= 1:
        return Coordinate(variable, variable.read_real().ravel())
    if len(variable.extents) > 4 or np.iscomplexobj(variable.read((slice(1),) * len(variable.shape))):
        return None
    if variable.size > _READ_WHOLE and (len(variable.extents) > 2 or role != "t" or variable.leaf == "T"):
        return _large_mesh(variable)
    values = variable.read_real().squeeze()
    for axis in range(values.ndim):
        lines = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
        if (lines == lines[0]).all():
            return Coordinate(variable, lines[0], axis)
    if role == "t" and values.ndim == 2 and variable.leaf != "T":  # T is as often a temperature
        rising = any(not (np.diff(values, axis=axis) <= 0).any() for axis in (0, 1))
        return Coordinate(variable, values) if rising or variable.leaf.lower() in ("t", "time") else None
    return None


def _large_mesh(variable: Variable) -> Coordinate | None:
    """Read a meshgrid from three lines along each axis, since the variable may be a field of any size."""
    places = [[slice(i, i + 1) for i in (0, size // 2, size - 1)] for size in variable.shape]
    for number, axis in enumerate(axis for axis, size in enumerate(variable.shape) if size > 1):
        indices = ((*point[:axis], slice(None), *point[axis + 1 :]) for point in zip(*places, strict=True))
        first, *others = (variable.read(index).ravel().astype(float) for index in indices)
        if is_monotonic(first) and all((line == first).all() for line in others):
            return Coordinate(variable, first, number)
    return None


def role_of_dimension(contents: Contents, field: Variable, axis: int) -> str | None:
    variable, name = dimension_variable(contents, field, axis), field.dims[axis]
    if variable is None:
        return dimension_role(name)
    return variable.role or dimension_role(name) or role_named(variable.leaf)


def dimension_variable(contents: Contents, field: Variable, axis: int) -> Variable | None:
    """Find the vector that the file gives as the coordinates of one of the field's axes.

    That is its attached scale, or else the variable named as its dimension, or else the one auxiliary coordinate
    along it. A name in another case counts only for a vector with no dimension of its own.
    """
    name, size = field.dims[axis] if field.dims else "", field.shape[axis]
    if field.scales and (scale := contents.variables.get(field.scales[axis])) and scale.size == size:
        return scale
    near = [v for v in contents.near(field, [name.lower()]) if v.size == size and len(v.extents) <= 1] if name else []
    if named := [v for v in near if v.leaf == name] or [v for v in near if not any(v.dims) or name in v.dims]:
        return named[0]
    listed = contents.attribute(field, "coordinates").split() or contents.texts.get("/coordinates", [])
    along = [v for key in listed for v in contents.near(field, [key.lower()]) if _lies_along(v, field, [name])]
    along = [v for v in along if v.role or not v.leaf.startswith("weights")]
    return along[0] if len(along) == 1 and is_monotonic(along[0].read() * 1.0) else None


def only_numbers(variable: Variable) -> bool:
    """Tell whether a vector merely counts, from 0 or from 1."""
    values = variable.read().ravel()
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))
