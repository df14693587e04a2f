"""Fields as users hand them to a call. A plain array is taken by position, and an xarray object by its labels."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..tensors import Array


def is_labelled(value: object) -> bool:
    xarray = sys.modules.get("xarray")  # whoever has such an object has imported it
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Dataset)


def by_labels(value: Any, what: str, grid: Any, names: Sequence[str] | None = (), **options: Any) -> Any:
    """Read a labelled array, as `io.arrays.read_field` describes."""
    from ..io.arrays import read_field  # against the layers, since the readers themselves make grids

    return read_field(value, what, grid, names or (), **options)


def arranged(value: Array, what: str, grid: Any, names: Sequence[str] | None = ()) -> Array:
    """Put a labelled array, or each in a list, in the order of a `Grid` and of the fields' names."""
    if isinstance(value, list | tuple) and any(map(is_labelled, value)):
        return [arranged(item, what, grid, names) for item in value]
    return by_labels(value, what, grid, names).values if is_labelled(value) else value


def comparable(u: Array, truth: Array, grid: Any) -> tuple[Array, Array]:
    """Arrange a forecast and its truth alike, as (trajectory, time, ...), where either has labels."""
    if not (is_labelled(u) or is_labelled(truth)):
        return arranged(u, "u", grid), arranged(truth, "truth", grid)
    pair = {"truth": truth, "u": u}
    what = "truth" if is_labelled(truth) else "u"
    try:
        first = by_labels(pair[what], what, grid)
    except InputError as error:
        if grid is not None or error.code != "no_period":
            raise
        first = by_labels(pair[what], what, None, length="null")
    found = {what: first}
    if what == "truth" and is_labelled(u):
        found["u"] = other = by_labels(u, "u", first.grid, first.names)
        if _differ(first.times, other.times):
            warn("other_coordinates", "u and truth have different times, and are compared snapshot by snapshot.")
    pair |= {key: field.values[None] if field.starts_with_time else field.values for key, field in found.items()}
    rank = np.ndim(pair[what])
    truth, u = (v[None] if getattr(v, "ndim", rank) == rank - 1 else v for v in pair.values())
    return u, truth


def _differ(t: np.ndarray | None, other: np.ndarray | None) -> bool:
    if t is None or other is None or t.shape != other.shape or not t.dtype.kind == other.dtype.kind in "fM":
        return False
    return bool((abs(t - other) > 1e-3 * abs(t[-1] - t[0]) / len(t)).any())
