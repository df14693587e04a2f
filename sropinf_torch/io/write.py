"""Forecasts, in files that other programs and `load_snapshots` can read."""

import csv
import math
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
from numpy.lib import format as npy
from scipy.io import savemat
from torch import Tensor

from ..atomic import PatientFile, atomic_path
from ..errors import InputError
from ..space.clock import Clock
from ..space.grid import Grid, bounded_weights
from ..space.symmetry import periodic_names
from ..tensors import Array, as_tensor, to_numpy
from .formats.cells import MAX_TEXT_BYTES
from .formats.long import FIELD_PREFIX, PARAMETER_PREFIX
from .messages import FilePath, naming, printable
from .names import SPACE

MAX_MAT_BYTES = 2**31 - 2**10  # MATLAB's limit for one variable, short of its header
CELL_BYTES = 25  # a float64 in full, with its delimiter


@dataclass(frozen=True)
class Stream:
    """Fields that are made while they are written."""

    shape: tuple[int, ...]  # (member, time, [field,] *space)
    is_complex: bool
    blocks: Iterable[np.ndarray]  # in order, each some whole members or some times of one


@dataclass(frozen=True)
class _Forecast:
    blocks: Iterable[np.ndarray]
    arrays: dict[str, np.ndarray]  # u comes first, and has only the shape and type of the blocks
    dims: dict[str, tuple[str, ...]]
    field_names: list[str]
    clock: Clock | None
    symmetries: list[str]

    @property
    def axes(self) -> str:
        return ",".join(self.dims["u"])

    def placed(self) -> Iterator[tuple[tuple[slice, slice], np.ndarray]]:
        """The blocks, each with its members and times."""
        done = 0
        for block in self.blocks:
            member, time = divmod(done, self.arrays["u"].shape[1])
            yield (slice(member, member + len(block)), slice(time, time + block.shape[1])), block
            done += len(block) * block.shape[1]

    def whole(self) -> "_Forecast":
        u = np.empty(self.arrays["u"].shape, self.arrays["u"].dtype)
        for place, block in self.placed():
            u[place] = block
        return replace(self, arrays=self.arrays | {"u": u})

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
    symmetries: Sequence[str] = (),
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
    """
    check_output_path(path)
    if not isinstance(u, Stream):
        values = to_numpy(as_tensor(u, "u", allow_complex=True))
        u = Stream(values.shape, values.dtype.kind == "c", [values])
    given = {"t": t, "shift": shift, "status": status, "failed_at": failed_at, "parameters": parameters}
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
        _WRITERS[suffix](scratch, forecast)


def _check_size(forecast: _Forecast, suffix: str) -> None:
    if suffix == ".mat" and forecast.arrays["u"].nbytes > MAX_MAT_BYTES:
        raise InputError("a .mat file holds at most 2 GiB in one variable; write .h5, which MATLAB reads too")
    if suffix == ".csv":
        columns = _csv_columns(forecast)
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
) -> _Forecast:
    space, run = SPACE[: len(grid.shape)], ("trajectory", "t")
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
    return _Forecast(blocks, arrays, dims, field_names, clock, symmetries[: arrays["shift"].shape[-1]])


def _write_npz(path: Path, forecast: _Forecast) -> None:
    texts = {name: np.array(text) for name, text in {**forecast.texts, "field_names": forecast.field_names}.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in (forecast.arrays | texts).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                if name != "u":
                    npy.write_array(stream, values, allow_pickle=False)
                    continue
                npy.write_array_header_1_0(stream, npy.header_data_from_array_1_0(values) | {"fortran_order": False})
                for block in forecast.blocks:
                    stream.write(np.ascontiguousarray(block, values.dtype).data)


def _write_mat(path: Path, forecast: _Forecast) -> None:
    texts = {**forecast.texts, "field_names": np.array(forecast.field_names, object)}
    with open(path, "wb") as stream:
        savemat(stream, forecast.whole().arrays | texts, oned_as="column")


def _blocks_of(name: str, forecast: _Forecast, disk: PatientFile) -> Iterator[tuple[Any, np.ndarray]]:
    for part in forecast.placed() if name == "u" else [(..., forecast.arrays[name])]:
        yield part
        disk.check()


def _write_hdf5(path: Path, forecast: _Forecast) -> None:
    with PatientFile(path, "r+") as disk, h5py.File(disk, "w") as file:
        file.attrs.update(axes=forecast.axes, field_names=forecast.field_names)
        for name, values in forecast.arrays.items():
            dataset = file.create_dataset(name, values.shape, values.dtype)
            for place, block in _blocks_of(name, forecast, disk):
                dataset[place] = block
            dataset.attrs.update(forecast.attributes(name))
            for dim, label in zip(dataset.dims, forecast.dims[name], strict=True):
                dim.label = label


def _real_parts(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """NetCDF and text have no complex numbers."""
    if values.dtype.kind == "c":
        return {f"{name}_real": values.real, f"{name}_imag": values.imag}
    return {name: values}


def _write_netcdf(path: Path, forecast: _Forecast) -> None:
    with PatientFile(path, "r+") as disk, h5netcdf.File(disk, "w") as file:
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
                file.create_variable(part, dims, real.dtype).attrs.update(forecast.attributes(name))
            for place, block in _blocks_of(name, forecast, disk):
                for part, real in _real_parts(name, block).items():
                    file.variables[part][place] = real


def _write_csv(path: Path, forecast: _Forecast) -> None:
    columns = _csv_columns(forecast.whole())
    shape = np.broadcast_shapes(*(values.shape for values in columns.values()))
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
        "shift": [f"shift_{name}" for name in forecast.symmetries],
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
