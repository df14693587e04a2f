"""What some solvers' files say in their own way, restated as dimensions, coordinates and periods."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ..contents import Contents, Variable
from ..guessing.rounding import is_even
from ..names import COMPONENT, SPACE
from .joining import part_of


def restate_layout(contents: Contents) -> Contents:
    for names, restate in _SOLVERS:
        if all(name in contents.variables or name in contents.texts for name in names):
            restate(contents)
    return contents


def _change(contents: Contents, name: str, **changes: Any) -> None:
    if name in contents.variables:
        contents.add(replace(contents.variables[name], **changes))


def _value(contents: Contents, name: str, default: Any = None) -> Any:
    return contents.variables[name].read().squeeze()[()] if name in contents.variables else default


def _members(contents: Contents, group: str) -> list[Variable]:
    return [variable for name, variable in contents.variables.items() if name.rpartition("/")[0] == group]


def _pass_over(contents: Contents, variable: Variable, reason: str) -> None:
    del contents.variables[variable.name]
    contents.skipped[variable.name] = reason


def _dedalus(contents: Contents) -> None:
    """An axis with no label holds a vector's components, and uneven points belong to a basis with ends."""
    for task in _members(contents, "tasks"):
        whole = np.prod(_value(contents, f"{task.name}/global_shape", 0))
        if whole > np.prod(task.shape[1:]):
            _pass_over(contents, task, "is one process's part; merge the parts with dedalus.tools.post")
        elif not np.all(_value(contents, f"{task.name}/grid_space", True)):
            _pass_over(contents, task, "holds spectral coefficients; save the task with layout='g'")
        elif any(task.dims):
            _change(contents, task.name, dims=tuple(dim or COMPONENT for dim in task.dims))
            for scale in (name for name in task.scales[1:] if name in contents.variables):
                if not is_even(contents.variables[scale].read_real().ravel()):
                    _change(contents, scale, period=False)


def _the_well(contents: Contents) -> None:
    """Attributes tell which of the axes (trajectory, time, *space, *components) a field has."""
    space = contents.texts["dimensions/spatial_dims"]
    for rank in range(3):
        for field in _members(contents, f"t{rank}_fields"):
            kinds = {"trajectory": "sample_varying", "time": "time_varying"}
            outer = [dim for dim, key in kinds.items() if _value(contents, f"{field.name}/{key}", True)]
            if len(dims := (*outer, *space, *[COMPONENT] * rank)) == len(field.shape):
                _change(contents, field.name, dims=dims)
    for key, names in contents.texts.items():
        if key.endswith("/associated_dims") and len(names) == 1:
            kind = "".join(contents.texts.get(key.replace("associated_dims", "bc_type"), []))
            if (axis := contents.variables.get(f"dimensions/{names[0]}")) and not axis.period:
                _change(contents, axis.name, period=kind.lower() == "periodic")


def _pdebench(contents: Contents) -> None:
    """Fields are ([trajectory,] t, *space), and there may be one more time than there are snapshots."""
    times = contents.variables["t-coordinate"]
    space = [contents.variables[name] for role in SPACE if (name := f"{role}-coordinate") in contents.variables]
    dims, shape = ("trajectory", times.name, *(axis.name for axis in space)), tuple(axis.size for axis in space)
    for field in _members(contents, ""):
        outer = field.shape[: -len(shape)]
        if len(outer) in (1, 2) and field.shape[len(outer) :] == shape and times.size - outer[-1] in (0, 1):
            _change(contents, field.name, dims=dims[-len(field.shape) :])
            contents.add(part_of(times, {0: range(outer[-1])}))


def _pdebench_groups(contents: Contents) -> None:
    """Each trajectory is a group, whose data is (t, *space, component)."""
    for field in [variable for variable in contents.variables.values() if variable.leaf == "data"]:
        if 3 <= len(field.shape) <= 5:
            _change(contents, field.name, dims=("t", *SPACE[: len(field.shape) - 2], COMPONENT))


def _py_pde(contents: Contents) -> None:
    """The grid is described in JSON, within JSON. The points are the centres of its cells."""
    described = json.loads(contents.texts["field_attributes"][0])
    fields = json.loads(described["fields"]) if "fields" in described else [described]
    grid = json.loads(fields[0]["grid"])
    axes, bounds = SPACE[: len(grid["shape"])], grid.get("bounds", [(0, size) for size in grid["shape"]])
    periodic = grid.get("periodic", [False, grid.get("periodic_z", False)])
    if "radius" in grid:
        axes, bounds = ("r", "z"), [np.r_[0, grid["radius"]][-2:], grid.get("bounds_z")]
    axes = axes[: len(grid["shape"])]
    for dim, size, (low, high), wraps in zip(axes, grid["shape"], bounds, periodic, strict=False):
        centres = low + (np.arange(size) + 0.5) * (high - low) / size
        contents.add(replace(Variable.of(dim, centres, (dim,)), period=wraps and float(high - low)))
    data = contents.variables["data"]
    _change(contents, "data", dims=("times", *[COMPONENT] * (len(data.shape) - 1 - len(axes)), *axes))
    for name in ("data", "times"):  # room may be kept for more
        contents.add(part_of(contents.variables[name], {0: range(_value(contents, "data_length", data.shape[0]))}))
    labels = [json.loads(field.get("label", "null")) for field in fields]
    contents.texts["field_names"] = labels if all(labels) and len(labels) > 1 else []


def _bout(contents: Contents) -> None:
    """The file has the widths of the cells in place of coordinates, and guard cells round the domain."""
    sizes = {dim: size for v in contents.variables.values() for dim, size in zip(v.dims, v.shape, strict=False)}
    inside = {}
    for dim in (dim for dim in "xy" if dim in sizes):
        guards, own, count = (_value(contents, key.format(dim.upper()), 0) for key in ("M{}G", "M{}SUB", "N{}PE"))
        if count > 1 and sizes[dim] == own + 2 * guards:
            raise InputError("this is one process's part of a run of BOUT++; join the parts with bout-squashoutput")
        cells = _value(contents, f"n{dim}", 0) - 2 * guards * (dim == "x")  # nx counts the guard cells, and ny does not
        inside[dim] = range(guards, guards + cells) if sizes[dim] == cells + 2 * guards else range(sizes[dim])
    for variable in list(contents.variables.values()):
        if parts := {axis: inside[dim] for axis, dim in enumerate(variable.dims) if dim in inside}:
            contents.add(part_of(variable, parts))
    # Field lines close on themselves inside the separatrix, and z always does.
    periodic = {"x": None, "y": None if _value(contents, "ixseps1", 1) > 0 else False, "z": True}
    for dim in (dim for dim in SPACE if dim in sizes and f"d{dim}" in contents.variables):
        width = contents.variables[f"d{dim}"]
        across = tuple(axis for axis, name in enumerate(width.dims) if name != dim)
        widths = np.broadcast_to(width.read_real().mean(across), len(inside.get(dim, range(sizes[dim]))))
        x = widths.cumsum() - widths / (1 if dim == "z" else 2)
        contents.add(replace(Variable.of(dim, x, (dim,)), period=periodic[dim]))


def _oceananigans(contents: Contents) -> None:
    """An axis with walls has one more face than it has centres."""
    for names in ("xC xF", "yC yF", "zC zF", "x_caa x_faa", "y_aca y_afa", "z_aac z_aaf"):
        centres, faces = map(contents.variables.get, names.split())
        if centres and faces and faces.size == centres.size + 1:
            for axis in (centres, faces):
                _change(contents, axis.name, period=False)


# The names by which each solver's files are known.
_SOLVERS: list[tuple[tuple[str, ...], Callable[[Contents], None]]] = [
    (("scales/sim_time",), _dedalus),
    (("dimensions/spatial_dims",), _the_well),
    (("t-coordinate", "x-coordinate"), _pdebench),
    (("0000/data", "0000/grid/t"), _pdebench_groups),
    (("field_attributes", "data", "times"), _py_pde),
    (("BOUT_VERSION",), _bout),
    (("time",), _oceananigans),
]
