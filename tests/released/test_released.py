"""Files that release 0.1.0 wrote, and its forecasts from them. They are never to be written again.

The run folder lacks its figures and events, which we do not read, and the path in its config is made relative.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import toys

import sropinf_torch as sr

HERE = Path(__file__).parent


@pytest.mark.parametrize(("name", "file"), [("channel", "channel.safetensors"), ("run", "run/sr_opinf.safetensors")])
def test_a_released_model_forecasts_as_it_did(name, file):
    stored = np.load(HERE / "forecasts.npz")
    forecast = sr.load_model(HERE / file).predict(stored[f"{name}_u0"], [0, 1, 2])
    toys.close(forecast.u[0, -1], stored[f"{name}_u"], 1e-7)


def test_a_released_config_gives_its_model_again_and_every_key_of_its_metrics(run_train):
    folder, metrics = run_train(HERE / "run" / "config.yaml")
    old, new = (sr.load_model(home / "sr_opinf.safetensors") for home in (HERE / "run", folder))
    toys.close(new.modes, old.modes, 1e-9)
    toys.close(new.weights, old.weights, 1e-6)
    before = json.loads((HERE / "run" / "metrics.json").read_text())["models"]["sr_opinf"]
    after = metrics["models"]["sr_opinf"]
    assert set(before) - {"validation_error", "ranks"} <= set(after)  # a pinned config searches nothing
    assert set(before["splits"]["holdout"]) <= set(after["splits"]["holdout"])


SECOND = HERE / "model_file_2"  # written by commit 3add929


@pytest.mark.parametrize("name", ["front", "phase", "run/sr_opinf", "run/equation"])
def test_a_model_of_version_2_forecasts_as_it_did(name):
    stored, key = np.load(SECOND / "forecasts.npz"), name.removeprefix("run/")
    model, start, end = sr.load_model(SECOND / f"{name}.safetensors"), stored[f"{key}_u0"], stored[f"{key}_u"]
    toys.close(model.predict(start, [0, 1, 2], rtol=model.rtol).u[0, -1], end, 1e-7)
    # A default forecast is calibrated, and may differ by a tenth of the model's own error.
    miss = np.linalg.norm(model.predict(start, [0, 1, 2]).u[0, -1].numpy() - end) / np.linalg.norm(end)
    assert miss < max(1e-7, model.report.get("training_error", 0) / 10)


def test_a_state_dict_of_version_2_gives_its_model():
    model = sr.load_model(SECOND / "phase.safetensors")
    model.load_state_dict(safetensors.torch.load_file(SECOND / "state_dict.safetensors"))
    assert model.modes.equal(sr.load_model(SECOND / "front.safetensors").modes)


def test_a_config_with_an_equation_gives_its_models_again_and_every_key_of_its_metrics(run_train):
    before, after = (
        json.loads((SECOND / "run" / "metrics.json").read_text()),
        run_train(SECOND / "run" / "config.yaml")[1],
    )
    assert set(before) <= set(after)
    for name, entry in before["models"].items():
        assert set(entry) - {"validation_error", "ranks"} <= set(after["models"][name])
        assert after["models"][name]["splits"]["holdout"]["mean"] == pytest.approx(
            entry["splits"]["holdout"]["mean"], abs=1e-7
        )
