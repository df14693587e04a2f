"""NetCDF 3. NetCDF 4 is HDF5, and is read as that."""

import mmap
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..contents import MAX_TEXTS, NUMERIC, Contents, Variable
from ..strides import Index, contiguous_grain, in_slabs
from .conventions import decode, from_characters, marked_role

_SMALL_BYTES = 2**20
_READ_AHEAD = 2**13  # netCDF4 reads a header in blocks, which may end past a small file


def read_netcdf3(path: Path) -> Contents:
    _require_whole(path)
    contents = Contents()
    with _opened(path) as file:
        contents.add_attributes("", _attributes(file))
        for name, stored in file.variables.items():
            if stored.dtype.kind in NUMERIC:
                attributes = _attributes(stored)
                fetch = partial(_fetch, path, name, stored.shape, stored.dtype, attributes)
                role, grain = marked_role(attributes), contiguous_grain(stored.shape)
                contents.add(Variable(name, stored.shape, fetch, stored.dimensions, role, grain))
                contents.add_attributes(name, attributes)
            elif 0 < stored.size <= MAX_TEXTS:
                contents.texts[name] = from_characters(stored[...])
    return contents


def _attributes(item: Any) -> dict[str, Any]:
    return {key: item.getncattr(key) for key in item.ncattrs()}


def _fetch(
    path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype, attributes: dict[str, Any], index: Index
) -> np.ndarray:
    def read(index: Index) -> np.ndarray:
        with _opened(path) as file:  # given a step, netCDF4 would fetch the values one by one
            block = np.asarray(file.variables[name][tuple(slice(part.start, part.stop) for part in index) or ...])
        return block[tuple(slice(None, None, part.step) for part in index) or ...]

    from netCDF4 import default_fillvals

    return decode(in_slabs(read, shape, dtype, index), attributes, default_fillvals.get(dtype.str[1:]))


def _require_whole(path: Path) -> None:
    """Refuse a file in which a variable's last value lies past the end, or in the padding."""

    def last_values(padding: bytes) -> list[bytes]:
        with _opened(path, padding) as file:
            return [np.asarray(v[(-1,) * v.ndim or ...]).tobytes() for v in file.variables.values() if v.size]

    try:
        whole = last_values(b"\0") == last_values(b"\1")
    except (RuntimeError, PermissionError):
        whole = False
    if not whole:
        raise InputError("the file is cut short; copy or save it again")


def _opened(path: Path, padding: bytes = b"\0") -> Any:
    """Open the file from its bytes. Given a path, netCDF4 may take it for a URL, or read zeros past its end."""
    import netCDF4

    with open(path, "rb") as stream:
        small = path.stat().st_size < _SMALL_BYTES
        memory: Any = (
            stream.read() + padding * _READ_AHEAD if small else mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        )
    file = netCDF4.Dataset("file", memory=memory)
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return file
