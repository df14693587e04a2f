"""The evaluate command, against NumPy's statistics of forecasts made all at once."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sropinf_torch as sr
from sropinf_torch import predict
from sropinf_torch.evaluate import main
from sropinf_torch.experiment.ensemble.moments import Moments
from sropinf_torch.experiment.ensemble.report import EnsembleReport

PDE = sr.AdvectionDiffusion(v=1.0, nu=0.1, points=32)
STATE = PDE.x.cos() + 0.3 * (2 * PDE.x).sin()
T = np.linspace(0, 1, 11)
SAMPLED = "state.npy --until 1 --snapshots 11 --intensity 20% --seed 7"


@pytest.fixture(scope="module")
def model():
    data = PDE.simulate(sr.perturb(STATE, PDE.grid, 16, 0.3), T, 0.01, {"nu": np.linspace(0.05, 0.3, 16)})
    fitted = sr.fit(data, 7, 1e-16, template=1, degree=1)
    fitted.rtol = 1e-8
    return fitted


@pytest.fixture
def run(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model.safetensors")
    np.save("state.npy", STATE)

    def evaluate(line, figures=False):
        with monkeypatch.context() as patch:
            if not figures:  # they take most of a small run's time
                patch.setattr(EnsembleReport, "_figures", lambda *_: ())
            assert main(["model.safetensors", *line.split()]) == 0
        folder = max(Path("logs/evaluate").iterdir())
        metrics = json.loads((folder / "metrics.json").read_text(), parse_constant=pytest.fail)
        split = metrics["models"]["sr_opinf"]["splits"]["test"]
        return split | {"warnings": metrics["warnings"], "folder": folder}, dict(np.load(folder / "ensemble.npz"))

    return evaluate


def save_runs(path, nu, t=T, seed=50):
    data = PDE.simulate(sr.perturb(STATE, PDE.grid, len(nu), 0.2, seed), t, 0.01, {"nu": nu})
    np.savez(path, u=data.u, t=t, x=PDE.x, nu=nu)
    return data.u.numpy()


def test_sampled_members_give_the_mean_and_spread_of_their_forecasts(run, model):
    split, ensemble = run(f"{SAMPLED} --members 7 --vary nu=0.1,0.2 --chunk 3")
    nu = np.array(split["parameters"]["nu"])
    assert len(set(nu)) == 7 and nu.min() >= 0.1 and nu.max() <= 0.2
    u = model.predict(sr.perturb(STATE, PDE.grid, 7, 0.2, seed=7), T, nu).u.numpy()
    np.testing.assert_allclose(ensemble["mean"], u.mean(0), atol=1e-9)
    np.testing.assert_allclose(ensemble["spread"], u.std(0), atol=1e-9)
    np.testing.assert_allclose(ensemble["t"], T)
    np.testing.assert_allclose(ensemble["x"], PDE.x)
    assert ensemble["count"].tolist() == [7] * 11
    assert split["status"] == [0] * 7 and "errors" not in split
    settings = yaml.safe_load((split["folder"] / "settings.yaml").read_text())
    assert (settings["intensity"], settings["solver"]["rtol"], settings["device"]) == (0.2, 1e-8, "cpu")


def test_a_member_depends_only_on_the_seed_plus_its_number(run):
    first, _ = run(f"{SAMPLED} --members 5 --vary nu=0.1,0.2 --chunk 2")
    later, _ = run(f"{SAMPLED} --members 2 --vary nu=0.1,0.2 --seed 10")
    assert later["parameters"]["nu"] == first["parameters"]["nu"][3:]


def test_trajectories_are_scored_and_logged(run, model):
    truth = save_runs("runs.npz", np.array([0.1, 0.2, 0.3]))
    split, _ = run("runs.npz --parameters 0.2 --chunk 2", figures=True)
    expected = sr.relative_error(model.predict(truth[:, 0], T, [0.2]).u, truth)
    np.testing.assert_allclose(split["errors"], expected, atol=1e-9)
    assert split["errors"][1] < 1e-4 < 0.01 < split["errors"][0]
    events = EventAccumulator(str(split["folder"])).Reload()
    assert events.Scalars("error_mean/sr_opinf/test")[0].value == pytest.approx(float(expected.mean()))
    figures = {path.stem for path in (split["folder"] / "figures").iterdir()}
    assert figures == {"mean", "spread", "history", "error_bands", "members"}
    assert set(events.Tags()["images"]) == {f"figures/{name}" for name in figures}


def test_other_times_leave_no_truth(run, capsys):
    save_runs("runs.npz", np.array([0.1, 0.2]))
    split, ensemble = run("runs.npz --parameters nu --until 2")
    assert "errors" not in split and ensemble["t"][-1] == 2
    assert "not scored" in capsys.readouterr().out


def test_failed_members_count_in_every_summary_with_one_warning_of_each_kind(run):
    truth = save_runs("runs.npz", np.full(4, 0.1))
    split, ensemble = run("runs.npz --parameters 0.1,-3,0.1,-4 --chunk 1", figures=True)
    assert split["status"] == [0, 1, 0, 1] and split["failed"] == 2
    assert [error is None for error in split["errors"]] == [False, True, False, True]
    assert split["mean"] is None and split["max"] is None
    lost = [(split["failed_at"][member] < T).astype(int) for member in (1, 3)]
    assert ensemble["count"].tolist() == (4 - sum(lost)).tolist()
    np.testing.assert_allclose(ensemble["mean"][-1], truth[::2, -1].mean(0), atol=1e-4)
    for kind in ("2 of 4 member(s) diverged", "Extrapolating"):
        assert sum(kind in message for message in split["warnings"]) == 1


def test_warnings_speak_of_all_chunks_at_once(run):
    u = save_runs("runs.npz", np.full(3, 0.1)) + np.cos(9 * PDE.x.numpy())
    u[:, 4] = 0
    np.savez("runs.npz", u=u, t=T, x=PDE.x)
    split, _ = run("runs.npz --parameters 0.1 --chunk 1")
    for kind in ("3 of 3 initial state(s) lie far", "all zeros"):
        assert sum(kind in message for message in split["warnings"]) == 1


def test_members_with_other_times_are_averaged_at_equal_times_since_their_start(run):
    long = save_runs("long.npz", np.array([0.1]))
    save_runs("coarse.npz", np.array([0.2]), np.array([3, 3.25, 3.5]), seed=60)
    fine = save_runs("fine.npz", np.array([0.2]), T[:6], seed=60)
    split, ensemble = run("coarse.npz long.npz --parameters nu")
    assert max(split["errors"]) < 1e-4
    assert ensemble["count"].tolist() == [2] * 6 + [1] * 5
    np.testing.assert_allclose(ensemble["mean"][:6], (long[0, :6] + fine[0]) / 2, atol=1e-4)
    np.testing.assert_allclose(ensemble["mean"][6:], long[0, 6:], atol=1e-4)


def test_each_member_follows_its_own_input(run):
    nu = 0.1 + np.array([[0.05], [0.1], [0.15]]) * T
    save_runs("runs.npz", nu)
    split, _ = run("runs.npz --inputs nu --chunk 2")
    assert max(split["errors"]) < 1e-4
    np.testing.assert_allclose(split["input_ranges"]["nu"], nu[:, [0, -1]])


def test_a_small_spread_survives_beside_a_large_mean():
    u = 1e9 + torch.arange(6.0, dtype=torch.float64).reshape(6, 1, 1) / 1024
    wanted = torch.ones(3, 1, dtype=torch.bool)
    moments = Moments.joined([Moments.of(u[:3], wanted) + Moments.of(u[3:], wanted)], 2)
    assert float(moments.spread[0]) == pytest.approx(np.arange(6).std() / 1024, rel=1e-12)
    assert moments.mean[1].isnan().all() and moments.spread[1].isnan().all()


def test_two_complex_fields_in_two_dimensions_pass_through_both_commands(run):
    x, y = np.arange(12) * np.pi / 6, np.arange(10) * np.pi / 5
    t = T[:, None, None]
    along, across = np.exp(1j * (x[:, None] - 2 * t) - 0.1 * t), np.exp(1j * (y + t) - 0.3 * t)
    u, dudt = (
        np.stack([a + b, 1e3 * (a - 2j * b)], 1)
        for a, b in [(along, across), ((-2j - 0.1) * along, (1j - 0.3) * across)]
    )
    data = sr.Snapshots(u[None], T, (2 * np.pi, 2 * np.pi), dudt[None], field_names=["p", "q"])
    sr.fit(data, 2, 1e-16, degree=1).save("model.safetensors")
    np.savez("run.npz", p=u[:, 0], q=u[:, 1], t=T, x=x, y=y)
    split, ensemble = run("run.npz --field p,q --rtol 1e-8", figures=True)
    assert max(split["field_errors"]["p"] + split["field_errors"]["q"]) < 1e-6
    assert ensemble["axes"] == "t,field,x,y"
    np.testing.assert_allclose(ensemble["mean"], u, atol=1e-3)
    line = "model.safetensors run.npz --field p,q --rtol 1e-8 --out out.nc --picture out.png"
    assert predict.main(line.split()) == 0
    np.testing.assert_allclose(sr.load_snapshots("out.nc", quiet=True).u[0], u, atol=1e-3)


@pytest.mark.parametrize("line", [f"{SAMPLED} --members 3 --vary nu=0.1,0.2", "runs.npz --inputs nu"])
@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_work_stays_on_the_chosen_device(run, line, device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    save_runs("runs.npz", 0.1 + np.array([[0.05], [0.1]]) * T)
    _, expected = run(f"{line} --device cpu")
    torch.set_default_device("meta")
    try:
        _, ensemble = run(f"{line} --device {device} --backend torch")
    finally:
        torch.set_default_device(None)
    np.testing.assert_allclose(ensemble["mean"], expected["mean"], atol=1e-6)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("state.npy --until 1 --members 3", "give --intensity"),
        ("state.npy --until 1 --intensity 0.1", "give their number as --members"),
        (f"{SAMPLED} --members 3 --vary nu=0.1", "NAME=LOW,HIGH"),
        (f"{SAMPLED} --members 3 --vary nu=2,1", "low end first"),
        (f"{SAMPLED} --members 3 --vary mu=1,2", "no parameter mu"),
        (f"{SAMPLED} --members 3 --vary nu=1,2 --parameters 1", "clash"),
        (f"{SAMPLED} --members 3 --parameters 0.1 --harmonics 16", "whole and below 16"),
        (f"{SAMPLED} --members 1e12 --parameters 0.1", "several runs"),
        ("runs.npz --members 3 --vary nu=1,2", "around one state, but there are 3"),
        ("runs.npz --parameters 0.1,0.2", "has 2 entries"),
        ("runs.npz --parameters 0.1 --chunk 1", "trajectory 2, snapshot 5"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_run(run, capsys, line, words):
    u = np.tile(STATE.numpy(), (3, 11, 1))
    u[2, 5, 0] = np.nan
    np.savez("runs.npz", u=u, t=T)
    assert main(["model.safetensors", *line.split()]) == 2
    assert words in capsys.readouterr().err.splitlines()[-1]
    assert not list(Path().glob("logs/*/*"))
