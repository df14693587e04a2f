"""Moving values without undue cost, whatever the order of their axes."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

Index: TypeAlias = tuple[slice, ...]

_RUN = 2**12  # values side by side on a disk that cost about as much as one
_SLAB = 2**22  # of a file, mapped at once
_TILE = 2**15  # fits a core's cache


def contiguous_grain(shape: Sequence[int]) -> tuple[int, ...]:
    """Return `Variable.grain` for an array that is stored in one piece, in C's order."""
    return tuple(min(size, max(_RUN // step, 1)) for size, step in zip(shape, _steps(shape), strict=True))


def in_slabs(read: Callable[[Index], np.ndarray], shape: Sequence[int], dtype: np.dtype, index: Index) -> np.ndarray:
    """Call `read`, which maps an array in C's order, on parts of `index`, so that few pages are resident."""
    parts, steps = [range(size)[part] for size, part in zip(shape, index, strict=True)], _steps(shape)

    def is_near(parts: list[range]) -> bool:
        return sum((len(part) - 1) * part.step * step for part, step in zip(parts, steps, strict=True)) < _SLAB

    def fill(out: np.ndarray, parts: list[range]) -> np.ndarray:
        if is_near(parts):
            out[...] = read(tuple(map(as_slice, parts)))
            return out
        axis = next(axis for axis, part in enumerate(parts) if len(part) > 1)
        for half in _halves(len(parts[axis])):
            fill(out[*[slice(None)] * axis, half], [*parts[:axis], parts[axis][half], *parts[axis + 1 :]])
        return out

    return read(index) if is_near(parts) else fill(np.empty(list(map(len, parts)), dtype.newbyteorder("=")), parts)


def copy_into(out: np.ndarray, values: np.ndarray) -> None:
    """Copy `values` into `out`, in tiles if that transposes, since NumPy would miss the cache at every value."""
    long = [axis for axis, size in enumerate(out.shape) if size > 1]
    if out.size <= _TILE or min(long, key=lambda axis: abs(values.strides[axis])) == long[-1]:
        out[...] = values
        return
    axis = max(long, key=lambda a: out.shape[a] * min(out.strides[a], 4 * abs(values.strides[a])))
    for half in _halves(out.shape[axis]):
        part = (*[slice(None)] * axis, half)
        copy_into(out[part], values[part])


def as_slice(part: range) -> slice:
    return slice(part.start, part.stop, part.step)


def as_ranges(numbers: range | np.ndarray) -> list[range]:
    """Write numbers that rise or fall throughout as the fewest ranges."""
    if isinstance(numbers, range):
        return [numbers]
    found: list[range] = []
    for number in numbers.tolist():
        if found and (len(last := found[-1]) == 1 or number - last[-1] == last.step):
            found[-1] = range(last.start, 2 * number - last[-1], number - last[-1])
        else:
            found.append(range(number, number + 1))
    return found


def _halves(size: int) -> tuple[slice, slice]:
    return slice(size // 2), slice(size // 2, None)


def _steps(shape: Sequence[int]) -> list[int]:
    return [max(math.prod(shape[axis + 1 :]), 1) for axis in range(len(shape))]
