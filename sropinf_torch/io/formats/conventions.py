"""The CF attributes by which NetCDF files, and many HDF5 ones, pack values and mark axes."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..contents import as_text

_PACKING = ("scale_factor", "add_offset")
_MARKS = ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_BELOW_DEFAULT_FILL = 9e36  # of floats
_BLOCK = 2**20
LEAST_MARK = 999  # a format's own fill value stands where nothing was written; a smaller one, such as 0, is data


def decode(raw: np.ndarray, attributes: Mapping[str, Any], netcdf: bool = False) -> np.ndarray:
    """Unpack values and make missing ones NaN. Integers have a default fill if packed or from `netcdf`.

    netCDF4 decodes them, on a copy in memory: given the file itself, it would follow links out of it.
    """
    if raw.dtype.kind not in "iuf" or not raw.size:
        return raw
    dtype = np.dtype("f4" if raw.dtype == "f2" else raw.dtype.str[1:])
    rules = _rules(attributes, dtype)
    if _is_plain(raw, rules) if dtype.kind == "f" else not (rules or netcdf):
        return raw
    import netCDF4

    stored, values = (
        raw.ravel(),
        np.empty(raw.size, dtype if dtype.kind == "f" and not rules.keys() & _PACKING else float),
    )
    with netCDF4.Dataset("decoding", "w", format="NETCDF3_64BIT_DATA", memory=0) as scratch:
        scratch.set_fill_off()
        scratch.createDimension("block", min(raw.size, _BLOCK))
        variable = scratch.createVariable("values", dtype, ("block",), fill_value=rules.pop("_FillValue", None))
        variable.setncatts(rules)
        for first in range(0, raw.size, _BLOCK):
            block = stored[first : first + _BLOCK]
            variable.set_auto_maskandscale(False)
            variable[: len(block)] = block
            variable.set_auto_maskandscale(True)
            values[first : first + _BLOCK] = np.ma.filled(variable[: len(block)].astype(values.dtype), np.nan)
    return values.reshape(raw.shape)


def _is_plain(raw: np.ndarray, rules: Mapping[str, Any]) -> bool:
    """Tell whether no rule can touch these floats, which is far quicker to see than to apply the rules."""
    high = float(np.fmax.reduce(raw, None))
    if high > _BELOW_DEFAULT_FILL or rules.keys() - {"missing_value"}:
        return False
    marks = [mark for mark in rules.get("missing_value", ()) if mark <= high]
    return not marks or max(marks) < np.fmin.reduce(raw, None)


def _rules(attributes: Mapping[str, Any], dtype: np.dtype) -> dict[str, Any]:
    """Convert the attributes to the types that netCDF4 wants. It would ignore a float64 mark on float32."""
    found = {}
    for key in attributes.keys() & {*_PACKING, *_MARKS, *_LIMITS}:
        value = np.ravel(attributes[key])
        with suppress(ValueError, TypeError):
            found[key] = value if value.dtype.kind in "iuf" else value.astype(float)
    found = {key: value for key, value in found.items() if value.size}
    rules: dict[str, Any] = {key: float(found[key][0]) for key in _PACKING if key in found}
    unsigned = _text(attributes, "_Unsigned") == "true"
    for key in found.keys() & _LIMITS:
        limit = found[key]
        if dtype.kind != "f" and limit.dtype.kind == "f":  # given for the unpacked values, as reanalyses do
            limit = np.round((limit - rules.get("add_offset", 0)) / rules.get("scale_factor", 1))
            if rules.get("scale_factor", 1) < 0:
                key, limit = {"valid_min": "valid_max", "valid_max": "valid_min"}.get(key, key), limit[::-1]
        if dtype.kind != "f" and not unsigned:
            limit = np.clip(limit, np.iinfo(dtype).min, np.iinfo(dtype).max)
        rules[key] = limit.astype(dtype)
    marks = {key: found[key] for key in _MARKS if key in found}
    with np.errstate(invalid="ignore", over="ignore"):
        fits = [m.astype(dtype)[(m.astype(dtype) == m) | (dtype.kind == "f" or unsigned)] for m in marks.values()]
    if sum(map(len, fits)):
        rules["missing_value"] = np.concatenate(fits)
        if "_FillValue" in marks and dtype.kind != "f":  # which frees the default fill for data
            rules["_FillValue"] = rules["missing_value"][0]
    return rules | ({"_Unsigned": "true"} if unsigned else {})


def marked_role(attributes: Mapping[str, Any]) -> str | None:
    """Return the axis that a coordinate variable declares itself to be."""
    if " since " in _text(attributes, "units") or _text(attributes, "standard_name") == "time":
        return "t"
    axis = _text(attributes, "axis")
    return axis if axis in ("t", "x", "y", "z") else None


def _text(attributes: Mapping[str, Any], key: str) -> str:
    return as_text(attributes.get(key, "")).strip().lower()
