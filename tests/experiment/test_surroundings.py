"""Runs do not depend on the launcher, the shell or the user's own settings."""

import re
from pathlib import Path

import matplotlib
import matplotlib.style
import numpy as np
import pytest
import toys
from lightning.fabric.utilities.rank_zero import rank_zero_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

import sropinf_torch as sr
from sropinf_torch import train
from sropinf_torch.experiment.config.settings import load_config
from sropinf_torch.experiment.run.cache import Cache
from sropinf_torch.experiment.show.board import render
from sropinf_torch.experiment.show.figures import field_figure
from sropinf_torch.experiment.show.shell import command_lines
from sropinf_torch.paths import expanded
from sropinf_torch.space.layout import Layout as FieldLayout

X, T = toys.points(16), toys.times(1, 21)
WAVE = toys.bump(X - T[:, None], 0.5) * (-T[:, None]).exp()
QUICK = ["--rank", "2", "--penalty", "1e-8", "--degree", "1"]


@pytest.fixture(autouse=True)
def _home(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    for name, value in {"HOME": tmp_path, "USERPROFILE": tmp_path, "SCRATCH": tmp_path / "big", "EMPTY": ""}.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.delenv("UNSET", raising=False)
    np.savez("wave.npz", u=WAVE, x=X, t=T)


def events(folder):
    return EventAccumulator(str(folder)).Reload()


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_PROCID": "1", "SLURM_LOCALID": "1", "SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job", "SLURM_JOB_ID": "7"},
        {"RANK": "1", "LOCAL_RANK": "1", "WORLD_SIZE": "2", "JSM_NAMESPACE_RANK": "1"},
    ],
)
def test_any_task_of_a_job_is_a_whole_run(variables, monkeypatch, quietly):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # as Lightning reads it from them on import
    assert train.main(["wave.npz", *QUICK, "--set", "refine={windows: [1], epochs: 1}"]) == 0
    folder = Path("logs/wave/version_0")
    tags = events(folder).Tags()["scalars"]
    assert "error_mean/sr_opinf/train" in tags and any(tag.startswith("refine_") for tag in tags)
    assert "rank: 2" in (folder / "hparams.yaml").read_text()
    model = sr.load_model(folder / "sr_opinf.safetensors")
    sr.refine(model, sr.Snapshots(WAVE, T, toys.TAU), logger="$SCRATCH/curves", windows=[1], epochs=1)
    assert events("big/curves").Tags()["scalars"]


def test_tensorboard_has_a_chart_of_all_models_for_each_split():
    assert train.main(["wave.npz", *QUICK, "--compare", "opinf", "--holdout", "0.2"]) == 0
    found = events("logs/wave/version_0")
    (stored,) = found.Tensors("custom_scalars__config__")
    category, by_lead = Layout.FromString(stored.tensor_proto.string_val[0]).category
    assert [chart.title for chart in category.chart] == ["train", "holdout", "continued"]
    assert by_lead.title == "Error by lead time"
    for chart in category.chart:
        shown = {tag for tag in found.Tags()["scalars"] if re.match(chart.multiline.tag[0], tag)}
        assert shown == {f"cumulative_error/{model}/{chart.title}" for model in ("sr_opinf", "opinf")}


def test_a_run_lands_whole_in_the_expanded_folder(tmp_path):
    Path("$SCRATCH/logs").mkdir(parents=True)
    assert train.main(["~/wave.npz", *QUICK, "--out", "$SCRATCH/logs"]) == 0
    places = {path.parent for pattern in ("events*", "metrics.json") for path in tmp_path.rglob(pattern)}
    assert places == {tmp_path / "big/logs/wave/version_0"}


def test_configs_and_the_cache_expand_their_paths(tmp_path, monkeypatch):
    Path("big").mkdir()
    Path("big/a$HOME.npz").touch()
    Path("big/run.yaml").write_text("data: {files: ['${HOME}/wave.npz', a$HOME.npz]}")
    files = load_config(["$SCRATCH/run.yaml"], {}).data.files
    assert list(map(Path, files)) == [tmp_path / "wave.npz", tmp_path / "big/a$HOME.npz"]
    monkeypatch.setenv("SROPINF_CACHE", "~/kept")
    assert Cache().folder == tmp_path / "kept"


@pytest.mark.parametrize("name", ["UNSET", "EMPTY"])
def test_a_variable_without_a_value_is_named(name):
    with pytest.raises(sr.InputError, match=f"variable {name}, which is not set"):
        load_config(["wave.npz"], {"out": f"${name}/logs"})


def test_a_dollar_that_is_no_variable_stays():
    Path("$UNSET.d").mkdir()
    Path("~$book.csv").touch()
    for path in ("$UNSET.d/new.nc", "cost$.npz", "$1.npz", "~$book.csv"):
        assert expanded(path) == path


def test_figures_are_the_same_under_any_matplotlibrc(tmp_path):
    def picture():
        render(field_figure({"truth": WAVE}, T, FieldLayout.of(sr.Snapshots(WAVE, T, toys.TAU), None)), tmp_path / "a")
        return (tmp_path / "a").read_bytes()

    expected = picture()
    own = {"image.origin": "lower", "text.usetex": True, "figure.dpi": 20, "savefig.dpi": 600, "font.size": 30}
    own |= {"savefig.bbox": "tight", "xtick.color": "r", "text.hinting": "none", "axes.formatter.limits": (0, 0)}
    with matplotlib.style.context(["dark_background", own]):
        assert picture() == expected
        assert matplotlib.rcParams["image.origin"] == "lower"


@pytest.mark.parametrize(
    ("words", "lines"),
    [
        (["tb", "--logdir", r"logs\a\version_0"], {"": r"tb --logdir logs\a\version_0"}),
        (["tb", r"C:\Ann's runs\a&b"], {"": 'tb "C:\\Ann\'s runs\\a&b"'}),
        ([r"C:\My env\tb.exe", "a"], {"cmd": r'"C:\My env\tb.exe" a', "PowerShell": r'& "C:\My env\tb.exe" a'}),
        (["tb", "$(a)%b%"], {"cmd": 'tb "$(a)"^%"b"^%""', "PowerShell": 'tb "`$(a)%b%"'}),
    ],
)
def test_commands_are_quoted_for_both_shells_of_windows(words, lines):
    assert command_lines(words, windows=True) == lines
