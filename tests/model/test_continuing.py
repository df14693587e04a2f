"""Every kind of model continues a record, and states its own error."""

import numpy as np
import pytest
import torch
import toys

import sropinf_torch as sr
from sropinf_torch.experiment.advice import best_model
from sropinf_torch.model.skill import LEVELS, Skill
from sropinf_torch.model.verdict import Errors, judge

X, T = toys.points(32), toys.times(8, 81)


def noisy_wave(seed=0, t=T):
    noise = np.random.default_rng(seed).normal(size=(len(t), len(X)))
    return toys.bump(X - t[:, None]) + 0.01 * toys.tensor(noise)


RECORD = sr.Snapshots(noisy_wave(), T, toys.TAU)
LATER = 8 + T[:25]


@pytest.fixture(scope="module", params=["fit", "identify", "emulate"])
def model(request):
    return getattr(sr, request.param)(RECORD, **{"fit": {"rank": 1, "equation": False}}.get(request.param, {}))


def test_the_band_holds_about_its_share_of_new_data(model, quietly, tmp_path):
    model.save(tmp_path / "m")
    forecast, truth = sr.load_model(tmp_path / "m").predict(RECORD, LATER[1:]), noisy_wave(1, LATER[1:])
    assert torch.equal(forecast.t, LATER[1:]) and sr.relative_error(forecast.u, truth[None]) < 0.06
    for level, least, most in ((0.9, 0.82, 0.99), ("50%", 0.4, 0.75)):
        low, high = forecast.band(level)
        assert low.shape == forecast.u.shape and least < ((low <= truth) & (truth <= high)).double().mean() < most


def test_beyond_the_validated_leads_the_band_claims_no_skill(model, quietly):
    forecast = model.predict(RECORD, [9, 30])
    with pytest.warns(sr.ReliabilityWarning, match="Validation reached a lead time of 3.2"):
        width = (forecast.band(0.9)[1] - forecast.u)[0, :, 0]
    assert width[0] < 0.05 and width[1] > 0.6


def test_all_kinds_are_validated_on_the_same_forecasts(model):
    reference = sr.emulate(RECORD, 1, products=False, penalty=1e-4).report["skill"]
    assert all(model.report["skill"][key] == reference[key] for key in ("leads", "persistence", "mean"))


def test_a_model_without_memory_continues_from_the_last_snapshot():
    data, model = toys.kinds()["affine"]()
    t = data.t[-1] + data.t[:4]
    expected = model.predict(data.u[:, -1], t, data.parameters)
    toys.close(model.predict(data, t).u, expected.u, 1e-12)
    toys.close(model.predict(data, t[2:]).u, expected.u[:, 2:], 1e-5)
    with pytest.raises(sr.InputError, match="never validated"):
        expected.band()


def test_inputs_join_the_records_last_value(quietly):
    data, model = toys.kinds()["inputs"]()
    record = sr.Snapshots(data.u[:, :40], data.t[:40], toys.TAU, parameters=data.parameters[:, :40])
    expected = model.predict(data.u[:, 39], data.t[39:], data.parameters[:, 39:]).u[:, 1:]
    toys.close(model.predict(record, data.t[40:], data.parameters[:, 40:]).u, expected, 1e-10)


def test_a_record_keeps_its_own_dates():
    days = np.datetime64("2020-01-01") + np.arange(81)
    model = sr.emulate(sr.Snapshots(toys.bump(X - T[:, None]), days, toys.TAU))
    record = sr.Snapshots(toys.bump(X - T[:20, None]), days[:20] + 1000, toys.TAU)
    forecast = model.predict(record, days[20:23] + 1000)
    toys.close(forecast.u[0], toys.bump(X - T[20:23, None]), 1e-6)
    assert (forecast.to_xarray()["t"].values == days[20:23] + 1000).all()
    with pytest.raises(sr.InputError, match="counts hours and the model days"):
        model.predict(sr.Snapshots(record.u, record.t, toys.TAU, clock="hours"), [30])


@pytest.mark.parametrize(
    ("record", "t", "words"),
    [(RECORD, [7, 9], "before the end of the record at 8"), (sr.Snapshots(RECORD.u, T, 5.0), [9], "another domain")],
)
def test_a_record_that_does_not_fit_is_refused(model, record, t, words):
    with pytest.raises(sr.InputError, match=words):
        model.predict(record, t)


def skill(errors, persistence=(0.5, 1, 1.4, 1.4)):
    widths = np.outer(LEVELS, errors := np.array(errors))[..., None]
    return Skill(np.array([1.0, 2, 4, 8]), errors, np.array(persistence), np.ones(4), widths, np.array(LEVELS)[:, None])


def test_a_band_never_narrows_and_is_infinite_where_validation_failed():
    with np.errstate(invalid="ignore"):
        found = Skill.from_json(skill([0.2, 0.1, 0.4, np.inf]).as_json())
    assert found.half_widths(0.9, np.array([0, 2, 3, 5]))[:, 0] == pytest.approx([0.18, 0.18, 0.27, np.inf])
    with pytest.raises(sr.InputError, match="level must lie"):
        found.half_widths(90, np.ones(1))


@pytest.mark.parametrize(
    ("found", "words"),
    [
        (
            skill([0.05, 0.3, 0.7, 1]),
            "beat the time mean for a time of 4, and stay within 10% of the fluctuation for 1.",
        ),
        (skill([0.3, 0.3, 0.4, 0.5]), "for at least a time of 8."),
        (skill([0.9, 0.5, 0.5, 1]), "do not trust this model's"),
        (skill([0.3, 0.5, 1, 1], [0.1, 0.2, 0.4, 0.8]), "do not trust this model's"),
    ],
)
def test_the_verdict_says_how_long_skill_lasts(found, words):
    assert words in judge({"validation": Errors(0.9, 0.9, 0.9)}, None, lambda _: (), found)["verdict"]


@pytest.mark.parametrize(
    ("reduced", "emulator", "best"),
    [
        ((0.02, True), (0.012, True), "reduced"),
        ((0.02, True), (0.005, True), "emulator"),
        ((5e-4, True), (1e-7, True), "reduced"),
        ((0.08, True), (0.01, False), "reduced"),
        ((None, False), (0.9, False), "emulator"),
    ],
)
def test_an_emulator_is_the_best_only_if_it_is_clearly_better(reduced, emulator, best):
    def stub(error, trusted, step):
        return type("Stub", (), {"report": {"continued_error": error, "trusted": trusted}, "time_step": step})

    assert best_model({"reduced": stub(*reduced, None), "emulator": stub(*emulator, 1.0)}) == best
