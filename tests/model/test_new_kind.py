"""A new kind of model is one class: the commands run it with no change of their own."""

import json

import numpy as np
import pytest
import safetensors
import torch
import toys

import sropinf_torch as sr
from sropinf_torch.__main__ import main
from sropinf_torch.model.base import KINDS, Model
from sropinf_torch.model.parameters import ParameterRange
from sropinf_torch.modelfile import Record
from sropinf_torch.space.layout import Layout


class Decay(Model):
    """u_t = -rate u"""

    kind = "decay"

    def __init__(self, layout, rate):
        self.layout, self.rate, self.report = layout, rate, {}
        self.parameter_range = ParameterRange((), toys.tensor([]), toys.tensor([]))

    @property
    def _state_size(self):
        return self.layout.shape[0]

    def _encode(self, u):
        return u

    def _advance(self, y0, t, theta):
        y = y0[:, None] * torch.exp(-self.rate * (t - t[..., :1]))[..., None]
        status = torch.zeros_like(y0[:, 0], dtype=torch.long)
        return sr.Solution(t, y, status, y0[:, 0] * torch.nan, status)

    def _decode(self, y):
        return y

    def _record(self):
        return self.layout.record() | Record({"rate": self.rate}, {})

    @classmethod
    def from_record(cls, record):
        return cls(Layout.from_record(record), record.header["rate"])

    def to(self, device):
        return Decay(self.layout.to(device), self.rate)


@pytest.fixture
def files(tmp_path):
    x, t = toys.points(16), toys.times(2, 9)
    u = toys.bump(x) * torch.exp(-0.5 * t[:, None])
    np.savez(tmp_path / "run.npz", u=u, x=x, t=t)
    Decay(Layout.of(sr.Snapshots(u, t, toys.TAU)), 0.5).save(tmp_path / "toy.safetensors")
    return [str(tmp_path / "toy.safetensors"), str(tmp_path / "run.npz")]


def test_predict_and_evaluate_run_it(files, tmp_path):
    assert main(["predict", *files, "--out", str(tmp_path / "f.npz"), "--picture", str(tmp_path / "f.png")]) == 0
    toys.close(sr.load_snapshots(tmp_path / "f.npz").u[0], np.load(files[1])["u"], 1e-14)
    assert main(["evaluate", *files, "--out", str(tmp_path)]) == 0
    metrics = json.loads((tmp_path / "evaluate" / "version_0" / "metrics.json").read_text())
    assert metrics["models"]["decay"]["splits"]["test"]["mean"] < 1e-14


@pytest.mark.parametrize("command", ["predict", "evaluate"])
def test_an_option_that_it_cannot_honour_is_refused_before_anything_is_written(command, files, tmp_path, capsys):
    assert main([command, *files, "--max-steps", "100000", "--out", str(tmp_path / "out.npz")]) == 2
    assert "cannot honour max_steps" in capsys.readouterr().err and not (tmp_path / "out.npz").exists()


def test_a_file_of_an_unknown_kind_is_not_taken_for_another(files, monkeypatch):
    monkeypatch.delitem(KINDS, "decay")
    with pytest.raises(sr.InputError, match="unknown kind 'decay'"):
        sr.load_model(files[0])


def test_the_command_a_model_file_and_a_run_give_the_packages_version(files, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.split() == ["sropinf-torch", sr.__version__]
    with safetensors.safe_open(files[0], "pt") as file:
        assert file.metadata()["package_version"] == sr.__version__ and file.metadata()["version"] == "1"
    assert main(["evaluate", *files, "--out", str(tmp_path)]) == 0
    metrics = json.loads((tmp_path / "evaluate" / "version_0" / "metrics.json").read_text())
    assert metrics["package_version"] == sr.__version__ and metrics["format_version"] == 1


def test_the_entry_point_names_its_commands(capsys):
    assert main(["trian"]) == 2 and "train" in capsys.readouterr().err
