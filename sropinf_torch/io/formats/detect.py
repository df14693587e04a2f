"""Choosing a file's reader from its first bytes, since suffixes often mislead."""

from collections.abc import Callable
from pathlib import Path

import h5py

from ...errors import InputError
from ..contents import Contents
from ..messages import FilePath, decoding
from ..options import ReadOptions
from .hdf5 import read_hdf5
from .joining import join_complex, join_snapshots
from .matlab import read_mat4, read_mat5, read_mat73
from .netcdf import read_netcdf3
from .npy import read_npy, read_npz
from .tables import read_text

_READABLE = "save the arrays as .npy, .npz, .mat, HDF5, NetCDF or delimited text"
_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".cdf")
_READERS: dict[bytes, tuple[str, Callable[[Path], Contents]]] = {
    b"\x93NUMPY": ("NumPy", read_npy),
    b"PK": ("NumPy", read_npz),
    b"MATLAB 7.3": ("MATLAB", read_mat73),
    b"MATLAB 5": ("MATLAB", read_mat5),
    b"CDF\x01": ("NetCDF", read_netcdf3),
    b"CDF\x02": ("NetCDF", read_netcdf3),
    b"\x89HDF": ("HDF5", read_hdf5),
}
_REFUSALS = {
    b"CDF\x05": "this is NetCDF's CDF-5 format; convert it with nccopy -k nc4",
    b"\x80": f"this looks like a pickle, which could run code and is never loaded; {_READABLE}",
    b"\x1f\x8b": "this is a gzip archive; unpack it first",
    b"version https://git-lfs": "this is only a Git LFS pointer; fetch the data with git lfs pull",
    b"# Created by Octave": "this is Octave's own text format; save it again with save -v7",
}


def read_contents(path: FilePath, options: ReadOptions) -> Contents:
    file = Path(path).absolute()  # values are fetched later, perhaps from another working directory
    head = _first_bytes(file)
    for magic, refusal in _REFUSALS.items():
        if head.startswith(magic):
            raise InputError(refusal)
    kind, reader = _binary_reader(file, head) or ("text", lambda text: read_text(text, options))
    with decoding(f"this {kind} file"):
        return join_snapshots(join_complex(reader(file)))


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


def _binary_reader(file: Path, head: bytes) -> tuple[str, Callable[[Path], Contents]] | None:
    for magic, reader in _READERS.items():
        if head.startswith(magic) and (magic != b"PK" or head[2:4] in (b"\3\4", b"\5\6")):
            return reader
    if head[124:] in (b"\0\1IM", b"\1\0MI"):
        return "MATLAB", read_mat5
    if h5py.is_hdf5(file):
        return "HDF5", read_hdf5
    suffix = file.suffix.lower()
    if suffix == ".mat" and 0 in head[:4]:
        return "MATLAB", read_mat4
    if suffix in _BINARY_SUFFIXES and suffix != ".mat":  # MATLAB's save -ascii writes text to .mat
        raise InputError(f"this is not a {suffix} file, whatever its name; {_READABLE}")
    return None
