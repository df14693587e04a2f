"""ParaView's CSV, which has a row for each point and a column for each component, as in U:0 and Points:0."""

import re
from collections import defaultdict

import numpy as np

from ...errors import InputError
from ..contents import Contents
from ..names import SPACE
from .meshes import add_mesh
from .text import TextTable

_COMPONENT = re.compile(r"(.+)[:_]\d")
_BOOKKEEPING = ("vtk", "TimeStep", "Point ID", "Block Name", "Structured Coordinates")


def position_names(header: list[str]) -> dict[str, str]:
    """Return the axis that each of ParaView's columns of coordinates holds. Any other table has none."""
    return {name: SPACE[int(name[-1])] for name in header if re.fullmatch(r"Points[:_][012]", name)}


def is_one_snapshot(table: TextTable, header: list[str]) -> bool:
    return "Time" not in header or len(np.unique(table.values[:, header.index("Time")])) == 1


def read_paraview(table: TextTable, header: list[str]) -> Contents:
    contents, columns = Contents(is_snapshot=True), defaultdict(list)
    for column, name in enumerate(header):
        if not name.startswith(_BOOKKEEPING) and not name.endswith("_Magnitude"):
            match = _COMPONENT.fullmatch(name)
            is_vector = match is not None and f"{name[:-1]}0" in header and f"{name[:-1]}1" in header
            columns[match[1] if match and is_vector else name].append(column)
    table.require_numbers(points := columns.pop("Points"))
    for column in columns.pop("Time", []):
        contents.add_value("time", table.values[0, column])
    arrays, rows = {}, np.arange(len(table.values))
    for name, own in columns.items():
        try:
            table.refuse(rows, own, np.zeros((len(rows), len(own)), bool))
            arrays[name] = table.values[:, own if len(own) > 1 else own[0]]
        except InputError as error:
            contents.skipped[name] = f"cannot be read: {error}"
    add_mesh(contents, table.values[:, points], arrays, "point")
    return contents
