"""Fields as xarray's labelled arrays. xarray loads only when one is made."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..tensors import to_numpy
from .clock import Clock
from .grid import Grid, bounded_weights

if TYPE_CHECKING:
    import xarray


def data_array(
    u: Tensor,
    t: Tensor,
    grid: Grid,
    field_names: Sequence[str],
    clock: Clock | None = None,
    coordinates: Mapping[str, Tensor] | None = None,
) -> "xarray.DataArray":
    """Label `u`, as (trajectory, t, [field,] x, [y, [z]]), so that `Snapshots.from_xarray` finds its grid.

    Args:
        t: (time,), or (trajectory, time), which makes the second dimension `snapshot`. A clock with an
            origin turns the times into dates.
        coordinates: further ones, each (trajectory,) or (trajectory, time).
    """
    import xarray

    run, space = ("trajectory", "t" if t.ndim == 1 else "snapshot"), ("x", "y", "z")[: len(grid.shape)]
    times = to_numpy(t)
    dates = None if clock is None else clock.dates(times)
    units = {} if clock is None else clock.attributes
    encoding = {**units, "dtype": "float64"}  # xarray keeps the units of dates apart, for when it writes them
    own: dict[str, Any] = {"t": (run[-t.ndim :], *((times, units) if dates is None else (dates, {}, encoding)))}
    if grid.positions is not None:
        space = ("point",)
        own |= {name: (space, x) for name, x in zip("xyz", to_numpy(grid.positions).T, strict=False)}
        own["weights"] = (space, to_numpy(grid.axes[0].weights))
    else:
        for name, x, period, weights in zip(space, grid.x, grid.length, bounded_weights(grid), strict=True):
            own[name] = (name, to_numpy(x), {f"period_{name}": period or math.nan})
            if weights is not None:
                own[f"weights_{name}"] = (name, to_numpy(weights))
    dims = (*run, *["field"] * (u.ndim - 2 - len(space)), *space)
    if "field" in dims:
        own["field"] = list(field_names)
    for name, values in (coordinates or {}).items():
        own[f"{name}_" if name in (*own, *dims) else name] = (run[: values.ndim], to_numpy(values))
    return xarray.DataArray(to_numpy(u), own, dims, "u" if "field" in dims else field_names[0])
