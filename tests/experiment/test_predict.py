"""The predict command, against exact solutions of u_t + v u_x = nu u_xx."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import sropinf_torch as sr
from sropinf_torch.predict import main

X = np.arange(32) * 2 * np.pi / 32
T = np.linspace(0, 1, 11)


def wave(travel, decay, second=0.5 + 0.2j):
    """(time, x), from the integrals of v and nu over time."""
    z = np.exp(1j * (X - np.reshape(travel, (-1, 1))) - np.reshape(decay, (-1, 1)))
    return (z + second * z**2 * np.exp(-2 * np.reshape(decay, (-1, 1)))).real


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder, pde = tmp_path_factory.mktemp("models"), sr.AdvectionDiffusion(v=1.0, nu=0.1, points=32)
    rng = np.random.default_rng(0)
    starts = np.concatenate([wave(0, 0, complex(*rng.uniform(-0.7, 0.7, 2))) for _ in range(12)])
    varied = {"nu": np.linspace(0.05, 0.3, 12), "v": rng.permutation(np.linspace(0.5, 2.5, 12))}
    for name, parameters in (("plain", None), ("parametric", varied)):
        sr.fit(pde.simulate(starts, T, 0.01, parameters), 3, 1e-16, template=1, degree=1).save(folder / name)
    return folder


@pytest.fixture
def run(models, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("state.npy", wave(0, 0)[0])
    np.savez("run.npz", u=wave(T, 0.1 * T), t=T + 5, x=X)

    def predict(model, line, status=0):
        assert main([str(models / model), "--out", "out.npz", "--rtol", "1e-8", *line.split()]) == status
        return None if status else dict(np.load("out.npz"))

    return predict


def test_a_lone_state_gives_the_exact_field_and_shift_with_coordinates(run):
    out = run("plain", "state.npy --until 2 --picture out.png")
    t = np.linspace(0, 2, 101)
    np.testing.assert_allclose(out["t"], t)
    np.testing.assert_allclose(out["x"], X)
    np.testing.assert_allclose(out["u"][0], wave(t, 0.1 * t), atol=1e-6)
    np.testing.assert_allclose(out["shift"][0, :, 0] - out["shift"][0, 0, 0], t, atol=1e-6)
    assert out["status"].tolist() == [0]
    with open("out.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"


@pytest.mark.parametrize(
    ("line", "times"),
    [
        ("run.npz", T + 5),
        ("run.npz --snapshots 3", [5, 5.5, 6]),
        ("run.npz --until 7 --spacing 1", [5, 6, 7]),
        ("state.npy --until 0.3 --spacing 0.1", [0, 0.1, 0.2, 0.3]),
        ("state.npy --until 1 --spacing 0.4", [0, 0.4, 0.8, 1]),
        ("state.npy --snapshots 3 --spacing 0.25", [0, 0.25, 0.5]),
        ("state.npy --times column.txt", [1, 1.5, 3]),
        ("state.npy --times row.csv", [1, 1.5, 3]),
        ("state.npy --times run.npz", T + 5),
    ],
)
def test_times_come_from_flags_or_files(run, tmp_path, line, times):
    (tmp_path / "column.txt").write_text("time\n1\n1.5\n3\n")
    (tmp_path / "row.csv").write_text("1, 1.5, 3\n")
    out, elapsed = run("plain", line), np.array(times) - times[0]
    np.testing.assert_allclose(out["t"], times)
    np.testing.assert_allclose(out["u"][0], wave(elapsed, 0.1 * elapsed), atol=1e-6)


def test_files_of_unequal_length_read_back_as_they_were(run):
    np.savez("short.npz", u=wave(T[:6], 0.1 * T[:6], 0.3), t=T[:6], x=X)
    run("plain", "short.npz run.npz --picture out.png")
    data = sr.load_snapshots("out.npz", quiet=True)
    assert data.counts == (6, 11)
    np.testing.assert_allclose(data.u[0, :6], wave(T[:6], 0.1 * T[:6], 0.3), atol=1e-6)
    np.testing.assert_allclose(data.t[1], T + 5)


def test_a_trajectory_that_begins_with_zeros_starts_after_them_and_says_so(run, capsys):
    np.savez("late.npz", u=wave(T, 0.1 * T) * (T[:, None] > 0), t=T, x=X)
    out = run("plain", "late.npz")
    np.testing.assert_allclose(out["u"][0], wave(T, 0.1 * T)[1:], atol=1e-6)
    assert "Warning: late.npz: started after the first snapshots" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "rows"),
    [
        ("state.npy --parameters 1/5,2", [[0.2, 2]]),
        ("state.npy state.npy --parameters 0.2,2", [[0.2, 2]] * 2),
        ("state.npy --parameters [[0.2,2],[0.1,1]]", [[0.2, 2], [0.1, 1]]),
        ("stored.npz --parameters v,nu", [[0.2, 2]]),
    ],
)
def test_parameters_come_as_numbers_or_by_name_in_any_order(run, line, rows):
    np.savez("stored.npz", u=wave(0, 0)[0], nu=0.2, v=2.0)
    out = run("parametric", f"{line} --until 1 --snapshots 11")
    np.testing.assert_allclose(out["parameters"], rows)
    np.testing.assert_allclose(out["u"], [wave(v * T, nu * T) for nu, v in rows], atol=1e-6)


@pytest.mark.parametrize(
    "line",
    [
        "state.npy --until 1 --snapshots 11 --signal named.csv --parameters 0.2",
        "state.npy --until 1 --snapshots 11 --signal bare.npy",
        "forced.npz --parameters nu --inputs v",
        "forced.npz --parameters nu --signal named.csv",
    ],
)
def test_an_input_in_time_drives_the_shift(run, tmp_path, line):
    (tmp_path / "named.csv").write_text("t,v\n0,1\n1,2\n")
    np.save("bare.npy", [[0, 0.2, 1], [0.5, 0.2, 1.5], [1, 0.2, 2]])
    exact = wave(T + T**2 / 2, 0.2 * T)
    np.savez("forced.npz", u=exact, t=T, x=X, nu=0.2, v=1 + T)
    out = run("parametric", line)
    np.testing.assert_allclose(out["u"][0], exact, atol=1e-6)
    np.testing.assert_allclose(out["parameters"][0, :, 1], 1 + T)


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".nc", ".mat"])
def test_long_members_are_written_a_block_of_times_at_a_time(run, models, monkeypatch, suffix):
    np.savez("short.npz", u=wave(T[:9], 0.1 * T[:9]), t=T[:9], x=X)
    whole = run("plain", "short.npz run.npz")
    monkeypatch.setattr("sropinf_torch.experiment.forecasts.block_rows", lambda values, device: 4)
    monkeypatch.setattr("sropinf_torch.experiment.ensemble.prediction.MAX_VALUES", 1)
    assert main([str(models / "plain"), "short.npz", "run.npz", "--rtol", "1e-8", "--out", f"long{suffix}"]) == 0
    data = sr.load_snapshots(f"long{suffix}")
    assert data.counts == (9, len(T))
    np.testing.assert_allclose(data.u, whole["u"], atol=1e-14)
    np.testing.assert_allclose(data.u[1], wave(T, 0.1 * T), atol=1e-6)


def test_a_forecast_larger_than_its_disk_is_refused_before_any_work(run, monkeypatch, capsys):
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(total=10**6, free=1000))
    run("plain", "run.npz", status=2)
    assert "out.npz needs" in capsys.readouterr().err


def test_a_failed_member_stays_visible_and_spares_its_neighbour(run, capsys):
    out = run("parametric", "state.npy --until 2 --parameters [[0.1,1],[-3,1]] --picture out.png")
    assert out["status"].tolist() == [0, sr.Status.DIVERGED]
    assert np.isfinite(out["u"][0]).all()
    assert (np.isnan(out["u"][1, :, 0]) == (out["t"] > out["failed_at"][1])).all()
    shown = capsys.readouterr().out
    assert f"1 of 2 member(s) {sr.Status.DIVERGED.message}. The first is member 1" in shown
    assert "Warning: Extrapolating: nu = -3" in shown


@pytest.mark.parametrize(
    ("model", "line", "words"),
    [
        ("plain", "state.npy", "give the last time as --until"),
        ("plain", "state.npy --until 1 --dt 0.1", "use --spacing"),
        ("plain", "run.npz --until 2", "--until 2 is not after the start"),
        ("plain", "state.npy --until 1 --spacing 0.1 --snapshots 3", "leave one out"),
        ("plain", "state.npy --until 1 --spacing 1e-300", "raise --spacing"),
        ("plain", "state.npy --times state.npy", "increasing"),
        ("plain", "run.npz --times table.csv", "--times starts at 0, but run.npz at 5"),
        ("plain", "run.npz --out ./run.npz", "would overwrite"),
        ("plain", "state.npy --times table.csv --out link.csv", "would overwrite"),
        ("plain", "run.npz --out out.xlsx", "end the name in one of"),
        ("plain", "run.npz --out run.npz/out.npz", "cannot write"),
        ("plain", "run.npz --snapshots 100000 --out out.csv", "write .npz"),
        ("plain", "run.npz --picture out.jpg", "end its name in .png"),
        ("plain", "run.npz --parameters 1", "trained without parameters"),
        ("plain", "run.npz --device mps", "no float64"),
        ("plain", "run.npz --method rk4", "max_step"),
        ("plain", "zeros.npy --until 1", "state 0 is all zeros"),
        ("plain", "absent.npy", "does not exist"),
        ("parametric", "run.npz", "the model needs nu, v"),
        ("parametric", "run.npz --parameters 1,2,3", "give 2, for nu, v"),
        ("parametric", "state.npy --until 2 --signal table.csv --parameters 0.1", "known from t = 0 to 1"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(run, tmp_path, capsys, model, line, words):
    (tmp_path / "table.csv").write_text("t,v\n0,1\n1,2\n")
    np.save("zeros.npy", 0 * X)
    (tmp_path / "link.csv").symlink_to("table.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    run(model, line, status=2)
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_no_tensor_strays_to_the_default_device(run, tmp_path, backend):
    (tmp_path / "v.csv").write_text("t,v\n5,2\n6,2\n")
    with torch.device("meta"):
        out = run("parametric", f"run.npz --parameters 0.2 --signal v.csv --device cpu --backend {backend}")
    np.testing.assert_allclose(out["u"][0], wave(2 * T, 0.2 * T), atol=1e-6)


@pytest.mark.parametrize("command", ["predict", "evaluate"])
def test_flags_are_checked_without_loading_torch(command):
    code = (
        f"import sys; from sropinf_torch.{command} import main; "
        "sys.exit(main(['m', 's', '--out', 'o.npz', '--until', 'soon']) != 2 or 'torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
