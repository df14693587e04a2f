import io
import pickle
import struct
import subprocess
import sys
import zipfile
import zlib

import h5netcdf
import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.io import loadmat, netcdf_file, savemat

from sropinf_torch.errors import ReliabilityWarning
from sropinf_torch.io.load import load_snapshots


def cells(*items):
    array = np.empty(len(items), object)
    for i, item in enumerate(items):
        array[i] = item
    return array


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_mat73(path, arrays, text=b"MATLAB 7.3 MAT-file"):
    """As MATLAB does: axes reversed, dicts as structs, lists as cells, tuples as a struct array's field."""

    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for key, inner in value.items():
                put(item, key, inner)
        elif isinstance(value, list | tuple):
            store = group.file.require_group("#refs#")
            refs = [[put(store, f"r{len(store)}", inner).ref] for inner in value]
            item = group.create_dataset(name, data=refs, dtype=h5py.ref_dtype)
            kind = "cell" if isinstance(value, list) else None
        else:
            value, kind = np.atleast_2d(value).T, "double"
            if value.dtype.kind == "c":
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            item = group.create_dataset(name, data=value)
        if kind:
            item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            put(file, name, value)
    with open(path, "r+b") as stream:
        stream.write(text.ljust(124) + b"\0\2IM")


def save_netcdf3(path, arrays, **attributes):
    with netcdf_file(path, "w") as file:
        for name, key in (("time", "t"), ("along", "x")):
            file.createDimension(name, len(arrays[key]))
            file.createVariable(name, "d", (name,))[:] = arrays[key]
        field = file.createVariable("h", arrays["u"].dtype, ("time", "along"))
        field[:] = arrays["u"]
        field._attributes.update(attributes)


def save_netcdf4(path, arrays, **attributes):
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"time": len(arrays["t"]), "along": len(arrays["x"]), "member": 1}
        file.create_variable("time", ("time",), data=arrays["t"])
        file.create_variable("along", ("along",), data=arrays["x"])
        fill = attributes.pop("_FillValue", None)
        dims, values = ("along", "member", "time"), arrays["u"].T[:, None]
        file.create_variable("h", dims, data=values, fillvalue=fill).attrs.update(attributes)


SAVERS = {
    "plain.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v4.mat": lambda path, arrays: savemat(path, arrays, format="4"),
    "v5.mat": lambda path, arrays: savemat(path, arrays, oned_as="column"),
    "v7.mat": lambda path, arrays: savemat(path, arrays | {"title": "a run"}, do_compression=True),
    "struct.mat": lambda path, arrays: savemat(path, {"sim": {"out": arrays, "title": "a run"}}),
    "v73.mat": save_mat73,
    "struct73.mat": lambda path, arrays: save_mat73(path, {"sim": arrays}),
    "plain.h5": save_hdf5,
    "groups.h5": lambda path, a: save_hdf5(path, {"out/u": a["u"], "mesh1/x": a["x"], "out/time": a["t"]}),
    "v3.nc": save_netcdf3,
    "v4.nc": save_netcdf4,
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_snapshots(name, tmp_path, wave):
    SAVERS[name](tmp_path / name, wave.arrays)
    wave.check(load_snapshots(tmp_path / name))


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("share", [0.01, 0.5, 0.9])
def test_a_truncated_file_is_refused(name, share, tmp_path, wave, refusal):
    path = tmp_path / name
    SAVERS[name](path, wave.arrays)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    refusal(path)


@pytest.mark.parametrize("name", ["plain.npz", "v7.mat", "v73.mat", "plain.h5"])
def test_a_complex_field_stays_complex(name, tmp_path, wave):
    SAVERS[name](tmp_path / name, wave.arrays | {"u": (1 + 2j) * wave.u})
    wave.check(load_snapshots(tmp_path / name), scales=[1 + 2j])


def test_the_format_is_told_by_content_not_suffix(tmp_path, wave):
    save_hdf5(tmp_path / "run.dat", wave.arrays)
    wave.check(load_snapshots(tmp_path / "run.dat"))


@pytest.mark.parametrize("kind", ["cells", "structs", "cells73", "structs73", "groups"])
def test_cells_struct_arrays_and_groups_are_trajectories_of_any_length(kind, tmp_path, wave):
    u, t, path = [wave.u.T, 2 * wave.u[:7].T], [wave.t, 1 + wave.t[:7]], tmp_path / "runs.mat"
    if kind == "cells":
        savemat(path, {"u": cells(*u), "t": cells(*t), "x": wave.x})
    elif kind == "structs":
        savemat(path, {"runs": np.rec.fromarrays([cells(*u), cells(*t)], names="u,t"), "x": wave.x})
    elif kind == "cells73":
        save_mat73(path, {"u": u, "t": t, "x": wave.x})
    elif kind == "structs73":
        save_mat73(path, {"runs": {"u": tuple(u), "t": tuple(t)}, "x": wave.x})
    else:
        save_hdf5(path, {"run9/u": u[0], "run9/t": t[0], "run10/u": u[1], "run10/t": t[1], "x": wave.x})
    data = load_snapshots(path)
    assert data.counts == (12, 7)
    np.testing.assert_allclose(data.u[1, :7], u[1].T)
    np.testing.assert_allclose(data.t[1, :7], t[1])


def test_one_snapshot_per_group_or_cell_is_one_trajectory(tmp_path, wave):
    with h5py.File(tmp_path / "steps.h5", "w") as file:
        for i, time in enumerate(wave.t):
            file.update({f"step{i}/u": wave.u[i], f"step{i}/x": wave.x})
            file[f"step{i}"].attrs["time"] = time
    wave.check(load_snapshots(tmp_path / "steps.h5"))
    savemat(tmp_path / "steps.mat", wave.arrays | {"u": cells(*wave.u)})
    wave.check(load_snapshots(tmp_path / "steps.mat"))


def test_unnamed_cells_are_picked_in_matlab_notation(tmp_path, wave):
    savemat(tmp_path / "c.mat", {"c": cells(wave.x, wave.t, wave.u)})
    wave.check(load_snapshots(tmp_path / "c.mat", x="c{1}", t="c{2}"))


@pytest.mark.parametrize("save", [save_netcdf3, save_netcdf4])
def test_packed_values_are_unpacked_and_fill_values_are_not_data(save, tmp_path, wave, refusal):
    packed = np.round((wave.u - 0.5) / 1e-4).astype(np.int16)
    attributes = {"scale_factor": np.float64(1e-4), "add_offset": 0.5, "_FillValue": np.int16(-32768)}
    save(tmp_path / "a.nc", wave.arrays | {"u": packed}, **attributes)
    wave.check(load_snapshots(tmp_path / "a.nc"), 1e-4)
    packed[3, 5] = -32768
    save(tmp_path / "b.nc", wave.arrays | {"u": packed}, **attributes)
    assert "snapshot 3 (t = 0.3), at point 5" in refusal(tmp_path / "b.nc")


def test_named_dimensions_settle_a_square_array(tmp_path, wave):
    t = np.arange(32) * 0.1
    save_netcdf4(tmp_path / "a.nc", {"u": wave.at(t, wave.x), "x": wave.x, "t": t})
    np.testing.assert_allclose(load_snapshots(tmp_path / "a.nc").u[0], wave.at(t, wave.x))


def test_a_mat_file_is_told_by_its_version_not_its_text(tmp_path, wave):
    save_mat73(tmp_path / "a.mat", {"u": wave.u.T}, b"MATLAB 7.0 MAT-file")
    wave.check(load_snapshots(tmp_path / "a.mat", axes="x,t", dt=0.1))


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_netcdf_attributes_may_have_any_name(form, netcdf, wave):
    names = {"mode": "forecast", "dimensions": 1, "variables": "u"}
    wave.check(load_snapshots(netcdf(wave.u, wave.x, wave.t, form, file=names, u=names)))


def test_a_large_netcdf_file_is_read_in_parts_and_refused_if_it_lacks_one_value(netcdf, wave, refusal):
    t = np.arange(5000) * 1e-3
    path = netcdf(wave.at(t, wave.x), wave.x, t)
    wave.check(load_snapshots(path, window="0,1.1", stride=100))
    path.with_suffix(".cdf").write_bytes(path.read_bytes()[:-8])
    assert "cut short" in refusal(path.with_suffix(".cdf"))


def test_auxiliary_coordinates_are_not_axes(tmp_path, wave):
    labels = {"x": ("z", np.cos(wave.x)), "y": ("z", wave.x**2), "time": ("step", wave.t), "step": np.arange(12)}
    xr.Dataset({"h": (("z", "step"), wave.u.T)}, {"z": wave.x, **labels}).to_netcdf(tmp_path / "a.nc")
    wave.check(load_snapshots(tmp_path / "a.nc"))


def test_a_lock_is_named_as_such(tmp_path, wave, refusal, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    save_hdf5(path := tmp_path / "a.h5", wave.arrays)
    code = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); sys.stdin.read()"
    with subprocess.Popen([sys.executable, "-c", code, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        assert "locked by a program" in refusal(path)


def test_a_missing_compression_filter_is_named_as_such(tmp_path, wave, refusal):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(x=wave.x, t=wave.t)
        u = file.create_dataset("u", (12, 32), float, chunks=(12, 32), compression=511, allow_unknown_filter=True)
        u.id.write_direct_chunk((0, 0), b"packed")
    assert "u needs the compression filter 511" in refusal(tmp_path / "a.h5")


def test_pickles_are_refused(tmp_path, npz, wave, refusal):
    np.save(tmp_path / "a.npy", cells({"u": wave.u}))
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(wave.arrays))
    for path in (tmp_path / "a.npy", tmp_path / "a.pkl", npz(u=cells(wave.u, wave.u[:3]), x=wave.x)):
        assert "pickle" in refusal(path)
    wave.check(load_snapshots(npz(**wave.arrays, settings=cells({"nu": 1}))))


@pytest.mark.filterwarnings("ignore:.*chunks are not in the file")
def test_sizes_are_refused_from_the_headers(tmp_path, refusal):
    shape, options = (2**16, 2**17), {"axes": "t,x"}
    with h5py.File(tmp_path / "big.h5", "w") as file:
        file.create_dataset("u", shape, float, chunks=(1, 1024))
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive:
        archive.writestr("u.npy", header.getvalue())
    savemat(tmp_path / "big.mat", {"u": np.ones((3, 5))})
    stored = (tmp_path / "big.mat").read_bytes()
    (tmp_path / "big.mat").write_bytes(stored.replace(struct.pack("<2i", 3, 5), struct.pack("<2i", *shape)))
    savemat(tmp_path / "cell.mat", {"u": cells(np.ones((3, 5)))})
    stored = (tmp_path / "cell.mat").read_bytes()
    packed = zlib.compress(struct.pack("<2I", 14, 2**31) + stored[136:])
    (tmp_path / "cell.mat").write_bytes(stored[:128] + struct.pack("<2I", 15, len(packed)) + packed)
    for name in ("big.h5", "big.npz", "big.mat", "cell.mat"):
        assert "past the limit" in refusal(tmp_path / name, **options)


@pytest.mark.filterwarnings("ignore:.*chunks are not in the file")
def test_too_large_a_snapshot_is_refused_by_its_own_limit(tmp_path, refusal):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("u", (3, 8193, 8192), "f4", chunks=True)
    message = refusal(tmp_path / "a.h5", axes="t,x,y", lazy=True)
    assert f"{2**26:,}" in message and "stride" not in message


def test_missing_empty_and_foreign_files_and_folders_are_refused(tmp_path, refusal):
    assert "No such file" in refusal(tmp_path / "absent.mat")
    assert "folder" in refusal(tmp_path)
    for name, content, cause in [
        ("empty.npz", b"", "empty"),
        ("page.h5", b"<html>", "not a .h5 file"),
        ("page.mat", b"<html>", "no rows of numbers"),
        ("picture.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
    ]:
        (tmp_path / name).write_bytes(content)
        assert cause in refusal(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "shape", "period", "dt"),
    [
        ("ks_beating.mat", (100, 64), 2 * np.pi, 0.01),
        ("burgers.mat", (201, 256), 16, 0.1),
        ("kdv_many_speeds.mat", (201, 511), 2, 0.005),
        ("nls_standing.mat", (501, 512), 10, np.pi / 1000),
        ("lorenz96.nc", (1000, 40), 1, 1 / 24),
        ("nls_soliton.nc", (100, 512), 50, 20 / 99),
        ("chi200.nc", (176, 128), 360, 1),
        ("mrcosts.nc", (3660, 80), None, 1),
    ],
)
def test_other_groups_files_load_with_no_option(name, shape, period, dt, shared_data):
    data = load_snapshots(shared_data / name)
    assert data.u.shape == (1, *shape)
    assert data.u.is_complex() == name.startswith("nls")
    assert data.grid.length == pytest.approx((period,))
    np.testing.assert_allclose(data.t.diff(), dt)


def test_other_groups_files_with_a_mask_ends_flat_derivatives_or_reversed_times(shared_data):
    sea = load_snapshots(shared_data / "ostia.nc")
    assert (int(sea.grid.mask.sum()), str(sea.clock)) == (2055, "hours since 1970-01-01")
    assert load_snapshots(shared_data / "wave_atten.nc", window="250,").grid.length == (None,)
    stored = loadmat(shared_data / "kdv_workshop.mat")["u_t"]
    np.testing.assert_array_equal(load_snapshots(shared_data / "kdv_workshop.mat").dudt, stored.reshape(8, 10, 400))
    orbit = load_snapshots(shared_data / "ks_rpo.h5", axes="t,x", dt=53.924 / 32, stride=-1)
    assert orbit.grid.length == pytest.approx((22.0075,), abs=1e-4)


def test_the_soliton_file_loses_its_blank_first_snapshot(shared_data):
    with pytest.warns(ReliabilityWarning, match="kdv_soliton.mat: left out 1"):
        assert load_snapshots(shared_data / "kdv_soliton.mat").u.shape == (1, 600, 512)
