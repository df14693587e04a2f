"""Our reading of packed, filled and dated files, against xarray's own."""

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import sropinf_torch as sr

pytestmark = pytest.mark.filterwarnings("ignore:.*(Zarr|zarr|without any _FillValue)")

FORMS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4_CLASSIC", "NETCDF4", "h5netcdf", "zarr2", "zarr3"]
ORIGINS = ["2020-01-01", "2020-01-01  6:00:00", "2020-01-01T06Z", "1999-12-31 08+02:00", "2020-1-1 00:00:00 -6:00"]


def save(path, dataset, form, encoding=None):
    """Write through xarray, and return what it reads back."""
    if form.startswith("zarr"):
        dataset.to_zarr(path, zarr_format=int(form[-1]), encoding=encoding)
        return xr.load_dataset(path, engine="zarr")
    dataset.to_netcdf(path, encoding=encoding, **({"engine": form} if form == "h5netcdf" else {"format": form}))
    return xr.load_dataset(path, engine="netcdf4")


def random_encoding(random, u, form):
    """A type, a packing over most or all of its range, and a mark at either end, at 0, or nowhere."""
    dtype = np.dtype(random.choice(["f4", "f8", "i1", "i2", "i4", *["u1", "u2"] * (form in FORMS[3:])]))
    key = str(random.choice(["_FillValue", "missing_value", "none"]))
    if dtype.kind == "f":
        return {"dtype": dtype} | ({} if key == "none" else {"_FillValue": None, key: dtype.type(-999)})
    low, high = max(np.iinfo(dtype).min + 1, -(2**22)), min(np.iinfo(dtype).max, 2**22)
    mark = low if dtype.kind == "u" and key == "none" else random.choice([low - 1, high])
    scale = np.ptp(u) / (high - low - (key != "none"))
    kind = np.float32 if dtype.itemsize == 1 and "NETCDF" in form else float
    packing = {"dtype": dtype, "scale_factor": kind(scale), "add_offset": kind(u.min() - low * scale)}
    return packing | ({} if key == "none" else {key: dtype.type(mark)})


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("form", FORMS)
def test_files_are_read_as_xarray_reads_them(form, seed, tmp_path, wave):
    random = np.random.default_rng([FORMS.index(form), seed])
    u = random.choice([1e-3, 1, 50]) * (np.stack([wave.u, wave.u**2], 1) + random.choice([0, 20]))
    encoding = random_encoding(random, u, form)
    if encoding["dtype"].kind == "f" or len(encoding) > 3:
        u[..., random.choice(32, random.integers(3), replace=False)] = np.nan
    units = f"{random.choice(['days', 'hours', 'seconds'])} since {random.choice(ORIGINS)}"
    coordinates = {"t": ("t", 3 * np.arange(12, dtype="i4"), {"units": units}), "x": wave.x, "field": ["rho", "vel"]}
    dataset = xr.Dataset({"u": (("t", "field", "x"), u)}, coordinates).transpose(*random.permutation([*coordinates]))
    theirs = save(tmp_path / "run", dataset, form, {"u": encoding})
    for origin in (tmp_path / "run", theirs):
        ours = sr.load_snapshots(origin, quiet=True).to_xarray()
        np.testing.assert_array_equal(ours[0], theirs.u.transpose("t", "field", "x"))
        np.testing.assert_array_equal(ours.t, theirs.t)
        assert ours.field.values.tolist() == ["rho", "vel"]


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4", "zarr3"])
def test_what_xarray_has_unpacked_is_not_decoded_again(form, netcdf, tmp_path, wave):
    packed = np.round(wave.u * 1e4).astype("i2")
    attributes = {"scale_factor": 1e-4, "add_offset": 2e4, "valid_range": np.int16([-20000, 20000])}
    unpacked = xr.load_dataset(netcdf(packed, wave.x, wave.t, u=attributes)).drop_encoding()
    save(tmp_path / "again", unpacked, form)
    for origin in (unpacked, tmp_path / "again"):
        np.testing.assert_array_equal(sr.load_snapshots(origin).u[0], unpacked.u)


def test_files_that_are_packed_differently_are_joined_by_xarray(netcdf, wave):
    packed = np.round(wave.u / abs(wave.u).max() * 32766).astype("i2")
    parts = [netcdf(packed, wave.x, wave.t + 1.2 * i, u={"scale_factor": 1e-4 * (1 + i)}) for i in range(2)]
    joined = xr.concat(map(xr.load_dataset, parts), "time")
    np.testing.assert_array_equal(sr.Snapshots.from_xarray(joined).u[0], joined.u)
    with xr.open_dataset(parts[0], mask_and_scale=False) as undecoded:
        np.testing.assert_array_equal(sr.Snapshots.from_xarray(undecoded).u[0], joined.u[:12])


def test_the_default_fill_that_xarray_leaves_is_no_data(netcdf, wave):
    u = np.where(np.arange(12)[:, None] > 8, 9.969209968386869e36, wave.u).astype("f4")
    assert sr.Snapshots.from_xarray(xr.load_dataset(netcdf(u, wave.x, wave.t))).counts == (9,)


@pytest.mark.parametrize("form", ["NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_each_trajectory_has_its_times_in_a_variable_named_as_the_dimension(form, unlimited, tmp_path, wave):
    t = [wave.t, 2 * wave.t]
    runs = xr.Dataset({"u": (("run", "time", "x"), [wave.u, wave.u])}, {"x": wave.x, "time": (("run", "time"), t)})
    runs.transpose(*unlimited, ...).to_netcdf(tmp_path / "a.nc", format=form, unlimited_dims=unlimited)
    np.testing.assert_allclose(sr.load_snapshots(tmp_path / "a.nc").t, t)


def test_chunks_that_were_never_written_are_reported(tmp_path, wave):
    options = {"axes": "t,x", "dt": 0.1, "length": "2pi"}
    zarr.create_array(tmp_path / "a.zarr", data=wave.u, chunks=(4, 16))
    wave.check(sr.load_snapshots(tmp_path / "a.zarr", **options))
    (tmp_path / "a.zarr/c/1/1").unlink()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        u = file.create_dataset("u", (12, 32), float, chunks=(4, 16))
        u[:8], u[8:, :16] = wave.u[:8], wave.u[8:, :16]
    for name in ("a.zarr", "a.h5"):
        with pytest.warns(sr.ReliabilityWarning, match="1 of its 6 chunks are not in the file, and read as 0"):
            sr.load_snapshots(tmp_path / name, **options)
