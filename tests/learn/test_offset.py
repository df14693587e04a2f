"""Adding a constant to the data changes nothing else."""

import numpy as np
import pytest
import safetensors
import torch
import yaml
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from toys import TAU, bump, close, points, tensor, times

import sropinf_torch as sr
from sropinf_torch.experiment.run.baselines import pinned
from sropinf_torch.learn.fit_options import FitOptions

pytestmark = pytest.mark.usefixtures("quietly")

T = times(3, 61)[:, None]
MOVING = points(32) - 1.5 * T
FADING = bump(MOVING, 1.0) * torch.exp(-0.2 * T)
FIELDS = {
    "fading": FADING,
    "two rates": torch.exp(-T) + torch.exp(-0.3 * T) * MOVING.cos(),
    "settling": (1 + torch.exp(-T)) * MOVING.cos(),
    "standing": torch.cos(2 * T) * points(32).cos() + torch.sin(2 * T) * (2 * points(32)).cos(),
    "blank start": FADING * (T > 0),
    "noisy": FADING + 0.003 * tensor(np.random.default_rng(0).standard_normal(FADING.shape)),
    "complex": (1 + 0.5j) * FADING + 0.1 * torch.exp(2j * T) * (2 * MOVING).cos(),
    "two fields": torch.stack([FADING, 1e-3 * MOVING.sin() * torch.exp(-0.2 * T)], 1),
}


def fitted(u, **options):
    return sr.fit(sr.Snapshots(u[None, :45], T[:45, 0], TAU), **options)


def forecast(model, u):
    return model.predict(u[1], T[1:, 0]).u[0]


def version(model, path):
    model.save(path)
    with safetensors.safe_open(path, "pt") as file:
        return file.metadata()["version"]


@pytest.mark.parametrize("kind", FIELDS)
@settings(max_examples=3, phases=[Phase.generate])
@given(st.floats(0.5, 5), st.sampled_from([-1, 1]), st.sampled_from(["auto", 2]))
def test_a_constant_changes_nothing_but_the_offset(kind, decades, sign, rank):
    u, level = FIELDS[kind], sign * 10**decades
    level = {"complex": level * (1 - 2j), "two fields": tensor([[level], [-3.0]])}.get(kind, level)
    plain, raised = fitted(u, rank=rank), fitted(u + level, rank=rank)
    assert (raised.rank, raised.shifts) == (plain.rank, plain.shifts)
    for key in ("warnings", "trusted", "smoothing", "constant", "template"):
        assert raised.report[key] == plain.report[key]
    assert raised.report["speed"] == pytest.approx(plain.report["speed"])
    assert raised.report["fluctuation_error"] == pytest.approx(plain.report["fluctuation_error"], rel=0.01, abs=3e-5)
    close(forecast(raised, u + level) - level, forecast(plain, u), 1e-4)
    if rank == "auto":
        close(forecast(raised, u + level) - level, u[1:], 0.02 if kind == "noisy" else 1e-3)


def test_a_pulse_that_fades_keeps_one_mode_and_only_an_offset_needs_the_new_file_version(tmp_path):
    plain, raised = fitted(FADING), fitted(FADING + 101325)
    assert (plain.rank, plain.report["offset"], version(plain, tmp_path / "m")) == (1, [0.0], "1")
    assert raised.report["offset"] == pytest.approx([101325], abs=1e-8) and version(raised, tmp_path / "m") == "2"
    assert torch.equal(forecast(sr.load_model(tmp_path / "m"), FADING + 101325), forecast(raised, FADING + 101325))


def test_a_given_penalty_takes_no_offset_and_warns_if_the_mean_hides_the_wave():
    model = fitted(FADING + 101325, rank=1, penalty=1e-8)
    assert model.report["offset"] is None and model.report["training_error"] < 1e-5
    assert model.report["cause_code"] == "offset" and model.report["warnings"] == [model.report["verdict"]]
    assert fitted(FADING + 101325, rank=1, penalty=1e-8, offset=101325).report["trusted"]


@pytest.mark.parametrize("kind", ["two rates", "complex", "two fields"])
def test_a_runs_config_gives_its_model_with_an_offset_again(kind):
    model = fitted(FIELDS[kind] + 290)
    stored = FitOptions(**yaml.safe_load(yaml.safe_dump(pinned(FitOptions(), model, False).model_dump(mode="json"))))
    assert torch.equal(
        fitted(FIELDS[kind] + 290, **stored.model_dump(exclude={"validation", "terms", "teach"})).weights, model.weights
    )


def test_the_errors_are_those_of_the_forecast_against_the_field_and_against_its_fluctuation():
    u = FIELDS["standing"] + 40 + 3 * points(32).sin()
    model = sr.fit(sr.Snapshots(u, T, TAU), 3, 0.01, template="none", offset=40)
    predicted, mean = model.predict(u[0], T[:, 0]).u[0], u.mean(0)
    close(model.time_mean, mean, 1e-14)
    assert model.report["training_error"] == pytest.approx(float(sr.relative_error(predicted, u)), rel=0.02)
    expected = float(sr.relative_error(predicted - mean, u - mean))
    assert model.report["fluctuation_error"] == pytest.approx(expected, rel=0.02)


def test_a_small_wave_on_a_large_steady_pattern_is_still_modelled():
    u = 1e-6 * FIELDS["standing"] + (3 * points(32)).sin()
    assert fitted(u, template="none").report["fluctuation_error"] < 0.01


@pytest.mark.parametrize("u", [bump(points(32)) + 0 * T, 5 + 0 * MOVING])
def test_data_that_never_changes_has_no_fluctuation_error(u):
    model = fitted(u)
    assert model.report["fluctuation_error"] is None and model.report["trusted"]
    close(forecast(model, u), u[1:], 1e-9)


@pytest.mark.parametrize("level", [0, 290])
def test_the_rounding_of_single_precision_is_not_rank(level):
    model = fitted((FADING + level).float(), rank=5)
    assert model.rank == 1 and "lowered to 1" in model.report["warnings"][0]


@pytest.mark.parametrize("offset", ["mean", None, [1, 2], float("nan"), 1j])
def test_a_bad_offset_is_refused(offset):
    with pytest.raises(sr.InputError, match="offset"):
        fitted(FADING, offset=offset)
