"""Fitting with nothing to tune, and its warnings."""

import re

import numpy as np
import pytest
import torch
from toys import TAU, bump, close, points, tensor, times

import sropinf_torch as sr


def first_70(beating, u_unit=1.0, x_unit=1.0, t_unit=1.0):
    return sr.Snapshots(beating.u[:, :70] * u_unit, beating.t[:70] * t_unit, TAU * x_unit)


@pytest.fixture(scope="module")
def chosen(beating):
    return sr.fit(first_70(beating))


def test_snapshots_alone_give_an_accurate_forecast_without_a_warning(beating, chosen):
    forecast = chosen.predict(beating.u[:, 0], beating.t)
    assert sr.relative_error(forecast.u[:, 70:], beating.u[:, 70:]) < 2e-4
    assert chosen.shifts == 1 and chosen.report["warnings"] == []


@pytest.mark.parametrize("units", [(1e5, 1e-3, 6e-3), (3e-7, 700.0, 1e6)])
def test_the_choice_does_not_depend_on_units(beating, chosen, units):
    model = sr.fit(first_70(beating, *units))
    assert (model.rank, model.report["template"], model.rtol) == (chosen.rank, chosen.report["template"], chosen.rtol)
    assert model.penalty[:2] == pytest.approx(chosen.penalty[:2], abs=0)
    forecast = model.predict(beating.u[:, 0] * units[0], beating.t * units[2])
    close(forecast.u / units[0], chosen.predict(beating.u[:, 0], beating.t).u, 1e-6)


def test_pinning_the_choices_gives_the_same_model(beating, chosen):
    report = chosen.report
    again = sr.fit(
        first_70(beating), chosen.rank, chosen.penalty, template=report["template"], smoothing=report["smoothing"]
    )
    assert torch.equal(again.weights, chosen.weights)


def test_noise_is_smoothed(beating):
    noise = 0.01 * float(beating.u.square().mean().sqrt()) * np.random.default_rng(0).standard_normal((101, 64))
    noisy = beating.u[0] + tensor(noise)
    model = sr.fit(sr.Snapshots(noisy[:70], beating.t[:70], TAU))
    assert model.report["smoothing"]
    assert sr.relative_error(model.predict(noisy[0], beating.t).u[0, 70:], beating.u[0, 70:]) < 0.05


def test_runs_of_unequal_length_and_uneven_times_validate_one_another():
    pde, rng = sr.AdvectionDiffusion(2.0, 0.1, 32), np.random.default_rng(0)
    runs = [
        pde.simulate(bump(pde.x - i, 1 + i / 5), i + np.cumsum(rng.uniform(0.02, 0.06, 30 + 5 * i))) for i in range(4)
    ]
    data = sr.Snapshots([run.u[0] for run in runs], [run.t for run in runs], TAU)
    model = sr.fit(data)
    assert model.report["validation"] == "other trajectories" and model.report["speed"] == pytest.approx(
        [2.0], rel=1e-4
    )
    assert sr.relative_error(model.predict(data.u[:, 0], data.t).u, data.u).max() < 1e-3


def test_a_pattern_with_no_first_harmonic_gets_the_one_it_has():
    t = times(2, 60)
    model = sr.fit(sr.Snapshots(bump(3 * (points(64) - 0.9 * t[:, None])), t, TAU))
    assert (model.rank, model.report["template"]) == (1, 3) and model.report["speed"] == pytest.approx([0.9])


def test_a_list_of_penalties_is_searched_on_the_papers_terms(single):
    candidates = [(0.0, 0.0), (1.56e-1, 6.90e-6), (10.0, 10.0)]
    model = sr.fit(single, 5, candidates, template=1, validate=False)
    assert model.penalty == (1.56e-1, 6.90e-6, 1.0)
    assert [0.0, 0.0, None] in model.report["penalty_map"]


def test_the_search_finds_the_narrow_valley_of_the_single_trajectory(single, quietly):
    model = sr.fit(single, 5, template=1, validate=False)
    assert sr.relative_error(model.predict(single.u[:, 0], single.t).u, single.u) < 0.0254  # a plain grid's best


def test_one_travelling_cosine_keeps_its_shift_though_two_fixed_modes_would_hold_it():
    t = times(2, 60)
    model = sr.fit(sr.Snapshots(torch.exp(-t[:, None]) * torch.cos(points(32) - 2 * t[:, None]), t, TAU))
    assert (model.rank, model.report["travelling"]) == (1, True) and model.report["speed"] == pytest.approx([2])


def test_over_a_long_record_the_solvers_error_does_not_pass_for_the_models():
    t = times(70, 2000)
    moving, beat = points(32) - 2 * t[:, None], 5 * t[:, None]
    u = bump(moving) + 0.3 * beat.sin() * (2 * moving).cos() + 0.3 * beat.cos() * (3 * moving).sin()
    model = sr.fit(sr.Snapshots(u, t, TAU))
    assert (model.rank, model.shifts) == (3, 1) and sr.relative_error(model.predict(u[0], t).u, u) < 5e-5


@pytest.mark.parametrize(("runs", "past"), [(10, True), (4, False)])
def test_the_search_goes_past_40_modes_only_with_plenty_of_data(runs, past, quietly):
    x, t, k = points(64), times(1, 30)[:, None, None], torch.arange(1, 25, device="cpu")
    phases = tensor(np.random.default_rng(0).uniform(0, TAU, (runs, 1, 1, 24)))
    angles, sizes = k * x[:, None] - k**1.5 * t + phases, 0.7**k
    data = sr.Snapshots((sizes * angles.cos()).sum(-1), t.flatten(), TAU, (sizes * k**1.5 * angles.sin()).sum(-1))
    assert (sr.fit(data, template="none", degree=1, equation=False).rank > 40) == past


def test_a_standing_wave_gets_no_shift():
    t, x = times(6, 80)[:, None], points(32)
    with pytest.warns(sr.ReliabilityWarning, match="Aligning does not help"):
        model = sr.fit(sr.Snapshots(torch.cos(2 * t) * x.cos() + torch.sin(2 * t) * (2 * x).cos(), t, TAU))
    assert model.shifts == 0 and not model.report["travelling"] and model.report["validation_error"] < 1e-4


def wave(count=40, speed=1.0):
    t = times(2, count)[:, None]
    return bump(points(32) - speed * t), t


def near_singular():
    t, x = times(2, 201)[:, None], points(32)
    return (t - 1) * x.cos() + 0.01 * x.sin() + (2 * x).cos(), t


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (lambda: wave(8, 7.0), {}, "too coarse to follow the phase"),
        (lambda: (wave()[0] * (2 + torch.sin(40 * wave()[1])), wave()[1]), {}, "too coarse for time derivatives"),
        (near_singular, {"template": 1, "rank": 2}, "near the slice's singularity at t = 1"),
        (lambda: (wave()[0] + points(32), wave()[1]), {}, "does not look periodic"),
        (lambda: (wave()[0] + points(32), wave()[1]), {"template": 1, "penalty": 1e3}, "training error is large"),
        (lambda: (torch.cos(points(32) - wave()[1]), wave()[1]), {"rank": 9}, "rank 9 is above .* lowered to 1"),
        (lambda: (wave()[0] * (wave()[1] > 0), wave()[1]), {}, "left out 1 snapshot"),
        (lambda: (wave(6)[0] + torch.sin(points(32)), wave(6)[1]), {"rank": 4, "penalty": 0}, "rank-deficient"),
    ],
)
def test_trouble_is_warned_of_and_kept_in_the_report(make, options, words):
    with pytest.warns(sr.ReliabilityWarning) as caught:
        model = sr.fit(sr.Snapshots(*make(), TAU), **{"rank": 1, "penalty": 1e-8, "smoothing": False, **options})
    assert model.report["warnings"] == [str(item.message) for item in caught]
    assert re.search(words, " ".join(model.report["warnings"]))


def test_data_that_nothing_fits_gets_an_honest_verdict():
    u = np.random.default_rng(0).standard_normal((40, 16))
    with pytest.warns(sr.ReliabilityWarning) as caught:
        sr.fit(sr.Snapshots(u, np.arange(40), 1.0))
    assert any("do not trust" in str(item.message) for item in caught)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rank": 0}, "rank must be"),
        ({"rank": 10**6}, "limit of 100"),
        ({"rank": 90, "degree": 3}, "past the limit"),
        ({"penalty": (-1, 1)}, "at least 0"),
        ({"penalty": np.ones((20_000, 2))}, "past the limit"),
        ({"template": 40}, "below 16"),
        ({"template": np.ones(32)}, "flat"),
        ({"template": "cosine"}, "template must be"),
        ({"dependence": "interpolate"}, "needs constant parameters"),
    ],
)
def test_a_bad_option_is_refused(options, words):
    with pytest.raises(sr.InputError, match=words):
        sr.fit(sr.Snapshots(*wave(), TAU), **options)
