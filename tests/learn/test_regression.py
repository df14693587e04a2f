import numpy as np
import pytest
import torch
import toys
from hypothesis import given
from hypothesis import strategies as st
from toys import bump, close, tensor, times

import sropinf_torch as sr
from sropinf_torch.learn.regress.derivatives import estimate
from sropinf_torch.learn.regress.ridge import Ridge


@given(st.integers(1, 30), st.integers(1, 12), st.floats(-6, 2), st.floats(-6, 2), st.integers(0, 99))
def test_ridge_minimises_the_mean_residual_plus_each_targets_penalty(rows, columns, first, second, seed):
    rng = np.random.default_rng(seed)
    d, y, penalties = rng.standard_normal((rows, columns)), rng.standard_normal((rows, 2)), [10**first, 10**second]
    found = Ridge(tensor(d), tensor(y)).solve(tensor([penalties]))[0]
    for target, penalty in enumerate(penalties):
        stacked = np.vstack([d / rows**0.5, penalty**0.5 * np.eye(columns)])
        close(found[:, target], np.linalg.lstsq(stacked, np.r_[y[:, target] / rows**0.5, [0] * columns])[0], 1e-9)


def test_ridge_does_not_square_the_condition_number():
    d = tensor(np.vander(np.linspace(0, 1, 50), 13))
    assert torch.linalg.cond(d) > 1e8
    close(Ridge(d, d.sum(1, keepdim=True)).solve(tensor([[0]])), 1, 1e-6)


def test_derivatives_are_of_seventh_order_on_uneven_times():
    errors = []
    for count in (41, 81):
        t = np.linspace(0, 3, count)
        t = t + 0.1 * np.sin(2 * t)
        errors.append(abs(estimate(t, np.sin(3 * t)[:, None], False)[1][:, 0] - 3 * np.cos(3 * t)).max())
    assert np.log2(errors[0] / errors[1]) > 6.5


def test_smoothing_cuts_the_noise_in_derivatives():
    t = np.linspace(0, 3, 200)
    noisy = np.sin(3 * t)[:, None] + 0.01 * np.random.default_rng(0).standard_normal((200, 1))
    rough, smooth = (np.std(estimate(t, noisy, flag)[1][5:-5, 0] - 3 * np.cos(3 * t[5:-5])) for flag in (False, True))
    assert smooth < rough / 20


def test_the_naive_speed_is_zero_and_the_learned_one_is_the_velocity():
    pde = sr.AdvectionDiffusion(v=1.7, nu=1.0, points=64)
    start = bump(pde.x)
    data = pde.simulate(start, times(1, 101), 2e-4)
    learned = sr.fit(data, 6, 1e-16, template=start, degree=1)
    with pytest.warns(sr.ReliabilityWarning, match="training error is large"):
        naive = sr.fit(data, 6, 1e-16, template=start, degree=1, naive_speed=True)
    y = learned.encode(data.u[0])
    close(learned(0, y)[:, -1], 1.7, 1e-4)
    assert naive(0, y)[:, -1].abs().max() < 1e-6


@pytest.mark.parametrize("derivatives", [True, False])
def test_advection_diffusion_in_2d_yields_both_velocity_components(derivatives):
    pde, data = toys.drift_2d()
    model = sr.fit(data if derivatives else sr.Snapshots(data.u, data.t, grid=pde.grid), 5, 1e-14)
    close(model(0, model.encode(data.u[0]))[:, -2:], [1.5, -0.7], 1e-3)


def test_a_channels_speed_is_found_though_the_field_is_odd_across_it():
    assert sr.fit(toys.channel(), 2, 1e-12).report["speed"] == pytest.approx([1.3])


def test_five_modes_hold_the_papers_share_of_the_energy(single):
    assert sr.fit(single, 0.9999, 0.1).rank == 5


@pytest.mark.parametrize("dependence", ["affine", "interpolate"])
def test_a_parametric_model_forecasts_a_value_it_never_saw(dependence):
    pde, data = toys.burgers({"nu": tensor([0.1, 0.15, 0.2]).repeat_interleave(6)}, 18)
    truth = pde.simulate(data.u[0, 0], data.t, 0.005, {"nu": 0.17})
    model = sr.fit(data, 10, 1e-9, dependence=dependence)
    errors = [float(sr.relative_error(model.predict(data.u[0, 0], data.t, [nu]).u, truth.u)) for nu in (0.17, 0.15)]
    assert errors[0] < 1e-3 and errors[0] < errors[1] / 5


def test_parameters_that_change_together_are_warned_of():
    _, data = toys.burgers(members=3)
    tied = sr.Snapshots(data.u, data.t, toys.TAU, data.dudt, [[1, 2], [2, 4], [3, 6]])
    with pytest.warns(sr.ReliabilityWarning, match="cannot identify"):
        sr.fit(tied, 8, 1e-8)


@pytest.mark.parametrize("choices", [{}, {"rank": 5, "penalty": 1e-8}])
def test_rescaling_one_field_leaves_the_relative_errors_unchanged(choices, quietly):
    _, data = toys.shallow_water()
    errors = []
    for units in (tensor([[1], [1]]), tensor([[1e5], [1]])):
        scaled = sr.Snapshots(data.u * units, data.t, toys.TAU, data.dudt * units)
        forecast = sr.fit(scaled, **choices).predict(scaled.u[:, 0], data.t)
        errors.append(sr.relative_error(forecast.u, scaled.u, per_field=True))
    close(*errors, 1e-3)
