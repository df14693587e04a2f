import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
import torch
import xarray
import zarr
from channel import AXES, U

import sropinf_torch as sr
from sropinf_torch.io import load, store, strides, trajectories, values
from sropinf_torch.io.contents import Variable
from sropinf_torch.io.read_options import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore:.*(Zarr|zarr)")


def save(path, dataset, form, **encoding):
    if form.startswith("zarr"):
        dataset.to_zarr(path, zarr_format=int(form[-1]), encoding=encoding)
    elif form.startswith("NETCDF"):
        dataset.to_netcdf(path, format=form, encoding=encoding)
    elif form == "npy":
        with open(path, "wb") as stream:
            np.save(stream, np.asfortranarray(dataset["u"].values))
    else:
        with h5py.File(path, "w", userblock_size=512 * (form == "mat")) as file:
            file.update({name: v.values.T if form == "mat" else v.values for name, v in dataset.variables.items()})
        if form == "mat":
            with open(path, "r+b") as stream:
                stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def both(path, **options):
    """The lazy read, which must give what the read into memory gives, in blocks of any size."""
    whole, data = (sr.load_snapshots(path, lazy=choice, **options) for choice in (False, True))
    assert data.is_lazy and not whole.is_lazy
    assert (data.counts, data.field_names, data.grid.length) == (whole.counts, whole.field_names, whole.grid.length)
    for name in ("u", "t", "dudt", "parameters"):
        torch.testing.assert_close(getattr(data, name), getattr(whole, name), rtol=0, atol=0, equal_nan=True)
    last = data.counts[-1] - 1
    for times in ([last], [0], [0, last], [1]):
        np.testing.assert_array_equal(data.read(len(data) - 1, np.array(times)), whole.u[-1, times])
    return data


@pytest.fixture
def small_budgets(monkeypatch):
    for module, name, value in [
        (strides, "_SLAB", 500),
        (strides, "_TILE", 200),
        (store, "_AHEAD_BYTES", 2 * U[0].nbytes),
    ]:
        monkeypatch.setattr(module, name, value)


@pytest.mark.parametrize(("order", "dtype"), [("txyz", "f8"), ("zyxt", "f4")])
@pytest.mark.parametrize("form", ["npy", "h5", "mat", "NETCDF3_64BIT", "NETCDF4", "zarr2", "zarr3"])
def test_every_format_is_read_lazily_in_any_order_and_precision(form, order, dtype, tmp_path, small_budgets):
    dataset = xarray.Dataset({"u": (list(AXES), U.astype(dtype))}, AXES).transpose(*order)
    options = {"axes": list(order), "length": "4,null,2", "dt": 0.1} if form == "npy" else {}
    path = save(tmp_path / "run", dataset, form)
    np.testing.assert_array_equal(both(path, **options).u[0], U.astype(dtype))
    np.testing.assert_array_equal(both(path, stride=2, z_range="0.4,1", **options).u[0], U.astype(dtype)[::2, ..., 2:6])


@pytest.mark.parametrize("form", ["NETCDF3_64BIT", "NETCDF4", "zarr2", "zarr3"])
def test_packing_masks_and_missing_snapshots_are_decoded_lazily(form, tmp_path, wave):
    u = np.stack([wave.u, 2 * wave.u])
    u[..., [0, 5]] = u[0, [0, 4]] = u[1, 10:] = np.nan
    dataset = xarray.Dataset(dict.fromkeys("uv", (("run", "t", "x"), u)), {"t": wave.t, "x": wave.x})
    encoding = {"u": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -5000}, "v": {"_FillValue": -9.0}}
    data = both(save(tmp_path / "run", dataset, form, **encoding), field="u,v")
    assert data.counts == (10, 10) and data.grid.mask.nonzero().ravel().tolist() == [0, 5]
    np.testing.assert_allclose(data.u[1], np.stack([u[1, :10]] * 2, 1), atol=5e-4)


def test_derivatives_inputs_end_points_and_flips_are_lazy_too(tmp_path, wave):
    x, t = np.linspace(2 * np.pi, 0, 33), wave.t[::-1]
    u = wave.at(t, x)
    with h5py.File(path := tmp_path / "run.h5", "w") as file:
        file.update(u=u + 1e-15j, u_t=2 * u, v=(1 + 1j) * u, x=x, t=t, nu=0.5, gain=t**2)
    data = both([path, path], field="u", stride=-2, window="0.2,null", parameters="nu", inputs="gain")
    np.testing.assert_allclose(data.dudt[1], 2 * wave.u[2::2], atol=1e-14)
    assert both(path, field="v", stride=-1).u.is_complex()


@pytest.mark.parametrize("chunks", [None, {"t": 2}])
def test_a_lazy_xarray_stays_lazy(chunks, tmp_path):
    path = save(tmp_path / "run.nc", xarray.Dataset({"u": (list(AXES), U)}, AXES), "NETCDF4")
    with xarray.open_dataarray(path, chunks=chunks) as array:
        data = sr.Snapshots.from_xarray(array, lazy=True)
        np.testing.assert_array_equal(data.u[0], U)
        assert data.is_lazy and not array.variable._in_memory


@pytest.fixture
def long_run(tmp_path, wave, monkeypatch):
    """A file that counts as large, and the number of values in each read of its field."""
    t, reads, read = np.arange(400) / 10, [], Variable.read
    for module in (trajectories, values):
        for name in ("LAZY_VALUES", "PROBE_VALUES"):
            monkeypatch.setattr(module, name, 200)

    def counting(variable, index=()):
        block = read(variable, index)
        reads.extend([block.size] * (variable.name == "u" and block.size > 2))
        return block

    monkeypatch.setattr(Variable, "read", counting)

    def write(u=None, **storage):
        with h5py.File(tmp_path / "run.h5", "w") as file:
            file.update(x=wave.x, t=t)
            file.create_dataset("u", data=np.sin(wave.x - t[:, None]) if u is None else u, **storage)
        return tmp_path / "run.h5"

    return write, reads, np.sin(wave.x - t[:, None])


@pytest.mark.parametrize(("transposed", "chunks", "count"), [(True, None, 4), (False, (50, 8), 8)])
def test_times_that_are_stored_together_are_read_together(transposed, chunks, count, long_run, monkeypatch):
    write, reads, u = long_run
    monkeypatch.setattr(store, "_AHEAD_BYTES", u[:100].nbytes)
    data = sr.load_snapshots(write(u.T if transposed else u, chunks=chunks), lazy=True)
    assert sum(reads) < u.size / 10
    reads.clear()
    np.testing.assert_array_equal(torch.cat([data.read(0, slice(i, i + 1)) for i in range(400)]), u)
    assert reads == [u.size // count] * count


def test_the_commands_read_large_data_lazily_and_python_only_when_asked(long_run, npz, wave):
    path = long_run[0]()
    assert load.read_snapshots(path, ReadOptions())[0].is_lazy and not sr.load_snapshots(path).is_lazy
    assert not load.read_snapshots(path, ReadOptions(window="0,0.3"))[0].is_lazy
    wave.check(sr.load_snapshots(npz(**wave.arrays), lazy=True))


@pytest.mark.parametrize(
    ("value", "words"),
    [(np.inf, r"run.h5: u is NaN.* snapshot 391 \(t = 39.1\), at point 7"), (1j, "complex .* snapshot 390 ")],
)
def test_a_bad_value_late_in_a_file_is_refused_with_its_place(value, words, long_run):
    write, _, u = long_run
    u = u.astype(type(value))
    u[391, 7] = value
    data = sr.load_snapshots(write(u), lazy=True)
    np.testing.assert_array_equal(data.read(0, slice(0, 390)), u[:390])
    with pytest.raises(sr.InputError, match=words):
        data.read(0, slice(390, 400))


def test_a_large_file_loses_its_unwritten_end_and_warns_of_a_repeated_one(long_run):
    write, _, u = long_run
    u[300:], u[299] = np.nan, u[298]
    with pytest.warns(sr.ReliabilityWarning, match="snapshot 299 .* repeats"):
        assert sr.load_snapshots(write(u), lazy=True).counts == (300,)


def test_lazy_data_starts_at_its_first_snapshot_that_is_not_blank(long_run):
    write, _, u = long_run
    u[:3] = 0
    with pytest.warns(sr.ReliabilityWarning, match="run.h5: left out 3"):
        np.testing.assert_array_equal(sr.load_snapshots(write(u), lazy=True).u[0], u[3:])


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_small_data_is_checked_in_full_however_small_the_probe(value, long_run, refusal):
    write, _, u = long_run
    assert sr.load_snapshots(write(u + 1j * (np.arange(400) == 391)[:, None])).u.is_complex()
    u[391, 7] = value
    assert "snapshot 391" in refusal(write(u))


def test_a_large_member_of_an_archive_is_read_in_place(npz, wave, monkeypatch):
    monkeypatch.setattr("sropinf_torch.io.formats.npy.LAZY_VALUES", 100)
    wave.check(both(npz(**wave.arrays)))


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_never_runs_a_pickle_codec(version, tmp_path, wave, refusal):
    zarr.create_array(path := tmp_path / "run.zarr", data=wave.u, zarr_format=version)
    wave.check(both(path, axes="t,x", dt=0.1))
    file = path / ("zarr.json" if version == 3 else ".zarray")
    added = {"codecs": [{"name": "numcodecs.pickle"}]} if version == 3 else {"filters": [{"id": "pickle"}]}
    file.write_text(json.dumps(json.loads(file.read_text()) | added))
    assert "codec pickle" in refusal(path, axes="t,x")


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak size from /proc")
def test_mapped_pages_do_not_stay_resident(tmp_path):
    np.lib.format.open_memmap(path := tmp_path / "u.npy", "w+", "f4", (2**14, 2**12))  # 256 MB, time innermost
    code = (
        "import re, sys, pathlib; from sropinf_torch.io.formats.npy import read_npy\n"
        "peak = lambda: int(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])\n"
        "u, before = read_npy(pathlib.Path(sys.argv[1])).variables['u'], peak()\n"
        "u.read((slice(None), slice(0, None, 1024))).sum(); print(peak() - before)"
    )
    assert int(subprocess.check_output([sys.executable, "-c", code, path])) < 64_000
