"""The calibration of a model's default tolerances and precision."""

from dataclasses import replace

import pytest
import torch
from toys import close, times

import sropinf_torch as sr
from sropinf_torch.integrate.solve import _has_true_float32
from sropinf_torch.rom import tolerances

backends = pytest.mark.parametrize("backend", ["numba", "torch"])
pytestmark = pytest.mark.usefixtures("quietly")


@pytest.fixture(scope="module")
def runs(beating):
    pde = sr.KuramotoSivashinsky(points=64)
    return pde.simulate(sr.perturb(beating.u[0, 0], beating.grid, 12, 0.05), times(1, 101))


@pytest.fixture(scope="module")
def fitted(runs):
    return sr.fit(sr.Snapshots(runs.u[:8], runs.t, dudt=runs.dudt[:8], grid=runs.grid), 16, 1e-9)


@pytest.fixture
def model(fitted):
    return fitted.with_weights(fitted.weights.clone())


def solver_error(model, y0, t):
    converged = model.decode(model.integrate(y0, t, rtol=1e-9).y)
    return float(sr.relative_error(model.decode(model.integrate(y0, t).y), converged).max())


@pytest.mark.parametrize("knows_duration", [True, False])
def test_the_default_saves_steps_and_errs_by_under_a_tenth_of_the_model_on_new_starts(model, runs, knows_duration):
    assert model.report["duration"] == 1
    if not knows_duration:  # as in a file of an earlier release
        del model.report["duration"]
    y0 = model.encode(runs.u[8:, 0])
    assert solver_error(model, y0, runs.t) < model.report["training_error"] / 10
    assert model.integrate(y0, runs.t).steps.sum() < 0.7 * model.integrate(y0, runs.t, rtol=model.rtol).steps.sum()
    assert model.solver_settings()["precision"] == "float32"


def test_a_tolerance_that_is_too_loose_for_the_model_is_tightened(model, runs):
    model.report["training_error"] = 1e-6
    settings = model.solver_settings()
    assert settings["rtol"] < model.rtol and settings["precision"] == "float64"
    assert solver_error(model, model.encode(runs.u[8:, 0]), runs.t) < 1e-7


@pytest.mark.parametrize("error", [None, 1e-15])
def test_a_model_whose_error_is_unknown_or_out_of_reach_keeps_the_plain_defaults(model, error):
    model.report["training_error"] = error
    assert model.solver_settings() == model.solver_settings(rtol=model.rtol)


def test_a_start_that_fails_is_tried_only_once(model):
    trials = tolerances.TrialForecasts(model.basis, model.features, model.weights, model.delta, "auto", 1.0)
    trials._starts[1] *= 1e9
    reference = trials.reference(1e-6, 1e-9)
    assert reference.status.tolist() == [0, 0, 0] and 0 < trials.distance(trials.solve(1e-4, 1e-7), reference) < 1e-4


def test_a_model_that_float32_cannot_hold_stays_in_float64(model):
    degrees = torch.tensor([0] + [1] * 16 + [2] * 136, dtype=torch.float64)[:, None]
    basis = replace(model.basis, landmarks=1e25 * model.basis.landmarks)  # Its squares overflow.
    large = sr.ReducedModel(basis, model.features, model.weights * 1e25 ** (1 - degrees))
    large.rtol, large.report = model.rtol, model.report
    assert large.solver_settings()["precision"] == "float64"
    assert large.solver_settings()["atol"] > 10 * large.solver_settings(rtol=model.rtol)["atol"]


@pytest.mark.parametrize(("name", "value"), [("_FLOAT32_WEIGHTS", 3000), ("_FLOAT32_STEPS", 0.9), ("_MOST_STEPS", 5)])
def test_float32_is_not_taken_where_it_would_not_pay_or_was_not_tried(model, monkeypatch, name, value):
    monkeypatch.setattr(tolerances, name, value)
    assert model.solver_settings()["precision"] == "float64"


def test_given_tolerances_keep_their_meaning_and_float64(model):
    amplitude = model.basis.amplitude
    for given, atol in (({"rtol": 1e-3}, 1e-6 * amplitude), ({"atol": 1e-3}, 1e-3)):
        settings = model.solver_settings(**given)
        assert settings["atol"] == pytest.approx(atol) and settings["precision"] == "float64"
    assert model.solver_settings(precision="float64") == model.solver_settings() | {"precision": "float64"}


def test_only_an_atol_above_the_plain_one_makes_auto_expect_less_of_radau(model):
    plain = model.solver_settings(rtol=1e-4)["atol"]
    slacks = [tolerances.forecast_options(model.basis, 1e-4, times * plain).slack for times in (0.1, 1, 1e8, 1e9)]
    assert slacks[:2] == pytest.approx([1, 1]) and slacks[3] == pytest.approx(10 * slacks[2], rel=1e-3)


def test_weights_that_change_in_place_are_calibrated_again(model):
    plain = model.solver_settings(calibrated=False)
    assert model.solver_settings() != plain
    model.weights.fill_(torch.nan)
    assert model.solver_settings() == plain


@backends
def test_gradients_and_tight_tolerances_use_float64(model, runs, backend):
    y0, t = model.encode(runs.u[8, 0]), runs.t[:3]

    def end(y0, **options):
        return model.integrate(y0, t, backend=backend, **options).y.detach()

    tracked, loose = y0.clone().requires_grad_(), {"rtol": 1e-4, "atol": 1e-4}
    assert torch.equal(end(tracked), end(tracked, rtol=model.rtol))
    assert torch.equal(end(tracked, **loose, precision="float32"), end(tracked, **loose))
    assert torch.equal(end(y0, rtol=1e-8, precision="float32"), end(y0, rtol=1e-8))
    assert not torch.equal(end(y0, **loose, precision="float32"), end(y0, **loose))


def test_pytorch_uses_float64_where_its_float32_would_lose_digits(model, runs):
    def end(**options):
        return model.integrate(model.encode(runs.u[8, 0]), runs.t[:3], backend="torch", **options).y

    exact, gpu = end(precision="float64"), torch.device("cuda")
    assert _has_true_float32(gpu) and not torch.equal(end(), exact)
    with torch.autocast("cpu"):
        close(end(), exact, 0)
    torch.set_float32_matmul_precision("medium")
    try:
        assert not _has_true_float32(gpu) and torch.equal(end(), exact)
    finally:
        torch.set_float32_matmul_precision("highest")
