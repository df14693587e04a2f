"""Files as the field's solvers lay them out, and coordinates that a file states."""

import json

import h5py
import numpy as np
import pytest
import xarray as xr

import sropinf_torch as sr

T, X = np.arange(6) * 0.25, np.arange(16) * 0.25
WALLS = (1 - np.cos(np.pi * (np.arange(12) + 0.5) / 12)) / 2


def flow(t=T, x=X, y=WALLS):
    return np.sin(np.pi / 2 * (x[:, None] - t[:, None, None])) * (1 + y**2) + 0.1


def attach(file, name, axis, label, scales):
    file[name].dims[axis].label = label
    for path, values in scales.items():
        if path not in file:
            file[path] = values
            file[path].make_scale()
        file[name].dims[axis].attach_scale(file[path])


def save_dedalus(path, t=T, version=3, **attributes):
    with h5py.File(path, "w") as file:
        file.update({"tasks/b": flow(t), "tasks/u": np.stack([2 * flow(t), 3 * flow(t)], 1)})
        for name in ("tasks/b", "tasks/u"):
            file[name].attrs.update(attributes)
            attach(file, name, 0, "t", {"scales/wall_time": 9 + t, "scales/sim_time": t, "scales/iteration": 8 * t})
            for axis, label, x in ((-2, "z", X), (-1, "r", WALLS)):
                scale = f"scales/{label}/1.0" if version == 2 else f"scales/{label}_hash_9f3"
                attach(file, name, file[name].ndim + axis, label, {scale: x})
    return path


def check(data, u, x, length):
    np.testing.assert_allclose(data.u[0], u, atol=1e-6)
    np.testing.assert_allclose(data.t, T, atol=1e-12)
    for found, points in zip(data.grid.x, x, strict=True):
        np.testing.assert_allclose(found, points, atol=1e-6)
    assert data.grid.length == pytest.approx(length)


@pytest.mark.parametrize("version", [2, 3])
def test_dedalus(version, tmp_path):
    path = save_dedalus(tmp_path / "a.h5", version=version)
    check(sr.load_snapshots(path, field="b"), flow(), (X, WALLS), (4, None))
    check(sr.load_snapshots(path, field="u"), np.stack([2 * flow(), 3 * flow()], 1), (X, WALLS), (4, None))
    both = sr.load_snapshots(path, field="b,u", lazy=True)
    check(both, np.stack([flow(), 2 * flow(), 3 * flow()], 1), (X, WALLS), (4, None))
    assert both.field_names == ("b", "u0", "u1")


def test_one_process_of_dedalus_and_its_coefficients_are_refused(tmp_path, refusal):
    assert "merge the parts" in refusal(save_dedalus(tmp_path / "a.h5", global_shape=[16, 48]), field="tasks/b")
    assert "coefficients" in refusal(save_dedalus(tmp_path / "a.h5", grid_space=[False, True]), field="tasks/b")


def test_the_well(tmp_path):
    u = flow(y=X)  # as many points along y as along x
    with h5py.File(path := tmp_path / "a.hdf5", "w") as file:
        file.update({"dimensions/time": T, "dimensions/x": X, "dimensions/y": X})
        file["dimensions"].attrs["spatial_dims"] = ["x", "y"]
        file["t0_fields/p"], file["t2_fields/s"] = [u, u], u[None, ..., None, None].repeat(2, 0) * [[1, 2], [3, 4]]
        for dim, kind in (("x", "PERIODIC"), ("y", "wall")):
            file.create_group(f"boundary_conditions/{dim}_{kind}").attrs.update(associated_dims=[dim], bc_type=kind)
    data = sr.load_snapshots(path, field="p,s")
    check(data, np.stack([u, u, 2 * u, 3 * u, 4 * u], 1), (X, X), (4, None))
    assert len(data) == 2 and data.field_names == ("p", "s00", "s01", "s10", "s11")


def test_pdebench(tmp_path):
    u = flow()[..., 0]
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.update({"tensor": [u] * 7, "x-coordinate": X, "t-coordinate": np.arange(7) * 0.25})
    check(sr.load_snapshots(tmp_path / "a.hdf5"), u, (X,), (4,))
    with h5py.File(tmp_path / "b.h5", "w") as file:
        for run in ("0000", "0001"):
            file.update({f"{run}/data": np.stack([u, 2 * u], -1), f"{run}/grid/x": X, f"{run}/grid/t": T})
    check(sr.load_snapshots(tmp_path / "b.h5"), np.stack([u, 2 * u], 1), (X,), (4,))


def test_py_pde(tmp_path):
    grid = json.dumps({"bounds": [[0, 4], [1, 4]], "shape": [16, 12], "periodic": [True, False]})
    fields = json.dumps([{"grid": grid, "label": json.dumps(label)} for label in "uv"])
    u = np.stack([flow(), 2 * flow()], 1)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(data=np.concatenate([u, 0 * u]), times=np.concatenate([T, 0 * T]))
        file.attrs.update(data_length=6, field_attributes=json.dumps({"fields": fields}))
    data = sr.load_snapshots(tmp_path / "a.h5")
    check(data, u, (X + 0.125, 1.125 + np.arange(12) / 4), (4, None))
    assert data.field_names == ("u", "v")


def test_bout(tmp_path, refusal):
    sizes = {"BOUT_VERSION": 5.1, "MXG": 2, "MYG": 0, "nx": 16, "ny": 1, "MXSUB": 12, "NXPE": 1}
    stored = np.pad(flow().swapaxes(1, 2), [(0, 0), (2, 2), (0, 0)], constant_values=7)[:, :, None]
    widths = {"dx": (("x", "y"), np.full((16, 1), 0.5)), "dz": 0.25}
    run = xr.Dataset(
        {"n": (("t", "x", "y", "z"), stored), "t_array": ("t", T), "wall_time": ("t", 9 + T)} | widths | sizes
    )
    run.to_netcdf(path := tmp_path / "BOUT.dmp.0.nc")
    check(sr.load_snapshots(path), flow().swapaxes(1, 2), (0.25 + np.arange(12) / 2, X), (None, 4))
    run.assign(NXPE=2, nx=28).to_netcdf(path)
    assert "one process's part" in refusal(path)


@pytest.mark.parametrize("names", ["xC xF zC zF", "x_caa x_faa z_aac z_aaf"])
def test_oceananigans(names, tmp_path):
    (xc, xf, zc, zf), faces = names.split(), np.linspace(-1, 0, 17)
    centres = (faces[1:] + faces[:-1]) / 2
    u = flow(y=0 * centres).swapaxes(1, 2)  # only the faces show that z has walls
    w = u[:, :1] * faces[:, None]
    fields = {"b": (("time", zc, xc), u), "u": (("time", zc, xf), 2 * u), "w": (("time", zf, xc), w)}
    xr.Dataset(fields, {"time": T, xc: X + 0.125, xf: X, zc: centres, zf: faces}).to_netcdf(path := tmp_path / "a.nc")
    check(sr.load_snapshots(path, field="u"), 2 * u.swapaxes(1, 2), (X, centres), (4, None))
    expected = np.stack([u * centres[:, None], u, 2 * u], 1).swapaxes(2, 3)
    check(sr.load_snapshots(path, field="w,b,u"), expected, (X + 0.125, centres), (4, None))


def test_an_attached_scale_beats_a_variable_of_that_name(tmp_path, wave):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(u=wave.u, x=3 * wave.x, t=100 * wave.t)
        attach(file, "u", 0, "", {"scales/fine/t": wave.t})
        attach(file, "u", 1, "", {"scales/nodes": wave.x})
    wave.check(sr.load_snapshots(tmp_path / "a.h5"))


@pytest.mark.parametrize(
    ("dims", "coordinates"),
    [
        (("T", "X"), {"T": ("T", T), "X": ("X", X), "x": ("x", 2 * X), "t": ("t", 2 * T)}),
        (("a", "b"), {"a": ("a", T, {"axis": "T"}), "b": ("b", X, {"axis": "X"}), "x": ("b", 2 * X)}),
        (("time", "i"), {"time": T, "east": ("i", X, {"axis": "X"}), "i": np.arange(16)}),
        (("time", "i"), {"time": T, "along": ("i", X)}),
        (("time", "i"), {"time": T, "x": ("i", X), "i": np.arange(16)}),
    ],
)
def test_dimensions_and_attributes_beat_names(dims, coordinates, tmp_path):
    dataset = xr.Dataset({"u": (dims, flow()[..., 0])}, coordinates)
    for form in ("NETCDF4", "NETCDF3_CLASSIC"):
        dataset.to_netcdf(tmp_path / form, format=form)
    for origin in (dataset, tmp_path / "NETCDF4", tmp_path / "NETCDF3_CLASSIC"):
        check(sr.load_snapshots(origin), flow()[..., 0], (X,), (4,))


def test_an_axis_of_any_name_keeps_its_coordinates_unless_it_lies_outside_time():
    array = xr.DataArray(flow(), {"time": T, "x": X, "eta": WALLS})
    for turned in (array, array.transpose("time", "eta", "x"), array.T):
        check(sr.Snapshots.from_xarray(turned), flow(), (X, WALLS), (4, None))
    assert len(sr.Snapshots.from_xarray(array.transpose("eta", ...))) == 12


def test_a_bounded_axis_is_not_numbered_while_a_vector_could_hold_its_points(npz, refusal, capsys):
    path = npz(u=flow()[:, 0], t=T, radius=WALLS)
    assert "or set x (--x) to radius" in refusal(path)
    sr.load_snapshots(npz(u=np.sin(T[:, None] + np.arange(16) * np.pi / 8), s=np.arange(16)), axes="t,x")
    assert "or set x (--x) to s" in capsys.readouterr().out
    path = npz(u=flow()[:, 0], t=T, radius=WALLS)
    check(sr.load_snapshots(path, x="radius", length="null"), flow()[:, 0], (WALLS,), (None,))


@pytest.mark.parametrize(
    ("name", "field", "shape", "length", "first"),
    [
        ("dedalus_tc.h5", "u", (1, 23, 32, 32), (2.0074, None), 2.25285),
        ("bout.nc", None, (1, 101, 100), (None,), 0.1),
        ("layouts/pdebench.hdf5", None, (6, 201, 256), (1,), 1 / 512),
        ("layouts/py_pde.h5", None, (1, 101, 128), (20,), 20 / 256),
        ("layouts/the_well.hdf5", "tracer,velocity", (2, 61, 3, 32, 32), (1, 1), 0),
    ],
)
def test_other_groups_files(name, field, shape, length, first, shared_data):
    data = sr.load_snapshots(shared_data / name, field=field)
    assert (data.u.shape, tuple(period and round(period, 4) for period in data.grid.length)) == (shape, length)
    assert float(data.grid.x[-1][0]) == pytest.approx(first, rel=1e-5)


def test_a_parallel_run_of_dedalus_in_two_sets_is_one_trajectory(tmp_path):
    for number, t in enumerate((T[:5], T[5:]), 1):
        (tmp_path / f"out_s{number}").mkdir()
        layout = h5py.VirtualLayout((len(t), 16, 1, 12), float)
        for rank, part in enumerate(np.s_[:6, 6:]):
            with h5py.File(tmp_path / (name := f"out_s{number}/out_s{number}_p{rank}.h5"), "w") as file:
                file["tasks/b"] = flow(t)[:, :, None, part]
            layout[..., part] = h5py.VirtualSource(name, "tasks/b", (len(t), 16, 1, 6))
        with h5py.File(tmp_path / f"out_s{number}.h5", "w") as file:
            file.create_group("tasks").create_virtual_dataset("b", layout)
            scales = {
                "t": ("sim_time", t),
                "x": ("x_hash_1", X),
                "constant": ("constant", [0]),
                "z": ("z_hash_2", WALLS),
            }
            for axis, (label, (name, values)) in enumerate(scales.items()):
                attach(file, "tasks/b", axis, label, {f"scales/{name}": values})
    check(sr.load_snapshots(tmp_path), flow(), (X, WALLS), (4, None))
