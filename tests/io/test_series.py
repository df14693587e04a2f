import os

import h5py
import numpy as np
import pytest
import xarray
from channel import AXES, U
from scipy.io import savemat

from sropinf_torch.errors import InputError
from sropinf_torch.io.load import load_snapshots
from sropinf_torch.io.read_options import ReadOptions
from sropinf_torch.io.states import EnsembleFile
from sropinf_torch.space.layout import Layout


def save(path, **arrays):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".npy":
        np.save(path, arrays["u"])
    elif path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".mat":
        savemat(path, arrays)
    elif path.suffix == ".csv":
        np.savetxt(path, np.c_[arrays["x"], arrays["u"]], delimiter=",", header="x,u", comments="")
    elif path.suffix == ".nc":
        time = ("time", [0.0], {"units": f"seconds since 2020-01-01 00:00:0{arrays['t']:.1f}"})
        xarray.Dataset({"u": (("time", "x"), arrays["u"][None])}, {"time": time, "x": arrays["x"]}).to_netcdf(path)
    else:
        with h5py.File(path, "w") as file:
            file.attrs.update({"time": arrays.pop("t")} if "t" in arrays else {})
            file.update(arrays)
    return path


@pytest.fixture
def series(tmp_path, wave):
    def write(name="run/out_{}.h5", numbers=range(12), timed=True, scale=1):
        steps = zip(numbers, wave.t, wave.u, strict=False)
        return [
            save(tmp_path / name.format(n), u=scale * u, x=wave.x, **{"t": t} if timed else {}) for n, t, u in steps
        ]

    return write


@pytest.mark.parametrize("suffix", [".h5", ".npz", ".mat", ".nc"])
def test_files_are_ordered_by_their_times_whatever_their_names(suffix, series, wave):
    files = series("run/out_{}" + suffix, range(12, 0, -1))
    wave.check(load_snapshots(files[0].parent))
    wave.check(load_snapshots(sorted(files), lazy=True))


@pytest.mark.parametrize("suffix", [".h5", ".npy", ".csv"])
def test_files_without_times_are_ordered_by_their_numbers(suffix, series, wave, refusal):
    folder = series("run/re100_{}" + suffix, range(0, 60, 5), timed=False)[0].parent
    assert "--dt" in refusal(folder)
    for lazy in (False, True):
        data = load_snapshots(folder / f"*{suffix}", dt=0.1, length="2pi", lazy=lazy)
        wave.check(data)
        assert data.is_lazy == lazy


def test_several_folders_are_several_trajectories(series, wave, tmp_path):
    files = series("run2/{}.npz") + series("run10/{}.npz", scale=2)
    for paths in ([tmp_path / "run2", tmp_path / "run10"], tmp_path / "run*", tmp_path / "*" / "*.npz", files):
        wave.check(load_snapshots(paths), scales=[1, 2])
    series("step_{}/u.npz")
    wave.check(load_snapshots(tmp_path / "step_*" / "u.npz"))


def test_a_folder_of_whole_trajectories_stays_several(npz, wave, tmp_path):
    for scale in (1, 2):
        npz(**wave.arrays | {"u": scale * wave.u}, T=1.1)
    wave.check(load_snapshots(tmp_path), scales=[1, 2])


@pytest.mark.parametrize(
    ("suffix", "options"),
    [(".npz", {"field": "u,v"}), (".npy", {"axes": "z,y,x"}), (".npy", {"axes": "t,z,y,x"}), (".h5", {"field": "u"})],
)
def test_snapshots_in_three_dimensions_are_not_taken_for_trajectories(suffix, options, tmp_path):
    for i, u in enumerate(U):
        save(tmp_path / f"{i}{suffix}", u=u.T, v=u.T, **{role: AXES[role] for role in "xyz"})
    data = load_snapshots(tmp_path, dt=0.1, length="4,null,2", lazy=True, **options)
    np.testing.assert_array_equal(data.u.reshape(5, -1, *U.shape[1:])[:, 0], U)


def test_other_files_in_the_folder_are_named_and_two_series_need_a_choice(series, wave, refusal, capsys):
    folder = save(series()[0].with_name("mesh.h5"), x=wave.x).parent
    wave.check(load_snapshots(folder))
    assert "not used: mesh.h5" in capsys.readouterr().out
    series("run/restart_{}.h5", range(2))
    assert "out_*.h5, restart_*.h5" in refusal(folder)
    assert "no file matches" in refusal(folder / "*.nc")


def test_gaps_and_repeats_are_told(series, wave, refusal, capsys):
    timed, bare = series(), series("bare/out_{}.h5", timed=False)
    for files in (timed, bare):
        files[4].unlink()
    np.testing.assert_allclose(load_snapshots(timed[0].parent).t, np.delete(wave.t, 4))
    assert "a gap from t = 0.3 to 0.5 after out_3.h5" in capsys.readouterr().out
    assert "gap" in refusal(timed[0].parent, dt=0.1)
    assert f"jump from {bare[3]} to {bare[5]}" in refusal(bare[0].parent, dt=0.1)
    save(timed[4], u=wave.u[3], x=wave.x, t=wave.t[3])
    assert "out_4.h5 both have t = 0.3" in refusal(timed[0].parent)
    save(bare[0].with_name("out_03.h5"), u=wave.u[3], x=wave.x)
    assert "numbers repeat" in refusal(bare[0].parent, dt=0.1)


def test_a_file_that_differs_or_is_bad_is_named(series, wave, refusal):
    file = series()[10]
    for change, words in [
        ({"x": 2 * wave.x}, "out_10.h5: x differs"),
        ({"u": wave.u[0, :16]}, "out_10.h5: the file has u (16)"),
        ({"u": np.where(wave.x > 1, np.nan, 1)}, f"snapshot 10 (t = 1), at point 6 of {file}"),
    ]:
        save(file, **{"u": wave.u[10], "x": wave.x, "t": 1.0} | change)
        assert words in refusal(file.parent)
    data = load_snapshots(series()[0].parent, lazy=True)
    file.write_bytes(b"")
    with pytest.raises(InputError, match="out_10.h5: cannot read u"):
        data.read(0, slice(8, 12))


def test_a_folder_is_a_trajectory_to_start_from_or_to_score(series, wave):
    folder = series()[0].parent
    ensemble = EnsembleFile(folder, Layout.of(load_snapshots(folder)), ReadOptions(lazy=True))
    np.testing.assert_array_equal(ensemble.initial_states(0, 1).u, wave.u[:1])
    wave.check(truth := ensemble.read(0, 1))
    assert truth.is_lazy


def test_more_files_than_may_be_open_at_once(tmp_path, wave):
    resource = pytest.importorskip("resource")
    u = np.sin(wave.x - np.arange(200)[:, None] / 10)
    for i, snapshot in enumerate(u):
        np.save(tmp_path / f"{i}.npy", snapshot)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 50, limits[1]))
    try:
        np.testing.assert_array_equal(load_snapshots(tmp_path, dt=0.1, length="2pi", lazy=True).u[0], u)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
