import json
import math
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sropinf_torch as sr
from sropinf_torch.learn.reduce.survey import survey_of
from sropinf_torch.learn.reduce.team import Reader
from sropinf_torch.learn.rollout.lbfgs import LBFGS
from sropinf_torch.learn.rollout.stage import Objective
from sropinf_torch.learn.rollout.trajectories import Trajectories
from sropinf_torch.learn.rollout.whitening import whiten, whiten_features
from sropinf_torch.learn.rollout.windows import CEILING, Windows

pytestmark = pytest.mark.filterwarnings("ignore::sropinf_torch.errors.ReliabilityWarning")

REAL = {"dtype": torch.float64, "device": "cpu"}
X = torch.arange(16, **REAL) * (2 * math.pi / 16)
T = torch.linspace(0, 2, 21, **REAL)
BRIEF = {"windows": (2, 6), "epochs": 2}


def track(model, data):
    return Trajectories.of(model, survey_of(Reader(data)))


def wave(t=T, moved=None, k=1, decay=0.3, phase=0.0):
    """Two harmonics that travel together and decay at different rates: rank 2 once aligned."""
    x = X - (t if moved is None else moved)[:, None] - phase
    fading = (-decay * t[:, None]).exp()
    return fading * (k * x).cos() + 0.5 * fading**3 * ((k + 1) * x + 1).cos()


def snapshots(u, t=T, **more):
    return sr.Snapshots(u, t, 2 * math.pi, **more)


def spoiled(data, rank=2, factor=1.05, **options):
    """A model with the right structure, whose clock runs fast."""
    model = sr.fit(data, rank, 1e-10, **({"degree": 1, "template": 1} | options))
    model.weights.mul_(factor)
    return model


def error(model, data):
    forecast = model.predict(data.u[:, 0], data.t, data.parameters)
    return float(sr.relative_error(forecast.u, data.u).max())


def scalars(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {tag: [(e.step, e.value) for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


@pytest.fixture(scope="module")
def data():
    return snapshots(wave())


@pytest.fixture(scope="module")
def model(data):
    return spoiled(data)


@pytest.fixture(scope="module")
def refined(model, data):
    return sr.refine(model, data, **BRIEF)


@pytest.fixture
def stray_tensors_fail():
    with torch.device("meta"):
        yield


def test_the_papers_model_nears_its_projection_error(single):
    model = sr.fit(single, 5, (1.56e-1, 6.9e-6))
    assert error(model, single) == pytest.approx(0.0223, abs=3e-4)
    assert 0.0039 < error(sr.refine(model, single), single) <= 0.005


def test_snapshots_too_coarse_for_regression_give_a_good_model(single):
    coarse = sr.Snapshots(single.u, single.t, grid=single.grid)
    model = sr.fit(coarse, 5, 1e-6)
    assert model.report["training_error"] is None and not model.report["trusted"]
    result = sr.refine(model, coarse, windows=(1, 3, 10))
    assert error(result, single) < 0.01
    assert result.report["refinement"]["restarted"]
    assert result.report["refinement"]["before"]["training_error"] is None
    assert result.report["trusted"] and result.report["warnings"] == []


def two_shifts():
    x, y = X[::2, None] - T[:, None, None], X[::2] + 0.5 * T[:, None, None]
    u = (-0.3 * T[:, None, None]).exp() * (x.cos() + y.cos()) + (-T[:, None, None]).exp() * (x + y).sin()
    return sr.Snapshots(u, T, (2 * math.pi, 2 * math.pi)), {}


def speeds():
    values = torch.linspace(0.5, 1.5, 3, **REAL)
    return snapshots(torch.stack([wave(moved=v * T) for v in values]), parameters=values[:, None])


def ragged_inputs():
    times = [T, 0.5 + T[:14] ** 1.2]
    runs = [wave(t - t[0], moved=t + (w * t).sin() / w) for t, w in zip(times, (2, 3), strict=True)]
    inputs = [1 + (w * t[:, None]).cos() for t, w in zip(times, (2, 3), strict=True)]
    return snapshots(runs, times, parameters=inputs), {}


KINDS = {
    "no shift": lambda: (snapshots(wave()), {"rank": 4, "template": "none"}),
    "two shifts": two_shifts,
    "profile template": lambda: (snapshots(wave()), {"template": "first"}),
    "parameters": lambda: (speeds(), {}),
    "interpolated": lambda: (speeds(), {"dependence": "interpolate"}),
    "ragged inputs": ragged_inputs,
    "two fields": lambda: (snapshots(torch.stack([wave(), 50 * wave(phase=1.0)], 1)[None]), {}),
    "complex": lambda: (snapshots(torch.complex(wave(), wave(phase=1.0))), {}),
    "constant and cubic": lambda: (snapshots(wave()), {"degree": 3, "constant": True}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_is_mended(kind, stray_tensors_fail):
    data, options = KINDS[kind]()
    model = spoiled(data, **options)
    # Cubic terms are free to stray on a held-back end that decays beyond what they were trained on.
    result = sr.refine(model, data, validation_share=0 if "degree" in options else 0.2, **BRIEF)
    assert error(model, data) > 0.03
    assert error(result, data) < 2e-3
    assert options.get("constant") or not result.weights[:, 0].any()


def test_validation_starts_on_the_branch_that_predict_takes():
    model = spoiled(snapshots(wave(k=2)), factor=1.0, template=2)
    for phase in (0.0, math.pi):
        assert track(model, snapshots(wave(k=2, phase=phase))).score(model.weights).error < 1e-4


def test_the_gradient_matches_finite_differences():
    data = ragged_inputs()[0]
    model = spoiled(data)
    windows, weights = Windows.of(track(model, data), 6), model.weights.detach()
    objective = Objective(windows, weights, whiten(windows, weights, whiten_features(windows.runs)), True)
    x, direction = 1e-3 * torch.randn(2, objective.size, generator=torch.Generator().manual_seed(0), **REAL)
    slope = (objective.loss(x + 0.01 * direction) - objective.loss(x - 0.01 * direction)) / 0.02
    assert float(objective.gradient(x) @ direction) == pytest.approx(slope, rel=1e-3)


def test_a_window_sees_the_inputs_of_the_whole_trajectory():
    data = ragged_inputs()[0]
    model = spoiled(data)
    windows = Windows.of(track(model, data), 5)
    y = windows.forecast(model.weights).y[-1]
    assert windows.t[-1, -1] == windows.t[-1, -2] == data.t[1, 13]  # cut short by the shorter run
    inputs = sr.Signal(data.t[1, :14], data.parameters[1:, :14])
    torch.testing.assert_close(y, model.integrate(y[0], windows.t[-1], inputs).y[0], atol=1e-5, rtol=0)


def test_lbfgs_solves_rosenbrock_beside_a_cliff():
    def rosenbrock(x):
        return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    optimiser = LBFGS(torch.tensor([-0.5, 1.0], **REAL), {})
    for _ in range(80):
        optimiser.step(lambda x: float(rosenbrock(x)) if x[0] < 1.01 else math.nan, torch.func.grad(rosenbrock))
    assert optimiser.x.tolist() == pytest.approx([1, 1], abs=1e-6)


def test_learned_starts_see_through_a_bad_first_snapshot(model, data):
    u = wave()
    u[0] *= 1.05
    options = {"windows": (20,), "validation_share": 0}
    plain, free = (sr.refine(model, snapshots(u), data, learn_starts=flag, **options) for flag in (False, True))
    assert error(free, data) < error(plain, data) / 2


def test_the_report_describes_the_new_model(model, data, refined, tmp_path):
    report, early = refined.report["refinement"], snapshots(wave()[:17], T[:17])
    assert (report["kept"], report["resumed"], report["restarted"]) == (True, False, False)
    assert (report["validation"], report["epochs"], report["failed_windows"]) == ("end of the window", 4, 0)
    assert report["before"]["training_error"] == pytest.approx(error(model, early), rel=0.02)
    late = sr.relative_error(model.predict(data.u[:, 0], T).u[:, 17:], data.u[:, 17:])
    assert report["before"]["validation_error"] == pytest.approx(float(late), rel=0.03)
    for name in ("training_error", "validation_error"):
        assert refined.report[name] == report["after"][name] < 1e-3
    refined.save(tmp_path / "model.safetensors")
    assert sr.load_model(tmp_path / "model.safetensors").report == json.loads(json.dumps(refined.report))


def test_the_input_is_untouched_and_gradients_may_be_off(data, refined):
    model = spoiled(data).requires_grad_()
    weights, report = model.weights.clone(), json.dumps(model.report)
    with torch.inference_mode():
        result = sr.refine(model, data, **BRIEF)
    assert model.weights.equal(weights) and model.weights.grad is None and json.dumps(model.report) == report
    assert result.weights.equal(refined.weights) and not result.weights.requires_grad


def test_whole_trajectories_validate_when_there_are_enough(model):
    data = snapshots(torch.stack([size * wave() for size in (1.0, 1.1, 1.2, 1.3, 1.4)]))
    assert sr.refine(model, data, windows=[2], epochs=1).report["validation"] == "other trajectories"


def test_a_model_that_validates_better_as_it_is_keeps_its_weights(data):
    model = spoiled(data, factor=1.0)
    with pytest.warns(sr.ReliabilityWarning, match="keeps its weights"):
        result = sr.refine(model, snapshots(wave(decay=0.4)), data, **BRIEF)
    report = result.report["refinement"]
    assert result.weights.equal(model.weights) and not report["kept"]
    assert report["after"]["training_error"] < report["before"]["training_error"]
    assert result.report["training_error"] == model.report["training_error"]


def test_training_stops_once_validation_stops_improving(model, data):
    result = sr.refine(model, snapshots(wave(decay=0.31)), data, windows=[4], epochs=50, patience=1)
    assert result.report["refinement"]["epochs"] <= 3


def test_a_diverging_window_is_survived_and_reported(data, tmp_path):
    model = spoiled(data, degree=2)
    model.weights[0, 3, 0] = 0.01  # da/dt gains 0.01 a^2, which only a huge state feels
    outlier = snapshots([wave(), 1e5 * wave()[:3], -1e5 * wave()[:3]], [T, T[:3], T[:3]])
    windows, weights = Windows.of(track(model, outlier), 2), model.weights.detach()
    objective = Objective(windows, weights, whiten(windows, weights, whiten_features(windows.runs)), False)
    optimiser = LBFGS(weights.new_zeros(objective.size), {})
    loss = objective.loss(optimiser.x)
    assert objective.failures(optimiser.x) and loss < CEILING
    optimiser.step(objective.loss, objective.gradient)
    assert objective.loss(optimiser.x) < loss

    result = sr.refine(model, outlier, data, logger=tmp_path, **BRIEF)
    assert error(result, data) < error(model, data) / 10
    assert result.report["refinement"]["failed_windows"] >= 1
    assert scalars(tmp_path)["refine_failed_windows/training"][0][1] >= 1


@pytest.mark.parametrize("own_logger", [False, True])
def test_curves_reach_tensorboard_and_progress_ends_at_one(model, data, tmp_path, own_logger):
    calls, logger = [], TensorBoardLogger(tmp_path, name="", version="") if own_logger else tmp_path
    result = sr.refine(model, data, logger=logger, progress=lambda *call: calls.append(call), **BRIEF)
    curves = scalars(tmp_path)
    assert [step for step, _ in curves["refine_loss/validation"]] == [1, 2, 3, 4]
    assert [value for _, value in curves["refine_window/length"]] == [2, 2, 6, 6]
    best = min(value for _, value in curves["refine_error/validation"])
    assert best == pytest.approx(result.report["validation_error"])
    assert "hp_metric" not in curves and len(list(tmp_path.iterdir())) == 1
    assert [fraction for fraction, _ in calls] == [0.25, 0.5, 0.75, 1.0]


def test_nothing_is_printed_written_or_changed(model, data, tmp_path, monkeypatch, capfd, caplog, recwarn):
    def global_state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return handlers, dict(os.environ), torch.get_default_dtype(), torch.get_rng_state().tolist()

    monkeypatch.chdir(tmp_path)
    torchrun = {"TORCHELASTIC_RUN_ID": "0", "WORLD_SIZE": "2", "RANK": "1", "LOCAL_RANK": "1"}
    for name, value in (torchrun | {"PL_GLOBAL_SEED": "7", "PL_SEED_WORKERS": "0"}).items():
        monkeypatch.setenv(name, value)
    before = global_state()
    sr.refine(model, data, **BRIEF)
    assert global_state() == before
    assert capfd.readouterr() == ("", "") and not caplog.records and not recwarn.list
    assert not list(tmp_path.iterdir())


def test_ctrl_c_leaves_a_checkpoint_that_resumes_exactly(model, data, refined, tmp_path, stray_tensors_fail):
    def interrupt(*_):
        raise KeyboardInterrupt

    path, handler = tmp_path / "refine.safetensors", signal.getsignal(signal.SIGINT)
    for _ in range(4):  # within a stage, between two, and after the last
        with pytest.raises(KeyboardInterrupt):
            sr.refine(model, data, checkpoint=path, progress=interrupt, **BRIEF)
    assert signal.getsignal(signal.SIGINT) == handler
    result = sr.refine(model, data, checkpoint=path, progress=interrupt, **BRIEF)
    assert result.weights.equal(refined.weights)
    assert result.report["refinement"] == refined.report["refinement"] | {"resumed": True}


KILLED = """
import math, sys, numpy, sropinf_torch as sr

def wait(fraction, text):
    print(text, flush=True)
    sys.stdin.read()

data = sr.Snapshots(numpy.load("u.npy"), numpy.load("t.npy"), 2 * math.pi)
sr.refine(sr.load_model("model"), data, checkpoint="checkpoint", progress=wait, windows=(2, 6), epochs=2)
"""


def test_training_resumes_after_its_process_is_killed(model, data, refined, tmp_path):
    model.save(tmp_path / "model")
    np.save(tmp_path / "u.npy", data.u.numpy())
    np.save(tmp_path / "t.npy", data.t.numpy())
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", KILLED], cwd=tmp_path, **pipes) as process:
        line = process.stdout.readline()
        process.kill()
    assert line.startswith("epoch 1,") and process.returncode == -signal.SIGKILL
    texts = []
    result = sr.refine(
        model, data, checkpoint=tmp_path / "checkpoint", progress=lambda _, text: texts.append(text), **BRIEF
    )
    assert texts[0].startswith("epoch 2,") and result.report["refinement"]["resumed"]
    assert error(result, data) == pytest.approx(error(refined, data), abs=1e-6)


def test_a_foreign_or_damaged_checkpoint_is_refused_and_left_alone(model, data, tmp_path):
    path, options = tmp_path / "checkpoint", {"windows": [2], "epochs": 1}
    sr.refine(model, data, checkpoint=path, **options)
    whole = path.read_bytes()
    model.save(tmp_path / "model")
    for content, arguments, changed, message in [
        (whole, (spoiled(data, factor=1.1), data), {}, "another model"),
        (whole, (model, snapshots(wave(decay=0.4))), {}, "other data"),
        (whole, (model, data, data), {}, "other data"),
        (whole, (model, data), {"epochs": 2}, "other options"),
        (whole[:-9], (model, data), {}, "not a readable checkpoint"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), (model, data), {}, "damaged"),
        ((tmp_path / "model").read_bytes(), (model, data), {}, "not a checkpoint"),
    ]:
        path.write_bytes(content)
        with pytest.raises(sr.InputError, match=message):
            sr.refine(*arguments, checkpoint=path, **options | changed)
        assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"model": "model.safetensors"}, "must be a ReducedModel"),
        ({"data": wave()}, "data must be Snapshots"),
        ({"validation": snapshots(wave()[:, ::2])}, "of validation have shape"),
        ({"data": sr.Snapshots(wave(), T, 5.0)}, "another domain"),
        ({"data": snapshots(1j * wave())}, "is complex"),
        ({"data": speeds()}, "has the parameters"),
        ({"data": snapshots(wave()[:1], T[:1])}, "one snapshot"),
        ({"data": snapshots(wave()[:2], T[:2])}, "too short"),
        ({"windows": (3, 2)}, "growing lengths"),
        ({"epochs": 0}, "epochs cannot be 0"),
        ({"epochs": True}, "expected a number"),
        ({"validation_share": math.nan}, "validation_share"),
        ({"steps": 3}, "unknown key steps"),
        ({"logger": True}, "Lightning logger or a folder"),
        ({"checkpoint": True}, "path of a file"),
        ({"progress": True}, "must be a function"),
    ],
)
def test_bad_input_gets_one_line(model, data, changed, message):
    with pytest.raises(sr.InputError, match=message) as caught:
        sr.refine(**{"model": model, "data": data} | changed)
    assert "\n" not in str(caught.value)


def test_the_options_load_without_torch():
    code = "import sys, sropinf_torch.learn.rollout.refine_options; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
