"""A turning phase, open axes, and the choice among symmetries."""

import numpy as np
import pytest
import torch
import waves
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from toys import TAU, close

import sropinf_torch as sr
from sropinf_torch import predict
from sropinf_torch.modelfile import read_record

X, T = np.arange(256) * 40 / 256 - 20, np.linspace(0, 4, 41)
LINE = np.linspace(0, 40, 161)


class Schrodinger(sr.PDE):
    def linear(self):
        return -0.5j * self.k**2

    def nonlinear(self, u_hat):
        u = self.to_grid(u_hat)
        return 1j * self.to_spectrum(u * u * u.conj())


def early(u, t, **grid):
    """Fitted on the first 70%."""
    count = int(0.7 * len(t))
    return sr.fit(sr.Snapshots(u[None, :count], t[:count], **grid), equation=False)


def late_error(model, u, t, truth=None):
    count, truth = int(0.7 * len(t)), u if truth is None else truth
    return float(sr.relative_error(model.predict(u[0], t).u[:, count:], truth[None, count:]))


def step(x, t, speed=3.0):
    return np.tanh((x - 14 - speed * t[:, None]) / (1 + 0.5 * np.exp(-t[:, None])))


@pytest.fixture(scope="module")
def soliton():
    return early(waves.soliton(X, T), T, length=40)


@pytest.fixture(scope="module")
def front():
    u, t, x = waves.front()
    return early(u, t, x=x)


def test_a_soliton_is_one_mode_with_a_speed_and_a_frequency(soliton):
    assert (soliton.symmetries, soliton.rank, soliton.report["offset"]) == (("x", "phase"), 1, [0, 0])
    assert [*soliton.report["speed"], soliton.report["frequency"]] == pytest.approx([1, 2.5], rel=1e-5)
    assert late_error(soliton, waves.soliton(X, T), T) < 1e-4


def test_another_groups_soliton_is_forecast(shared_data):
    data = sr.load_snapshots(shared_data / "nls_soliton.nc", field="psi")
    assert late_error(early(data.u[0], data.t, grid=data.grid), data.u[0], data.t) < 1e-4


def test_a_moving_breather_is_forecast():
    u, t, length = waves.breather()
    assert late_error(early(u, t, length=length), u, t) < 0.01


@pytest.mark.parametrize(("speed", "offset", "expected"), [(0, 0, ("phase",)), (1, 3 - 1j, ("x", "phase"))])
def test_two_fields_share_a_phase_that_turns_alone_or_about_an_offset(speed, offset, expected):
    u = waves.soliton(X, T, speed)
    u = np.stack([u, 5j * u * np.abs(u)], 1) + offset
    model = early(u, T, length=40)
    assert model.symmetries == expected and late_error(model, u, T) < 1e-4


@settings(max_examples=10)
@given(st.floats(-30, 30), st.floats(-7, 7))
def test_a_turned_and_shifted_start_gives_that_forecast(soliton, distance, angle):
    def moved(u):
        return soliton.grid.shift(u, distance) * complex(np.exp(1j * angle))

    start = waves.soliton(X, T)[0]
    close(soliton.predict(moved(start), T).u, moved(soliton.predict(start, T).u), 1e-5)


def test_a_front_is_forecast_and_warns_when_it_reaches_an_end(front):
    u, t, _ = waves.front()
    assert front.symmetries == ("x",) and late_error(front, u, t) < 1e-4
    with pytest.warns(sr.ReliabilityWarning, match=r"reaches an end of x at t = (5[5-9]|6[0-4])"):
        front.predict(u[0], 3 * t)


def test_a_noisy_front_is_forecast_near_the_clean_one():
    u, t, x = waves.front()
    noisy = u + 0.01 * np.sqrt(np.mean(u**2)) * np.random.default_rng(0).standard_normal(u.shape)
    assert late_error(early(noisy, t, x=x), noisy, t, u) < 0.02


@settings(max_examples=10)
@given(st.integers(1, 80))
def test_a_shifted_front_gives_a_shifted_forecast(front, cells):
    u, t, _ = waves.front()
    before = np.maximum(np.arange(401) - cells, 0)
    close(front.predict(u[50, before], t[:200]).u, front.predict(u[50], t[:200]).u[..., before], 1e-4)


@pytest.mark.parametrize("x", [LINE + 2 * np.sin(LINE * TAU / 40), LINE[::-1].copy()], ids=["uneven", "falling"])
def test_a_front_moves_on_any_points(x):
    model = early(step(x, T), T, x=x)
    assert model.symmetries == ("x",) and late_error(model, step(x, T), T) < 1e-3


def test_a_front_moves_along_one_axis_of_two():
    u = step(LINE, T)[:, None] * (2 + np.cos(np.arange(8) * TAU / 8))[:, None]
    model = early(u, T, length=(TAU, None), x=(None, LINE))
    assert model.symmetries == ("y",) and late_error(model, u, T) < 1e-3


def test_a_flow_that_is_forced_along_y_shifts_in_x_alone(tmp_path):
    y, t = np.arange(16) * TAU / 16, T[:, None, None]
    u = np.cos(2 * y) + np.exp(np.cos(y[:, None] - t)) * np.sin(y) * (1 + 0.2 * np.exp(-t))
    model = early(u, T, length=(TAU, TAU))
    assert model.symmetries == ("x",) and late_error(model, u, T) < 1e-3
    model.save(tmp_path / "m")
    assert read_record(tmp_path / "m").version == 2
    close(sr.load_model(tmp_path / "m").predict(u[0], T).u, model.predict(u[0], T).u, 1e-12)


def test_a_given_rank_and_penalty_keep_the_periodic_axes_unless_told(quietly):
    data = sr.Snapshots(waves.soliton(X, T), T, 40)
    found = [sr.fit(data, 1, 1e-9, symmetries=names).symmetries for names in (None, "auto", ["phase"], [])]
    assert found == [("x",), ("x", "phase"), ("phase",), ()]


@pytest.mark.parametrize(("names", "text"), [(["phase"], "is real"), (["y"], "no axis y"), (3, "a list from")])
def test_symmetries_that_the_data_cannot_have_are_refused(names, text):
    with pytest.raises(sr.InputError, match=text):
        sr.fit(sr.Snapshots(step(LINE, T), T, x=LINE), symmetries=names)


def test_galerkin_and_reprojection_reduce_the_phase():
    data = sr.Snapshots(waves.soliton(X, T), T, 40)
    pde = Schrodinger(256, 40, degree=3, is_complex=True)
    for model in (
        sr.galerkin(pde, data, 1, symmetries=["x", "phase"]),
        sr.reproject(pde, data, 1, symmetries="auto", states="synthetic"),
    ):
        close(model.predict(data.u[:, 0], T).shift.diff(dim=1)[0, 0], [0.1, 0.25], 1e-3)


@pytest.mark.parametrize("name", ["soliton", "front"])
def test_gradients_and_both_back_ends_agree(name, request):
    model = request.getfixturevalue(name)
    start, later = map(torch.as_tensor, (waves.soliton(X, T) if name == "soliton" else waves.front()[0])[[20, 22]])

    def miss(share, backend="numba"):
        u = model.predict(start + share * (later - start), T[:3], rtol=1e-10, backend=backend).u
        return (u - later).abs().square().sum()

    share = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert float(miss(0, "torch")) == pytest.approx(float(miss(0)), rel=1e-6)
    slope = float(miss(1e-4) - miss(-1e-4)) / 2e-4
    assert float(torch.autograd.grad(miss(share), share)[0]) == pytest.approx(slope, rel=1e-4)


def test_refinement_mends_a_fronts_speed(quietly):
    data = sr.Snapshots(step(LINE, T), T, x=LINE)
    model = sr.fit(data, 3, 0.1, symmetries=["x"])
    scores = sr.refine(model, data, windows=(3,), epochs=2).report["refinement"]
    assert scores["after"]["validation_error"] < 0.1 * scores["before"]["validation_error"]


def test_the_speed_of_a_front_follows_its_parameter():
    speeds = np.array([1.0, 2.0, 2.5, 3.0])
    u = np.tanh(LINE - 14 - speeds[:, None, None] * T[:, None])
    model = sr.fit(sr.Snapshots(u, T, x=LINE, parameters=speeds), equation=False)
    close(model.predict(u[0, 0], T, [1.5]).u[0], np.tanh(LINE - 14 - 1.5 * T[:, None]), 1e-3)


def test_the_reported_error_includes_what_a_coarse_open_axis_loses():
    u = waves.soliton(LINE - 15, T, 2.0)
    model = sr.fit(sr.Snapshots(u, T, x=LINE))
    error = float(sr.relative_error(model.predict(u[0], T).u[0], u))
    assert model.symmetries == ("x", "phase") and model.report["training_error"] == pytest.approx(error, rel=0.5)


def test_a_wave_that_saturates_gets_the_cubic_terms_that_it_needs():
    t = 2.5 * T[:, None]
    u = np.cos(np.arange(32) * TAU / 32 - t) / np.sqrt(1 + 24 * np.exp(-0.8 * t))
    model = early(u, t[:, 0], length=TAU)
    assert model.features.degree == 3 and late_error(model, u, t[:, 0]) < 1e-4


def test_a_pulse_without_clear_harmonics_gets_a_profile():
    x = np.arange(512) * 200 / 512
    clean = np.exp(-((x - 50 - 20 * T[:, None]) ** 2))
    u = clean + 0.002 * np.random.default_rng(0).standard_normal(clean.shape)
    model = early(u, T, length=200)
    assert model.report["template"] == "profile" and late_error(model, u, T, clean) < 0.02


@pytest.mark.parametrize(("name", "expected"), [("soliton", ["x", "phase"]), ("front", ["x"])])
def test_a_run_says_what_it_chose_and_its_config_repeats_it(name, expected, run_train, tmp_path, capsys):
    u, t, x = (waves.soliton(X, T), T, X) if name == "soliton" else waves.front()
    np.savez(tmp_path / "data.npz", u=u, t=t, x=x)
    folder, _ = run_train(tmp_path / "data.npz", "--equation", "false")
    assert f"Symmetries: {', '.join(expected)}." in " ".join(capsys.readouterr().out.split())
    assert yaml.safe_load((folder / "config.yaml").read_text())["model"]["symmetries"] == expected
    files = [run / "sr_opinf.safetensors" for run in (folder, run_train(folder / "config.yaml")[0])]
    assert torch.equal(*(sr.load_model(file).weights for file in files))
    out = tmp_path / "out.csv"
    assert predict.main([str(files[0]), str(tmp_path / "data.npz"), "--out", str(out)]) == 0
    assert all(f"shift_{name}" in out.read_text().partition("\n")[0] for name in expected)
