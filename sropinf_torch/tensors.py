"""Conversion of users' arrays to float64 tensors, and the choice of device."""

import copy
import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from .errors import InputError
from .numerals import to_number

Array: TypeAlias = Any  # a tensor, a NumPy array, a number or nested lists of numbers
Device: TypeAlias = str | torch.device

T = TypeVar("T")

CPU = torch.device("cpu")
_BLOCK_VALUES = {True: 2**17, False: 2**24}  # by whether the device is the CPU


def as_tensor(value: Array, name: str, device: Device | None = None, allow_complex: bool = False) -> Tensor:
    """Return `value` as float64 or complex128, keeping its gradient, and its device unless one is given."""
    if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
        if len({item.shape for item in value}) > 1:
            raise InputError(f"the entries of {name} differ in shape; give them one shape")
        value = torch.stack(list(value))
    if not isinstance(value, Tensor):
        value = torch.from_numpy(_as_array(value, name))
    if value.is_complex() and not allow_complex:
        raise InputError(f"{name} is complex, but must be real; pass {name}.real if the rest is noise")
    dtype = torch.complex128 if value.is_complex() else torch.float64
    return value.to(device=value.device if device is None else device, dtype=dtype).resolve_conj()


def _as_array(value: Array, name: str) -> np.ndarray:
    try:
        array = np.asarray(_unmasked(value))
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, but holds {array.dtype}")
    array = np.require(array, complex if array.dtype.kind == "c" else float, ["C", "W", "A"])
    return array.copy() if min(array.strides, default=0) < 0 else array  # a reversed axis of 1 counts as contiguous


def _unmasked(value: Array) -> Array:
    """NaN for masked entries, at any depth of lists: they hide fill values, which must not pass for data."""
    value = to_number(value)
    if isinstance(value, list | tuple):
        return [item if isinstance(item, int | float) else _unmasked(item) for item in value]
    array = np.asanyarray(value)  # a NetCDF variable gives a masked array only now
    return np.where(np.ma.getmask(array), np.nan, array) if np.ma.is_masked(array) else array


def to_numpy(value: Tensor) -> np.ndarray:
    return value.detach().cpu().numpy()


def moved(holder: T, device: Device) -> T:
    """A shallow copy of an object, with its tensor attributes on `device`."""
    result = copy.copy(holder)
    vars(result).update({name: value.to(device) for name, value in vars(holder).items() if isinstance(value, Tensor)})
    return result


def block_rows(values: int, device: torch.device) -> int:
    """How many rows of this many values make a block whose temporaries stay in cache."""
    return max(1, _BLOCK_VALUES[device.type == "cpu"] // values)


def by_blocks(function: Callable[..., Tensor], *rows: Tensor, width: int = 0) -> Tensor:
    """function(*rows), for one that treats each row alone, a block at a time. `width` is that of a wider result."""
    size = block_rows(max(width, rows[0][0].numel()), rows[0].device)
    result = None
    for first in range(0, len(rows[0]), size):
        block = function(*(values[first : first + size] for values in rows))
        result = block.new_empty(len(rows[0]), *block.shape[1:]) if result is None else result
        result[first : first + size] = block
    assert result is not None
    return result


def positive(value: Any, name: str, zero: bool = False) -> float:
    """Return `value` as a float if it is finite and above zero (or zero, where allowed)."""
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    value = to_number(value)
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (zero and number == 0)):
            return number
    raise InputError(f"{name} must be a finite number {'of at least' if zero else 'above'} 0, got {value!r}")


def whole(value: Any, name: str, least: int = 1) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    if isinstance(value, str) and isinstance(number := to_number(value), float) and number.is_integer():
        value = int(number)
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")


def resolve_device(name: Device) -> torch.device:
    """Return a device that is present and has float64. "auto" is CUDA when present, else the CPU."""
    if name == "auto":
        return torch.device("cuda") if torch.cuda.is_available() else CPU
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise InputError(f"unknown device {name!r}; use cpu, cuda, cuda:N or auto") from error
    if device.type == "mps":
        raise InputError("device mps has no float64, which these models need; use the device cpu")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        found = torch.cuda.device_count()
        raise InputError(f"device {device} is absent: PyTorch sees {found} CUDA devices; use the device cpu")
    try:
        torch.ones(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        raise InputError(f"device {device} is absent or has no float64; use the device cpu") from error
    return device


def evenly(count: int, most: int) -> list[int]:
    """Return at most `most` of the indices below `count`, evenly spread from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
