"""The shipped configs, against the paper's values and the targets set for the others."""

import numpy as np
import pytest
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from sropinf_torch.integrate.compiled import driver

SPLITS = ("train", "test_12", "test_13", "test_14", "test_15", "test_16")
ENSEMBLE = {  # in percent, by split
    ("sr_opinf", "mean"): (0.23, 0.55, 0.57, 0.75, 1.17, 3.60),
    ("sr_opinf", "median"): (0.19, 0.40, 0.45, 0.63, 0.69, 0.86),
    ("sr_galerkin", "mean"): (12.32, 11.43, 9.96, 11.68, 14.78, 18.35),
    ("sr_galerkin", "median"): (5.97, 5.27, 6.42, 7.12, 6.74, 8.28),
}
FIGURES = {"alignment", "reconstructions", "shift", "error_bands", "error_boxes", "pod"}


def percent(metrics, model, split):
    return 100 * np.array(metrics["models"][model]["splits"][split]["errors"], dtype=float)


@pytest.fixture(scope="module")
def multi(run_train):
    return run_train("multi", "--device", "cpu")


def test_the_single_trajectory_gives_the_papers_errors_on_the_numba_back_end(run_train, monkeypatch):
    calls, compiled = [], driver.radau_compiled
    monkeypatch.setattr(driver, "radau_compiled", lambda *arguments: calls.append(1) or compiled(*arguments))
    _, metrics = run_train("single", "--device", "cpu")
    for model, expected in {"sr_opinf": 2.22, "sr_galerkin": 6.12, "sr_opinf_reprojected": 6.12}.items():
        assert percent(metrics, model, "train") == pytest.approx([expected], abs=0.05)
    failed = metrics["models"]["sr_opinf_unpenalized"]["splits"]["train"]
    assert failed["errors"] == [None] and failed["failed_at"] == pytest.approx([1.8], abs=0.05)
    assert (failed["failed"], failed["mean"], failed["median"]) == (1, None, None)
    assert 100 * metrics["models"]["sr_opinf"]["projection_error"] == pytest.approx(0.39, abs=0.005)
    assert len(calls) >= 4 and metrics["warnings"] == []


@pytest.mark.parametrize(("model", "statistic"), ENSEMBLE)
def test_the_ensemble_gives_the_papers_errors(multi, model, statistic):
    for split, expected in zip(SPLITS, ENSEMBLE[model, statistic], strict=True):
        found = getattr(np, statistic)(percent(multi[1], model, split))
        assert found == pytest.approx(expected, rel=0.05, abs=0.02), split


def test_the_event_file_reads_back_with_the_values_of_the_metrics(multi):
    folder, metrics = multi
    events = EventAccumulator(str(folder), {"scalars": 0}).Reload()
    for model, entry in metrics["models"].items():
        for split, values in entry["splits"].items():
            for name in ("mean", "median", "max", "failed"):
                assert events.Scalars(f"error_{name}/{model}/{split}")[-1].value == pytest.approx(values[name])
            curve = events.Scalars(f"cumulative_error/{model}/{split}")
            assert len(curve) == 101 and curve[-1].value == pytest.approx(values["mean"])
            histogram = events.Histograms(f"errors/{model}/{split}")[0].histogram_value
            assert (histogram.num, histogram.sum) == pytest.approx((len(values["errors"]), sum(values["errors"])))
    assert set(events.Tags()["images"]) == {f"figures/{name}" for name in FIGURES}
    (logged,) = events.Images("figures/pod")
    assert (logged.height, logged.width) == imread(folder / "figures" / "pod.png").shape[:2]
    assert {path.stem for path in (folder / "figures").iterdir()} == FIGURES
    assert "hp_metric" not in events.Tags()["scalars"] and events.PluginTagToContent("hparams")


def test_auto_beats_the_hand_tuned_model(run_train):
    folder, metrics = run_train("auto")
    assert percent(metrics, "sr_opinf", "test_12").mean() <= 0.05
    assert percent(metrics, "sr_opinf", "test_16").mean() <= 0.2
    assert np.max([percent(metrics, "sr_opinf", split) for split in SPLITS[1:]]) <= 2
    assert (folder / "figures" / "penalty_map.png").exists()
    assert max(rung["rank"] for rung in metrics["models"]["sr_opinf"]["ranks"]) <= 32  # more modes cannot help


def test_snapshots_alone_match_the_paper(run_train):
    assert percent(run_train("snapshots")[1], "sr_opinf", "test_12").mean() <= 0.55


def test_two_shifts_follow_the_vortex_pair_round_the_box(run_train):
    _, metrics = run_train("dipole")
    assert 10 * percent(metrics, "sr_opinf", "holdout") <= percent(metrics, "opinf", "holdout")
    assert percent(metrics, "equation", "holdout") <= 0.2 and metrics["best"] == "equation"
    speed = metrics["models"]["sr_opinf"]["speed"]
    assert np.degrees(np.arctan2(speed[1], speed[0])) == pytest.approx(30, abs=3) and 14 * speed[0] > 2 * np.pi


def test_rollout_training_nears_the_floor(run_train):
    folder, metrics = run_train("refine")
    assert percent(metrics, "sr_opinf_refined", "train") <= 0.5
    assert not list(folder.parent.glob("*.checkpoint"))


@pytest.mark.slow
def test_kolmogorov_flow_is_forecast_from_ten_runs_of_snapshots(kolmogorov_run):
    _, metrics = kolmogorov_run
    assert percent(metrics, "sr_opinf", "test").mean() <= 0.3 and metrics["models"]["sr_opinf"]["shifts"] == 1


@pytest.mark.slow
def test_the_parametric_model_forecasts_new_viscosities(run_train):
    assert percent(run_train("parametric")[1], "sr_opinf", "test").reshape(2, -1).mean(1).max() <= 0.1


@pytest.mark.slow
def test_the_forced_model_forecasts_new_signals(run_train):
    _, metrics = run_train("forced")
    assert 10 * percent(metrics, "sr_opinf", "test").mean() <= percent(metrics, "sr_opinf_no_inputs", "test").mean()


@pytest.mark.slow
def test_the_equation_teaches_the_model_from_coarse_snapshots_alone(run_train):
    _, metrics = run_train("snapshots", "--set", "simulation.spacing=0.1", "--rank", "auto", "--equation", "auto")
    assert percent(metrics, "sr_opinf", "test_12").mean() <= 0.1 and metrics["models"]["sr_opinf"]["taught"]
