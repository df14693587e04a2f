import csv
import subprocess
import sys

import h5netcdf
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from sropinf_torch.errors import InputError
from sropinf_torch.io.load import load_snapshots
from sropinf_torch.io.read_options import ReadOptions
from sropinf_torch.io.states import EnsembleFile
from sropinf_torch.io.writing.forecast import check_output_path, write_forecast
from sropinf_torch.space.clock import Clock
from sropinf_torch.space.grid import Grid
from sropinf_torch.space.layout import Layout

SUFFIXES = [".npz", ".mat", ".h5", ".nc", ".csv"]
CLOCKS = [None, Clock("seconds"), Clock("days", "2020-01-01 06:00:00", "360_day")]
GRIDS = [
    Grid(4, 22.0, x=np.arange(4) * 5.5 - 3),
    Grid(3, 1.0, spline=True),
    Grid(4, 5.0, x=np.array([0, 0.33, 0.67, 1])),
    Grid((4, 4), (1.0, 3.0)),
    Grid((3, 4), (None, 2.0), x=(np.array([0, 0.2, 1]), None), weights=(np.array([1, 4, 2]), None)),
    Grid(4, None, x=np.array([0, 1.5, 2, 3])),
    Grid((3, 3), None, weights=([1, 4, 2], [1, 1, 1])),
    Grid((3, 4), (1.0, None), mask=np.eye(3, 4)),
]


def forecast(u, t, grid, names=("u",), **more):
    members = np.zeros(len(u))
    shift = np.zeros((*u.shape[:2], len(grid.periods)))
    usual = {"shift": shift, "status": members, "failed_at": members + np.nan}
    return usual | {"u": u, "t": t, "grid": grid, "field_names": names} | more


@st.composite
def forecasts(draw):
    random = np.random.default_rng(draw(st.integers(0, 99)))
    grid, members, times = draw(st.sampled_from(GRIDS)), draw(st.integers(1, 4)), draw(st.integers(1, 4))
    names = draw(st.sampled_from([("u",), ("x",), ("v", "t"), ("=1+1", "a, b", "\u03c9")]))
    shape = (members, times, *[len(names)] * (len(names) > 1), *grid.shape)
    u = random.normal(size=shape) + (1j * random.normal(size=shape) if draw(st.booleans()) else 0)
    t = random.uniform(0.1, 1, draw(st.sampled_from([(times,), (members, times)]))).cumsum(-1)
    sizes = draw(st.sampled_from([None, (members, 1), (members, 2), (members, times, 1), (members, times, 2)]))
    shift = random.normal(size=(members, times, draw(st.integers(0, len(grid.periods)))))
    u, clock = np.where(grid.weights > 0, u, np.nan), draw(st.sampled_from(CLOCKS))
    return forecast(u, t, grid, names, shift=shift, clock=clock, parameters=sizes and random.normal(size=sizes))


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(written=forecasts())
def test_a_forecast_reads_back_with_no_option(suffix, written, tmp_path_factory):
    path, grid = tmp_path_factory.getbasetemp() / f"forecast{suffix}", written["grid"]
    write_forecast(path, **written)
    data = load_snapshots(path, quiet=True)
    np.testing.assert_array_equal(data.u, written["u"])
    np.testing.assert_array_equal(*np.broadcast_arrays(data.t, written["t"]))
    assert (data.field_names, data.grid.length) == (written["field_names"], grid.length)
    assert (data.grid.spline, data.clock) == (grid.spline, written["clock"])
    for found, expected in zip((*data.grid.x, data.grid.weights), (*grid.x, grid.weights), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-14)
    if written["parameters"] is None:
        assert data.parameters is None
    else:
        np.testing.assert_array_equal(data.parameters.ravel(), written["parameters"].ravel())
    start = EnsembleFile(path, Layout.of(data), ReadOptions()).initial_states()
    np.testing.assert_array_equal(start.u, written["u"][:, 0])


def test_dimension_names_beat_the_axes_that_a_transposed_forecast_still_records(tmp_path, wave):
    u, t = wave.at(np.arange(32) / 9, wave.x)[None], np.arange(32) / 9
    write_forecast(tmp_path / "out.nc", **forecast(u, t, Grid(32, 2 * np.pi)))
    with xr.open_dataset(tmp_path / "out.nc") as dataset:
        dataset.transpose("trajectory", "x", "t", ...).to_netcdf(tmp_path / "turned.nc")
        dataset.isel(trajectory=0).transpose("x", "t", ...).to_netcdf(tmp_path / "one.nc")
    for name in ("turned.nc", "one.nc"):
        np.testing.assert_array_equal(load_snapshots(tmp_path / name).u, u)


def test_netcdf_has_named_dimensions_and_the_fate_of_each_member(tmp_path, wave):
    u = np.stack([wave.u, np.where(wave.t[:, None] < 0.5, wave.u, np.nan)])
    written = forecast(u, wave.t, Grid(32, 2 * np.pi), status=[0, 2], failed_at=[np.nan, 0.45])
    write_forecast(tmp_path / "out.nc", **written)
    with h5netcdf.File(tmp_path / "out.nc") as file:
        assert file["u"].dimensions == ("trajectory", "t", "x")
        assert (file["status"][1], file["failed_at"][1], file["period"][0]) == (2, 0.45, 2 * np.pi)
    with pytest.raises(InputError, match="trajectory 1, snapshot 5"):
        load_snapshots(tmp_path / "out.nc")


def test_a_field_name_is_no_spreadsheet_formula(tmp_path, wave):
    write_forecast(tmp_path / "out.csv", **forecast(wave.u[None], wave.t, Grid(32, 1.0), ["=cmd()"]))
    with open(tmp_path / "out.csv", newline="") as stream:
        assert next(csv.reader(stream))[:5] == ["trajectory", "t", "x", "field:=cmd()", "shift_x"]


def test_a_bad_path_is_refused_before_any_work(tmp_path):
    (tmp_path / "folder.npz").mkdir()
    with pytest.raises(InputError, match=r"out.xlsx: .*\.npz, \.mat"):
        check_output_path(tmp_path / "out.xlsx")
    with pytest.raises(InputError, match="is a folder"):
        check_output_path(tmp_path / "folder.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(InputError, match="too many for text"):
        write_forecast(path, **forecast(np.zeros((1, 2000, 1024)), np.arange(2000), Grid(1024, 1.0)))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
def test_a_full_disk_is_told_in_every_format_and_leaves_only_the_old_file(tmp_path):
    names = [f"out{suffix}" for suffix in (".npz", ".mat", ".h5", ".nc", ".csv")]
    for name in names:
        (tmp_path / name).write_text("old")
    code = """if True:
        import resource, sys, numpy as np, sropinf_torch as sr
        from sropinf_torch.io.writing.forecast import Stream, write_forecast
        for limit in (100, 3000, 70_000, 132_000):  # up to just past the field
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, 10**6))
            for name in sys.argv[1:]:
                u = Stream((1, 64, 256), False, [np.ones((1, 8, 256))] * 8)
                ends = dict(shift=np.zeros((1, 64, 1)), status=[0], failed_at=[0], field_names=["u"])
                try:
                    write_forecast(name, u=u, t=np.arange(64), grid=sr.Grid(256, 1.0), **ends)
                except sr.InputError as error:
                    print(error)
    """
    done = subprocess.run([sys.executable, "-Bc", code, *(tmp_path / n for n in names)], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    expected = [f"cannot write {tmp_path / n}: File too large; free some space, or choose another path" for n in names]
    assert done.stdout.splitlines() == 4 * expected
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"] * 5
