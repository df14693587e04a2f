"""Finding the variables that hold a field's times and points."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .contents import Contents, Variable
from .names import AXIS_NAMES, role_named
from .options import ReadOptions, option


@dataclass(frozen=True)
class Coordinate:
    variable: Variable
    values: np.ndarray  # a vector, or (trajectory, time) in either order
    mesh_axis: int | None = None  # in a meshgrid, the axis along which it varies, not counting singletons

    @property
    def sizes(self) -> set[int]:
        return set(self.values.shape)


def find_coordinates(contents: Contents, field: Variable, options: ReadOptions) -> dict[str, Coordinate]:
    """The coordinates that options or names point to, whether or not they fit the field."""
    found = {}
    chosen = {role: name for role in "txy" if (name := getattr(options, role)) is not None}
    for role, name in chosen.items():
        variable = contents.named(name, role, field)[0]
        if (coordinate := as_coordinate(variable, role)) is None:
            raise InputError(f"{variable} is neither a vector nor a meshgrid; set {option(role)} to one")
        found[role] = coordinate
    taken = {coordinate.variable.name for coordinate in found.values()}
    for role in (role for role in "txyz" if role not in found):
        variables = contents.near(field, AXIS_NAMES[role]) or _marked_times(contents, field, role)
        variables = [v for v in variables if v.size > 1 and v.name not in taken]
        variables = [v for v in variables if not _is_auxiliary(v, role, contents, field, found)]
        usable = [c for v in variables if v.leaf not in (options.field or ()) and (c := as_coordinate(v, role))]
        if usable:
            found[role] = next((c for c in usable if c.sizes <= set(field.shape)), usable[0])
    return _on_two_axes(found, field, options)


def _marked_times(contents: Contents, field: Variable, role: str) -> list[Variable]:
    """The vector of dates, whatever its name, if there is just one."""
    if role != "t" or field.numbers:
        return []
    marked = [v for v in contents.variables.values() if v.role == "t" and len(v.extents) == 1 and v.size in field.shape]
    return marked if len(marked) == 1 else []


def _is_auxiliary(
    variable: Variable, role: str, contents: Contents, field: Variable, found: dict[str, Coordinate]
) -> bool:
    """Whether a vector only labels a dimension that is another axis, as x(z) does, or one that the field lacks."""
    if len(variable.dims) != 1 or not all(variable.dims) or not all(field.dims or [""]):
        return False
    (dim,) = variable.dims
    if dim not in field.dims:
        rivals = (axis for axis, size in enumerate(field.shape) if size == variable.size)
        return all(dimension_variable(contents, field, axis) for axis in rivals)
    own = dimension_variable(contents, field, field.dims.index(dim))
    if own is not variable and ((own and own.role) or role_named(dim)) not in (None, role):
        return True
    return any(coordinate.variable.dims == variable.dims for coordinate in found.values())


def _on_two_axes(found: dict[str, Coordinate], field: Variable, options: ReadOptions) -> dict[str, Coordinate]:
    """Call the space axes x and y, also in a file that has x and z, or z alone."""
    others = [found.pop(role) for role in "yz" if role in found]
    fitting = others[:1] if options.y else [c for c in others if c.sizes <= set(field.shape)]
    if len(fitting) == 2 and "x" in found and len(field.extents) > 3 and options.axes is None:
        raise InputError(f"{field} has x, y and z, but models have one or two space axes; save a slice of it")
    if fitting and "x" not in found and not options.y:
        found["x"] = fitting.pop(0)
    return found | ({"y": fitting[0]} if fitting else {})


def as_coordinate(variable: Variable, role: str) -> Coordinate | None:
    if len(variable.extents) <= 1:
        return Coordinate(variable, variable.read_real().ravel())
    if len(variable.extents) > 3 or np.iscomplexobj(variable.read((slice(1),) * len(variable.shape))):
        return None
    values = variable.read_real().squeeze()
    for axis in range(values.ndim):
        lines = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
        if (lines == lines[0]).all():
            return Coordinate(variable, lines[0], axis)
    if role == "t" and values.ndim == 2 and variable.leaf != "T":  # T is as often a temperature
        rising = any(not (np.diff(values, axis=axis) <= 0).any() for axis in (0, 1))
        return Coordinate(variable, values) if rising or variable.leaf.lower() in ("t", "time") else None
    return None


def dimension_variable(contents: Contents, field: Variable, axis: int) -> Variable | None:
    """The vector named after one of the field's axes, as NetCDF has them."""
    name = field.dims[axis] if field.dims else ""
    near = contents.near(field, [name.lower()]) if name else []
    return next((v for v in near if v.size == field.shape[axis] and len(v.extents) <= 1), None)
