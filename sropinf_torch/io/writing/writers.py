"""One writer for each format of a forecast."""

import csv
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
from numpy.lib import format as npy
from scipy.io import savemat

from ...atomic import PatientFile
from ..formats.long_tables import FIELD_PREFIX, PARAMETER_PREFIX
from ..messages import printable
from ..names import SPACE
from .record import ForecastRecord


def _write_npz(path: Path, forecast: ForecastRecord) -> None:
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


def _write_mat(path: Path, forecast: ForecastRecord) -> None:
    texts = {**forecast.texts, "field_names": np.array(forecast.field_names, object)}
    with open(path, "wb") as stream:
        savemat(stream, forecast.whole().arrays | texts, oned_as="column")


def _blocks_of(name: str, forecast: ForecastRecord, disk: PatientFile) -> Iterator[tuple[Any, np.ndarray]]:
    for part in forecast.placed() if name == "u" else [(..., forecast.arrays[name])]:
        yield part
        disk.check()


def _write_hdf5(path: Path, forecast: ForecastRecord) -> None:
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
    """Split complex values into two real variables, since NetCDF and text have no complex numbers."""
    if values.dtype.kind == "c":
        return {f"{name}_real": values.real, f"{name}_imag": values.imag}
    return {name: values}


def _write_netcdf(path: Path, forecast: ForecastRecord) -> None:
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


def _write_csv(path: Path, forecast: ForecastRecord) -> None:
    columns = csv_columns(forecast.whole())
    shape = np.broadcast_shapes(*(values.shape for values in columns.values()))
    spread = [np.broadcast_to(values, shape) for values in columns.values()]
    with open(path, "w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(printable, columns))
        for snapshot in np.ndindex(shape[:2]):
            writer.writerows(zip(*(values[snapshot].ravel().tolist() for values in spread), strict=True))


def csv_columns(forecast: ForecastRecord) -> dict[str, np.ndarray]:
    """Return the columns of a table with one row per point. Each broadcasts to (trajectory, t, *space)."""
    keys = [dim for dim in forecast.dims["u"] if dim != "field"]
    labels = {
        "u": [FIELD_PREFIX + name for name in forecast.field_names],
        "error_band": [f"error_band:{name}" for name in forecast.field_names],
        "shift": [f"shift_{name}" for name in forecast.symmetries],
        "t": ["t" if forecast.clock is None else f"t [{forecast.clock.label}]"],
        "period": [f"period_{role}" for role in SPACE],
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


WRITERS: dict[str, Callable[[Path, ForecastRecord], None]] = {
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".nc": _write_netcdf,
    ".csv": _write_csv,
}
