import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import sropinf_torch as sr
from sropinf_torch.space.clock import Clock

RANDOM = np.random.default_rng(0).normal(size=(2, 3, 2, 4, 5))
T = np.array([0, 1.5, 4])
DATA = {
    "line": lambda: sr.Snapshots(RANDOM[0, :, 0, 0], T, length=3, field_names=["h"], clock="ms"),
    "fields": lambda: sr.Snapshots(RANDOM * 1j, T, (2, None), field_names=["a", "b"], clock="h since 2020-01-01"),
    "weights": lambda: sr.Snapshots(RANDOM[:, :, 0], T, (None, None), weights=([1, 2, 3, 4], None)),
    "mask": lambda: sr.Snapshots(np.where(np.eye(4, 5), np.nan, RANDOM[:, :, 0]), T, (None, None)),
    "uneven": lambda: sr.Snapshots(RANDOM[0, :, 0, 0], T, length=7, x=[0, 1, 2.5, 4, 6]),
    "ragged": lambda: sr.Snapshots(
        [RANDOM[0, :, 0, 0], RANDOM[1, :2, 0, 0]], [T, T[1:]], 3, clock=Clock("days", "2000-02-28", "noleap")
    ),
}


@pytest.mark.parametrize("through_file", [False, True])
@pytest.mark.parametrize("kind", DATA)
def test_snapshots_come_back_from_xarray(kind, through_file, tmp_path):
    data = DATA[kind]()
    array = data.to_xarray()
    if through_file:
        array.to_netcdf(tmp_path / "a.nc", auto_complex=True)
    back = sr.load_snapshots(tmp_path / "a.nc") if through_file else sr.Snapshots.from_xarray(array.T)
    np.testing.assert_array_equal(back.u, data.u)
    np.testing.assert_allclose(back.t, data.t)
    np.testing.assert_allclose(back.grid.weights, data.grid.weights)
    assert (back.clock, back.field_names, back.grid.length) == (data.clock, data.field_names, data.grid.length)


def test_an_array_has_dates_and_parameters_as_coordinates():
    data = sr.Snapshots(RANDOM[:, :, 0, 0], T, 5, parameters=[3, 4], clock="days since 2020-01-01")
    array = data.to_xarray()
    assert array.dims == ("trajectory", "t", "x") and array.t[1] == np.datetime64("2020-01-02T12")
    assert sr.Snapshots.from_xarray(array, parameters="p").parameters.tolist() == [[3], [4]]


def test_a_part_cut_out_in_xarray_loses_its_period(wave):
    array = sr.Snapshots(wave.u, wave.t, 2 * np.pi).to_xarray().isel(x=slice(20))
    grid = sr.Snapshots.from_xarray(array).grid
    assert grid.length == (None,) and grid.x[0].tolist() == pytest.approx(wave.x[:20])


def test_a_dataset_takes_the_options_of_files(wave):
    time = np.datetime64("2020-01-01") + np.arange(12)
    fields = {name: (("along", "time"), scale * wave.u.T) for name, scale in (("h", 1), ("v", 2))}
    dataset = xr.Dataset(fields, {"time": time, "along": wave.x, "height": (("along", "time"), wave.u.T)})
    with pytest.raises(sr.InputError, match="the Dataset: the field could be any of h, v; "):
        sr.Snapshots.from_xarray(dataset)
    data = sr.Snapshots.from_xarray(dataset, field="v", window=("2020-01-03", None))
    np.testing.assert_array_equal(data.u[0], 2 * wave.u[2:])
    assert (str(data.clock), data.t[0]) == ("days since 2020-01-01", 2)
    assert sr.Snapshots.from_xarray(dataset.to_dataarray()).field_names == ("h", "v")


def test_reading_imports_neither_xarray_nor_netcdf():
    code = "import sys, sropinf_torch.io.load; sys.exit(bool({'xarray', 'pandas', 'netCDF4'} & {*sys.modules}))"
    subprocess.run([sys.executable, "-c", code], check=True)
