"""One verdict, with the true cause."""

import re

import numpy as np
import pytest
import torch
from toys import TAU, bump, points, tensor, times

import sropinf_torch as sr
from sropinf_torch.model.verdict import Errors, judge

T, X = times(6, 121)[:, None], points(64)
NOISE = tensor(np.random.default_rng(0).standard_normal((121, 64)))
BEATING = bump(X - T) + torch.sin(5 * T) * (2 * (X - T)).cos() + torch.cos(5 * T) * (3 * (X - T)).sin()


def pulse(x, sharpness=12.0):
    return torch.exp(sharpness * (x.cos() - 1))


@pytest.mark.parametrize(
    ("code", "u", "t", "options"),
    [
        ("coarse_sampling", BEATING[::10], T[::10], {"rank": 3, "penalty": 1e-9}),
        ("noise", BEATING + 0.1 * NOISE, T, {"rank": 3}),
        ("not_periodic", bump(0.7 * X - T), T, {"rank": 1}),
        ("unknown", pulse(X - T) + 0.8 * pulse(X + 1.7 * T), T, {"rank": 3}),  # More modes do not help either.
        ("no_small_model", NOISE, T, {"rank": 2}),
        ("rank", BEATING, T, {"rank": 1}),
        ("penalty", BEATING, T, {"rank": 3, "penalty": 10.0}),
    ],
)
def test_a_poor_fit_ends_with_one_warning_that_names_the_cause(code, u, t, options):
    with pytest.warns(sr.ReliabilityWarning, match="do not trust") as caught:
        report = sr.fit(sr.Snapshots(u, t, TAU), **options).report
    assert [str(item.message) for item in caught] == report["warnings"] == [report["verdict"]]
    assert report["cause_code"] == code and report["verdict"].endswith(report["cause"]) and not report["trusted"]


def test_a_model_that_does_not_beat_the_time_mean_says_so(quietly):
    report = sr.fit(sr.Snapshots(1e3 + 30 * X.cos() + NOISE, T, TAU), template="none").report
    assert report["validation_error"] < 0.01 and report["fluctuation_error"] > 0.95
    assert re.search("(does not beat|hardly beats) that mean", report["verdict"])


def test_a_start_up_transient_gets_a_window_that_works(quietly):
    t, x = times(12, 241)[:, None], points(96, 1.0)
    u = torch.sin(20 * x - 6 * t) * torch.sigmoid(60 * (t / 4 - x))
    report = sr.fit(sr.Snapshots(u, t, x=x), 4).report
    assert report["cause_code"] == "transient"
    start = float(re.search(r"--window ([\d.]+),\)", report["cause"])[1])
    later = t[:, 0] >= start
    assert 3.5 < start < 6 and sr.fit(sr.Snapshots(u[later], t[later], x=x)).report["fluctuation_error"] < 0.01


def test_a_cause_that_does_no_harm_raises_no_alarm():
    report = sr.fit(sr.Snapshots(BEATING + 0.003 * NOISE, T, TAU), 3).report
    assert (report["trusted"], report["verdict"], report["warnings"], report["cause_code"]) == (True, None, [], "noise")


def test_a_pinned_model_that_runs_away_is_not_trusted(burn_in):
    data = sr.KuramotoSivashinsky(points=64).simulate(burn_in.u[0, -1, ::4], times(1.18, 60))
    with pytest.warns(sr.ReliabilityWarning, match="do not trust.*Run on past the data"):
        model = sr.fit(sr.Snapshots(data.u, data.t, TAU), rank=4, penalty=0)
    assert model.report["cause_code"] == "runs_away" and model.predict(data.u[0, 0], [0, 2.36]).status != 0


def test_a_field_that_truly_grows_does_not_count_as_running_away():
    assert sr.fit(sr.Snapshots(bump(X - T) * torch.exp(0.4 * T), T, TAU), 1, 1e-12).report["warnings"] == []


@pytest.mark.parametrize("template", [1, "first"])
def test_the_speed_is_right_across_a_gap(template):
    t = torch.cat([T[:30], T[90:]])
    report = sr.fit(sr.Snapshots(bump(X - 4 * t) * torch.exp(-0.1 * t), t, TAU), template=template).report
    assert report["speed"] == pytest.approx([4]) and report["warnings"] == []


def test_a_gap_over_which_the_speed_changes_is_warned_of():
    t = torch.cat([T[:30], T[90:]])
    with pytest.warns(sr.ReliabilityWarning) as caught:
        sr.fit(sr.Snapshots(bump(X - 20 * torch.exp(-0.3 * t)) * torch.exp(-0.3 * t), t, TAU))
    assert "speed may be wrong" in str(caught[0].message)


def test_a_travelling_field_keeps_its_shift_when_a_standard_model_merely_ties():
    pde = sr.AdvectionDiffusion(v=2.0, nu=0.1, points=64)
    model = sr.fit(pde.simulate(sr.perturb(pde.x.cos().exp(), pde.grid, members=5, intensity=0.05), times(2, 41)))
    assert model.report["speed"] == pytest.approx([2]) and model.report["warnings"] == []
    t = 100 + T[:100] + tensor(np.random.default_rng(0).uniform(-0.02, 0.02, (100, 1)))
    model = sr.fit(sr.Snapshots(torch.sin(points(32) - 2 * t), t, TAU))
    assert (model.rank, model.shifts) == (1, 1)


def test_a_poor_validation_error_is_cited_before_a_worse_training_error():
    errors = {"validation": Errors(0.2, 0.2, 0.3), "training": Errors(0.4, 0.4, 0.6)}
    assert judge(errors, None, lambda _: [])["verdict"].startswith("The validation error is large, 30.0%")
