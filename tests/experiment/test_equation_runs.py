"""The equation in the three commands, and as the reduced model's teacher."""

import json

import numpy as np
import pytest
import torch
import toys
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sropinf_torch as sr
from sropinf_torch import evaluate, predict
from sropinf_torch.experiment import forecasts
from sropinf_torch.learn.augment import synthetic_runs
from sropinf_torch.learn.reduce.rank import fixed_basis

pytestmark = pytest.mark.usefixtures("quietly")


def saved(folder, data, u=None):
    np.savez(folder / "data.npz", u=data.u[0] if u is None else u, t=data.t, x=data.grid.x[0])
    return folder / "data.npz"


@pytest.fixture(scope="module")
def coarse(beating):
    """Too few snapshots in a beat to differentiate."""
    return toys.bare(beating, 5)


@pytest.fixture(scope="module")
def kdv_run(run_train, tmp_path_factory):
    path = saved(tmp_path_factory.mktemp("kdv"), toys.kdv()[1])
    return path, *run_train(path, "--holdout", 0.3, "--rank", 4, "--teach", "false")


def test_train_adds_the_equation_and_its_advice_follows_the_best_model(kdv_run):
    _, folder, metrics = kdv_run
    equation, small = metrics["models"]["equation"], metrics["models"]["sr_opinf"]
    assert equation["terms"] == pytest.approx({"u_xxx": -0.05, "u u_x": -1}, rel=1e-4)
    assert equation["splits"]["holdout"]["fluctuation_errors"][0] < 1e-4 < small["splits"]["holdout"]["mean"]
    assert (metrics["best"], metrics["warnings"]) == ("equation", []) and "do not trust" in small["verdict"]
    tags = EventAccumulator(str(folder)).Reload().Tags()
    assert "cumulative_error/equation/holdout" in tags["scalars"] and "equation/text_summary" in tags["tensors"]


def test_predict_and_evaluate_run_the_equation(kdv_run, tmp_path):
    path, folder, _ = kdv_run
    model = str(folder / "equation.safetensors")
    assert predict.main([model, str(path), "--out", str(tmp_path / "f.nc"), "--picture", str(tmp_path / "f.png")]) == 0
    toys.close(sr.load_snapshots(tmp_path / "f.nc").u[0], np.load(path)["u"], 1e-4)
    assert evaluate.main([model, str(path), "--out", str(tmp_path)]) == 0
    metrics = json.loads((tmp_path / "evaluate" / "version_0" / "metrics.json").read_text())
    assert metrics["models"]["equation"]["splits"]["test"]["fluctuation_errors"][0] < 1e-4 and not metrics["warnings"]


def test_an_equations_forecast_in_blocks_is_the_whole_one_and_keeps_its_failures(kdv_run, monkeypatch):
    equation = sr.load_model(kdv_run[1] / "equation.safetensors")
    starts, t = torch.stack([equation.x.cos(), equation.x * torch.nan]), toys.times(1, 7)
    monkeypatch.setattr(forecasts, "_STATE_VALUES", 2 * starts.numel())
    found = forecasts.Forecast(equation, starts, t, None, {})
    toys.close(found.at(list(range(7)))[0], equation.predict(starts[0], t).u[0], 1e-6)
    assert found.status.tolist() == [0, 1] and found.failed_at[1] == 0


def test_the_holdout_does_not_name_the_best_but_can_give_the_verdict(kdv_run, tmp_path, run_train, no_figures):
    u = np.load(kdv_run[0])["u"]
    path = saved(tmp_path, toys.kdv()[1], np.concatenate([u[:43], -u[43:]]))
    _, metrics = run_train(path, "--holdout", 0.3, "--rank", 4, "--teach", "false")
    (verdict,) = metrics["warnings"]
    assert metrics["best"] == "equation" and "holdout error is large" in verdict and "does not beat" in verdict


def test_without_an_equation_the_run_says_why_and_a_flag_skips_the_search(tmp_path, run_train, no_figures, capsys):
    data = toys.kdv()[1]
    path = saved(tmp_path, data, data.u[0].abs())
    _, metrics = run_train(path, "--rank", 2, "--emulator", "false")
    assert list(metrics["models"]) == ["sr_opinf"] and "No equation of this kind" in capsys.readouterr().out
    assert len(metrics["warnings"]) == len(metrics["notes"]) == 1
    assert run_train(path, "--rank", 2, "--equation", "false", "--emulator", "false")[1]["notes"] == []


def test_a_taught_model_says_so_and_its_config_gives_it_again(coarse, tmp_path, run_train, no_figures):
    folder, metrics = run_train(saved(tmp_path, coarse), "--holdout", 0.3, "--rank", 10)
    small = metrics["models"]["sr_opinf"]
    assert (
        small["taught"]["untaught_error"] > 10 * small["validation_error"] and small["splits"]["holdout"]["mean"] < 1e-3
    )
    assert yaml.safe_load((folder / "config.yaml").read_text())["model"]["teach"] == small["taught"]["lesson"]
    again = run_train(folder / "config.yaml")[1]["models"]
    assert {name: entry["splits"] for name, entry in again.items()} == {
        k: v["splits"] for k, v in metrics["models"].items()
    }


def test_a_pinned_model_is_taught_only_when_asked_and_only_if_that_helps(coarse):
    plain, off = sr.fit(coarse, 8, 1e-10), sr.fit(coarse, 8, 1e-10, equation=False)
    assert torch.equal(plain.weights, off.weights) and plain.report["taught"] is None
    own = sr.fit(coarse, 8, 1e-10, equation=sr.KuramotoSivashinsky(points=64))
    assert own.report["taught"]["equation"] == "KuramotoSivashinsky" and own.report["training_error"] < 0.01
    assert sr.fit(coarse, 8, 1e-10, equation=toys.Burgers(points=64)).report["taught"] is None
    with pytest.raises(sr.InputError, match="does not fit"):
        sr.fit(coarse, 8, equation=toys.Burgers(points=32))


def test_runs_from_mixed_starts_teach_what_few_trajectories_cannot():
    pde = toys.Burgers()
    starts = sr.perturb(1 + toys.bump(pde.x), pde.grid, 9, 0.15, 1, (2,))
    data = pde.simulate(starts, toys.times(1, 7), 0.005)
    models = [sr.fit(data[:6], 16, template=1, equation=equation) for equation in (False, "auto")]
    plain, taught = (sr.relative_error(model.predict(data.u[6:, 0], data.t).u, data.u[6:]).mean() for model in models)
    assert models[1].report["taught"]["runs"] == 128 and taught < plain / 3


def test_a_lesson_is_searched_in_the_frame_that_suited_the_data():
    pde = toys.Burgers()
    data = pde.simulate(sr.perturb(1 + toys.bump(pde.x), pde.grid, 6, 0.15, 1, (2,)), toys.times(1, 7), 0.005)
    plain, taught = (sr.fit(data, 16, equation=equation).report for equation in (False, pde))
    frames = [
        {row["template"] for row in report["trials"] if row["augmentation"] == added}
        for report, added in ((plain, None), (taught, "runs"))
    ]
    assert taught["taught"] and len(frames[0]) > 1 and len(frames[1]) == 1


def test_runs_that_leave_for_another_attractor_are_not_taught():
    class Bistable(sr.PDE):
        """The mean goes to 1 or to -1. While it is negative, it drives cos 5x."""

        def linear(self):
            return -1.0 * (self.k != 0)

        def nonlinear(self, u_hat):
            mean = u_hat[:, :1].real
            return (mean - mean**3) * (self.k == 0) + (self.k == 5) * mean.clamp(max=0) + 0 * u_hat

    pde = Bistable(16, toys.TAU)
    levels = toys.tensor([0.1, 0.2, 0.9, 1.2, 1.4, 1.6])[:, None]
    starts = levels + 0.2 * levels**2 * pde.x.cos()
    data = pde.simulate(starts, toys.times(5, 11), 0.01)
    runs = synthetic_runs(pde, fixed_basis(data, 2, "none", None).aligned, across=True).data
    assert 64 < len(runs) < 128 and torch.fft.rfft(runs.u, norm="forward")[..., 5].abs().max() < 0.01


def test_an_equation_honours_a_solver_option_or_refuses_it(kdv_run, tmp_path, capsys):
    path, folder, _ = kdv_run
    command = [str(folder / "equation.safetensors"), str(path), "--out", str(tmp_path), "--until", "1/2"]
    assert evaluate.main([*command, "--method", "radau"]) == 2 and "cannot honour method" in capsys.readouterr().err
    assert evaluate.main([*command, "--max-steps", "3", "--backend", "torch"]) == 0
    run = tmp_path / "evaluate" / "version_0"
    solver = yaml.safe_load((run / "settings.yaml").read_text())["solver"]
    assert (solver["max_steps"], solver["backend"]) == (3, "torch") and "method" not in solver
    assert json.loads((run / "metrics.json").read_text())["warning_codes"] == ["out_of_steps"]
