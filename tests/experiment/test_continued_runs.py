"""The commands on a record that only an emulator can continue."""

import json

import numpy as np
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sropinf_torch as sr
from sropinf_torch.__main__ import main

X, T = np.arange(32) * 2 * np.pi / 32, 0.1 * np.arange(80)
QUICK = ("--equation", "false", "--rank", 2)


def pulses(t):
    return sum(np.exp(2 * (np.cos(X - speed * np.reshape(t, (-1, 1))) - 1)) for speed in (1.3, -0.7))


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    np.savez(path := tmp_path_factory.mktemp("record") / "pulses.npz", u=pulses(T), x=X, t=T)
    return path


@pytest.fixture(scope="module")
def run(run_train, record):
    return run_train(record, "--holdout", 0.3, *QUICK)


def test_train_names_the_emulator_and_reports_the_continued_split(run):
    folder, metrics = run
    emulator, reduced = metrics["models"]["emulator"], metrics["models"]["sr_opinf"]
    assert metrics["best"] == "emulator" and emulator["trusted"] and metrics["warnings"] == []
    assert emulator["splits"]["continued"]["mean"] < 1e-6 < emulator["splits"]["holdout"]["mean"]
    assert reduced["splits"]["continued"].keys() == reduced["splits"]["holdout"].keys()
    assert max(emulator["by_lead"]["errors"]) < 1e-6 < min(emulator["by_lead"]["persistence"])
    tags = EventAccumulator(str(folder)).Reload().Tags()
    assert {f"error_by_lead/{name}" for name in ("emulator", "sr_opinf", "persistence", "time_mean")} <= {
        *tags["scalars"]
    }
    assert "figures/lead_time" in tags["images"]
    assert yaml.safe_load((folder / "config.yaml").read_text())["emulator"]["enabled"] is True


def test_the_holdout_plays_no_part_in_the_choice(run, run_train, tmp_path):
    u = pulses(T)
    u[56:] = np.random.default_rng(0).normal(size=u[56:].shape)
    np.savez(tmp_path / "spoilt.npz", u=u, x=X, t=T)
    metrics = run_train(tmp_path / "spoilt.npz", "--holdout", 0.3, *QUICK, "--length", "2*pi")[1]
    assert metrics["best"] == "emulator" and not metrics["models"]["emulator"]["trusted"]
    assert metrics["models"]["emulator"]["trials"] == run[1]["models"]["emulator"]["trials"]


@pytest.mark.parametrize(
    ("flags", "memory"), [(("--emulator", "false"), None), ((), None), (("--set", "emulator.memory=3"), 3)]
)
def test_a_flag_or_a_pinned_model_turns_it_off_and_its_options_turn_it_on(run_train, record, flags, memory):
    pins = () if "false" in flags else ("--penalty", 1e-6)
    assert run_train(record, *QUICK, *pins, *flags)[1]["models"].get("emulator", {}).get("memory") == memory


@pytest.mark.parametrize("suffix", ["npz", "nc", "csv", "mat", "h5"])
def test_predict_continues_the_record_and_writes_a_band(run, record, tmp_path, suffix):
    out, picture = tmp_path / f"next.{suffix}", ["--picture", str(tmp_path / "next.png")] * (suffix == "npz")
    arguments = [str(run[0] / "emulator.safetensors"), str(record), "--continue", "--snapshots", "31", *picture]
    assert main(["predict", *arguments, "--out", str(out)]) == 0
    found = sr.load_snapshots(out)
    assert np.allclose(found.t, T[-1] + T[:31]) and np.allclose(found.u[0], pulses(found.t.numpy()), atol=1e-6)
    if picture:
        band = np.load(out)["error_band"]
        assert np.load(out)["error_band_level"] == 0.9 and band[0, 10] < 1e-6 and band[0, -1] > 0.3


@pytest.mark.parametrize(
    ("flags", "words"),
    [("--continue", "how far"), ("--continue --until 3", "not after the end"), ("--band 0.9999", "level must lie")],
)
def test_predict_refuses_what_it_cannot_do(run, record, tmp_path, flags, words, capsys):
    model = str(run[0] / "emulator.safetensors")
    assert main(["predict", model, str(record), *flags.split(), "--out", str(tmp_path / "f.npz")]) == 2
    assert words in capsys.readouterr().err


def test_a_model_that_was_never_validated_has_no_band(record, tmp_path, capsys, quietly):
    sr.fit(sr.load_snapshots(record), 2, 1e-6).save(tmp_path / "m")
    line = ["predict", str(tmp_path / "m"), str(record), "--continue", "--until", "9", "--out", str(tmp_path / "f.npz")]
    assert main(line) == 0 and "error_band" not in np.load(tmp_path / "f.npz")
    assert main([*line, "--band", "80%"]) == 2 and "never validated" in capsys.readouterr().err


def test_evaluate_runs_it_from_single_snapshots_and_says_what_that_costs(run, record, tmp_path):
    assert main(["evaluate", str(run[0] / "emulator.safetensors"), str(record), "--out", str(tmp_path)]) == 0
    metrics = json.loads((tmp_path / "evaluate" / "version_0" / "metrics.json").read_text())
    assert (
        metrics["models"]["emulator"]["splits"]["test"]["status"] == [0] and "short_history" in metrics["warning_codes"]
    )


def test_an_emulator_that_cannot_beat_the_equation_is_spared_its_products(run_train, beating, tmp_path):
    np.savez(tmp_path / "wave.npz", u=beating.u[0], t=beating.t, x=beating.grid.x[0])
    metrics = run_train(tmp_path / "wave.npz", "--rank", 2, "--teach", "false")[1]
    assert metrics["best"] == "equation" and "given no products" in metrics["notes"][0]
    assert not any(trial["stages"] for trial in metrics["models"]["emulator"]["trials"])
