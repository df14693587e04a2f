"""NumPy's .npy and .npz, never through pickle."""

import math
import zipfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ...errors import InputError
from ...limits import check_size
from ..contents import NUMERIC, Contents, Index, Variable

_OBJECTS = "holds Python objects, which need pickle and are never loaded; save plain numeric arrays"
_MAX_TEXT_BYTES = 2**24


def read_npy(path: Path) -> Contents:
    with open(path, "rb") as stream:
        shape, dtype = _header(stream)
        missing = stream.tell() + math.prod(shape) * dtype.itemsize - path.stat().st_size
    if dtype.hasobject:
        raise InputError(f"the array {_OBJECTS}")
    if missing > 0:
        raise InputError(f"the file is cut short by {missing:,} bytes; save it again")
    contents = Contents()
    _add(contents, "u", shape, dtype, partial(np.load, path, mmap_mode="r", allow_pickle=False))
    return contents


def read_npz(path: Path) -> Contents:
    contents = Contents()
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if not members:
            raise InputError("this archive holds no NumPy arrays; save a spreadsheet as .csv, tensors with np.savez")
        for member in members:
            with archive.open(member) as stream:
                shape, dtype = _header(stream)
            load = cache(partial(_load_member, path, member, shape))
            _add(contents, member.removesuffix(".npy"), shape, dtype, load)
    return contents


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def _load_member(path: Path, member: str, shape: tuple[int, ...]) -> np.ndarray:
    check_size(shape, member.removesuffix(".npy"), "keep fewer values, or use HDF5, which is read in parts")
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)


def _add(
    contents: Contents, name: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], np.ndarray]
) -> None:
    def fetch(index: Index) -> np.ndarray:
        return np.array(load()[index])

    if dtype.hasobject:
        contents.skipped[name] = _OBJECTS
    elif dtype.kind in NUMERIC:
        contents.add(Variable(name, shape, fetch))
    elif dtype.kind in "SUmM" and math.prod(shape) * dtype.itemsize <= _MAX_TEXT_BYTES:
        contents.add_value(name, load())
    else:
        contents.skipped[name] = f"holds {dtype}, not plain numbers"
