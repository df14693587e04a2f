"""HDF5, and so NetCDF 4. Nothing outside the file is ever read."""

import errno
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...errors import InputError
from ..contents import NUMERIC, Contents, Variable, as_text
from ..strides import Index, contiguous_grain
from .conventions import LEAST_MARK, decode, marked_role

_ELSEWHERE = "is stored in another file, which is never followed; copy it in, or read that file"
_COMPLEX_PARTS = (("r", "i"), ("re", "im"), ("real", "imag"))
_MAX_TEXTS, _MAX_TEXT_BYTES = 2**16, 256


def read_hdf5(path: Path) -> Contents:
    contents = Contents()
    with opened(path) as file:
        for name, item in _walk(contents, file, "", set()):
            attributes = _attributes(item)
            contents.add_attributes(name, attributes)
            if isinstance(item, h5py.Dataset):
                _add_dataset(contents, path, name, item, attributes)
    return contents


def opened(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno in (errno.ENOLCK, errno.ENOSYS):
            raise InputError("this file system has no file locks; set HDF5_USE_FILE_LOCKING=FALSE") from error
        if "unable to lock" in str(error).lower() or "already open for write" in str(error):
            raise InputError(
                "the file is locked by a program that has it open for writing; close it there, or if that "
                "program crashed, run h5clear -s on it"
            ) from error
        raise


def children(contents: Contents, group: h5py.Group, prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield a group's own members. Soft links repeat one of them, or lead out of the file."""
    for key in group:
        name, link = f"{prefix}/{key}".lstrip("/"), group.get(key, getlink=True)
        if isinstance(link, h5py.HardLink):
            yield name, group[key]
        elif isinstance(link, h5py.ExternalLink):
            contents.skipped[name] = _ELSEWHERE


def holds_numbers(contents: Contents, name: str, dataset: h5py.Dataset) -> bool:
    if dataset.external or dataset.is_virtual:
        contents.skipped[name] = _ELSEWHERE
        return False
    return dataset.shape is not None and (dataset.dtype.kind in NUMERIC or dataset.dtype.names in _COMPLEX_PARTS)


def grain_of(dataset: h5py.Dataset) -> tuple[int, ...]:
    return dataset.chunks or contiguous_grain(dataset.shape)


def fetch(path: Path, address: str, attributes: dict[str, Any], index: Index) -> np.ndarray:
    with opened(path) as file:
        try:
            raw = np.asarray(file[address][index])
        except OSError:
            _require_filters(file[address])
            raise
    if raw.dtype.names:
        real, imaginary = raw.dtype.names
        return raw[real] + 1j * raw[imaginary]
    return decode(raw, attributes)


def _require_filters(dataset: h5py.Dataset) -> None:
    settings = dataset.id.get_create_plist()
    for number, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{dataset.name.lstrip('/')} needs the compression filter {as_text(label)[:40] or number}, which is "
                "not installed; pip install hdf5plugin and set HDF5_PLUGIN_PATH to its plugins folder, or save "
                "the file again with gzip"
            )


def _walk(contents: Contents, item: Any, name: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    yield name, item
    if isinstance(item, h5py.Group) and item.id not in seen:  # hard links can form a cycle
        seen.add(item.id)
        for path, child in children(contents, item, name):
            yield from _walk(contents, child, path, seen)


def _attributes(item: Any) -> dict[str, Any]:
    attributes = {}
    for key in item.attrs:
        if not key.startswith(("_Netcdf4", "_NC", "DIMENSION_", "REFERENCE_")):
            with suppress(OSError, TypeError):  # a type that h5py cannot convert is of no use here
                attributes[key] = item.attrs[key]
    return attributes


def _add_dataset(contents: Contents, path: Path, name: str, dataset: h5py.Dataset, attributes: dict[str, Any]) -> None:
    if as_text(attributes.get("NAME", "")).startswith("This is a netCDF dimension but not"):
        return
    if holds_numbers(contents, name, dataset):
        if dataset.dtype.kind in "iuf" and abs(float(dataset.fillvalue)) >= LEAST_MARK:
            attributes = {"_FillValue": dataset.fillvalue} | attributes
        read = partial(fetch, path, dataset.name, attributes)
        if (shape := _full_shape(dataset)) != dataset.shape:
            read = partial(_padded, read, shape)
        contents.add(Variable(name, shape, read, _dims(dataset), marked_role(attributes), grain_of(dataset)))
    elif name not in contents.skipped and _is_short_text(dataset):
        contents.add_value(name, dataset[()])


def _full_shape(dataset: h5py.Dataset) -> tuple[int, ...]:
    """Along an unlimited dimension, NetCDF stores a variable only as far as it was written."""
    parts = zip(dataset.shape, dataset.maxshape, dataset.dims, strict=True)
    return tuple(max(size, dim[0].size) if most is None and len(dim) else size for size, most, dim in parts)


def _padded(read: Callable[[Index], np.ndarray], shape: tuple[int, ...], index: Index) -> np.ndarray:
    values = read(index) * 1.0
    missing = (len(range(size)[part]) - found for size, part, found in zip(shape, index, values.shape, strict=True))
    return np.pad(values, [(0, count) for count in missing], constant_values=np.nan)


def _is_short_text(dataset: h5py.Dataset) -> bool:
    text = h5py.check_string_dtype(dataset.dtype)
    return text is not None and 0 < (dataset.size or 0) <= _MAX_TEXTS and dataset.dtype.itemsize <= _MAX_TEXT_BYTES


def _dims(dataset: h5py.Dataset) -> tuple[str, ...]:
    if dataset.is_scale and dataset.ndim == 1:
        return (dataset.name.split("/")[-1],)
    return tuple((dim[0].name or "").split("/")[-1] if len(dim) else dim.label for dim in dataset.dims)
