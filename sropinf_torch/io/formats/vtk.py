"""VTK's files, through PyVista. Each holds one snapshot, and a .pvd file lists those of a run."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..contents import NUMERIC, Contents
from ..messages import decoding
from .folders import file_inside
from .meshes import add_mesh

VTK_SUFFIXES = (".vtk", *(f".{parallel}vt{kind}" for parallel in ("", "p") for kind in "irsup"))


def read_vtk(path: Path) -> Contents:
    pyvista, suffix = _pyvista(), path.suffix.lower()
    if suffix.startswith(".p"):
        for piece in re.findall(r"""Source\s*=\s*["']([^"']*)""", path.read_text(errors="replace")):
            _listed_file(path, piece)
    # VTK only logs a fault, and goes on with the values that it has.
    with pyvista.VtkErrorCatcher(raise_errors=True, send_to_logging=False), warnings.catch_warnings(action="ignore"):
        mesh = pyvista.read(path, force_ext=suffix if suffix in VTK_SUFFIXES else ".vtk")
    if not mesh.n_points:
        raise InputError("this VTK file holds no points; if it is cut short or damaged, save it again")
    contents = Contents(is_snapshot=True)
    for name, values in mesh.field_data.items():
        contents.add_value("time" if name == "TimeValue" else name, values)
    is_surface = isinstance(mesh, pyvista.StructuredGrid) and mesh.dimensions.count(1) == 1
    if arrays := _numeric(mesh.point_data):
        add_mesh(contents, np.array(mesh.points), arrays, "point", is_surface)
    if arrays := _numeric(mesh.cell_data):
        arrays = {f"cells/{name}" if name in contents.variables else name: v for name, v in arrays.items()}
        add_mesh(contents, np.array(mesh.cell_centers().points), arrays, "cell", is_surface)
    return contents


def read_collection(path: Path) -> dict[Path, float]:
    """Return the files that a .pvd file lists, with their times."""
    pyvista = _pyvista()
    if not path.is_file():
        raise InputError("there is no such file; check the path")
    with decoding("this .pvd file"):
        entries = pyvista.get_reader(path).datasets
    if len({entry.part for entry in entries}) > 1:
        raise InputError("the snapshots are in several parts; join them with ParaView's Merge Blocks, and save again")
    return {_listed_file(path, entry.path): entry.time for entry in entries}


def _listed_file(index: Path, name: str) -> Path:
    try:
        return file_inside(index.parent, index.parent / name)
    except InputError as error:
        raise InputError(f"a part of the data {error}") from None


def _numeric(data: Any) -> dict[str, np.ndarray]:
    """VTK's own arrays, such as vtkGhostType, are no fields."""
    arrays = {name: np.array(values) for name, values in data.items() if not name.startswith("vtk")}
    return {name: values for name, values in arrays.items() if values.dtype.kind in NUMERIC}


def _pyvista() -> Any:
    try:
        import pyvista
    except ImportError as error:
        raise InputError(
            'reading VTK files needs PyVista; pip install pyvista, or install this package with the extra "vtk"'
        ) from error
    return pyvista
