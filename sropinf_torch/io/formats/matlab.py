"""MATLAB files. Cells and struct arrays are numbered from 1, and axes keep MATLAB's order."""

import io
import struct
import zlib
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from ...errors import InputError
from ...limits import MAX_VALUES, check_size
from ..contents import MAX_TEXTS, Contents, Variable, as_text
from ..strides import Index
from . import hdf5
from .hdf5_links import Links

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_NOT_PLAIN = "is not a full numeric array; convert it in MATLAB, as with full or table2array"
_TOO_LARGE = "keep fewer values, or save with -v7.3, which is read in parts"
_COMPRESSED, _OPAQUE = 15, 17  # MATLAB's codes for a zlib element, and for objects such as tables
_HEAD_BYTES = 4096
_MAX_DEPTH = 16


def read_mat4(path: Path) -> Contents:
    contents = Contents()
    for name, shape, kind in whosmat(path, appendmat=False):
        _add_stored(contents, path, name, shape, kind, 0)
    return contents


def read_mat5(path: Path) -> Contents:
    contents = Contents()
    for head, size in _elements(path):
        for name, shape, kind in whosmat(io.BytesIO(head)):
            if not name.startswith("__"):
                _add_stored(contents, path, name, shape, kind, size)
    return contents


def _elements(path: Path) -> Iterator[tuple[bytes, int]]:
    """Yield each variable's first bytes, as a file of their own, and its unpacked size in bytes.

    SciPy does not tell how much a compressed cell or struct holds before it has unpacked it all.
    """
    with open(path, "rb") as stream:
        header, end = stream.read(128), path.stat().st_size
        order = "<" if header[126:] == b"IM" else ">"
        while tag := stream.read(8):
            kind, stored = struct.unpack(f"{order}II", tag)
            following = stream.tell() + stored
            if following > end:
                raise InputError(f"the file is cut short by at least {following - end:,} bytes; save it again")
            head = stream.read(min(stored, _HEAD_BYTES))
            head = zlib.decompressobj().decompress(head, _HEAD_BYTES) if kind == _COMPRESSED else tag + head
            size, flags = struct.unpack_from(f"{order}4xI8xI", head)
            if flags & 0xFF != _OPAQUE:
                yield header + head, size
            stream.seek(following)


def _add_stored(contents: Contents, path: Path, name: str, shape: tuple[int, ...], kind: str, size: int) -> None:
    @cache
    def load() -> np.ndarray:
        check_size(shape, name, _TOO_LARGE)
        return loadmat(path, appendmat=False, variable_names=[name])[name]

    if kind in _NUMERIC_CLASSES:
        contents.add(Variable(name, shape, lambda index: load()[index]))
    elif kind not in ("cell", "struct", "char"):
        contents.skipped[name] = _NOT_PLAIN
    elif size > 8 * MAX_VALUES:
        raise InputError(f"{name} unpacks to {size:,} bytes, past the limit of {8 * MAX_VALUES:,}; {_TOO_LARGE}")
    else:
        _add_nested(contents, name, load())


def _add_nested(contents: Contents, name: str, value: Any) -> None:
    if type(value) is not np.ndarray:
        contents.skipped[name] = _NOT_PLAIN
    elif value.dtype.names:
        for path, record in _numbered(name, value):
            for key in value.dtype.names:
                _add_nested(contents, f"{path}/{key}", record[key])
    elif not value.dtype.hasobject:
        contents.add_value(name, value)
    elif all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" for cell in value.flat):
        contents.texts[name] = ["".join(cell.flat) for cell in value.flat]
    else:
        for path, cell in _numbered(name, value):
            _add_nested(contents, path, cell)


def _numbered(name: str, cells: np.ndarray, order: Any = "F") -> Iterator[tuple[str, Any]]:
    for number, cell in enumerate(cells.ravel(order), 1):
        yield (name if cells.size == 1 else f"{name}/{number}"), cell


def read_mat73(path: Path) -> Contents:
    contents = Contents()
    with Links(path) as links:
        for name, item in _children(links.file, ""):
            if not name.startswith("#"):
                _add_item(contents, links, name, item, ())
    return contents


def _children(group: h5py.Group, prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield a group's own members. MATLAB writes no links."""
    own = (key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink))
    return ((f"{prefix}/{key}".lstrip("/"), group[key]) for key in own)


def _add_item(contents: Contents, links: Links, name: str, item: Any, parents: tuple[Any, ...]) -> None:
    if item.id in parents or len(parents) > _MAX_DEPTH or item.attrs.get("MATLAB_empty", 0):
        return
    kind = as_text(item.attrs.get("MATLAB_class", "double"))
    if "MATLAB_sparse" in item.attrs or kind not in {*_NUMERIC_CLASSES, "cell", "struct", "char"}:
        contents.skipped[name] = _NOT_PLAIN
    elif isinstance(item, h5py.Group) or h5py.check_ref_dtype(item.dtype):
        for inner, child in _members(name, item):
            _add_item(contents, links, inner, child, (*parents, item.id))
    elif hdf5.holds_numbers(contents, links, name, item):
        if kind != "char":
            fetch = partial(_fetch_transposed, Path(item.file.filename), item.name)
            contents.add(Variable(name, item.shape[::-1], fetch, grain=hdf5.grain_of(item)[::-1]))
        elif item.size <= MAX_TEXTS:
            contents.texts[name] = ["".join(map(chr, row)) for row in np.atleast_2d(item[()]).T]


def _members(name: str, item: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(item, h5py.Dataset):
        check_size(item.shape, name, "keep fewer cells")
        yield from ((inner, item.file[cell]) for inner, cell in _numbered(name, item[()], "C") if cell)
        return
    for inner, child in _children(item, name):
        # A struct array keeps each of its fields as references with no class.
        if "MATLAB_class" not in child.attrs and h5py.check_ref_dtype(getattr(child, "dtype", np.dtype(float))):
            key = inner.split("/")[-1]
            yield from ((f"{record}/{key}", cell) for record, cell in _members(name, child))
        else:
            yield inner, child


def _fetch_transposed(path: Path, address: str, index: Index) -> np.ndarray:
    return hdf5.fetch(path, address, {}, None, index[::-1]).T
