"""Scattered missing values: refused, or filled and never scored."""

import json

import numpy as np
import pytest
import torch

import sropinf_torch as sr
from sropinf_torch import evaluate, train
from sropinf_torch.io.read_options import ReadOptions
from sropinf_torch.io.states import EnsembleFile
from sropinf_torch.space.kriging import Kriging
from sropinf_torch.space.layout import Layout


def with_gaps(u, share=0.1, seed=0):
    return np.where(np.random.default_rng(seed).random(u.shape) < share, np.nan, u)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("repeats_end", [False, True])
def test_gaps_are_filled_and_remembered(lazy, repeats_end, tmp_path, wave, refusal, capsys):
    u = with_gaps(wave.at(wave.t, np.append(wave.x, [2 * np.pi] * repeats_end)))
    np.save(path := tmp_path / "u.npy", u)
    options = {"axes": "t,x", "dt": 0.1}
    assert "set gaps (--gaps) to fill" in refusal(path, **options)
    data = sr.load_snapshots(path, gaps="fill", lazy=lazy, **options)
    wave.check(data, 1e-4)
    assert "of the values are missing, and are filled but never scored" in capsys.readouterr().out
    np.testing.assert_array_equal(data[0].read(0, slice(2, 9), filled=False), u[2:9, :32])


def test_a_snapshot_is_filled_from_itself_alone(wave):
    u = with_gaps(wave.u)
    other = np.concatenate([u[:6], 5 * u[6:] ** 2])
    first, second = (sr.Snapshots(values, wave.t, 2 * np.pi, gaps="fill") for values in (u, other))
    assert torch.equal(first.u[:, :6], second.u[:, :6])
    with pytest.raises(sr.InputError, match='pass gaps="fill"'):
        sr.Snapshots(u, wave.t, 2 * np.pi)
    u[3] = np.nan
    with pytest.raises(sr.InputError, match="snapshot 3 .* remove that snapshot"):
        sr.Snapshots(u, wave.t, 2 * np.pi, gaps="fill")
    assert sr.Snapshots(wave.u, wave.t, 2 * np.pi, gaps="fill").unfilled is None


def test_fields_on_a_plane_with_walls_and_a_mask_are_filled(npz):
    t, x, y = np.arange(10) / 10, np.linspace(0, 3, 20), np.linspace(0, 1, 15) ** 1.3
    u = np.exp(1j * (x[:, None] - t[:, None, None])) * (1 + y**2) * x[:, None]
    u[:, 8:11, 5:8] = np.nan
    data = sr.load_snapshots(npz(u=with_gaps(u), v=with_gaps(9 * u, seed=1), t=t, x=x, y=y), field="u,v", gaps="fill")
    assert int(data.grid.mask.sum()) == 9
    np.testing.assert_allclose(
        data.u[0] / torch.tensor([1, 9], device="cpu")[:, None, None], np.stack([u, u], 1), atol=5e-3
    )
    gaps = data.read(0, filled=False)[:, 0]
    np.testing.assert_array_equal(gaps.imag.isnan(), np.isnan(with_gaps(u)))


def test_a_list_of_points_is_filled_from_its_neighbours_in_space():
    positions = np.random.default_rng(0).random((400, 2))
    u = np.sin(3 * positions[:, 0] - np.arange(4)[:, None]) * positions[:, 1]
    data = sr.Snapshots(with_gaps(u), np.arange(4), grid=sr.Grid(400, None, positions=positions), gaps="fill")
    np.testing.assert_allclose(data.u[0], u, atol=1e-3)


def test_a_front_does_not_ring_and_an_end_does_not_run_away():
    x = np.arange(64.0)
    estimate = Kriging.on(sr.Grid(64, None, x=x)).filled
    front = np.sign(x - 30.5)
    np.testing.assert_allclose(estimate(np.where(np.isin(x, [5, 27, 34]), np.nan, front))[0], front, atol=0.05)
    u = np.sin(x / 4) + np.exp(-((x[::-1] - np.linspace(3, 6, 20)[:, None]) ** 2) / 2)
    assert np.abs(estimate(np.where((x > 60) | (x % 7 == 0), np.nan, u))[0]).max() < 1.5 * np.abs(u).max()


def test_a_rough_field_gets_a_warning(npz, wave):
    u = with_gaps(np.random.default_rng(1).normal(size=wave.u.shape))
    with pytest.warns(sr.ReliabilityWarning, match="too rough or too noisy to fill"):
        sr.load_snapshots(npz(u=u, x=wave.x, t=wave.t), gaps="fill")


@pytest.mark.parametrize("layout", ["matrix", "empty cells", "absent rows"])
def test_text_has_gaps_as_empty_cells_or_absent_rows(layout, tmp_path, wave, refusal):
    u = with_gaps(wave.u)
    if layout == "matrix":
        rows = [["t", *wave.x], *np.column_stack([wave.t, u])]
    else:
        cells = [(t, x, u[i, j], 0.5) for i, t in enumerate(wave.t) for j, x in enumerate(wave.x)]
        rows = [["t", "x", "u", "nu"], *(row for row in cells if layout == "empty cells" or row[2] == row[2])]
    (path := tmp_path / "u.csv").write_text("\n".join(",".join(map(str, row)) for row in rows).replace("nan", ""))
    assert "gaps (--gaps)" in refusal(path)
    data = sr.load_snapshots(path, gaps="fill", **({} if layout == "matrix" else {"parameters": "nu"}))
    wave.check(data, 1e-4)
    np.testing.assert_array_equal(data.read(0, filled=False), u)


def test_a_table_of_scattered_readings_is_no_grid_with_gaps(tmp_path, wave, refusal):
    rows = [f"{t},{wave.x[3 * i % 32] + j},{i + j}" for i, t in enumerate(wave.t) for j in range(2)]
    (path := tmp_path / "u.csv").write_text("\n".join(["t,x,u", *rows]))
    assert refusal(path, gaps="fill").endswith("every snapshot needs the same points")


def test_gaps_that_meet_in_a_lazy_probe_are_no_mask(tmp_path, wave, monkeypatch):
    monkeypatch.setattr("sropinf_torch.io.trajectories.PROBE_VALUES", 64)
    u = wave.u
    u[[0, -1], 5] = np.nan
    np.save(path := tmp_path / "u.npy", u)
    wave.check(sr.load_snapshots(path, axes="t,x", dt=0.1, gaps="fill", lazy=True), 1e-4)


def test_an_initial_state_is_filled(npz, wave):
    layout = Layout.of(sr.Snapshots(wave.u, wave.t, 2 * np.pi))
    file = EnsembleFile(npz(u=with_gaps(wave.u[0], 0.2), x=wave.x), layout, ReadOptions(gaps="fill"))
    np.testing.assert_allclose(file.initial_states().u[0], wave.u[0], atol=1e-3)


@pytest.mark.filterwarnings("ignore::sropinf_torch.ReliabilityWarning")
def test_filled_values_count_in_no_validation():
    x, t = np.arange(32) * np.pi / 16, np.arange(60) * 0.05
    u = sum(np.exp(-0.05 * k**2 * t[:, None]) * np.sin(k * (x - t[:, None]) + k) / k for k in (1, 2))
    data = sr.Snapshots(with_gaps(u), t, 2 * np.pi, gaps="fill")
    data.u[0, -1] += 0.3 * data.read(0, [59], filled=False)[0].isnan()  # which every split scores, and none fits
    naive, penalties = sr.Snapshots(data.u, t, 2 * np.pi), [(1e-12, 1e-12), (1e-10, 1e-10)]
    for template, rank in (("none", 4), (1, 3)):
        errors = [
            sr.fit(d, rank, penalties, degree=1, template=template).report["validation_error"] for d in (data, naive)
        ]
        assert errors[0] < 0.1 * errors[1]  # the spoilt values also move the shift about which errors are expanded
    report = sr.identify(data, ["u_x", "u_xx"]).report
    assert max(report["short_error"], report["validation_error"]) < 1e-4
    assert sr.identify(naive, ["u_x", "u_xx"]).report["short_error"] > 0.1


def test_a_run_and_an_evaluation_score_the_measured_values(npz, tmp_path, wave, monkeypatch):
    t = np.arange(40) * 0.05
    u = with_gaps(wave.at(t, wave.x) + 0.02 * np.random.default_rng(1).normal(size=(40, 32)), 0.3)
    path = str(npz(u=u, x=wave.x, t=t))
    monkeypatch.chdir(tmp_path)
    pinned = ["--rank", "4", "--penalty", "1e-6", "--degree", "1", "--equation", "false", "--name", "run"]
    pinned += ["--emulator", "false"]
    assert train.main([path, "--gaps", "fill", "--holdout", "0.25", *pinned]) == 0
    run = tmp_path / "logs/run/version_0"
    start = sr.load_snapshots(path, gaps="fill").u[0, 0]
    forecast = sr.load_model(run / "sr_opinf.safetensors").predict(start, t).u[0].numpy()

    def error(part):
        return np.sqrt(np.nansum((forecast - u)[part] ** 2) / np.nansum(u[part] ** 2))

    splits = json.loads((run / "metrics.json").read_text())["models"]["sr_opinf"]["splits"]
    assert splits["holdout"]["mean"] == pytest.approx(error(slice(30, None)), rel=1e-4)
    assert "gaps: fill" in (run / "config.yaml").read_text()
    assert evaluate.main([str(run / "sr_opinf.safetensors"), path, "--gaps", "fill", "--name", "all"]) == 0
    scores = json.loads((tmp_path / "logs/all/version_0/metrics.json").read_text())["models"]["sr_opinf"]["splits"]
    assert scores["test"]["mean"] == pytest.approx(error(slice(None)), rel=1e-4)
    assert float(sr.relative_error(forecast, u)) == pytest.approx(error(slice(None)))


def test_a_beating_wave_is_forecast_from_nine_tenths_of_its_values(shared_data):
    whole = sr.load_snapshots(shared_data / "ks_beating.mat", quiet=True)
    u, t = whole.u[0].numpy(), whole.t.numpy()
    data = sr.Snapshots(with_gaps(u)[:70], t[:70], 2 * np.pi, gaps="fill")
    forecast = sr.fit(data, equation=False).predict(data.u[0, 0], t)
    assert float(sr.relative_error(forecast.u[0, 70:], u[70:])) < 0.01
