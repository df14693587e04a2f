"""Forecasts, in files that other programs and `load_snapshots` can read."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import Tensor

from ...atomic import atomic_path
from ...errors import InputError
from ...space.clock import Clock
from ...space.grid import Grid, bounded_weights
from ...space.symmetry import periodic_names
from ...tensors import Array, as_tensor, to_numpy
from ..formats.cells import MAX_TEXT_BYTES
from ..messages import FilePath, naming
from ..names import SPACE
from .record import ForecastRecord
from .writers import WRITERS, csv_columns

MAX_MAT_BYTES = 2**31 - 2**10  # MATLAB's limit for one variable, short of its header
CELL_BYTES = 25  # a float64 in full, with its delimiter


@dataclass(frozen=True)
class Stream:
    """Fields that are made while they are written."""

    shape: tuple[int, ...]  # (member, time, [field,] *space)
    is_complex: bool
    blocks: Iterable[np.ndarray]  # in order, each some whole members or some times of one


def check_output_path(path: FilePath) -> None:
    """Refuse a path that `write_forecast` could not write, so that no work is lost on it."""
    target = Path(path)
    with naming(path):
        if target.suffix.lower() not in WRITERS:
            raise InputError(f"cannot write this format; end the name in one of {', '.join(WRITERS)}")
        try:
            blocked = target.is_dir() or any(parent.is_file() for parent in target.parents)
        except OSError as error:
            raise InputError(f"cannot write here: {error.strerror}; choose another path") from error
        if blocked:
            raise InputError("this is a folder, or lies inside a file; choose another path")


def write_forecast(
    path: FilePath,
    *,
    u: Array,
    t: Array,
    grid: Grid,
    shift: Array,
    status: Array,
    failed_at: Array,
    field_names: Sequence[str],
    parameters: Array = None,
    clock: Clock | None = None,
    symmetries: Sequence[str] = (),
    band: Array = None,
    band_level: float | None = None,
) -> None:
    """Write a forecast, whole or not at all, in the format that the suffix names.

    Args:
        u: (member, time, [field,] *space), real or complex. A `Stream` is written first, so that it may
            fill in the NumPy arrays `shift`, `status` and `failed_at` as it goes.
        t: (time,) or (member, time).
        shift: (member, time, k), for k of 0 to 4.
        status, failed_at: (member,).
        parameters: (member, p), or (member, time, p) for inputs.
        clock: what `t` counts.
        symmetries: what each shift is. Default: one along each periodic axis.
        band: (member, time, [field]), the half-width of the error band at `band_level`. A `Stream` may fill it in too.
    """
    check_output_path(path)
    if not isinstance(u, Stream):
        values = to_numpy(as_tensor(u, "u", allow_complex=True))
        u = Stream(values.shape, values.dtype.kind == "c", [values])
    given = {"t": t, "shift": shift, "status": status, "failed_at": failed_at, "parameters": parameters}
    given |= {"error_band": band, "error_band_level": band_level}
    arrays = {"u": np.broadcast_to(np.zeros((), complex if u.is_complex else float), u.shape)}
    for name, value in given.items():
        if value is not None:
            value = to_numpy(value) if isinstance(value, Tensor) else value
            arrays[name] = np.asarray(value, np.int32 if name == "status" else float)
    forecast = _assemble(u.blocks, arrays, grid, list(field_names), clock, list(symmetries or periodic_names(grid)))
    suffix = Path(path).suffix.lower()
    with naming(path):
        _check_size(forecast, suffix)
    with atomic_path(path) as scratch:
        WRITERS[suffix](scratch, forecast)


def _check_size(forecast: ForecastRecord, suffix: str) -> None:
    if suffix == ".mat" and forecast.arrays["u"].nbytes > MAX_MAT_BYTES:
        raise InputError("a .mat file holds at most 2 GiB in one variable; write .h5, which MATLAB reads too")
    if suffix == ".csv":
        columns = csv_columns(forecast)
        rows = np.broadcast_shapes(*(values.shape for values in columns.values()))
        if math.prod(rows) * len(columns) * CELL_BYTES > MAX_TEXT_BYTES:
            raise InputError(f"{math.prod(rows):,} rows are too many for text; write .npz, .mat, .h5 or .nc")


def _assemble(
    blocks: Iterable[np.ndarray],
    arrays: dict[str, np.ndarray],
    grid: Grid,
    field_names: list[str],
    clock: Clock | None,
    symmetries: list[str],
) -> ForecastRecord:
    space, run = SPACE[: len(grid.shape)] if grid.positions is None else ("point",), ("trajectory", "t")
    arrays |= {role: to_numpy(x) for role, x in zip(space, grid.x, strict=True)}
    arrays["period"] = np.array([math.nan if period is None else period for period in grid.length])
    dims = {role: (role,) for role in space} | {
        "u": run + ("field",) * (arrays["u"].ndim == 3 + len(space)) + space,
        "t": run[-arrays["t"].ndim :],
        "shift": (*run, "direction"),
        "status": run[:1],
        "failed_at": run[:1],
        "period": ("axis",),
    }
    dims |= {"error_band": dims["u"][: -len(space)], "error_band_level": ()}
    for role, x in zip(SPACE, () if grid.positions is None else to_numpy(grid.positions).T, strict=False):
        arrays[role], dims[role] = x, space
    if "parameters" in arrays:
        dims["parameters"] = (*run[: arrays["parameters"].ndim - 1], "parameter")
    for role, weights in zip(space, bounded_weights(grid), strict=True):
        if weights is not None:
            name = "weights" if grid.length.count(None) == 1 else f"weights_{role}"
            arrays[name], dims[name] = to_numpy(weights), (role,)
    if grid.spline:
        arrays["spline"], dims["spline"] = np.array(1, np.int32), ()
    sizes = {"field": len(field_names)}
    for name, values in arrays.items():
        pairs = zip(dims[name], values.shape, strict=False)
        if values.ndim != len(dims[name]) or any(sizes.setdefault(dim, size) != size for dim, size in pairs):
            raise InputError(f"{name} has shape {values.shape}, which does not fit {dims[name]} in {sizes}")
    return ForecastRecord(blocks, arrays, dims, field_names, clock, symmetries[: arrays["shift"].shape[-1]])
