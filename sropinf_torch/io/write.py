"""Forecasts, in files that other programs and `load_snapshots` can read."""

import csv
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
from scipy.io import savemat

from ..atomic import atomic_path
from ..errors import InputError
from ..space.clock import Clock
from ..space.grid import Grid, bounded_weights
from ..tensors import Array, as_tensor, to_numpy
from .formats.cells import MAX_TEXT_BYTES
from .formats.long import FIELD_PREFIX, PARAMETER_PREFIX
from .messages import FilePath, naming, printable
from .names import SPACE

MAX_MAT_BYTES = 2**31 - 2**10  # MATLAB's limit for one variable, short of its header
CELL_BYTES = 25  # a float64 in full, with its delimiter


@dataclass(frozen=True)
class _Forecast:
    arrays: dict[str, np.ndarray]
    dims: dict[str, tuple[str, ...]]
    field_names: list[str]
    clock: Clock | None

    @property
    def axes(self) -> str:
        return ",".join(self.dims["u"])

    def attributes(self, name: str) -> dict[str, str]:
        return self.clock.attributes if self.clock is not None and name == "t" else {}

    @property
    def texts(self) -> dict[str, str]:
        """For formats that have no attributes."""
        return {"axes": self.axes} | {f"t_{key}": text for key, text in self.attributes("t").items()}


def check_output_path(path: FilePath) -> None:
    """Refuse a path that `write_forecast` could not write, so that no work is lost on it."""
    target = Path(path)
    with naming(path):
        if target.suffix.lower() not in _WRITERS:
            raise InputError(f"cannot write this format; end the name in one of {', '.join(_WRITERS)}")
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
) -> None:
    """Write a forecast, whole or not at all, in the format that the suffix names.

    Args:
        u: (member, time, [field,] *space), real or complex.
        t: (time,) or (member, time).
        shift: (member, time, k), for k of 0 to 3.
        status, failed_at: (member,).
        parameters: (member, p), or (member, time, p) for inputs.
        clock: what `t` counts.
    """
    check_output_path(path)
    given = {
        "u": u,
        "t": t,
        "shift": shift,
        "status": status,
        "failed_at": failed_at,
        "parameters": parameters,
    }
    arrays = {
        name: to_numpy(as_tensor(value, name, allow_complex=name == "u"))
        for name, value in given.items()
        if value is not None
    }
    forecast = _assemble(arrays, grid, list(field_names), clock)
    with atomic_path(path) as scratch, naming(path):
        _WRITERS[Path(path).suffix.lower()](scratch, forecast)


def _assemble(arrays: dict[str, np.ndarray], grid: Grid, field_names: list[str], clock: Clock | None) -> _Forecast:
    space, run = SPACE[: len(grid.shape)], ("trajectory", "t")
    arrays["status"] = arrays["status"].astype(np.int32)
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
    return _Forecast(arrays, dims, field_names, clock)


def _write_npz(path: Path, forecast: _Forecast) -> None:
    texts = {**forecast.texts, "field_names": np.array(forecast.field_names)}
    with open(path, "wb") as stream:
        np.savez(stream, **forecast.arrays, **texts)  # type: ignore[arg-type]


def _write_mat(path: Path, forecast: _Forecast) -> None:
    if forecast.arrays["u"].nbytes > MAX_MAT_BYTES:
        raise InputError("a .mat file holds at most 2 GiB in one variable; write .h5, which MATLAB reads too")
    texts = {**forecast.texts, "field_names": np.array(forecast.field_names, object)}
    with open(path, "wb") as stream:
        savemat(stream, forecast.arrays | texts, oned_as="column")


def _write_hdf5(path: Path, forecast: _Forecast) -> None:
    with h5py.File(path, "w") as file:
        file.attrs.update(axes=forecast.axes, field_names=forecast.field_names)
        for name, values in forecast.arrays.items():
            dataset = file.create_dataset(name, data=values)
            dataset.attrs.update(forecast.attributes(name))
            for dim, label in zip(dataset.dims, forecast.dims[name], strict=True):
                dim.label = label


def _real_parts(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """NetCDF and text have no complex numbers."""
    if values.dtype.kind == "c":
        return {f"{name}_real": values.real, f"{name}_imag": values.imag}
    return {name: values}


def _write_netcdf(path: Path, forecast: _Forecast) -> None:
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(axes=forecast.axes, field_names=forecast.field_names)
        for name, values in forecast.arrays.items():
            if not values.size:  # a dimension of 0 would mean an unlimited one
                continue
            # Only a vector may share its name with a dimension.
            dims = tuple("snapshot" if d == "t" and forecast.dims["t"][1:] else d for d in forecast.dims[name])
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.dimensions[dim] = size
            for part, real in _real_parts(name, values).items():
                file.create_variable(part, dims, data=real).attrs.update(forecast.attributes(name))


def _write_csv(path: Path, forecast: _Forecast) -> None:
    columns = _csv_columns(forecast)
    shape = np.broadcast_shapes(*(values.shape for values in columns.values()))
    if math.prod(shape) * len(columns) * CELL_BYTES > MAX_TEXT_BYTES:
        raise InputError(f"{math.prod(shape):,} rows are too many for text; write .npz, .mat, .h5 or .nc")
    spread = [np.broadcast_to(values, shape) for values in columns.values()]
    with open(path, "w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(printable, columns))
        for snapshot in np.ndindex(shape[:2]):
            writer.writerows(zip(*(values[snapshot].ravel().tolist() for values in spread), strict=True))


def _csv_columns(forecast: _Forecast) -> dict[str, np.ndarray]:
    """One row per point: every column broadcasts to (trajectory, t, *space)."""
    keys = [dim for dim in forecast.dims["u"] if dim != "field"]
    labels = {
        "u": [FIELD_PREFIX + name for name in forecast.field_names],
        "shift": [f"shift_{key}" for key, p in zip(keys[2:], forecast.arrays["period"], strict=True) if p > 0],
        "t": ["t" if forecast.clock is None else f"t [{forecast.clock.label}]"],
        "period": [f"period_{key}" for key in keys[2:]],
    }
    columns = {"trajectory": np.arange(len(forecast.arrays["u"])).reshape(-1, *[1] * (len(keys) - 1))}
    for name in dict.fromkeys([*keys[1:], *forecast.arrays]):
        values, dims = forecast.arrays[name], forecast.dims[name]
        across = [axis for axis, dim in enumerate(dims) if dim not in keys]
        parts = np.moveaxis(values, across[0], 0) if across else values[None]
        names = [f"{PARAMETER_PREFIX}{i}" for i in range(len(parts))] if name == "parameters" else [name]
        for label, part in zip(labels.get(name, names), parts, strict=False):
            columns |= _real_parts(label, part.reshape([values.shape[dims.index(k)] if k in dims else 1 for k in keys]))
    return columns


_WRITERS: dict[str, Callable[[Path, _Forecast], None]] = {
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".nc": _write_netcdf,
    ".csv": _write_csv,
}
