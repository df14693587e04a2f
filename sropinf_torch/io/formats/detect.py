"""Choosing a file's reader from its first bytes, since suffixes often mislead."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py

from ...errors import InputError
from ...space.fields import is_labelled
from ..contents import Contents
from ..messages import FilePath, decoding
from ..read_options import ReadOptions
from .hdf5 import read_hdf5
from .joining import join_complex, join_dates, join_snapshots
from .matlab import read_mat4, read_mat5, read_mat73
from .netcdf import read_netcdf3
from .npy import read_npy, read_npz
from .solvers import restate_layout
from .table_layouts import read_text
from .vtk import VTK_SUFFIXES, read_vtk
from .xarray_objects import read_labelled
from .zarr import is_zarr, read_zarr

_READABLE = "save the arrays as .npy, .npz, .mat, HDF5, NetCDF, Zarr, VTK or delimited text"
_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".cdf")
SUFFIXES = (
    *_BINARY_SUFFIXES,
    *VTK_SUFFIXES,
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
)  # of the files that are taken from a folder
_READERS: dict[bytes, tuple[str, Callable[[Path], Contents]]] = {
    b"\x93NUMPY": ("NumPy", read_npy),
    b"PK": ("NumPy", read_npz),
    b"MATLAB 7.3": ("MATLAB", read_mat73),
    b"CDF\x01": ("NetCDF", read_netcdf3),
    b"CDF\x02": ("NetCDF", read_netcdf3),
    b"CDF\x05": ("NetCDF", read_netcdf3),
    b"\x89HDF": ("HDF5", read_hdf5),
    b"# vtk DataFile": ("VTK", read_vtk),
}
_REFUSALS = {
    b"\x80": f"this looks like a pickle, which could run code and is never loaded; {_READABLE}",
    b"\x1f\x8b": "this is a gzip archive; unpack it first",
    b"version https://git-lfs": "this is only a Git LFS pointer; fetch the data with git lfs pull",
    b"# Created by Octave": "this is Octave's own text format; save it again with save -v7",
}


def name_of(origin: Any) -> FilePath:
    """Return the name that messages give to a file, a series of files or an xarray object."""
    return f"the {type(origin).__name__}" if is_labelled(origin) else str(origin)


def read_contents(origin: Any, options: ReadOptions) -> Contents:
    """Read the arrays in a file or an xarray object."""
    if is_labelled(origin):
        return restate_layout(join_complex(read_labelled(origin)))
    file = Path(origin).absolute()  # values are fetched later, perhaps from another working directory
    kind, reader = binary_reader(file) or ("text", lambda text: read_text(text, options))
    with decoding(f"this {kind} file"):
        return join_snapshots(restate_layout(join_dates(join_complex(reader(file)))))


def _first_bytes(file: Path) -> bytes:
    try:
        if file.is_dir():
            raise InputError("this is a folder; name the snapshot files in it")
        if file.exists() and not file.is_file():
            raise InputError("this is not a regular file; save the data to one first")
        with open(file, "rb") as stream:
            head = stream.read(128)
    except OSError as error:
        raise InputError(f"cannot open the file: {error.strerror}; check the path") from error
    if not head:
        raise InputError("the file is empty; save it again")
    return head


def binary_reader(file: Path) -> tuple[str, Callable[[Path], Contents]] | None:
    """Return the format's name and its reader; None for text."""
    if is_zarr(file):
        return "Zarr", read_zarr
    head = _first_bytes(file)
    for magic, refusal in _REFUSALS.items():
        if head.startswith(magic):
            raise InputError(refusal)
    for magic, reader in _READERS.items():
        if head.startswith(magic) and (magic != b"PK" or head[2:4] in (b"\3\4", b"\5\6")):
            return reader
    if head[124:] in (b"\0\2IM", b"\2\0MI"):  # the version decides, whatever the text before it says
        return "MATLAB", read_mat73
    if head[124:] in (b"\0\1IM", b"\1\0MI") or head.startswith(b"MATLAB 5"):
        return "MATLAB", read_mat5
    if h5py.is_hdf5(file):
        return "HDF5", read_hdf5
    suffix = file.suffix.lower()
    if suffix in VTK_SUFFIXES:
        return "VTK", read_vtk
    if b"<VTKFile" in head:
        raise InputError(f"of VTK's files only .pvd, {', '.join(VTK_SUFFIXES)} are read; save it as one of those")
    if suffix == ".mat" and 0 in head[:4]:
        return "MATLAB", read_mat4
    if suffix in _BINARY_SUFFIXES and suffix != ".mat":  # MATLAB's save -ascii writes text to .mat
        raise InputError(f"this is not a {suffix} file, whatever its name; {_READABLE}")
    return None
