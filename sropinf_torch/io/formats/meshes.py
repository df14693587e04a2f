"""Values at the points of a mesh, as VTK and ParaView give them: on a grid if the points form one, or else a list."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..contents import Contents, Variable
from ..names import COMPONENT, SPACE


def add_mesh(
    contents: Contents, positions: np.ndarray, arrays: Mapping[str, np.ndarray], kind: str, is_surface: bool = False
) -> None:
    """Add arrays of shape (point, [component]) with their coordinates. `kind` is "point" or "cell".

    A structured surface may be raised along z by its own field, so x and y alone can make it a grid.
    """
    varying = [column for column in range(positions.shape[1]) if np.ptp(positions[:, column])]
    if is_surface and len(varying) == 3 and forms_grid(positions[:, :2]):
        varying = [0, 1]
        contents.notes.append("the points form a grid in x and y, and their z is not used")
    if varying and forms_grid(positions[:, varying]):
        order = np.lexsort(positions[:, varying].T[::-1])
        axes = {SPACE[column]: np.unique(positions[:, column]) for column in varying}
        dims = {role: role if kind == "point" else f"{role}_c" for role in axes}
    else:
        order = np.arange(len(positions))
        axes, dims = dict(zip(SPACE, positions.T, strict=False)), dict.fromkeys(SPACE, kind)
    for role, x in axes.items():
        contents.add(Variable.of(f"{kind}s/{role}", x, (dims[role],), role))
    shape = {dims[role]: len(x) for role, x in axes.items()}
    for name, values in arrays.items():
        values = values[order].reshape(*shape.values(), *values.shape[1:])
        variable = Variable.of(name, values, (*shape, *[COMPONENT] * (values.ndim - len(shape))), "field")
        scales = () if kind in shape else (*(f"{kind}s/{role}" for role in axes), *[""] * (values.ndim - len(shape)))
        contents.add(replace(variable, scales=scales))


def forms_grid(positions: np.ndarray) -> bool:
    """Tell whether the points are every combination of some coordinates along each axis, once each."""
    count = math.prod(len(np.unique(column)) for column in positions.T)
    return count == len(positions) == len(np.unique(positions, axis=0))
