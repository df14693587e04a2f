"""The CF attributes by which NetCDF files, and many HDF5 ones, pack values and mark axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..contents import as_text

_DEFAULT_FILL = 9.969209968386869e36  # what NetCDF leaves in floats that were never written


def unpack(raw: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Apply scale_factor and add_offset, with NaN for values that are marked as missing."""
    if raw.dtype.kind not in "iuf":
        return raw
    missing = raw == _DEFAULT_FILL if raw.dtype.kind == "f" and raw.itemsize > 2 else np.zeros(raw.shape, bool)
    for key in ("_FillValue", "missing_value"):
        marks = np.asarray(attributes.get(key, []))
        if marks.dtype.kind in "iuf":
            missing = missing | np.isin(raw, marks.astype(raw.dtype) if raw.dtype.kind == "f" else marks)
    if raw.dtype.kind == "i" and _text(attributes, "_Unsigned") == "true":
        raw = raw.view(raw.dtype.str.replace("i", "u"))
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
        raw = raw.astype(float) * scale + float(np.ravel(attributes.get("add_offset", 0))[0])
    return np.where(missing, np.nan, raw) if missing.any() else raw


def marked_role(attributes: Mapping[str, Any]) -> str | None:
    """The axis that a coordinate variable declares itself to be."""
    if " since " in _text(attributes, "units") or _text(attributes, "standard_name") == "time":
        return "t"
    axis = _text(attributes, "axis")
    return axis if axis in ("t", "x", "y", "z") else None


def _text(attributes: Mapping[str, Any], key: str) -> str:
    return as_text(attributes.get(key, "")).strip().lower()
