"""NumPy's .npy and .npz, never through pickle."""

import math
import struct
import zipfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ...errors import InputError
from ...limits import LAZY_VALUES, check_size
from ..contents import NUMERIC, Contents, Variable
from ..strides import Index, contiguous_grain, in_slabs

_OBJECTS = "holds Python objects, which need pickle and are never loaded; save plain numeric arrays"
_MAX_TEXT_BYTES = 2**24


def read_npy(path: Path) -> Contents:
    with open(path, "rb") as stream:
        shape, fortran, dtype = _header(stream)
        start = stream.tell()
    if dtype.hasobject:
        raise InputError(f"the array {_OBJECTS}")
    if (missing := start + math.prod(shape) * dtype.itemsize - path.stat().st_size) > 0:
        raise InputError(f"the file is cut short by {missing:,} bytes; save it again")
    contents = Contents()
    if dtype.kind in NUMERIC:
        contents.add(_mapped("u", path, start, shape, fortran, dtype))
    else:
        contents.skipped["u"] = f"holds {dtype}, not plain numbers"
    return contents


def read_npz(path: Path) -> Contents:
    contents = Contents()
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError("this archive holds no NumPy arrays; save a spreadsheet as .csv, tensors with np.savez")
        for member in members:
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as stream:
                shape, fortran, dtype = _header(stream)
                head = stream.tell()
            size, load = math.prod(shape), cache(partial(_load_member, path, member.filename, shape))
            is_bare = member.compress_type == zipfile.ZIP_STORED and member.file_size == head + size * dtype.itemsize
            if dtype.hasobject:
                contents.skipped[name] = _OBJECTS
            elif dtype.kind in NUMERIC and is_bare and size > LAZY_VALUES:  # a smaller one keeps its checksum
                contents.add(_mapped(name, path, _start(path, member) + head, shape, fortran, dtype))
            elif dtype.kind in NUMERIC:
                contents.add(Variable(name, shape, partial(_fetch_loaded, load)))
            elif dtype.kind in "SUmM" and size * dtype.itemsize <= _MAX_TEXT_BYTES:
                contents.add_value(name, load())
            else:
                contents.skipped[name] = f"holds {dtype}, not plain numbers"
    return contents


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    return read(stream)


def _start(path: Path, member: zipfile.ZipInfo) -> int:
    """Find where a member's bytes begin. Its header ends with the lengths of the two texts that follow it."""
    with open(path, "rb") as stream:
        stream.seek(member.header_offset + 26)
        return sum(struct.unpack("<2H", stream.read(4))) + stream.tell()


def _load_member(path: Path, member: str, shape: tuple[int, ...]) -> np.ndarray:
    check_size(shape, member.removesuffix(".npy"), "keep fewer values, or use HDF5, which is read in parts")
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)


def _fetch_loaded(load: Callable[[], np.ndarray], index: Index) -> np.ndarray:
    return np.array(load()[index])


def _mapped(name: str, path: Path, start: int, shape: tuple[int, ...], fortran: bool, dtype: np.dtype) -> Variable:
    order = slice(None, None, -1 if fortran else 1)

    def read(index: Index) -> np.ndarray:
        return np.memmap(path, dtype, "r", start, shape[order])[index]

    def fetch(index: Index) -> np.ndarray:
        values = in_slabs(read, shape[order], dtype, index[order])
        return values.T if fortran else values

    return Variable(name, shape, fetch, grain=contiguous_grain(shape[order])[order])
