"""The CF attributes by which NetCDF files, and many HDF5 and Zarr ones, pack values and mark axes."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..contents import as_text

_PACKING = ("scale_factor", "add_offset")
_MARKS = ("_FillValue", "missing_value")
LIMITS = ("valid_range", "valid_min", "valid_max")
_DEFAULT_FILL = 9.969209968386869e36  # NetCDF's for floats, which is no data in any format
_LEAST_FILL = 999  # a format's own fill value is taken for data if it is smaller, as 0 is


def decode(raw: np.ndarray, attributes: Mapping[str, Any], fill: Any = None) -> np.ndarray:
    """Unpack stored values as xarray does, and make the missing ones NaN.

    xarray overlooks two marks, which would then pass for data: a valid range, and `fill`, the value that the
    format itself leaves where nothing was written.
    """
    if raw.dtype.kind not in "iuf" or not raw.size:
        return raw
    numbers = _numbers(attributes, (*_PACKING, *_MARKS, *LIMITS))
    rules: dict[str, Any] = {key: numbers[key][0] for key in _PACKING if key in numbers}
    marks = [mark for key in _MARKS for mark in numbers.get(key, ()) if mark == mark]
    if marks:  # a float64 mark would match no float32 value
        rules["missing_value"] = np.array(marks, raw.dtype if raw.dtype.kind == "f" else None)
    if raw.dtype.kind != "f" and (unsigned := _text(attributes, "_Unsigned")):
        rules["_Unsigned"] = unsigned
        rules |= {"_FillValue": numbers["_FillValue"][0]} if "_FillValue" in numbers else {}
    values = _by_xarray(raw, rules) if rules else raw
    for missing in (
        _never_written(raw, None if "_FillValue" in numbers else fill),
        _invalid(raw, values, numbers, rules),
    ):
        if missing is not None and missing.any():
            values = np.where(missing, np.nan, values)
    return values


def is_mark(fill: Any) -> bool:
    """Tell whether a format's own fill value can be told from data."""
    return fill is not None and not abs(fill.item() if hasattr(fill, "item") else fill) < _LEAST_FILL


def _numbers(attributes: Mapping[str, Any], keys: tuple[str, ...]) -> dict[str, np.ndarray]:
    found = {}
    for key in attributes.keys() & keys:
        with suppress(ValueError, TypeError):
            if (value := np.ravel(attributes[key])).size:
                found[key] = value if value.dtype.kind in "iuf" else value.astype(float)
    return found


def _by_xarray(raw: np.ndarray, rules: dict[str, Any]) -> np.ndarray:
    import xarray

    stored = xarray.Dataset({"values": ("entry", raw.ravel().astype(raw.dtype.newbyteorder("="), copy=False), rules)})
    with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):  # of several marks
        return xarray.decode_cf(stored)["values"].values.reshape(raw.shape)


def _never_written(raw: np.ndarray, fill: Any) -> np.ndarray | None:
    if raw.dtype.kind == "f" and np.fmax.reduce(raw, None).item() >= _DEFAULT_FILL:
        return raw == _DEFAULT_FILL
    if not is_mark(fill) or not (missing := raw == fill).any():
        return None
    # Packed data may use its type's whole range, and so reach the fill value. A true fill stands apart from the rest.
    rest = raw[~missing].astype(float)
    is_reached = raw.dtype.kind != "f" and rest.size and np.abs(rest - fill).min() < np.ptp(rest) / 2
    return None if is_reached else missing


def _invalid(
    raw: np.ndarray, values: np.ndarray, numbers: dict[str, np.ndarray], rules: dict[str, Any]
) -> np.ndarray | None:
    limits = [numbers[key] for key in LIMITS if key in numbers]
    # Integer limits on floats are left over from packing that was undone.
    if not limits or (raw.dtype.kind == "f" and limits[0].dtype.kind != "f"):
        return None
    low, high = numbers.get("valid_range", np.array([-np.inf, np.inf]))[[0, -1]]
    low, high = numbers.get("valid_min", [low])[0], numbers.get("valid_max", [high])[0]
    if raw.dtype.kind == "f":
        return (raw < raw.dtype.type(low)) | (raw > raw.dtype.type(high))
    if limits[0].dtype.kind == "f":  # given for the unpacked values, as reanalyses do
        slack = abs(rules.get("scale_factor", 1)) / 2
        return (values < low - slack) | (values > high + slack)
    if rules.get("_Unsigned") == "true":
        wrap = 256**raw.itemsize
        raw, (low, high) = raw.astype(np.int64) % wrap, (int(v) % wrap if np.isfinite(v) else v for v in (low, high))
    return (raw < low) | (raw > high)


def from_characters(characters: np.ndarray) -> list[str]:
    """Join an array of single characters, which is classic NetCDF's only text, along its last axis."""
    rows = np.atleast_2d(characters)
    return [as_text(b"".join(row)).strip() for row in rows.reshape(-1, rows.shape[-1]).tolist()]


def marked_role(attributes: Mapping[str, Any]) -> str | None:
    """Return the axis that a coordinate variable declares itself to be."""
    if " since " in _text(attributes, "units") or _text(attributes, "standard_name") == "time":
        return "t"
    axis = _text(attributes, "axis")
    return axis if axis in ("t", "x", "y", "z") else None


def _text(attributes: Mapping[str, Any], key: str) -> str:
    return as_text(attributes.get(key, "")).strip().lower()
