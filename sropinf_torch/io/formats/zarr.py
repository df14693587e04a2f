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

from ..contents import NUMERIC, Contents, Variable
from ..strides import Index
from .conventions import LEAST_MARK, decode, marked_role

_CODECS = {
    *("bytes", "transpose", "sharding_indexed", "vlen-utf8", "shuffle", "packbits", "astype", "delta", "quantize"),
    *("bitround", "fixedscaleoffset", "blosc", "zstd", "gzip", "zlib", "bz2", "lzma", "lz4", "zfpy", "pcodec"),
    *("crc32", "crc32c", "adler32", "fletcher32"),
}
_MAX_TEXTS = 2**20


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
    fill: Any = array.fill_value if array.dtype.kind in "iuf" else None
    if fill and (abs(float(fill)) >= LEAST_MARK or "_ARRAY_DIMENSIONS" in attributes):
        attributes = {"_FillValue": fill} | attributes
    contents.add_attributes(name, attributes)
    if array.dtype.kind in NUMERIC:
        fetch = partial(_fetch, array, attributes)
        contents.add(Variable(name, array.shape, fetch, dims, marked_role(attributes), array.chunks))
    elif array.size <= _MAX_TEXTS:
        contents.add_value(name, array[...])


def _fetch(array: Any, attributes: dict[str, Any], index: Index) -> np.ndarray:
    return decode(np.asarray(array[index]), attributes)
