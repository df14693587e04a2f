"""HDF5, and so NetCDF 4."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...errors import InputError
from ..contents import MAX_TEXTS, NUMERIC, Contents, Variable, as_text, unwritten_chunks
from ..names import role_named
from ..strides import Index, contiguous_grain
from .conventions import decode, from_characters, is_mark, marked_role
from .hdf5_links import Links, mapped_values, opened

_COMPLEX_PARTS = (("r", "i"), ("re", "im"), ("real", "imag"))
_MAX_TEXT_BYTES = 256
_NOT_A_COORDINATE = "_nc4_non_coord_"  # NetCDF's prefix for a variable that shares its name with a dimension


def read_hdf5(path: Path) -> Contents:
    contents, seen = Contents(), set[Any]()
    with Links(path) as links:
        pending = [("", links.file)]
        for root, top in pending:  # it grows, so that links come after what they may repeat
            is_alias = top.id in seen
            for name, item in _walk(
                contents, links, top, root, set() if is_alias else seen, [] if is_alias else pending
            ):
                contents.aliases.update([name] * is_alias)
                contents.add_attributes(name, attributes := _attributes(item))
                if isinstance(item, h5py.Dataset):
                    _add_dataset(contents, links, name, item, attributes)
    return contents


def _walk(
    contents: Contents, links: Links, item: Any, name: str, seen: set[Any], pending: list[tuple[str, Any]]
) -> Iterator[tuple[str, Any]]:
    """Yield an item and all that it holds. What its links lead to is added to `pending`."""
    yield name, item
    is_new = item.id not in seen  # hard links can form a cycle
    seen.add(item.id)
    for key in item if is_new and isinstance(item, h5py.Group) else ():
        inner = f"{name}/{key.removeprefix(_NOT_A_COORDINATE)}".lstrip("/")
        if isinstance(item.get(key, getlink=True), h5py.HardLink):
            yield from _walk(contents, links, item[key], inner, seen, pending)
            continue
        try:
            pending.append((inner, links.follow(item, key)))
        except InputError as error:
            contents.skipped[inner] = str(error)


def holds_numbers(contents: Contents, links: Links, name: str, dataset: h5py.Dataset) -> bool:
    try:
        links.require_values(dataset)
    except InputError as error:
        contents.skipped[name] = str(error)
        return False
    return dataset.shape is not None and (dataset.dtype.kind in NUMERIC or dataset.dtype.names in _COMPLEX_PARTS)


def grain_of(dataset: h5py.Dataset) -> tuple[int, ...]:
    return dataset.chunks or contiguous_grain(dataset.shape)


def fetch(path: Path, address: str, attributes: dict[str, Any], fill: Any, index: Index) -> np.ndarray:
    with opened(path) as file:
        try:
            raw = np.asarray(file[address][index])
        except OSError:
            _require_filters(file[address])
            raise
    if raw.dtype.names:
        real, imaginary = raw.dtype.names
        return raw[real] + 1j * raw[imaginary]
    return decode(raw, attributes, fill)


def _require_filters(dataset: h5py.Dataset) -> None:
    settings = dataset.id.get_create_plist()
    for number, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{dataset.name.lstrip('/')} needs the compression filter {as_text(label)[:40] or number}, which is "
                "not installed; pip install hdf5plugin and set HDF5_PLUGIN_PATH to its plugins folder, or save "
                "the file again with gzip"
            )


def _attributes(item: Any) -> dict[str, Any]:
    attributes = {}
    for key in item.attrs:
        if not key.startswith(("_Netcdf4", "_NC", "DIMENSION_", "REFERENCE_")):
            with suppress(OSError, TypeError):  # a type that h5py cannot convert is of no use here
                attributes[key] = item.attrs[key]
    return attributes


def _add_dataset(
    contents: Contents, links: Links, name: str, dataset: h5py.Dataset, attributes: dict[str, Any]
) -> None:
    if as_text(attributes.get("NAME", "")).startswith("This is a netCDF dimension but not"):
        return
    if not holds_numbers(contents, links, name, dataset):
        if name not in contents.skipped and _is_short_text(dataset):
            contents.add_value(name, from_characters(dataset[()]) if _is_characters(dataset) else dataset[()])
        return
    fill = dataset.fillvalue if dataset.dtype.kind in "iuf" else None
    read = partial(fetch, Path(dataset.file.filename), dataset.name, attributes, fill)
    scales = _scales(dataset)
    if (shape := _full_shape(dataset, scales)) != dataset.shape:
        read = partial(_padded, read, shape)
    home = "" if dataset.file == links.file else name  # another file's scales get names of their own
    names = tuple("" if scale is None else f"{home}{scale.name}".lstrip("/") for scale in scales)
    for scale, own in zip(scales, names, strict=True) if home and not dataset.is_scale else ():
        if scale is not None:
            contents.add_attributes(own, _attributes(scale))
            _add_dataset(contents, links, own, scale, _attributes(scale))
    dims = tuple(_dimension_name(dim.label, scale) for dim, scale in zip(dataset.dims, scales, strict=True))
    caveat = "" if is_mark(fill) or "_FillValue" in attributes else _unwritten(dataset)
    contents.add(Variable(name, shape, read, dims, marked_role(attributes), grain_of(dataset), names, caveat=caveat))


def _scales(dataset: h5py.Dataset) -> list[h5py.Dataset | None]:
    """Return the dimension scale of each axis. Of several, one that is named as a time or a position comes first."""
    if not dataset.is_scale:
        return [
            max(dim.values(), key=lambda scale: bool(role_named(_leaf(scale))), default=None) for dim in dataset.dims
        ]
    if dataset.ndim == 1:
        return [dataset]
    # No scale can be attached to a scale, so NetCDF lists the dimensions of time(time, run) by their numbers.
    groups = [dataset.parent, dataset.file]
    items = (g[key] for g in groups[::-1] for key in g if isinstance(g.get(key, getlink=True), h5py.HardLink))
    numbered = {int(item.attrs["_Netcdf4Dimid"]): item for item in items if _is_dimension(item)}
    return [numbered.get(number) for number in dataset.attrs.get("_Netcdf4Coordinates", [-1] * dataset.ndim)]


def _is_dimension(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and item.is_scale and "_Netcdf4Dimid" in item.attrs


def _leaf(dataset: h5py.Dataset) -> str:
    return (dataset.name or "").split("/")[-1]


def _dimension_name(label: str, scale: h5py.Dataset | None) -> str:
    return label if scale is None or (label and not role_named(_leaf(scale))) or role_named(label) else _leaf(scale)


def _unwritten(dataset: h5py.Dataset) -> str:
    if dataset.is_virtual:
        counts = [mapped_values(source) for source in dataset.virtual_sources()]
        lost = dataset.size - sum(counts)
        return (
            f"{lost} of its values come from no file, and read as {dataset.fillvalue}"
            if lost > 0 and all(counts)
            else ""
        )
    if dataset.chunks is None:
        return "" if dataset.id.get_storage_size() else f"it was never written, and reads as {dataset.fillvalue}"
    return unwritten_chunks(dataset.id.get_num_chunks(), dataset.shape, dataset.chunks, dataset.fillvalue)


def _full_shape(dataset: h5py.Dataset, scales: list[h5py.Dataset | None]) -> tuple[int, ...]:
    """Along an unlimited dimension, NetCDF stores a variable only as far as it was written."""
    parts = zip(dataset.shape, dataset.maxshape, scales, strict=True)
    return tuple(size if most or scale is None else max(size, *scale.shape[:1]) for size, most, scale in parts)


def _padded(read: Callable[[Index], np.ndarray], shape: tuple[int, ...], index: Index) -> np.ndarray:
    values = read(index) * 1.0
    missing = (len(range(size)[part]) - found for size, part, found in zip(shape, index, values.shape, strict=True))
    return np.pad(values, [(0, count) for count in missing], constant_values=np.nan)


def _is_short_text(dataset: h5py.Dataset) -> bool:
    text = h5py.check_string_dtype(dataset.dtype)
    return text is not None and 0 < (dataset.size or 0) <= MAX_TEXTS and dataset.dtype.itemsize <= _MAX_TEXT_BYTES


def _is_characters(dataset: h5py.Dataset) -> bool:
    return dataset.dtype == "S1" and dataset.ndim > 1
