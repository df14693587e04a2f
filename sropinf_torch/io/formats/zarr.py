"""Zarr 2 and 3 in a local folder. Only codecs that turn bytes into plain values are run."""

import base64
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..contents import MAX_TEXTS, NUMERIC, Contents, Variable, unwritten_chunks
from ..strides import Index
from .conventions import decode, is_mark, marked_role

_CODECS = {
    *("bytes", "transpose", "sharding_indexed", "vlen-utf8", "shuffle", "packbits", "astype", "delta", "quantize"),
    *("bitround", "fixedscaleoffset", "blosc", "zstd", "gzip", "zlib", "bz2", "lzma", "lz4", "zfpy", "pcodec"),
    *("crc32", "crc32c", "adler32", "fletcher32"),
}


def is_zarr(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup", ".zarray"))


def read_zarr(path: Path) -> Contents:
    contents = Contents()
    for folder, inner, _ in os.walk(path):
        place = Path(folder)
        name = "/".join(place.relative_to(path).parts)
        header = _json(place / "zarr.json") or _json(place / ".zarray") | {"attributes": _json(place / ".zattrs")}
        is_array = "shape" in header
        inner[:] = [] if is_array else sorted(child for child in inner if is_zarr(place / child))
        if not is_array:
            contents.add_attributes(name, header.get("attributes", {}))
        elif unknown := set(_codecs(header)) - _CODECS:
            reason = f"needs the codec {min(unknown)}, which could run code and is never used; save it with zstd"
            contents.skipped[name or "u"] = reason
        else:
            _add_array(contents, name or "u", place, header)
    return contents


def _json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_bytes()) if path.is_file() else {}


def _codecs(header: dict[str, Any]) -> Iterator[str]:
    lists = (header.get(key) or [] for key in ("filters", "codecs", "index_codecs"))
    for codec in filter(None, [header.get("compressor"), *(codec for codecs in lists for codec in codecs)]):
        codec = codec if isinstance(codec, dict) else {"name": codec}
        settings = codec.get("configuration", {})
        yield from (str(s[key]).removeprefix("numcodecs.") for s in (codec, settings) for key in {"id", "name"} & {*s})
        yield from _codecs(settings)


def _add_array(contents: Contents, name: str, place: Path, header: dict[str, Any]) -> None:
    import zarr

    store = zarr.storage.LocalStore(place, read_only=True)  # given text, zarr might take it for a URL
    array = zarr.open_array(store, mode="r", zarr_format=header.get("zarr_format"))
    attributes = dict(header.get("attributes", {}))
    dims = tuple(dim or "" for dim in header.get("dimension_names") or attributes.get("_ARRAY_DIMENSIONS", ()))
    if isinstance(mark := attributes.get("_FillValue"), str):  # as xarray writes floats
        with suppress(ValueError):
            attributes["_FillValue"] = np.frombuffer(base64.b64decode(mark, validate=True), "<f8")
    fill: Any = array.fill_value if array.dtype.kind in "iuf" and header.get("fill_value") is not None else None
    # In Zarr 2, xarray keeps its mark as the fill value. Coordinates are never missing.
    if fill is not None and "_ARRAY_DIMENSIONS" in attributes and dims != (place.name,):
        attributes = {"_FillValue": fill} | attributes
    contents.add_attributes(name, attributes)
    if array.dtype.kind in NUMERIC:
        is_marked = is_mark(fill) or fill in np.ravel(attributes.get("_FillValue", ()))
        stored = sum(not file.startswith(".") and file != "zarr.json" for *_, files in os.walk(place) for file in files)
        caveat = "" if is_marked else unwritten_chunks(stored, array.shape, array.shards or array.chunks, fill or 0)
        fetch, role = partial(_fetch, array, attributes, fill), marked_role(attributes)
        contents.add(Variable(name, array.shape, fetch, dims, role, array.chunks, caveat=caveat))
    elif array.size <= MAX_TEXTS:
        contents.add_value(name, array[...])


def _fetch(array: Any, attributes: dict[str, Any], fill: Any, index: Index) -> np.ndarray:
    return decode(np.asarray(array[index]), attributes, fill)
