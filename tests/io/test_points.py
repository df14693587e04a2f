"""VTK's and ParaView's files, and points that form no grid."""

import sys

import numpy as np
import pytest
import torch
import xarray as xr

import sropinf_torch as sr
from sropinf_torch.io.read_options import ReadOptions
from sropinf_torch.io.states import EnsembleFile
from sropinf_torch.io.writing.forecast import write_forecast
from sropinf_torch.modelfile import read_record
from sropinf_torch.space.layout import Layout

T = np.arange(8) * 0.1
POINTS = np.random.default_rng(0).uniform(size=(30, 3)) * [2, 1, 0]


def field(points, t=T):
    t = np.reshape(t, (-1, 1))
    return np.exp(-t) * np.sin(points[:, 0]) + np.exp(-2 * t) * points[:, 1]


def check(data, points=POINTS):
    np.testing.assert_allclose(data.u[0], field(points), atol=1e-12)
    np.testing.assert_allclose(data.t, T, atol=1e-12)
    np.testing.assert_allclose(data.grid.positions, points[:, : data.grid.positions.shape[1]])
    np.testing.assert_allclose(data.grid.weights, 1 / len(points))


def save_table(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")
    return path


def test_paraview_tables_are_a_list_of_points_or_a_grid(tmp_path):
    header = '"Time","U:0","U:1","p","Points:0","Points:1","Points:2"'
    lattice = np.stack(np.meshgrid(np.arange(5.0), [7.0], np.arange(3.0)), -1).reshape(-1, 3)[::-1]
    for name, points in (("list", POINTS), ("grid", lattice)):
        (tmp_path / name).mkdir()
        for i, (t, p) in enumerate(zip(T, field(points), strict=True)):
            save_table(tmp_path / name / f"flow.{i}.csv", header, t + 0 * p, 2 * p, 0 * p, p, points)
    check(sr.load_snapshots(tmp_path / "list", field="p"))
    data = sr.load_snapshots(tmp_path / "list", field="U,p")
    assert data.field_names == ("U0", "U1", "p") and torch.equal(data.u[0, :, 0], 2 * data.u[0, :, 2])
    data = sr.load_snapshots(tmp_path / "grid", field="p")
    np.testing.assert_array_equal(data.u[0], field(lattice[::-1]).reshape(8, 5, 3))


def test_scattered_points_are_a_list_in_any_format(npz, tmp_path):
    x, y, _ = POINTS.T
    check(sr.load_snapshots(npz(u=field(POINTS).T, x=x, y=y, t=T)))
    check(sr.Snapshots.from_xarray(xr.DataArray(field(POINTS), {"t": T, "x": ("i", x), "y": ("i", y)}, ("t", "i"))))
    rows = T.repeat(30), np.tile(x, 8), np.tile(y, 8), field(POINTS).ravel()
    check(sr.load_snapshots(save_table(tmp_path / "a.csv", "t,x,y,u", *rows)))


@pytest.fixture(scope="module")
def data():
    return sr.Snapshots(field(POINTS), T, grid=sr.Grid(30, None, positions=POINTS))


@pytest.mark.parametrize("order", [np.arange(30), POINTS[:, 0].argsort()])
@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5", ".nc", ".csv"])
def test_a_forecast_is_written_with_its_points(suffix, order, tmp_path):
    points = POINTS[order]
    grid, fate = sr.Grid(30, None, positions=points), {"status": [0], "failed_at": [np.nan]}
    path = tmp_path / f"a{suffix}"
    write_forecast(path, u=field(points)[None], t=T, grid=grid, shift=np.zeros((1, 8, 0)), field_names=["u"], **fate)
    check(sr.load_snapshots(path), points)


def test_a_model_of_a_list_has_no_shift_and_keeps_its_points(data, tmp_path):
    sr.fit(data, 2, 1e-12, degree=1).save(path := tmp_path / "model.safetensors")
    forecast = sr.load_model(path).predict(data.u[0, 0], T)
    assert forecast.shift.numel() == 0 and read_record(path).version == 3
    back = sr.Snapshots.from_xarray(forecast.to_xarray())
    assert sr.relative_error(back.u, data.u) < 1e-4 and torch.equal(back.grid.positions, data.grid.positions)
    with pytest.raises(sr.InputError, match="a list of points"):
        sr.fit(data, symmetries=["x"])


def test_states_must_be_on_the_models_points(data, npz):
    def states(**arrays):
        return EnsembleFile(npz(**arrays), Layout.of(data), ReadOptions()).initial_states().u

    u, (x, y, _) = field(POINTS)[0], POINTS.T
    assert torch.equal(states(u=u), data.u[:, 0]) and torch.equal(states(u=u, x=x, y=y), data.u[:, 0])
    with pytest.raises(sr.InputError, match="not those of the model"):
        states(u=u[::-1], x=x[::-1], y=y[::-1])


def save_series(folder, mesh, suffix, cells=False):
    folder.mkdir(exist_ok=True)
    points = np.array(mesh.cell_centers().points if cells else mesh.points, float)
    for i, values in enumerate(field(points)):
        (mesh.cell_data if cells else mesh.point_data)["p"] = values
        mesh.field_data["TimeValue"] = [T[i]]
        mesh.save(folder / f"p_{i}{suffix}")
    return points


def save_index(path, names):
    entries = "".join(f'<DataSet timestep="{2 * t}" part="0" file="{name}"/>' for t, name in zip(T, names, strict=True))
    path.write_text(f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>')
    return path


@pytest.mark.parametrize("cells", [False, True])
@pytest.mark.parametrize("suffix", [".vti", ".vtk", ".vtu"])
def test_vtk_points_that_form_a_grid_are_one(suffix, cells, tmp_path):
    mesh = pytest.importorskip("pyvista").ImageData(dimensions=(5, 4, 1), spacing=(0.5, 0.25, 1))
    points = save_series(tmp_path, mesh.cast_to_unstructured_grid() if suffix == ".vtu" else mesh, suffix, cells)
    data = sr.load_snapshots(tmp_path, lazy=cells)
    np.testing.assert_allclose(data.u[0], field(points).reshape(8, 4 - cells, 5 - cells).swapaxes(1, 2))
    np.testing.assert_allclose(data.grid.x[1], np.unique(points[:, 1]))
    np.testing.assert_allclose(data.t, T)


def test_a_pvd_file_gives_the_times_and_stays_in_its_folder(tmp_path, refusal):
    save_series(tmp_path / "run", pytest.importorskip("pyvista").PolyData(POINTS), ".vtp")
    check(sr.load_snapshots(tmp_path / "run"))
    data = sr.load_snapshots(save_index(tmp_path / "a.pvd", [f"run/p_{i}.vtp" for i in range(8)]))
    np.testing.assert_allclose(data.t, 2 * T)
    (tmp_path / "other").mkdir()
    assert "outside" in refusal(save_index(tmp_path / "other/a.pvd", [f"../run/p_{i}.vtp" for i in range(8)]))
    (path := tmp_path / "run/p_3.vtp").write_bytes(path.read_bytes()[:-400])
    assert "p_3.vtp: cannot read" in refusal(tmp_path / "a.pvd")


def test_without_pyvista_the_message_names_it(tmp_path, refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    for name in ("a.pvd", "a.vtu"):
        assert 'pip install pyvista, or install this package with the extra "vtk"' in refusal(
            save_index(tmp_path / name, "abcdefgh")
        )


def test_other_groups_tables_and_series(shared_data):
    data = sr.load_snapshots(shared_data / "paraview_csv", field="p", dt=1)
    assert (
        data.u.shape == (1, 6, 7219) and data.u[0, 0, 0] == 125.57 and data.grid.positions[0].tolist() == [-20, -50, 0]
    )
    pytest.importorskip("pyvista")
    assert sr.load_snapshots(shared_data / "wavy_vtk/wavy.pvd").u.shape == (1, 15, 80, 80)
