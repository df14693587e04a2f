import h5py
import numpy as np
import pytest
import xarray
from channel import AXES, U
from scipy.io import savemat

from sropinf_torch.io.load import load_snapshots
from sropinf_torch.io.read_options import ReadOptions
from sropinf_torch.io.states import EnsembleFile
from sropinf_torch.io.writing.forecast import write_forecast
from sropinf_torch.space.layout import Layout


def check(data):
    np.testing.assert_allclose(data.u, U[None], atol=1e-14)
    assert data.grid.length == (4, None, 2)


@pytest.mark.parametrize("order", ["txyz", "zyxt", "yztx"])
@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5", ".nc", ".npy", ".csv"])
def test_three_space_axes_come_in_any_order_and_format(suffix, order, tmp_path):
    path, u, options = tmp_path / f"run{suffix}", np.einsum(f"txyz->{order}", U), {}
    if suffix == ".npy":
        np.save(path, u)
        options = {"axes": list(order), "length": "4,null,2", "dt": 0.1}
    elif suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(AXES, u=u)
    elif suffix == ".nc":
        xarray.DataArray(u, AXES, list(order), "u").to_netcdf(path)
    elif suffix == ".csv":
        xarray.DataArray(u, AXES, list(order), "u").to_dataframe().to_csv(path)
    else:
        savemat(path, AXES | {"u": u}) if suffix == ".mat" else np.savez(path, u=u, **AXES)
    check(load_snapshots(path, **options))


def test_a_cube_is_told_by_its_meshgrid_or_taken_in_order(npz, refusal):
    x, t = AXES["x"], AXES["t"]
    u = np.random.default_rng(0).standard_normal((5, 12, 12, 12))
    np.testing.assert_array_equal(load_snapshots(npz(u=u, t=t, x=x, y=x, z=x)).u[0], u)
    mesh = dict(zip("xyz", np.meshgrid(x, 2 * x, 3 * x), strict=True))
    np.testing.assert_array_equal(load_snapshots(npz(u=u, t=t, **mesh)).u[0], u.swapaxes(1, 2))
    assert "t,x,y,z or" in refusal(npz(u=u, t=t, x=x, y=2 * x, z=3 * x))


def test_a_plane_beside_a_third_coordinate_has_two_axes(npz):
    assert load_snapshots(npz(u=U[..., 0], **AXES | {"z": AXES["y"]})).grid.shape == (12, 9)
    path = npz(u=U[:, :, 3], t=AXES["t"], x=AXES["x"], z=AXES["z"])
    assert load_snapshots(path).grid.length == load_snapshots(path, axes="t,x,z").grid.length == (4, 2)


def test_options_reach_the_third_axis(npz, refusal):
    wy, wz = np.arange(1.0, 10), np.arange(2.0, 12)
    path = npz(u=U, t=AXES["t"], x=AXES["x"], y=AXES["y"], span=AXES["z"], wy=wy, wz=wz)
    check(load_snapshots(path, z="span", endpoint="false,auto,false"))
    data = load_snapshots(path, z="span", z_range="0.4,1", weights="wy,wz")
    np.testing.assert_array_equal(data.u[0], U[..., 2:6])
    np.testing.assert_allclose(12 * data.grid.weights[0], np.outer(wy, wz[2:6]) / wy.sum() / wz[2:6].sum())
    for pair in ({"length": "4,null"}, {"endpoint": "true,false"}):
        assert f"3 space axes, so {next(iter(pair))} " in refusal(path, z="span", **pair)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5", ".nc", ".csv"])
def test_states_and_forecasts_have_three_axes(suffix, npz, tmp_path):
    data = load_snapshots(npz(u=U, **AXES))
    ends = {"shift": np.zeros((1, 5, 2)), "status": [0], "failed_at": [np.nan]}
    write_forecast(path := tmp_path / f"out{suffix}", u=data.u, t=data.t, grid=data.grid, field_names=["u"], **ends)
    check(load_snapshots(path))
    check(load_snapshots(data.to_xarray()))
    for start in (path, npz(u=U[0].T), npz(u=U[:1], **AXES | {"t": 0})):
        np.testing.assert_allclose(
            EnsembleFile(start, Layout.of(data), ReadOptions()).initial_states().u, U[:1], atol=1e-14
        )
