import json
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
import toys
import yaml

import sropinf_torch as sr
from sropinf_torch import train
from sropinf_torch.experiment.config.settings import load_config, presets
from sropinf_torch.experiment.run import simulation
from sropinf_torch.experiment.show.results import Results

SMALL = """
simulation:
  pde: advection_diffusion
  nu: 1/10
  v: 1.5
  points: 32
  dt: 1e-2
  initial: {cos: {1: 1, 2: 0.5}}
  duration: 2
  spacing: 0.05
  splits:
    train: {members: 3, intensity: 5%, harmonics: [2]}
    test: {members: 2, intensity: 5%, harmonics: [2], seed: 9}
"""


@pytest.fixture
def small(tmp_path):
    (tmp_path / "small.yaml").write_text(SMALL)
    return tmp_path / "small.yaml"


def test_numbers_are_read_as_typed(small):
    small.write_text(SMALL + "model: {penalty: [1e-13, 4/87], rank: 010}\nholdout: 30%\n", encoding="utf-16")
    config = load_config([str(small)], {"simulation.length": "2pi"})
    assert (config.model.penalty, config.model.rank, config.holdout) == ([1e-13, 4 / 87], 10, 0.3)
    assert config.simulation.length == 2 * np.pi and config.name == "small"


@pytest.mark.parametrize(
    ("text", "arguments", "words"),
    [
        ("model: {rnak: 3}", [], "unknown key model.rnak; did you mean rank?"),
        ("", ["--set", "simulation.splits.test.member=3"], "unknown key simulation.splits.test.member;"),
        ("", ["--rank", "-3"], "model.rank cannot be -3"),
        ("", ["--rank", "5000"], "limit of 100"),
        ("", ["--holdout", "1.5"], "holdout cannot be 1.5"),
        ("", ["--set", "simulation.nu=yes"], "simulation.nu cannot be True"),
        ("", ["--set", "simulation.nu=4/0"], "divides by zero"),
        ("", ["--set", "simulation.spacing=0.3"], "whole multiple"),
        ("", ["--set", "simulation.splits.train.vary.mu=1,2"], "no parameter mu"),
        ("", ["--set", "simulation.splits.test.members=1e9"], "past the limit"),
        ("", ["--set", "solver.method=rk4"], "max_step"),
        ("", ["--template", "20"], "below 16"),
        ("", ["--holdout", "0.999"], "too few snapshots"),
        ("", ["--device", "cuda:99"], "is absent"),
        ("", ["--frobnicate"], "unrecognized"),
        ("holdout: 0.1\nholdout: 0.2", [], "holdout is given twice"),
        ("model:\n\trank: 3", [], "not tabs"),
        ("name: !!python/object/apply:print [hello]", [], "correct the YAML"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(small, tmp_path, capsys, monkeypatch, text, arguments, words):
    monkeypatch.setattr(sr.PDE, "simulate", None)
    monkeypatch.setenv("SROPINF_CACHE", str(tmp_path / "cache"))
    small.write_text(SMALL + text)
    assert train.main([str(small), *arguments, "--out", str(tmp_path / "runs")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line and not list(tmp_path.glob("runs/*/*"))


@pytest.mark.parametrize(("source", "words"), [("no.yaml", "no.yaml"), ("no.mat", "no.mat"), ("mutli", "multi")])
def test_a_missing_source_is_named(source, words, capsys):
    assert train.main([source]) == 2 and words in capsys.readouterr().err


def test_the_resolved_config_reproduces_the_run_from_the_cache_in_a_new_folder(
    small, run_train, monkeypatch, no_figures
):
    folder, metrics = run_train(small, "--holdout", 0.25, "--compare", "galerkin,sr_opinf_naive,sr_opinf_reprojected")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert "auto" not in yaml.safe_load(before[folder / "config.yaml"])["model"].values()
    monkeypatch.setattr(simulation, "_starts", lambda pde, base, split, members: None)  # so it cannot simulate
    assert train.main([str(folder / "config.yaml")]) == 0
    again = json.loads((folder.with_name("version_1") / "metrics.json").read_text())
    for name, entry in metrics["models"].items():
        assert again["models"][name]["splits"] == entry["splits"]
    assert list(metrics["models"]["sr_opinf"]["splits"]) == ["train", "holdout", "continued", "test"]
    assert before == {path: path.read_bytes() for path in folder.iterdir()}


def test_a_damaged_cache_is_made_again_and_other_settings_miss_it(small, run_train, monkeypatch, tmp_path, no_figures):
    monkeypatch.setenv("SROPINF_CACHE", str(tmp_path / "cache"))
    pinned = (small, "--rank", 3, "--penalty", "1e-9")
    first = run_train(*pinned)[1]["models"]
    for path in (tmp_path / "cache").iterdir():
        path.write_bytes(path.read_bytes()[:100])
    assert run_train(*pinned)[1]["models"] == first
    assert run_train(*pinned, "--set", "simulation.v=-1")[1]["models"]["sr_opinf"]["speed"] == pytest.approx([-1], 1e-3)


def test_the_holdout_plays_no_part_in_the_fit(beating, tmp_path, run_train, no_figures):
    models, alone = [], ("--equation", "false", "--emulator", "false")
    for factor in (1.0, -3.0):
        u = torch.cat([beating.u[0, :71], factor * beating.u[0, 71:]])
        np.savez(tmp_path / "wave.npz", u=u, t=beating.t, x=beating.grid.x[0])
        folder, metrics = run_train(tmp_path / "wave.npz", "--holdout", 0.3, "--rank", 6, *alone)
        models.append(sr.load_model(folder / "sr_opinf.safetensors"))
    assert torch.equal(models[0].weights, models[1].weights)
    assert metrics["models"]["sr_opinf"]["splits"]["holdout"]["mean"] == pytest.approx(4 / 3, abs=0.01)
    entry = metrics["models"]["sr_opinf"]
    assert "holdout error is large" in entry["verdict"] and entry["verdict"] == metrics["warnings"][-1]
    assert not entry["trusted"] and not models[1].report["trusted"] and models[0].report["trusted"]


def test_files_of_several_fields_and_lengths_are_scored_by_field_and_their_names_stay_text(tmp_path, run_train, capsys):
    _, data = toys.shallow_water()
    names, paths = ("$\\frac{p$ [bold]", "v"), [tmp_path / "it's $(a) run.npz", tmp_path / "b.npz"]
    for path, part in zip(paths, (slice(None), slice(5, 50)), strict=True):
        fields = {names[0]: 1e5 * data.u[0, part, 0], names[1]: data.u[0, part, 1]}
        np.savez(path, t=data.t[part], x=data.grid.x[0], **fields)
    folder, metrics = run_train(*paths, "--field", ",".join(names), "--rank", 6, "--holdout", 0.2)
    errors = metrics["models"]["sr_opinf"]["splits"]["train"]["field_errors"]
    assert tuple(errors) == names and np.shape(list(errors.values())) == (2, 2) and np.max(list(errors.values())) < 0.01
    shown = capsys.readouterr().out
    assert "[bold]" in shown and shlex.split(shown.splitlines()[-1])[-1] == str(folder)


def test_an_interrupted_run_leaves_nothing_that_looks_complete(small, tmp_path, monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(Results, "_figures", interrupt)
    assert train.main([str(small), "--rank", "3", "--penalty", "1e-9", "--out", str(tmp_path)]) == 130
    folder = tmp_path / "small" / "version_0"
    assert sr.load_model(folder / "sr_opinf.safetensors").rank == 3 and not (folder / "metrics.json").exists()


def test_no_tensor_strays_to_the_default_device(small, run_train, tmp_path, monkeypatch):
    monkeypatch.setenv("SROPINF_CACHE", str(tmp_path / "cache"))
    signal = "simulation.splits.train.modulate={v: {depth: 0.9, periods: [1, 2]}}"
    with torch.device("meta"):
        _, metrics = run_train(
            small, "--device", "cpu", "--rank", 4, "--set", signal, "--compare", "sr_opinf_no_inputs"
        )
    with_inputs, without = (entry["splits"]["train"]["mean"] for entry in metrics["models"].values())
    assert with_inputs < without / 10


@pytest.mark.parametrize("command", ["train", "evaluate", "predict"])
def test_help_does_not_wait_for_pytorch(command):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", f"sropinf_torch.{command}", "--help"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "--device" in done.stdout and " torch" not in done.stderr


def test_the_wheel_carries_the_presets(tmp_path):
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=root, check=True)
    zipfile.ZipFile(next(tmp_path.glob("sropinf_torch-*.whl"))).extractall(tmp_path)
    code = "from sropinf_torch.experiment.config.settings import *; "
    code += "print(*(load_config([p], {}).name for p in presets()), presets()['multi'])"
    *names, path = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    ).stdout.split()
    assert names == list(presets()) and Path(path).resolve().is_relative_to(tmp_path.resolve())
